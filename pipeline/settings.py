"""All settings of a run, and reading them from a preset, a TOML file and the command line, in that order."""

import codecs
import difflib
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
)

from polar_core.formats import FORMAT_VERSION, check_format
from polar_core.settings import EvaluationSettings, FrozenSettings, PolarSettings, ScalingKind

from .errors import InputError
from .rules.rule import as_expressions, checked_formulas, problem_with_name
from .sepsis.presets import PRESETS
from .sepsis.settings import CohortSettings
from .tables.settings import TableSettings

__all__ = ["METHODS", "Settings", "load_settings"]

PAPER_SPLITS = 200
_MOST_SPLITS = 100_000

_CURE_BY_CATEGORY = {
    "Zs": "Type a plain space instead.",
    "Cf": "It is invisible: type the line again.",
    **dict.fromkeys(("Pi", "Pf", "Ps"), "Type a straight quotation mark instead."),
    **dict.fromkeys(("Pd", "Sm"), "Type the plain sign instead."),
}


Method = Literal[
    "polar",
    "polar_cv",
    "polar_anchored",
    "polar_tree",
    "dtr_q",
    "boosted_q",
    "dtrreg",
    "ddqn",
    "mopo",
    "milo",
    "clinician",
    "uniform",
    "no_treatment",
    "imitation",
    "guideline",
]
METHODS: tuple[Method, ...] = get_args(Method)
StatedRule = Annotated[dict[str, str], BeforeValidator(as_expressions), AfterValidator(checked_formulas)]


class ScalingSettings(FrozenSettings):
    """How features and rewards are scaled."""

    kind: ScalingKind = "robust"
    """`robust`: linear near the median, logarithmic in the tails. `minmax`: linear between each stage's extremes."""
    before_split: bool = False
    """Fit the scaling on all rows, test half included, as the paper's authors do."""
    rewards: bool = False
    """Map each stage's reward to [0, 1] by its extremes, as the paper's authors do."""


class ResourceSettings(FrozenSettings):
    """What a run may use. None of these changes a result."""

    workers: int | None = Field(default=None, ge=1, le=1024)
    """Worker processes. By default, one per core that the container's CPU and memory limits allow."""
    duckdb_memory: str | None = Field(default=None, pattern=r"(?i)^\d+(\.\d+)? ?[MGT]i?B$")
    """DuckDB's memory limit, such as `2GB`. By default it follows the container's limit."""


