"""Whether given propensities can be the chances of the actions taken.

If p is that chance, then for any other model b of the actions, b / p of the action taken averages at most 1, and less
only by what b gives to impossible actions. And no model predicts the actions better than p does.
"""

import numpy as np

from polar_core.data import Bools, Floats, Ints
from polar_core.errors import InputError

# A true column must almost never be refused, so each test needs both strong evidence and an error that matters.
_Z = 4.5
_MIN_UNITS = 30
"""With fewer independent units, a mean is too far from normal to be tested."""
_LEAST_EXCESS = 0.05
_LEAST_EVIDENCE = 12.0
"""The log of the likelihood ratio that speaks against the column."""
_LEAST_LOSS = 0.01
"""The same for each row."""
_CAP = 20.0
"""Capping a ratio lowers its mean, so the test stays valid, and keeps one tiny p from hiding the others."""
_ROUNDING = 0.02
"""How far the chances of a trial's arms may be from adding up to 1, as with 0.33 three times."""


class PropensityError(InputError):
    """No truth could give these actions under these propensities."""

    def __init__(self, stage: int, finding: str) -> None:
        super().__init__(stage, finding)
        self.stage = stage
        self.finding = finding

    def __str__(self) -> str:
        return (
            f"the propensities of stage {self.stage + 1} cannot be the chances of the actions taken: {self.finding}. "
            "Give in each row the probability of that row's own action at that one decision, or delete the column "
            "to have it fitted."
        )


def check_propensities(
    given: Floats, fitted: Floats, actions: Ints, groups: Ints, stage: int, weights: Floats | None = None
) -> bool:
    """Refuse `given` (n,) if the actions contradict it, by held-out probabilities `fitted` (n, A).

    Returns whether it is too large: possible only if something unrecorded closed actions to some patients.
    """
    weights = np.ones(len(given)) if weights is None else weights

    def exceeds(values: Floats, limit: float, rows: Bools | slice = slice(None)) -> bool:
        return _mean_exceeds(values[rows], groups[rows], weights[rows], limit)

    modelled = fitted[np.arange(len(actions)), actions].astype(np.float64)
    ratios = np.minimum(modelled / given, _CAP)
    by_action = [np.minimum((actions == action) / given, _CAP) for action in np.unique(actions)]
    too_small = any(exceeds(values, 1 + _LEAST_EXCESS) for values in (ratios, *by_action))

    log_ratio = np.average(np.log(modelled / given), weights=weights)
    effective_units = weights.sum() ** 2 / np.square(np.bincount(groups, weights)).sum()
    if too_small or log_ratio > max(_LEAST_EVIDENCE / effective_units, _LEAST_LOSS):
        raise PropensityError(stage, _finding(given, fitted, actions, too_small=too_small))
    if is_simple_trial(given, actions):
        return False
    # With two actions, a chance below 1 says that both were open, so the mean must be 1 exactly.
    least = 0.97 if fitted.shape[1] == 2 else 0.85
    return exceeds(-ratios, -0.8) or exceeds(-ratios, -least, given < 1)


def _mean_exceeds(values: Floats, groups: Ints, weights: Floats, limit: float) -> bool:
    if len(np.unique(groups)) < _MIN_UNITS:
        return False
    mean = np.average(values, weights=weights)
    error = np.linalg.norm(np.bincount(groups, weights * (values - mean))) / weights.sum()
    return bool(mean - _Z * error > limit)


def _finding(given: Floats, fitted: Floats, actions: Ints, *, too_small: bool) -> str:
    from_taken = np.abs(fitted[np.arange(len(actions)), actions] - given).mean()
    from_one_action = np.abs(fitted - given[:, None]).mean(axis=0).min()
    if from_one_action < min(0.6 * from_taken, 0.1):
        return "they look like the chance of one and the same action in every row, such as P(treated)"
    if too_small:
        return "the actions were taken more often than they allow"
    return "the recorded state predicts the actions clearly better than they do"


def is_simple_trial(given: Floats, actions: Ints) -> bool:
    """Whether each arm has one chance, and those add up to 1. Then everybody could get every arm."""
    _, first_rows, arms = np.unique(actions, return_index=True, return_inverse=True)
    chances = given[first_rows]
    return bool(np.allclose(given, chances[arms]) and abs(chances.sum() - 1) <= _ROUNDING)


def implied_probabilities(given: Floats, fitted: Floats, actions: Ints) -> Floats:
    """Every action's probability (n, A) where the `given` ones of the actions taken imply it, or else the `fitted`.

    The two are never mixed in a row. Such a row would show which action was taken, and a Q model would learn from it.
    """
    if is_simple_trial(given, actions):
        chances = np.zeros(fitted.shape[1])
        chances[actions] = given
        probabilities = np.tile(chances / chances.sum(), (len(given), 1))
    elif fitted.shape[1] == 2:
        probabilities = np.where(actions[:, None] == np.arange(2), given[:, None], 1 - given[:, None])
    else:
        return fitted
    return probabilities.clip(1e-30).astype(np.float32)
