"""Results of releases 0.1 and 0.2, which knew sepsis alone and did not record a domain."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .features import ACTION_COORDINATES, COORDINATE_NAMES, N_ACTIONS
from .outcomes import NO_PRESSOR, SOFA_UNIT

_SUFFIX = "_no_pressor"


def is_sepsis_run(tables: Mapping[str, pd.DataFrame]) -> bool:
    outcomes = tables["outcomes"] if "outcomes" in tables else outcomes_in_summary(tables["summary"])
    if outcomes["outcome"].iloc[0] != "reward" or "safety" in tables:
        return True
    return "actions" in tables and _has_the_grid(tables["actions"])


def outcomes_in_summary(summary: pd.DataFrame) -> pd.DataFrame:
    """The rows of outcomes.parquet, from a summary that has its two outcomes side by side."""
    if summary["value" + _SUFFIX].isna().all():
        return summary.assign(outcome="reward", unit="", better="higher")
    rows = summary.assign(outcome="sofa", unit=SOFA_UNIT, better="higher")
    second = {name.removesuffix(_SUFFIX): summary[name] for name in summary.columns if name.endswith(_SUFFIX)}
    if summary["value"].equals(second["value"]):
        return rows.assign(outcome=NO_PRESSOR)
    return pd.concat([rows, rows.assign(outcome=NO_PRESSOR, **second)], ignore_index=True)


def _has_the_grid(actions: pd.DataFrame) -> bool:
    """Whether every stage has the 25 pairs of a fluid and a vasopressor level."""
    if not set(COORDINATE_NAMES) <= set(actions):
        return False
    for _, stage in actions[actions["method"] == "clinician"].groupby("stage"):
        pairs = np.unique(stage[list(COORDINATE_NAMES)].to_numpy(), axis=0)
        if len(stage) != N_ACTIONS or not np.array_equal(pairs, ACTION_COORDINATES):
            return False
    return True
