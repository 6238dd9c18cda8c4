"""The result tables of a run. docs/results.md describes every column."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from polar_core.data import Floats
from polar_core.ope.estimators import ESTIMATORS

from ..io.results import write_table
from ..policies.dependent_tables import gives_away_actions
from ..settings import Settings
from ..tables import TrajectoryTable
from ..tables.schema import Schema
from .anchoring import anchoring_table
from .changes import changed_patients_table, changes_table
from .columns import POLICY, SECOND, typed
from .methods import Label, Plugins
from .pairs import check_reference
from .prepared import Study, prepare_evaluation
from .safety import safety_tables
from .split import SplitResult, judge
from .summary import labels_of, split_mean, verdict_tables
from .trial_check import with_trial
from .wording.conclusions import conclusions_table
from .wording.verdicts import UNDEFINED

_VALUES = {
    "split": "int64",
    **POLICY,
    "iteration": "Int64",
    "estimator": "string",
    **dict.fromkeys(("value", "ess", "value" + SECOND, "true_difference", "chosen_c"), "float64"),
    "is_final": "bool",
    "null_reason": "string",
}
_WEIGHTS = {**POLICY, "stage": "int64", "ess": "float64", "largest_share": "float64"}
_RULES = {
    "split": "int64",
    "stage": "int64",
    **dict.fromkeys(("conditions", "action", "otherwise"), "string"),
    "share": "float64",
}
_BEHAVIOUR = {"model": "string", "stage": "int64", "log_loss": "float64", "calibration_error": "float64"}
_CALIBRATION = {
    "model": "string",
    "stage": "int64",
    **dict.fromkeys(("bin_low", "bin_high", "predicted", "observed"), "float64"),
    "pairs": "int64",
}
DETAIL_TABLES = ("values", "actions", "weights", "behaviour", "calibration")


def evaluation_tables(
    table: TrajectoryTable,
    policies: Mapping[Label, Sequence[Floats]],
    settings: Settings,
    plugins: Plugins | None = None,
    in_sample: Iterable[str] = (),
    *,
    details: bool = False,
    tabulated: Mapping[str, str] | None = None,
) -> dict[str, pd.DataFrame]:
    """The result tables of policies from elsewhere, judged on all of `table`.

    `in_sample` names the methods that were fitted to some of its patients. `table.in_sample` says so of all.
    `details` adds the `DETAIL_TABLES`, which a report needs. `tabulated` names the methods that came as tables, with
    what a message calls them. `table` gets a warning for each that seems to depend on the action taken.
    """
    check_reference(policies, settings.reference)
    flattered = (label.method for label in policies) if table.in_sample else in_sample
    study = replace(prepare_evaluation(table, settings, plugins), in_sample=tuple(flattered))
    assert study.adjustment
    for label, stages in policies.items():
        who = (tabulated or {}).get(label.method)
        if who and gives_away_actions(stages, study.data, study.adjustment.behaviour):
            table.warnings.append(
                f"The probabilities of {who} tell the action taken far better than the history does. If they depend "
                "on that action, the estimates are wrong. Give such a policy as a rule or a function."
            )
    splits = [judge(study, policies, seed=settings.seed)]
    return judged_tables(study, splits) | (_detail_tables(study, splits) if details else {})


def judged_tables(study: Study, splits: Sequence[SplitResult], *, real: bool = False) -> dict[str, pd.DataFrame]:
    """The conclusions, and the tables that they rest on. `real`: the patients are known to be real ones."""
    tables = verdict_tables(study, splits)
    if "contrasts" in tables:
        tables["contrasts"] = with_trial(tables["contrasts"], study, real=real)
    if totals := [split.action_totals for split in splits if split.action_totals is not None]:
        tables |= safety_tables(study, labels_of(splits[0]), split_mean(totals))
    if splits[0].changes:
        tables["changes"] = changes_table(study.schema, [split.evaluation for split in splits])
        tables["changed_patients"] = changed_patients_table(study, [split.changes for split in splits])
    if paths := [split.path for split in splits if split.path]:
        tables["anchoring"] = anchoring_table(study, paths, tables["summary"])
    return {"conclusions": conclusions_table(tables), **tables}


def _detail_tables(study: Study, splits: Sequence[SplitResult]) -> dict[str, pd.DataFrame]:
    values = typed([row for split in splits for row in _value_rows(study, split)], _VALUES)
    values.loc[values["value"].isna(), "null_reason"] = UNDEFINED
    return {
        "values": values,
        "actions": _actions(study.schema, splits),
        "weights": _weights(splits),
        "behaviour": typed(study.diagnostics["behaviour"], _BEHAVIOUR),
        "calibration": typed(study.diagnostics["calibration"], _CALIBRATION),
    }


def write_results(
    study: Study, splits: Sequence[SplitResult], out: Path, *, interim: bool = False, real: bool = False
) -> dict[str, pd.DataFrame]:
    """Write every table into `out`, and return them by name. `interim` tables get a column of that name."""
    tables = judged_tables(study, splits, real=real) | _detail_tables(study, splits)
    if leaves := [{"split": split.split, **leaf} for split in splits for leaf in split.rules]:
        tables["rules"] = typed(leaves, _RULES)
    for name, frame in tables.items():
        write_table(frame.assign(interim=True) if interim else frame, out / f"{name}.parquet")
    return tables


def _value_rows(study: Study, split: SplitResult) -> Iterator[dict[str, Any]]:
    evaluation = split.evaluation
    names = [outcome.name for outcome in study.outcomes]
    curves = split.curves or {}
    chosen_c = split.chosen_c or {}

    def row(label: Label, estimator: str, by_outcome: Floats, ess: float, **more: Any) -> dict[str, Any]:
        values = dict(zip(names, by_outcome.tolist(), strict=True))
        key = {"split": split.split, **label._asdict(), "estimator": estimator, "is_final": True}
        second = values.get(study.domain.second_outcome or "")
        return {**key, "value": values[names[0]], "value" + SECOND: second, "ess": ess, **more}

    for p, label in enumerate(labels_of(split)):
        if curve := curves.get(label):
            for iteration, ess in enumerate(curve.ess):
                for name, values in curve.values.items():
                    yield row(label, name, values[:, iteration], ess, iteration=iteration, is_final=False)
        more = {
            "true_difference": None if split.true_gains is None else split.true_gains[0, p],
            "iteration": study.settings.polar.iterations if curve or label in chosen_c else None,
            "chosen_c": chosen_c.get(label),
        }
        for name in ESTIMATORS:
            final = evaluation.values.sel(policy=label, estimator=name).value
            yield row(label, name, final, evaluation.weights_of(name).ess[p, -1], **more)
    yield row(Label("clinician"), "mean", evaluation.observed.value, evaluation.sample_ess)


def _actions(schema: Schema, splits: Sequence[SplitResult]) -> pd.DataFrame:
    frames = []
    labels = [*labels_of(splits[0]), Label("clinician")]
    for k, stage in enumerate(schema.stages):
        doses = dict(zip(stage.coordinate_names, stage.action_coordinates().T, strict=False))
        for label, shares in zip(labels, split_mean(s.evaluation.action_shares[k] for s in splits), strict=True):
            key = {"method": label.method, "c": np.nan if label.c is None else label.c, "stage": k + 1}
            frames.append(pd.DataFrame({**key, "action": schema.label_array(k), "share": shares, **doses}))
    return pd.concat(frames, ignore_index=True).astype(POLICY)


def _weights(splits: Sequence[SplitResult]) -> pd.DataFrame:
    labels = labels_of(splits[0])
    ess = split_mean(s.evaluation.ess for s in splits)
    largest = split_mean(s.evaluation.largest_share for s in splits)
    rows = [
        {**labels[p]._asdict(), "stage": k + 1, "ess": ess[p, k], "largest_share": largest[p, k]}
        for p, k in np.ndindex(ess.shape)
    ]
    return typed(rows, _WEIGHTS)
