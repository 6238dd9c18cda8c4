"""`polar fit`, `recommend`, `explain` and `evaluate`: the library's functions, with their results written to files."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..io.metadata import METADATA_KEY
from ..policies.explanations import explanations
from ..policies.recommendations import recommendations
from ..policies.saved import check_replaceable
from ..runs import outputs
from ..runs.study import RESULT_TABLES
from ..tables.files.forms import Source
from .arguments import PathLike, Pessimism, SettingsLike, settings_from
from .policies import TreatmentPolicy, ask_quietly, evaluate_quietly, fit_quietly

_ANSWERS = {"recommend": ("recommendations", recommendations), "explain": ("explanations", explanations)}


@dataclass(frozen=True)
class Output:
    """What a command has to tell."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    files: dict[str, Path] = field(default_factory=dict)


def fit_to_folder(
    table: Source, out: PathLike, *, settings: SettingsLike = None, method: str = "polar", c: Pessimism = "auto"
) -> Output:
    """`polar fit`: save the policy as `out`/policy."""
    settings, target = settings_from(settings), Path(out) / "policy"
    outputs.check_folder(Path(out))
    check_replaceable(target)
    policy, messages = fit_quietly(table, method, c, settings)
    with outputs.writing(target):
        policy.save(target, private=settings.private_files)
    return Output(policy.notes, messages, files={"policy": target})


def _answer_to_file(
    command: str, policy: TreatmentPolicy | PathLike, table: Source, out: PathLike, *, settings: SettingsLike = None
) -> Output:
    """`polar recommend` or `polar explain`: write CSV or parquet, as the name `out` says."""
    name, answer = _ANSWERS[command]
    settings = settings_from(settings)
    target = Path(out)
    outputs.check_file(target, command)
    frame, messages = ask_quietly(answer, policy, table, settings)
    facts = json.loads(frame.attrs.get(METADATA_KEY.decode(), "{}"))
    outputs.write_frame(frame, target, command, private=settings.private_files, **facts)
    return Output(frame.attrs["notes"], messages, files={name: target})


recommend_to_file = partial(_answer_to_file, "recommend")
explain_to_file = partial(_answer_to_file, "explain")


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
