"""Histories and actions as numeric columns."""

from collections.abc import Sequence

import numpy as np

from polar_core.data import Floats, Histories

# A coordinate with more values than this is treated as a smooth dose, not as a set of levels.
_MAX_LEVELS = 12


def action_levels(coordinates: Floats) -> Floats:
    """One-hot levels of each coordinate, (A, r). An indicator coordinate stands for itself."""
    columns = [np.zeros((len(coordinates), 0))]
    for coordinate in coordinates.T:
        levels = np.unique(coordinate)
        columns.append(coordinate[:, None] == (levels if len(levels) > 2 else levels[1:]))
    return np.hstack(columns).astype(np.float32)


def action_features(coordinates: Floats) -> Floats:
    """Each coordinate on [0, 1], and an indicator of reaching each of its levels, (A, r).

    The indicators let a model see a jump, as from no drug to some, while near doses still share strength.
    """
    columns = [np.zeros((len(coordinates), 0))]
    for coordinate in coordinates.T:
        levels = np.unique(coordinate)
        if len(levels) > 1:
            columns.append((coordinate[:, None] - levels[0]) / (levels[-1] - levels[0]))
        if 2 < len(levels) <= _MAX_LEVELS:
            columns.append(coordinate[:, None] >= levels[1:])
    return np.hstack(columns).astype(np.float32)


def history_matrix(histories: Histories, action_tables: Sequence[Floats]) -> Floats:
    """All states, then the row of `action_tables[j]` for the action at each earlier stage j, in float32."""
    past = [table[actions] for table, actions in zip(action_tables, histories.actions.T, strict=False)]
    return np.concatenate([*histories.states, *past], axis=1, dtype=np.float32)


def softmax(logits: Floats, axis: int = -1) -> Floats:
    """Unlike SciPy's, this gives exact zeros for far smaller logits: subnormal floats slow all that follows."""
    weights = logits - logits.max(axis=axis, keepdims=True)
    kept = weights > -60
    np.maximum(weights, -60, out=weights)
    np.exp(weights, out=weights)
    weights *= kept
    weights /= weights.sum(axis=axis, keepdims=True)
    return weights
