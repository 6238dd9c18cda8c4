"""The flags that several commands share, and turning flags into settings."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from pipeline.settings import Settings


Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
Table = Annotated[Path, Argument(metavar="TABLE", help="A trajectory table: parquet, CSV, Excel, Stata, SPSS or SAS.")]
Config = Annotated[Path | None, Option(metavar="FILE", help="A TOML file of settings. Flags override it.")]
Seed = Annotated[int | None, Option(metavar="N", help="Seeds every random choice. Default: 0.")]
Preset = Annotated[
    str | None,
    Option(metavar="NAME", help="trial (the question that a clinician would ask) or authors (the paper's choices)."),
]
Splits = Annotated[
    str | None,
    Option(metavar="N|auto", help="Random 50/50 splits by patient; auto stops once more change little. Default: 200."),
]
Methods = Annotated[list[str] | None, Option(metavar="A,B", help="Methods, such as polar,dtr_q. Default: all.")]
DropIncomplete = Annotated[
    bool, Option("--drop-incomplete", help="Leave out trajectories that end early, instead of refusing the table.")
]
EarlyEnd = Annotated[
    str | None,
    Option(metavar="KIND", help="One that stops early ended (terminal) or was lost (censored). Default: refuse."),
]
TestOn = Annotated[
    str | None, Option(metavar="OTHER", help="Also judge the policies on this other MIMIC folder or table.")
]
HoldOut = Annotated[
    str | None, Option(metavar="PART", help="The same for later patients: metavision (MIMIC-III) or since-2014 (IV).")
]

Eligibility = Annotated[
    str | None, Option(metavar="RULE", help="paper (the default) or time_zero (follows those who die or leave early).")
]
Stages = Annotated[int | None, Option(metavar="K", help="Decisions in a MIMIC cohort, from 1 to 17. Default: 3.")]
Antibiotics = Annotated[
    str | None,
    Option(metavar="LIST", help="gsn (the AI Clinician's; default on MIMIC-III) or names (complete; on IV)."),
]
ActionEdges = Annotated[
    str | None, Option(metavar="EDGES", help="Dose levels: quartiles (the cohort's own, the default) or published.")
]
Alignment = Annotated[
    str | None, Option(metavar="KIND", help="causal (the action follows the state, the default) or same_bin.")
]
Reward = Annotated[
    str | None,
    Option(
        metavar="SCORE", help="next_sofa (the default), next_sofa_no_pressor, next_sofa_five_organs or current_sofa."
    ),
]

Workers = Annotated[int | None, Option(metavar="N", help="Cores to use. Default: all that are allowed.", min=1)]
DuckdbMemory = Annotated[
    str | None, Option(metavar="SIZE", help="Memory for the extraction, such as 2GB. Default: half, at most 2GiB.")
]
Verbose = Annotated[bool, Option("--verbose", help="Print every policy, how the data were read, and every file.")]
Dask = Annotated[str | None, Option(metavar="ADDRESS", help="Compute on the Dask cluster at tcp://HOST:PORT.")]

# Where each flag's value goes among the settings.
_SECTIONS = {
    "splits": None,
    "seed": None,
    "methods": None,
    "reference": None,
    "test_on": None,
    "hold_out": None,
    "eligibility": "cohort",
    "stages": "cohort",
    "antibiotics": "cohort",
    "action_edges": "cohort",
    "alignment": "cohort",
    "reward": "cohort",
    "drop_incomplete": "table",
    "early_end": "table",
    "workers": "resources",
    "duckdb_memory": "resources",
}


def settings_from(flags: dict[str, Any]) -> "Settings":
    """The settings for a command's flags. A flag that was not given leaves the file's or the preset's value."""
    from pipeline.settings import load_settings

    overrides: dict[str, Any] = {}
    for name, section in _SECTIONS.items():
        value = listed(flags.get(name)) if name == "methods" else flags.get(name)
        if value is not None and value is not False:
            (overrides.setdefault(section, {}) if section else overrides)[name] = value
    return load_settings(flags.get("config"), flags.get("preset"), overrides)


def listed(given: list[str] | None) -> list[str] | None:
    """The values of a flag that takes a list with commas, and may be repeated."""
    return ",".join(given).replace(",", " ").split() if given else None
