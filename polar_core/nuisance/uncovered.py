"""How much confounding the last three quarters of the patients uncovered.

A doubly robust estimate errs by the product of its two models' errors. Those are unknown, but their changes from a
small stack to a full one are known. With c(a) the columns of `contrast_table`, and S the covariance of their residuals:

    uncovered(h) = S^-1 (change in E[c | h]) (change in E[outcome | h])

The gain of a policy moves by the mean of uncovered(h) . (c(its action) - c(the clinician's)). No weight enters, so
that is 0 for usual care, and a patient with a heavy weight counts no more than another.

The same product from a linear model to the full stack is all that was uncovered. The ratio of the two tells how early
in their learning the models are.
"""

from collections.abc import Sequence

import numpy as np

from polar_core.data import Bools, Floats
from polar_core.least_squares import RidgeFactor, gram_matrix, ridge
from polar_core.nuisance.stack import Score
from polar_core.nuisance.stack_members import standardised

_PENALTY = 1.0
"""As much as one row. A score can be a sum of the inputs, and would then extrapolate without limit."""
_HELD_ROWS = 5
"""So many of the largest changes are cut back to the next, so that no single row decides."""
_LEAST_VARIANCE = 0.02
"""Of a contrast's variance. It is added to that of its residuals, which is 0 where a rule decides the action."""


def uncovered_confounding(
    x: Floats, scores: Sequence[Score], contrasts: Floats, target: Floats, known: Bools
) -> Floats:
    """Shape (m, 2, T): since the small stack, and since a linear model.

    `x` (m, d) are the inputs, and `scores` those of the T `contrasts` and of the `target`, which is `known` in part.
    Each side is predicted from the scores of both, since either may find a confounder that the other misses, and from
    the inputs themselves, which the Q models hold unshrunk.
    """
    if not known.any() or not contrasts.shape[1]:
        return nothing_uncovered(contrasts)
    targets = np.column_stack([contrasts, target])
    targets = targets - targets[known].mean(axis=0)
    small = _fitted(np.column_stack([x, *(score.small for score in scores)]), targets, known)
    linear = _fitted(x, targets, known)

    # One draw of the folds can move the result twofold, so it is averaged over all that there are.
    by_draw = np.stack([score.by_draw for score in scores], axis=-1).transpose(1, 0, 2)
    uncovered = nothing_uncovered(contrasts)
    for draw in by_draw:
        full = _fitted(np.hstack([x, draw]), targets, known)
        residuals = (targets - full)[:, :-1]
        least = _LEAST_VARIANCE * contrasts.var(axis=0) + 1e-6
        covariance = RidgeFactor(gram_matrix(residuals) / len(residuals), least)
        for place, earlier in enumerate((small, linear)):
            change = _winsorised(full - earlier)
            uncovered[:, place] += covariance.solve(change[:, :-1].T).T * change[:, -1:] / len(by_draw)
    return uncovered


def nothing_uncovered(contrasts: Floats) -> Floats:
    return np.zeros((len(contrasts), 2, contrasts.shape[1]), dtype=np.float32)


def _fitted(inputs: Floats, centred_targets: Floats, known: Bools) -> Floats:
    design = standardised(inputs).astype(np.float64)
    design -= design[known].mean(axis=0)
    return design @ ridge(design[known], centred_targets[known], _PENALTY)


def _winsorised(columns: Floats) -> Floats:
    place = max(len(columns) - 1 - _HELD_ROWS, 0)
    limits = np.partition(np.abs(columns), place, axis=0)[place]
    return columns.clip(-limits, limits)
