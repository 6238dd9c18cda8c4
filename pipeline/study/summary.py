"""summary.parquet: each estimate averaged over the splits, with its interval over patients and its verdict."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pipeline.presets import PUBLISHED_VALUES
from pipeline.settings import Settings
from pipeline.study.learning import Label
from polar_core.data import Floats
from polar_core.ope import ESTIMATORS, PRIMARY_ESTIMATOR, estimator_intervals, verdict
from polar_core.ope.intervals import interval
from polar_core.ope.verdict import Difference

Split = Mapping[str, NDArray[Any]]

REWARD_SUFFIXES = ("", "_no_pressor")
UNDEFINED = "no test patient was treated as this policy would treat them"
NO_INTERVAL = "no interval: in some split, one patient or none carries all the weight"

_PER_REWARD = {
    **dict.fromkeys(("value", "ci_low", "ci_high", "difference", "difference_low", "difference_high"), "float64"),
    **dict.fromkeys(("verdict", "reason"), "string"),
    **dict.fromkeys(("true_value", "true_difference"), "float64"),
}
COLUMNS = {
    "method": "string",
    "c": "float64",
    "estimator": "string",
    **_PER_REWARD,
    "is_primary": "bool",
    **dict.fromkeys(("ess", "capped_ess", "largest_share", "split_sd", "chosen_c", "published_value"), "float64"),
    **dict.fromkeys(("splits", "test_patients", "patients_needed"), "int64"),
    "confidence": "float64",
    "null_reason": "string",
    **{name + REWARD_SUFFIXES[1]: kind for name, kind in _PER_REWARD.items()},
}


def typed(rows: Any, columns: Mapping[str, str]) -> pd.DataFrame:
    """A table with exactly these columns and types; what the rows lack is null."""
    return pd.DataFrame(rows).reindex(columns=list(columns)).astype(columns)


def split_mean(splits: Sequence[Split], name: str) -> Floats:
    """The mean over the splits in which each entry is defined."""
    total = sum(np.nan_to_num(split[name].astype(np.float64)) for split in splits)
    count = sum(np.isfinite(split[name]).astype(int) for split in splits)
    return np.asarray(total / np.where(count, count, np.nan))


def summarise(
    labels: Sequence[Label],
    splits: Sequence[Split],
    settings: Settings,
    *,
    clinician_truth: Sequence[float] | None = None,
) -> pd.DataFrame:
    """One row per method, c and estimator, from the arrays of `run_split`."""
    confidence, n_patients = settings.evaluation.confidence, round(float(split_mean(splits, "n_patients")))
    needed = int(splits[0]["patients_needed"])
    paired = [_paired(split) for split in splits]
    values, differences = split_mean(splits, "values"), split_mean(paired, "differences")
    limits = estimator_intervals(values, _mean_influence(splits, "values", "influence"), confidence)
    difference_limits = estimator_intervals(
        differences, _mean_influence(paired, "differences", "influence"), confidence
    )
    per_split = np.array([split["values"][0] for split in splits])
    ess, capped_ess, largest = (split_mean(splits, name) for name in ("ess", "capped_ess", "largest_share"))
    gains = split_mean(splits, "true_gains") if clinician_truth else None

    rows = []
    for p, label in enumerate(labels):
        policy_rows = [
            {
                **label._asdict(),
                "estimator": name,
                "is_primary": name == PRIMARY_ESTIMATOR,
                "ess": ess[p, -1],
                "capped_ess": capped_ess[p],
                "largest_share": largest[p, -1],
                "split_sd": pd.Series(per_split[:, p, e]).std(),
                "splits": np.isfinite(per_split[:, p, e]).sum(),
                "chosen_c": _commonest_c(splits) if label.method == "polar_cv" else None,
                "null_reason": UNDEFINED
                if np.isnan(values[0, p, e])
                else NO_INTERVAL
                if np.isnan(limits[0][0, p, e])
                else None,
            }
            for e, name in enumerate(ESTIMATORS)
        ]
        for r, suffix in enumerate(REWARD_SUFFIXES[: len(values)]):
            by_name = {
                name: Difference(differences[r, p, e], difference_limits[0][r, p, e], difference_limits[1][r, p, e])
                for e, name in enumerate(ESTIMATORS)
            }
            shared: dict[str, Any] = verdict(
                by_name, capped_ess=capped_ess[p], n_patients=n_patients, needed=needed
            )._asdict()
            if clinician_truth and gains is not None:
                shared |= {"true_value": clinician_truth[r] + gains[r, p], "true_difference": gains[r, p]}
            for e, (row, difference) in enumerate(zip(policy_rows, by_name.values(), strict=True)):
                own = {"value": values[r, p, e], "ci_low": limits[0][r, p, e], "ci_high": limits[1][r, p, e]}
                own |= dict(zip(("difference", "difference_low", "difference_high"), difference, strict=True))
                row |= {name + suffix: value for name, value in (own | shared).items()}
        rows += policy_rows
    rows.append(_clinician_row(splits, confidence, clinician_truth))
    for row in rows:
        row |= {"test_patients": n_patients, "patients_needed": needed, "confidence": confidence}
        if settings.preset == "authors" and row["estimator"] in ("wis", "mean"):
            row["published_value"] = PUBLISHED_VALUES.get((row["method"], row["c"]))
    return typed(rows, COLUMNS)


def _paired(split: Split) -> Split:
    """Differences from the clinicians on the same patients, so that who happens to be in the data cancels."""
    return {
        "differences": split["values"] - split["observed"][:, None, None],
        "influence": split["influence"] - split["observed_influence"][:, None, None],
    }


def _mean_influence(splits: Sequence[Split], values: str, influence: str) -> Floats:
    """Over the splits whose value counts. If one of them has no finite influence, neither has the mean."""
    defined = [np.isfinite(split[values])[..., None] for split in splits]
    total = sum(np.where(counts, split[influence], 0.0) for counts, split in zip(defined, splits, strict=True))
    return np.asarray(total / np.maximum(np.sum(defined, axis=0), 1))


def _commonest_c(splits: Sequence[Split]) -> float:
    return float(pd.Series([float(split["chosen_c"]) for split in splits]).mode()[0])


def _clinician_row(splits: Sequence[Split], confidence: float, truth: Sequence[float] | None) -> dict[str, Any]:
    values, n = split_mean(splits, "observed"), float(split_mean(splits, "n_trajectories"))
    low, high = interval(values, split_mean(splits, "observed_influence"), confidence)
    row: dict[str, Any] = {
        "method": "clinician",
        "c": None,
        "estimator": "mean",
        "is_primary": True,
        "splits": len(splits),
    }
    row |= {"ess": n, "capped_ess": n, "largest_share": 1 / n}
    row["split_sd"] = pd.Series([split["observed"][0] for split in splits]).std()
    for r, suffix in enumerate(REWARD_SUFFIXES[: len(values)]):
        own = {"value": values[r], "ci_low": low[r], "ci_high": high[r]}
        own |= dict.fromkeys(("difference", "difference_low", "difference_high"), 0.0)
        own |= {"true_value": truth[r], "true_difference": 0.0} if truth else {}
        row |= {name + suffix: value for name, value in own.items()}
    return row
