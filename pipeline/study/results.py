"""The result tables of a run. docs/results.md describes every column."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.files import atomic_file
from pipeline.study.learning import Label, policy_labels
from pipeline.study.prepared import Study
from pipeline.study.summary import REWARD_SUFFIXES, UNDEFINED, Split, split_mean, summarise, typed
from pipeline.tables.schema import Schema
from polar_core.ope.estimators import ESTIMATORS, SAMPLING_ESTIMATORS

FORMAT_VERSION = 1

_KEY = {"method": "string", "c": "float64"}
_VALUES = {
    "split": "int64",
    **_KEY,
    "iteration": "Int64",
    "estimator": "string",
    **dict.fromkeys(("value", "ess", "value_no_pressor", "true_difference", "chosen_c"), "float64"),
    "is_final": "bool",
    "null_reason": "string",
}
_WEIGHTS = {**_KEY, "stage": "int64", "ess": "float64", "largest_share": "float64"}
_BEHAVIOUR = {"model": "string", "stage": "int64", "log_loss": "float64", "calibration_error": "float64"}
_CALIBRATION = {
    "model": "string",
    "stage": "int64",
    **dict.fromkeys(("bin_low", "bin_high", "predicted", "observed"), "float64"),
    "pairs": "int64",
}


def write_results(study: Study, splits: Sequence[Split], out: Path) -> pd.DataFrame:
    """Write the six tables into `out`, and return the summary."""
    labels = policy_labels(study.settings, study.schema)
    summary = summarise(labels, splits, study.settings, clinician_truth=study.truth and study.truth.clinician_values)
    values = typed([row for split in splits for row in _value_rows(study, labels, split)], _VALUES)
    values.loc[values["value"].isna(), "null_reason"] = UNDEFINED
    tables = {
        "summary": summary,
        "values": values,
        "actions": _actions(study.schema, labels, splits),
        "weights": _weights(labels, splits),
        "behaviour": typed(study.diagnostics["behaviour"], _BEHAVIOUR),
        "calibration": typed(study.diagnostics["calibration"], _CALIBRATION),
    }
    for name, frame in tables.items():
        table = pa.Table.from_pandas(frame, preserve_index=False)
        stamp = {"polar_sepsis_format_version": str(FORMAT_VERSION)}
        with atomic_file(out / f"{name}.parquet") as partial, partial.open("wb") as file:
            pq.write_table(table.replace_schema_metadata({**table.schema.metadata, **stamp}), file)
    return summary


def _value_rows(study: Study, labels: Sequence[Label], split: Split) -> Iterator[dict[str, Any]]:
    polar = study.settings.polar

    def row(label: Label, estimator: str, values: Sequence[float], ess: float, **more: Any) -> dict[str, Any]:
        by_reward = {f"value{suffix}": value for suffix, value in zip(REWARD_SUFFIXES, values, strict=False)}
        key = {"split": int(split["split"]), **label._asdict(), "estimator": estimator}
        return {**key, **by_reward, "ess": ess, "is_final": True, **more}

    for p, label in enumerate(labels):
        more: dict[str, Any] = {"true_difference": split["true_gains"][0, p]} if study.truth else {}
        if label.method.startswith("polar"):
            more["iteration"] = polar.iterations
        if label.method == "polar_cv":
            more["chosen_c"] = float(split["chosen_c"])
        if label.c is not None:
            curve, ess = split["curve_values"][:, polar.c.index(label.c)], split["curve_ess"][polar.c.index(label.c)]
            for iteration, e in np.ndindex(curve.shape[1:]):
                name = SAMPLING_ESTIMATORS[e]
                yield row(
                    label, name, curve[:, iteration, e].tolist(), ess[iteration], iteration=iteration, is_final=False
                )
        for e, name in enumerate(ESTIMATORS):
            yield row(label, name, split["values"][:, p, e].tolist(), split["ess"][p, -1], **more)
    yield row(Label("clinician"), "mean", split["observed"].tolist(), float(split["n_trajectories"]))


def _actions(schema: Schema, labels: Sequence[Label], splits: Sequence[Split]) -> pd.DataFrame:
    frames = []
    for k, stage in enumerate(schema.stages):
        doses = dict(zip(stage.coordinate_names, stage.action_coordinates().T, strict=False))
        for label, shares in zip([*labels, Label("clinician")], split_mean(splits, f"shares_{k}"), strict=True):
            key = {"method": label.method, "c": np.nan if label.c is None else label.c, "stage": k + 1}
            frames.append(pd.DataFrame({**key, "action": schema.label_array(k), "share": shares, **doses}))
    return pd.concat(frames, ignore_index=True).astype(_KEY)


def _weights(labels: Sequence[Label], splits: Sequence[Split]) -> pd.DataFrame:
    ess, largest = split_mean(splits, "ess"), split_mean(splits, "largest_share")
    rows = [
        {**labels[p]._asdict(), "stage": k + 1, "ess": ess[p, k], "largest_share": largest[p, k]}
        for p, k in np.ndindex(ess.shape)
    ]
    return typed(rows, _WEIGHTS)
