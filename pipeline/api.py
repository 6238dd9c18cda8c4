"""Fit a policy to a trajectory table, apply it and judge it: from Python, and for the commands of the same names.

A table is a DataFrame or a path. Bad input raises `InputError`.
"""

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from pipeline import outputs
from pipeline.applying import panel_for, recommendations, sepsis_facts
from pipeline.errors import InputError
from pipeline.judging import probabilities_on, saved_policy_on
from pipeline.policy import TreatmentPolicy, check_replaceable, sketch
from pipeline.settings import Settings, load_settings
from pipeline.tables.forms import Source
from pipeline.tables.names import count
from pipeline.tables.reader import read_trajectories
from pipeline.tables.trajectories import TrajectoryTable

__all__ = ["DataWarning", "InputError", "TreatmentPolicy", "evaluate", "fit", "load_policy", "recommend"]

PathLike = str | os.PathLike[str]
SettingsLike = Settings | Mapping[str, Any] | PathLike | None
Pessimism = float | Literal["auto"] | None

MIN_PATIENTS = 10


class DataWarning(UserWarning):
    """Something about the data that bears on how far the result can be trusted."""


@dataclass(frozen=True)
class Outcome:
    """What a command has to tell."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    summary: pd.DataFrame | None = None
    files: dict[str, Path] = field(default_factory=dict)


def fit(table: Source, *, c: Pessimism = "auto", settings: SettingsLike = None) -> TreatmentPolicy:
    """One POLAR policy from all of the table.

    `c` is the pessimism multiplier; "auto" chooses it by cross-validation. `settings` may be a `Settings`, the path of
    a settings file, or a dictionary of the same shape. The policy's `notes` say how the table was read.
    """
    policy, messages = _fit(table, c, _settings(settings))
    _warn(messages)
    return policy


def recommend(policy: TreatmentPolicy | PathLike, table: Source, *, settings: SettingsLike = None) -> pd.DataFrame:
    """Every action's probability and uncertainty, for each trajectory and each stage that it has reached."""
    policy = load_policy(policy)
    panel = panel_for(policy, table, _settings(settings), outcomes=False)
    frame, _ = recommendations(policy, panel)
    frame.attrs["notes"] = panel.sheet.notes
    _warn(panel.sheet.warnings)
    return frame


def evaluate(table: Source, policy: TreatmentPolicy | Source, *, settings: SettingsLike = None) -> pd.DataFrame:
    """A policy's value by every estimator, with intervals, beside the observed return. `attrs["verdict"]` sums it up.

    `policy` is a fitted or saved policy, or a table of id, stage, action and probability.
    """
    summary, read = _evaluate(table, policy, _settings(settings))

    from pipeline.study import headline

    summary.attrs.update(notes=read.notes, verdict=headline(summary)[1])
    _warn(read.warnings)
    return summary


def load_policy(folder: TreatmentPolicy | PathLike) -> TreatmentPolicy:
    """The policy that `save`, `polar fit` or `polar run` wrote."""
    if isinstance(folder, pd.DataFrame):
        raise InputError("The policy comes first: recommend(policy, table).")
    return folder if isinstance(folder, TreatmentPolicy) else TreatmentPolicy.load(folder)


def fit_to_folder(table: Source, out: PathLike, *, settings: SettingsLike = None, c: Pessimism = "auto") -> Outcome:
    """`polar fit`: save the policy as `out`/policy."""
    settings, target = _settings(settings), Path(out) / "policy"
    outputs.check_folder(Path(out))
    check_replaceable(target)
    policy, messages = _fit(table, c, settings)
    with outputs.writing(target):
        policy.save(target, private=settings.private_files)
    return Outcome(policy.notes, messages, files={"policy": target})


