"""A rough, linear forecast of the remaining return under usual care. It tells the dynamics what matters."""

from typing import NamedTuple

import numpy as np

from polar_core.caching import cached_per_data
from polar_core.data import Floats, Trajectories
from polar_core.dynamics.evidence import Moments, tune

_MAX_FEATURES = 300  # limits the cost
_MIN_SCALE = 0.05  # so that a feature that hardly varies is not blown up


class Prognosis(NamedTuple):
    slopes: list[Floats]
    """For each stage, the change in the remaining return with each feature of its state."""
    forecasts: Floats
    """Shape (n, K). 0 for those who are no longer at risk."""
    errors: Floats
    """Shape (n, K): the temporal-difference error, reward + next forecast - this one. 0 where it is not observed."""


@cached_per_data
def fit_prognosis(data: Trajectories) -> Prognosis:
    """Backwards over the stages, on those observed at each."""
    slopes: list[Floats] = []
    forecasts = np.zeros((len(data), data.n_stages + 1))
    errors = np.zeros(data.actions.shape)
    for stage in reversed(range(data.n_stages)):
        rows = data.observed(stage)
        state = data.states[stage]
        weights = data.relative_weights[rows]
        target = data.rewards[rows, stage] + forecasts[rows, stage + 1]
        slopes.insert(0, _sparse_slopes(state[rows], target, weights))
        if rows.any():
            at_risk = data.at_risk(stage)
            level = np.average(target - state[rows] @ slopes[0], weights=weights)
            forecasts[at_risk, stage] = level + state[at_risk] @ slopes[0]
            errors[rows, stage] = target - forecasts[rows, stage]
    return Prognosis(slopes, forecasts[:, :-1], errors)


def _sparse_slopes(x: Floats, y: Floats, weights: Floats) -> Floats:
    """Of a linear regression with adaptive shrinkage."""
    slopes = np.zeros(x.shape[1])
    if len(y) < 3 or not x.shape[1] or not np.ptp(y):
        return slopes
    scale = np.maximum(x.std(axis=0), _MIN_SCALE)
    shares = weights / weights.sum()
    roots = np.sqrt(weights / weights.mean())
    features = ((x - (shares @ x).astype(x.dtype)) / scale).T * roots.astype(x.dtype)
    target = (y - shares @ y) * roots
    used = np.argsort(-np.abs(features @ target))[:_MAX_FEATURES]
    one_family = np.ones(len(used), dtype=int)
    fit = tune(Moments.of(features[used], target), one_family, np.full(len(used), 1 / len(used)), sweeps=5)
    slopes[used] = fit.mean / scale[used]
    return slopes
