"""`polar fit`, `recommend`, `explain` and `evaluate`: the library's functions, with their results written to files."""

import json
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pandas as pd

from ..io.metadata import METADATA_KEY
from ..policies.explanations import explanations
from ..policies.recommendations import recommendations
from ..policies.saved import check_replaceable
from ..runs import outputs
from ..tables.files.forms import Source
from .arguments import PathLike, Pessimism, SettingsLike, settings_from
from .evaluation import Policies, evaluate_quietly
from .evaluation_files import check_evaluation_folder, write_evaluation
from .policies import TreatmentPolicy, ask_quietly, fit_quietly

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
    settings = settings_from(settings)
    target = Path(out) / "policy"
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
    table: Source, policy: Policies, out: PathLike, *, settings: SettingsLike = None, report: bool = False
) -> Output:
    """`polar evaluate`: write summary.parquet and the other result tables into `out`."""
    check_evaluation_folder(Path(out))
    evaluated = evaluate_quietly(table, policy, settings_from(settings))
    files = write_evaluation(evaluated, Path(out), report=report)
    result = evaluated.result
    return Output(result.notes, result.warnings, result.tables, files)
