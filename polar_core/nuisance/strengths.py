"""How strongly recorded features move the clinicians' choices, as a scale for one that was not recorded."""

from collections.abc import Mapping, Sequence

import numpy as np

from polar_core.data import Floats, Ints
from polar_core.features import action_features
from polar_core.least_squares import RidgeFactor, gram_matrix
from polar_core.nuisance.adjustment import Adjustment
from polar_core.nuisance.stack_members import curves, standardised

# These two limit cost.
_MAX_ROWS = 4000
_MAX_STAGES = 5
_ROWS_PER_COLUMN = 5
"""With fewer, the fit would follow noise."""


def odds_ratios(adjustment: Adjustment, columns: Sequence[Mapping[str, Ints]]) -> dict[str, Floats]:
    """For each named set of a state's `columns`: by what factor, at least 1, it moves the odds of each action taken.

    The behaviour model's log odds are summed up as curves of the latest state, and of the action before it. That sum
    is fitted again without the set.
    """
    data = adjustment.data
    ratios: dict[str, list[Floats]] = {}
    for k, named in enumerate(columns[:_MAX_STAGES]):
        rows = np.flatnonzero(data.at_risk(k))
        rows = rows[:: len(rows) // _MAX_ROWS + 1]
        width = data.states[k].shape[1]
        n_shapes = len(rows) // (_ROWS_PER_COLUMN * max(width, 1))
        if not n_shapes:
            continue
        inputs = standardised(data.states[k][rows])
        shapes = [inputs, *curves(inputs)][:n_shapes]
        before = [action_features(data.action_coordinates[k - 1])[data.actions[rows, k - 1]]] if k else []
        x = standardised(np.hstack(shapes + before)).astype(np.float64)
        chances = adjustment.behaviour[k][rows].astype(np.float64).clip(1e-3, 1 - 1e-3)

        # Dropping columns from a least-squares fit has a closed form in the inverse of its Gram matrix.
        inverse = RidgeFactor(gram_matrix(x), 1.0).inverse()
        coefficients = inverse @ (x.T @ np.log(chances / (1 - chances)))
        unexplained = x @ inverse
        for name, features in named.items():
            dropped = (features + width * np.arange(len(shapes))[:, None]).ravel()
            change = unexplained[:, dropped] @ RidgeFactor(inverse[np.ix_(dropped, dropped)]).solve(
                coefficients[dropped]
            )
            of_taken = change[np.arange(len(rows)), data.actions[rows, k]]
            ratios.setdefault(name, []).append(np.exp(np.abs(of_taken)))
    return {name: np.concatenate(stages) for name, stages in ratios.items()}