def recommend_to_file(
    policy: TreatmentPolicy | PathLike, table: Source, out: PathLike, *, settings: SettingsLike = None
) -> Outcome:
    """`polar recommend`: write CSV or parquet, as the name `out` says."""
    settings, target = _settings(settings), Path(out)
    outputs.check_file(target, "recommend")
    policy = load_policy(policy)
    panel = panel_for(policy, table, settings, outcomes=False)
    frame, in_sample = recommendations(policy, panel)
    facts = sepsis_facts(policy.schema) | {"in_sample": in_sample}
    outputs.write_frame(frame, target, "recommend", private=settings.private_files, **facts)
    return Outcome(panel.sheet.notes, panel.sheet.warnings, files={"recommendations": target})


def evaluate_to_folder(
    table: Source, policy: TreatmentPolicy | Source, out: PathLike, *, settings: SettingsLike = None
) -> Outcome:
    """`polar evaluate`: write `out`/summary.parquet."""
    target = Path(out) / "summary.parquet"
    outputs.check_folder(Path(out))
    outputs.check_file(target, "evaluate")
    summary, read = _evaluate(table, policy, _settings(settings))
    outputs.write_frame(summary, target, "evaluate", private=False)
    return Outcome(read.notes, read.warnings, summary, {"summary": target})


def _fit(source: Source, c: Pessimism, settings: Settings) -> tuple[TreatmentPolicy, list[str]]:
    pessimism = _pessimism(c)
    table = read_trajectories(source, table=settings.table, cohort=settings.cohort)
    _check_enough(table)
    messages = list(table.warnings)
    if max(table.data.n_actions) == 1:
        raise InputError(
            f"{table.name}: everybody has the same actions, so there is no choice to learn. Check `action`."
        )
    if (table.data.rewards == table.data.rewards[0]).all():
        messages.append("Everybody has the same rewards, so the policy has nothing to prefer an action for.")

    from polar_core.fitted import fit_policy
    from polar_core.policy import TooLargeError

    try:
        fitted = fit_policy(table.data, settings.polar, c=pessimism, seed=settings.seed, scaling=settings.scaling.kind)
    except TooLargeError as error:
        raise InputError(f"{table.name}: {error}") from None
    how = ", chosen by cross-validation" if pessimism is None else ""
    notes = [*table.notes, f"Fitted POLAR with c = {fitted.c:g}{how}."]
    seen = sketch(table.data.histories(table.data.n_stages - 1))
    return TreatmentPolicy(fitted, table.schema, settings.model_dump(mode="json"), seen, notes), messages


def _evaluate(
    source: Source, policy: TreatmentPolicy | Source, settings: Settings
) -> tuple[pd.DataFrame, TrajectoryTable]:
    if isinstance(policy, TreatmentPolicy) or (not isinstance(policy, pd.DataFrame) and _is_saved(Path(policy))):
        saved = load_policy(policy)
        (table, probabilities), c = saved_policy_on(source, saved, settings), saved.c
    else:
        (table, probabilities), c = probabilities_on(source, policy, settings), None
    _check_enough(table)

    from pipeline.study import evaluate_probabilities

    return evaluate_probabilities(table, probabilities, settings, method="policy" if c is None else "polar", c=c), table


def _is_saved(path: Path) -> bool:
    return path.suffix in (".json", ".npz") or os.path.isdir(path)  # noqa: PTH112 (Path.is_dir can raise)


def _check_enough(table: TrajectoryTable) -> None:
    n_patients = int(table.data.groups.max()) + 1
    if n_patients < MIN_PATIENTS:
        raise InputError(
            f"{table.name}: it has {count(n_patients, 'patient')}, and at least {MIN_PATIENTS} are needed. "
            "Give a larger table, or check the columns id and patient_id."
        )


def _pessimism(c: object) -> float | None:
    if c is None or str(c).lower() == "auto":
        return None
    try:
        value = float(str(c))
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise InputError(f"c cannot be {c!r}. Give a number from 0 up, or auto.")
    return value


def _settings(settings: SettingsLike) -> Settings:
    if isinstance(settings, Settings):
        return settings
    if settings is None or isinstance(settings, Mapping):
        return load_settings(overrides=settings)
    return load_settings(Path(settings))


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=3)
