"""Tables of probabilities that depend on the action that the clinician took.

Such a table is a modified policy, of which it shows only one row for each decision. Read as a plain policy, it gets the
wrong weights.
"""

from collections.abc import Sequence

import numpy as np

from polar_core.data import Floats, Ints, Trajectories
from polar_core.least_squares import ridge

_ROUNDING = 1e-3
_ROWS_PER_ACTION = 20
"""With fewer decisions, a table can match the actions by chance."""
_NOTABLE_SHARE = 0.25
"""Of the variance of the actions that the behaviour model leaves. A judgement."""


def as_changes(stages: Sequence[Floats], data: Trajectories) -> list[Floats]:
    """Each stage's (n, A), or its (n, A, A) where the action taken alone decides the probabilities."""
    result = []
    for k, probabilities in enumerate(stages):
        rows = data.at_risk(k)
        changes = _changes(probabilities[rows], data.actions[rows, k])
        result.append(probabilities if changes is None else np.broadcast_to(changes, (len(data), *changes.shape)))
    if all(stage.ndim == 2 for stage in result):
        return result
    shapes = [(len(data), size, size) for size in data.n_actions]
    return [
        np.broadcast_to(stage.reshape(len(data), -1, shape[2]), shape)
        for stage, shape in zip(result, shapes, strict=True)
    ]


def _changes(probabilities: Floats, actions: Ints) -> Floats | None:
    """Shape (A, A), or None. An action that nobody took is kept."""
    taken, first_rows = np.unique(actions, return_index=True)
    if len(actions) < _ROWS_PER_ACTION * max(len(taken), 1) or np.ptp(probabilities, axis=0).max() < _ROUNDING:
        return None
    changes = np.eye(probabilities.shape[1])
    changes[taken] = probabilities[first_rows]
    return changes if np.abs(probabilities - changes[actions]).max() < _ROUNDING else None


def gives_away_actions(stages: Sequence[Floats], data: Trajectories, behaviour: Sequence[Floats]) -> bool:
    """Whether at some stage a plain policy's probabilities tell the action taken far better than the history does."""
    for k, (probabilities, usual) in enumerate(zip(stages, behaviour, strict=True)):
        rows = data.at_risk(k)
        if probabilities.ndim == 3 or rows.sum() < _ROWS_PER_ACTION * usual.shape[1]:
            continue
        taken = np.eye(usual.shape[1])[data.actions[rows, k]]
        left = _unexplained(taken, usual[rows])
        # Where a rule decides nearly every action, next to nothing is left to explain.
        left_beside_policy = _unexplained(taken, np.hstack([usual[rows], probabilities[rows]]))
        if left - left_beside_policy > _NOTABLE_SHARE * max(left, _NOTABLE_SHARE * taken.var(axis=0).sum()):
            return True
    return False


def _unexplained(targets: Floats, inputs: Floats) -> float:
    """The variance that least squares leave, summed over the targets."""
    design = inputs - inputs.mean(axis=0, dtype=np.float64)
    return float((targets - design @ ridge(design, targets, 1e-6)).var(axis=0).sum())
