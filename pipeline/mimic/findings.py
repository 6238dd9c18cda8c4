"""What a user is told about a finished cohort: how it compares with the published ones, and what looks wrong."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..errors import InputError
from ..sepsis.features import FEATURES, N_STAGES
from ..sepsis.settings import CohortSettings
from .checks import sentences
from .database import Database
from .definitions import MIMIC_III, STEP_OF_INFECTION, STEP_OF_INPUTS, STEP_OF_LENGTH
from .part import Part

_DOSE_NAMES = {"iv": "fluid", "vp": "vasopressor"}
_ENDINGS = ("completed", "death", "discharge", "censored")
_CAUSES = {"death": "death", "discharge": "leaving the ICU", "window": "the end of the window"}
# The fields of `skipped_rows`, and the check that counts each.
_SKIPPED = {
    "fluid_unit_unknown": "fluid_unit_unknown",
    "measurement_out_of_range": "out_of_range",
    "vasopressor_unit_unknown": "vasopressor_unit_unknown",
}


class _Figure(NamedTuple):
    """A row of the table cohort_figures."""

    name: str
    ours: float | None
    published: str
    credit: str
    usual_low: float | None
    usual_high: float | None

    @property
    def shown(self) -> str:
        if self.ours is None:
            return "unknown"
        return f"{self.ours:,.0f}" if self.name == "stays" else f"{self.ours:.1f}"

    @property
    def is_unusual(self) -> bool:
        if self.ours is None or self.usual_low is None or self.usual_high is None:
            return False
        return not self.usual_low <= self.ours <= self.usual_high


class _Edges(NamedTuple):
    """A row of the table dose_edges."""

    dose: str
    values: list[float]
    is_published: bool


def attrition_of(database: Database, part: Part | None) -> pd.DataFrame:
    """step, label, stays. The choice of a part comes in as step 1."""
    steps = database.execute("SELECT label, stays FROM attrition ORDER BY step").fetchall()
    if part:
        first_label, n_in_part = steps[0]
        ((n_in_database,),) = database.execute("SELECT count(*) FROM stay_records").fetchall()
        steps = [(first_label, n_in_database), (part.label, n_in_part), *steps[1:]]
    return pd.DataFrame([(step, *row) for step, row in enumerate(steps)], columns=["step", "label", "stays"])


def refuse_empty_cohort(
    attrition: pd.DataFrame, checks: pd.DataFrame, folder: Path, settings: CohortSettings, part: Part | None
) -> None:
    stays_left = attrition["stays"].tolist()
    if stays_left[-1]:
        return
    step = stays_left.index(0)
    step_without_part = step - 1 if part else step
    cure = "Check that the tables are complete and come from the same patients"
    if part and step == 1:
        cure = "--hold-out needs a source with both periods"
    elif STEP_OF_INFECTION <= step_without_part < STEP_OF_INPUTS and settings.antibiotics == "gsn":
        cure += ", or try --antibiotics names, which finds more stays"
    cohort = "cohort"
    if part:
        cohort = "held-out cohort" if part.held_out else "earlier cohort"
    counts = ", ".join(f"{count:,}" for count in stays_left[: step + 1])
    problem = (
        f"The {cohort} from {folder} is empty: no stay is left after step {step} ({attrition['label'][step]}). "
        f"Stays after each step: {counts}. {cure}."
    )
    raise InputError(" ".join([problem, *sentences(checks)]))


def findings(
    database: Database,
    checks: pd.DataFrame,
    gaps: list[str],
    settings: CohortSettings,
    part: Part | None,
    *,
    expected: str | None,
) -> dict[str, Any]:
    """The aggregate part of cohort.json.

    `gaps` are the warnings on coverage. `expected` names the database if the cohort should resemble its usual one.
    """
    edges = [_Edges(*row) for row in _rows(database, "SELECT dose, edges, is_published FROM dose_edges ORDER BY dose")]
    figures = _figures(database)

    lost = dict.fromkeys(_CAUSES, 0)
    lost.update(
        _rows(database, f"SELECT ended_by, count(*) FROM stays WHERE excluded_at = {STEP_OF_LENGTH} GROUP BY 1")
    )
    endings = dict.fromkeys(_ENDINGS, 0)
    endings.update(_rows(database, "SELECT ending, count(*) FROM stays WHERE ending IS NOT NULL GROUP BY 1"))

    comparison = [_compared(figure.name, figure.shown, figure.published, figure.credit) for figure in figures]
    step = STEP_OF_LENGTH + 1 if part else STEP_OF_LENGTH
    comparison += [_compared(f"lost at step {step} to {_CAUSES[cause]}", f"{n:,}") for cause, n in lost.items()]
    if settings.eligibility == "time_zero":
        comparison += [_compared(f"ending: {ending}", f"{n:,}") for ending, n in endings.items()]

    is_papers_cohort = settings.eligibility == "paper" and settings.stages == N_STAGES and part is None
    return {
        "dose_edges": {of_dose.dose: of_dose.values for of_dose in edges},
        "dose_medians": dict(_rows(database, "SELECT dose, medians FROM dose_medians ORDER BY dose")),
        "endings": endings,
        "lost_at_step_3": lost,
        "skipped_rows": _skipped_rows(checks),
        "comparison": comparison,
        "warnings": [
            *sentences(checks),
            *gaps,
            *(_unusual_figures(figures, expected) if expected and is_papers_cohort else []),
            *_action_in_state(settings),
            *_unusual_edges(edges, settings),
            *_unknown_features(database),
        ],
    }


def _rows(database: Database, query: str) -> list[Any]:
    return database.execute(query).fetchall()


def _figures(database: Database) -> list[_Figure]:
    columns = "figure, ours, coalesce(published, ''), coalesce(credit, ''), usual_low, usual_high"
    return [_Figure(*row) for row in _rows(database, f"SELECT {columns} FROM cohort_figures ORDER BY position")]


def _compared(figure: str, ours: str, published: str = "", source: str = "") -> dict[str, str]:
    return {"figure": figure, "ours": ours, "published": published, "source": source}


def _skipped_rows(checks: pd.DataFrame) -> dict[str, int]:
    without_urine = checks[checks["table"] != "OUTPUTEVENTS"]
    counts = without_urine.groupby("check")["count"].sum()
    return {reason: int(counts.get(check, 0)) for reason, check in _SKIPPED.items()}


def _unusual_figures(figures: list[_Figure], mimic: str) -> list[str]:
    unusual = "; ".join(
        f"{figure.name} {figure.shown} (expected {figure.usual_low:,} to {figure.usual_high:,})"
        for figure in figures
        if figure.is_unusual
    )
    if not unusual:
        return []
    if mimic != MIMIC_III:
        return [f"The cohort differs from what we expect of the full {mimic}: {unusual}."]
    return [
        f"The cohort differs from those published for the full MIMIC-III: {unusual}. "
        "That is normal for the demo, a subset, synthetic tables or the `names` list of antibiotics."
    ]


def _action_in_state(settings: CohortSettings) -> list[str]:
    if settings.features == "extended" and settings.alignment == "same_bin":
        return ["Under same_bin the extended features hold the action itself, so no other can be judged. Use causal."]
    return []


def _unusual_edges(edges: list[_Edges], settings: CohortSettings) -> list[str]:
    warnings = []
    for dose, values, is_published in edges:
        if is_published and settings.action_edges == "quartiles":
            warnings.append(f"No stay received a {_DOSE_NAMES[dose]}, so its levels use the published edges.")
        if len(set(values)) < len(values):
            quartiles = ", ".join(f"{edge:g}" for edge in values)
            warnings.append(
                f"The {_DOSE_NAMES[dose]} quartiles ({quartiles}) are not all different, which leaves a dose level "
                "empty. `action_edges = published` avoids that."
            )
    return warnings


def _unknown_features(database: Database) -> list[str]:
    counts = ", ".join(f'count("{feature}")' for feature in FEATURES)
    (n_known,) = _rows(database, f"SELECT {counts} FROM trajectories")
    unknown = [feature for feature, count in zip(FEATURES, n_known, strict=True) if count == 0]
    if not unknown:
        return []
    return [f"Unknown in every state, so of no use to a policy: {', '.join(unknown)}."]
