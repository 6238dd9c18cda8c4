"""The fixed subgroups of a sepsis study. All are known at the first decision."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from polar_core.data import Floats, Trajectories

from ..domain import Context
from .bedside import TARGET_PRESSURE, chart_of, circulation_from_sofa

__all__ = ["LEVELS", "sepsis_groups"]

UNKNOWN = "unknown"

# For each group: the value that it goes by, where each level after the first begins, and the levels.
_GROUPS: dict[str, tuple[str, tuple[float, ...], tuple[str, ...]]] = {
    "shock": ("shock", (0.5,), ("no", "yes")),
    "lactate": ("Arterial_lactate", (2, 4), ("under 2", "2 to under 4", "4 or more")),
    "SOFA": ("SOFA", (6, 10), ("under 6", "6 to 9", "10 or more")),
    "age": ("age", (65,), ("under 65", "65 or more")),
    "sex": ("female", (0.5,), ("male", "female")),
    "ventilation": ("ventilated", (0.5,), ("no", "yes")),
}
LEVELS = {group: (*levels, UNKNOWN) for group, (_, _, levels) in _GROUPS.items()}
"""In the order in which to show them."""


def sepsis_groups(
    data: Trajectories, features: Sequence[Sequence[str]], context: Context | None = None
) -> dict[str, NDArray[np.str_]]:
    """Every trajectory's level in each group that raw `data` and the cohort's `context` can tell.

    Shock is a running vasopressor, or a mean pressure under 65 mmHg. `features` names the columns of each state.
    """
    chart = chart_of(data.states[0], features[0], context, 0)
    if "MeanBP" in chart:
        chart["shock"] = _shock(chart)
    groups = {}
    for group, (name, edges, _) in _GROUPS.items():
        if name in chart and not (unknown := np.isnan(chart[name])).all():
            places = np.searchsorted(edges, chart[name], side="right")
            groups[group] = np.array(LEVELS[group])[np.where(unknown, -1, places)]
    return groups


def _shock(chart: dict[str, Floats]) -> Floats:
    pressor = chart["vp_dose"] if "vp_dose" in chart else circulation_from_sofa(chart)
    shock = (chart["MeanBP"] < TARGET_PRESSURE) | (False if pressor is None else pressor > 0)
    return np.where(shock, 1.0, np.where(np.isnan(chart["MeanBP"]), np.nan, 0.0))