class Settings(FrozenSettings):
    """Everything that shapes a run."""

    format_version: int = Field(default=FORMAT_VERSION, ge=1)
    """The version of the settings file's format."""
    preset: Literal["authors", "trial"] | None = None
    """A bundle of settings, which all others override."""
    splits: int | Literal["auto"] = PAPER_SPLITS
    """How many random 50/50 splits: 1 to 100,000, or `auto`, which stops by 200 when more would change little."""
    split_by: Literal["patient", "trajectory"] = "patient"
    """What a split keeps together."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    """Seeds every random choice."""
    methods: tuple[Method, ...] = Field(default=METHODS, min_length=1)
    """The methods to run. The clinicians' observed return is always given."""
    reference: tuple[str, ...] = ()
    """The methods that all others are compared with, in contrasts.parquet. By default `polar_cv`, or else all pairs."""
    lead: Literal["polar_cv", "polar_anchored"] = "polar_cv"
    """The policy that the terminal and the report name first."""
    rules: dict[str, StatedRule] = Field(default={})
    """Rules to judge, by name: an SQL expression for `action`, or one for each `action_<name>` that the rule sets."""
    test_on: str | None = Field(default=None, min_length=1)
    """Another MIMIC folder or table, on which to judge the policies learned from all of the source."""
    hold_out: Literal["metavision", "since-2014"] | None = None
    """The same for a later part of MIMIC-III or MIMIC-IV, which nothing else in the run sees."""
    avoid_hazards: bool = False
    """On sepsis, close the hazardous actions to every learner."""
    private_files: bool = True
    """Make files with patient rows readable by their owner alone."""
    cohort: CohortSettings = CohortSettings()
    table: TableSettings = TableSettings()
    scaling: ScalingSettings = ScalingSettings()
    polar: PolarSettings = PolarSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    resources: ResourceSettings = ResourceSettings()

    @property
    def most_splits(self) -> int:
        return PAPER_SPLITS if self.splits == "auto" else self.splits

    @field_validator("splits", mode="wrap")
    @classmethod
    def _a_count_or_auto(cls, given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        with suppress(ValidationError):
            splits = validate(given)
            if splits == "auto" or 1 <= splits <= _MOST_SPLITS:
                return splits
        raise ValueError(f"It should be 'auto', or a whole number from 1 to {_MOST_SPLITS:,}")

    @field_validator("format_version")
    @classmethod
    def _known_format(cls, version: int) -> int:
        return check_format(version, "the file")

    @field_validator("reference", mode="before")
    @classmethod
    def _one_or_several(cls, reference: Any) -> Any:
        return (reference,) if isinstance(reference, str) else reference

    @field_validator("rules")
    @classmethod
    def _named_plainly(cls, rules: dict[str, StatedRule]) -> dict[str, StatedRule]:
        for name in rules:
            if problem := problem_with_name(name, ("clinician",)):
                raise ValueError(problem)
        return rules

    @field_validator("methods")
    @classmethod
    def _in_standard_order(cls, methods: tuple[Method, ...]) -> tuple[Method, ...]:
        return tuple(method for method in METHODS if method in methods)


def load_settings(
    config: Path | str | None = None, preset: str | None = None, overrides: Mapping[str, Any] | None = None
) -> Settings:
    """Settings from `preset`, then the TOML file `config`, then nested `overrides`, in which None means not given."""
    from_file = _read_toml(Path(config)) if config else {}
    given = _merged(from_file, {**(overrides or {}), **({"preset": preset} if preset else {})})
    try:
        return Settings.model_validate(_merged(PRESETS.get(str(given.get("preset")), {}), given))
    except ValidationError as error:
        problem = error.errors()[0]
        names = [str(part) for part in problem["loc"] if isinstance(part, str)]
        in_file = _lookup(from_file, names) is not None and _lookup(overrides or {}, names) is None
        raise InputError(f"{config}: " * in_file + _explain(problem, names)) from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if utf16 else "utf-8-sig")
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"{path}: cannot read the settings file ({error.strerror}). Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: the settings file is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        if odd := _odd_character(text, str(error)):
            raise InputError(f"{path}, {odd}") from None
        raise InputError(
            f'{path}: not valid TOML: {error}. Write lines such as `splits = 200` or `preset = "authors"`, '
            "with sections such as `[polar]`."
        ) from None


def _odd_character(text: str, error: str) -> str | None:
    """Name what a word processor or a web page put where TOML fails, since it looks like what belongs there."""
    if not (place := re.search(r"line (\d+), column (\d+)", error)):
        return None
    line = int(place[1])
    column = int(place[2])
    for character in text.split("\n")[line - 1][column - 1 :][:1]:
        kind = unicodedata.category(character)
        if not character.isascii() and (cure := _CURE_BY_CATEGORY.get(kind)):
            name = unicodedata.name(character, "character").lower()
            return (
                f"line {line}, column {column}: there is a {name} (U+{ord(character):04X}), which TOML refuses. {cure}"
            )
    return None


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(base)
    for name, value in changes.items():
        if isinstance(value, Mapping):
            earlier = result.get(name, {})
            nested = _merged(earlier if isinstance(earlier, Mapping) else {}, value)
            if nested or name not in result:
                result[name] = nested
        elif value is not None:
            result[name] = value
    return result


def _lookup(values: Any, names: list[str]) -> Any:
    for name in names:
        values = values.get(name) if isinstance(values, Mapping) else None
    return values


def _setting_names(model: type[BaseModel], prefix: str = "") -> list[str]:
    names = []
    for name, field in model.model_fields.items():
        names.append(prefix + name)
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                names += _setting_names(kind, f"{prefix}{name}.")
    return names


def _explain(problem: Mapping[str, Any], names: list[str]) -> str:
    name = ".".join(names)
    if problem["type"] == "extra_forbidden":
        known = _setting_names(Settings)
        close = [other for other in known if other.split(".")[-1] == names[-1]] or difflib.get_close_matches(
            name, known
        )
        cure = f"Did you mean `{close[0]}`?" if close else "docs/settings.md lists them all."
        return f"there is no setting `{name}`. {cure}"
    if problem["type"] == "missing":
        return f"the setting `{name}` is missing. Add it."
    advice = problem["msg"].removeprefix("Value error, ").replace("Input should", "It should")
    advice = advice.replace("a valid tuple", "a list in square brackets")
    if name == "resources.duckdb_memory":
        advice = "It should be a size such as '2GB'"
    return f"the setting `{name}` cannot be {problem['input']!r}. {advice.rstrip('.')}."
