"""`polar fit`, `recommend`, `explain` and `evaluate`: the library's functions, with their results written to files."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..policies.explanations import explanations
from ..policies.recommendations import facts_of, panel_for, recommendations
from ..policies.saved import check_replaceable
from ..runs import outputs
from ..runs.study import RESULT_TABLES
from ..tables.files.forms import Source
from .arguments import PathLike, Pessimism, SettingsLike, settings_from
from .policies import TreatmentPolicy, evaluate_quietly, fit_quietly, load_policy


@dataclass(frozen=True)
class Output:
    """What a command has to tell."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    files: dict[str, Path] = field(default_factory=dict)


def fit_to_folder(table: Source, out: PathLike, *, settings: SettingsLike = None, c: Pessimism = "auto") -> Output:
    """`polar fit`: save the policy as `out`/policy."""
    settings, target = settings_from(settings), Path(out) / "policy"
    outputs.check_folder(Path(out))
    check_replaceable(target)
    policy, messages = fit_quietly(table, c, settings)
    with outputs.writing(target):
        policy.save(target, private=settings.private_files)
    return Output(policy.notes, messages, files={"policy": target})


def recommend_to_file(
    policy: TreatmentPolicy | PathLike, table: Source, out: PathLike, *, settings: SettingsLike = None
) -> Output:
    """`polar recommend`: write CSV or parquet, as the name `out` says."""
    settings, target = settings_from(settings), Path(out)
    outputs.check_file(target, "recommend")
    policy = load_policy(policy)
    panel = panel_for(policy, table, settings, outcomes=False)
    frame, in_sample = recommendations(policy, panel, settings)
    facts = facts_of(policy, in_sample=in_sample)
    outputs.write_frame(frame, target, "recommend", private=settings.private_files, **facts)
    return Output(panel.sheet.notes, panel.sheet.warnings, files={"recommendations": target})


def explain_to_file(
    policy: TreatmentPolicy | PathLike, table: Source, out: PathLike, *, settings: SettingsLike = None
) -> Output:
    """`polar explain`: write CSV or parquet, as the name `out` says."""
    settings, target = settings_from(settings), Path(out)
    outputs.check_file(target, "explain")
    policy = load_policy(policy)
    panel = panel_for(policy, table, settings, outcomes=False)
    outputs.write_frame(explanations(policy, panel, settings), target, "explain", private=settings.private_files)
    return Output(panel.sheet.notes, panel.sheet.warnings, files={"explanations": target})


def evaluate_to_folder(
    table: Source, policy: TreatmentPolicy | Source, out: PathLike, *, settings: SettingsLike = None
) -> Output:
    """`polar evaluate`: write summary.parquet and the other result tables into `out`."""
    outputs.check_folder(Path(out))
    outputs.check_file(Path(out, "summary.parquet"), "evaluate")
    result = evaluate_quietly(table, policy, settings)
    files = {name: Path(out, f"{name}.parquet") for name in result.tables}
    for path in files.values():  # all of them first, so that a refusal leaves the earlier results whole
        outputs.check_file(path, "evaluate")
    for name, path in files.items():
        outputs.write_frame(result.tables[name], path, "evaluate", private=False)
    for stale in (Path(out, f"{name}.parquet") for name in RESULT_TABLES if name not in files):
        with suppress(InputError):  # somebody else's file stays
            outputs.check_file(stale, "evaluate")
            stale.unlink(missing_ok=True)
    return Output(result.notes, result.warnings, result.tables, files)
