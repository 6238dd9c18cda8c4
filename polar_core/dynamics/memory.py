"""Whether the history adds anything to the latest state, in a table whose states repeat.

Rows with the same state and action can be compared directly there. So no term of the history can win by standing in for
a curve of the latest state, as it can in a regression.
"""

import numpy as np
from scipy.sparse import csr_array

from polar_core.data import Floats, Ints, Trajectories
from polar_core.dynamics.end_kinds import BAD_END, GOES_ON, OTHER_END
from polar_core.dynamics.repeats import distinct_states
from polar_core.dynamics.rows import observed, stacked_rows
from polar_core.features import RecentHistory

_EVIDENCE = 7.0  # -log of the chance of finding an effect where there is none
_MIN_SHARE = 0.003  # of a target's variance: a weaker effect is worth less than the simpler model


def history_matters(data: Trajectories, kinds: Ints, recent: RecentHistory) -> bool:
    """Whether the past bears on the reward, an end or the next state, or the stage on the next state."""
    stages = range(data.n_stages)
    known = observed(data)
    rows = stacked_rows(data, recent, stages, known)
    stage, trajectory = np.nonzero(known.T)
    cells = distinct_states(rows.latest_states)[1] * rows.n_actions + rows.actions
    # One row's outcome is in the same patient's later history, so only a first visit to a cell counts.
    first = np.zeros(len(rows), dtype=bool)
    first[np.unique(cells * len(data) + trajectory, return_index=True)[1]] = True
    kind = kinds[trajectory, stage]
    past = rows.x[:, rows.layout.states[0].stop : rows.layout.doses.stop]

    ordinary = first & (kind == GOES_ON)
    ends = np.column_stack([kind == BAD_END, kind == OTHER_END])
    for used, targets in ((first, ends), (ordinary, data.rewards[trajectory, stage, None])):
        # The stage may move rewards and ends, since their models see it.
        cells_by_stage = np.unique(cells[used] * data.n_stages + stage[used], return_inverse=True)[1]
        if _predicts(past[used], targets[used], cells_by_stage, rows.actions[used]):
            return True
    moved = ordinary & (stage + 1 < data.n_stages)
    successors = np.array(data.states)[stage[moved] + 1, trajectory[moved]]
    past_and_stage = rows.x[moved, rows.layout.states[0].stop :]
    return _predicts(past_and_stage, successors, cells[moved], rows.actions[moved])


def _predicts(inputs: Floats, targets: Floats, cells: Ints, actions: Ints) -> bool:
    """Score tests of each input against each target within cells, for all actions together and for each alone."""
    if not inputs.size or not targets.size:
        return False
    inputs = _within(inputs, cells)
    targets = _within(targets, cells)
    variances = np.square(targets).sum(axis=0)
    counts = np.bincount(cells)[cells]
    for_lost_freedom = (counts / (counts - 1).clip(1)).astype(np.float32)[:, None]
    groups = [np.ones(len(actions), dtype=bool), *(actions == action for action in np.unique(actions))]
    threshold = 2 * (_EVIDENCE + np.log(len(groups) * inputs.shape[1] * targets.shape[1]))
    for group in groups:
        x = inputs[group]
        y = targets[group]
        squared_scores = np.square(x.T @ y)
        significant = squared_scores > threshold * (np.square(x).T @ (np.square(y) * for_lost_freedom[group])) + 1e-6
        large = squared_scores > _MIN_SHARE * np.outer(np.square(x).sum(axis=0), variances)
        if (significant & large).any():
            return True
    return False


def _within(values: Floats, groups: Ints) -> Floats:
    """`values` (n, p) less the mean of each row's group."""
    members = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    means = members @ values / np.bincount(groups).clip(1)[:, None]
    return values.astype(np.float32) - means.astype(np.float32)[groups]
