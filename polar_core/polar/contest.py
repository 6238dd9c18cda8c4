"""A second projection of Q, for where the first one ranks the actions wrongly.

Least squares spends the basis on every action at every history alike, although only the lead among the best few decides
anything. Where each of many actions is best in its own small region, it blurs the borders. So, as in the natural
gradient, the projection is weighted towards the actions in contention, and what they have in common is left free:

    minimise over theta and u:   sum over h, a of w(h, a) (Q(h, a) - u(h) - theta[a] . Upsilon(h))^2

    w(h, a) = exp(-shortfall(h, a) / s) + floor

The shortfall is from the best action, by Q or by the first projection, whichever is less. s is that projection's root
mean square error. Where the basis holds Q, both projections are the same.
"""

import numpy as np

from polar_core.data import Bools, Floats
from polar_core.least_squares import RidgeFactor, gram_matrix
from polar_core.polar.sieve import Design, ridge_penalties

# These were tuned in worlds like EpiCare.
_SLIGHT_REGRET = 0.02  # of the best action's lead over the mean: below it, there is too little to win for the cost
_FLOOR = 0.02  # it keeps an action's fit from rising where that action is out of contention
_SWEEPS = 6  # between u and theta


def contest_correction(
    design: Design, q: Floats, projected: Floats, closed: Bools, weights: Floats, ridge: float
) -> Floats:
    """What to add to the coefficients `projected` (C, A, L) of `q` (C, A, m). It is 0 unless it chooses better."""
    correction = np.zeros_like(projected)
    shortfalls = _shortfalls(q, closed)
    fitted = design.values(projected)

    def regrets(scores: Floats) -> Floats:
        chosen = _shortfalls(scores, closed).argmin(axis=1, keepdims=True)
        return np.take_along_axis(shortfalls, chosen, axis=1)[:, 0] @ weights

    before = regrets(fitted)
    lead_over_mean = shortfalls.mean(axis=1, where=~closed) @ weights
    if before.sum() <= _SLIGHT_REGRET * lead_over_mean.sum():
        return correction

    # All values of c share the weights, and so the factorisations.
    errors = q - fitted
    typical_error = errors.std(axis=(1, 2), keepdims=True) + 1e-30
    contention = np.exp(-np.minimum(shortfalls, _shortfalls(fitted, closed)) / typical_error).mean(axis=0)
    cell_weights = ((contention + _FLOOR) * weights).astype(np.float32)
    correction[:, :, : design.features.shape[1]] = _weighted_fit(design.features, errors, cell_weights, ridge)
    correction[regrets(fitted + design.values(correction)) >= before] = 0
    return correction


def _shortfalls(scores: Floats, closed: Bools) -> Floats:
    """Of each action from the best open one. That of a closed action is infinite."""
    scores = np.where(closed, -np.inf, scores)
    return scores.max(axis=1, keepdims=True) - scores


def _weighted_fit(features: Floats, targets: Floats, weights: Floats, ridge: float) -> Floats:
    """Coefficients (C, A, L) for `targets` (C, A, m) less u, with `weights` (A, m)."""
    grams = [gram_matrix(features, of_action) for of_action in weights]
    factors = [RidgeFactor(gram, ridge_penalties(features, gram, ridge)) for gram in grams]
    coefficients = np.zeros((*targets.shape[:2], features.shape[1]), dtype=np.float32)
    for _ in range(_SWEEPS):
        residuals = targets - coefficients @ features.T
        common = (weights * residuals).sum(axis=1, keepdims=True) / weights.sum(axis=0)
        moments = (weights * (targets - common)) @ features
        for action, factor in enumerate(factors):
            coefficients[:, action] = factor.solve(moments[:, action].T).T
    return coefficients
