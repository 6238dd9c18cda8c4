"""Which decisions ended a trajectory, and whether badly.

Before the last stage, a trajectory's length shows that it ended. At the last stage only the reward can show it.
"""

import numpy as np

from polar_core.data import Bools, Floats, Ints, Trajectories
from polar_core.dynamics.prognosis import fit_prognosis
from polar_core.dynamics.rows import observed

GOES_ON = 0
BAD_END = 1
OTHER_END = 2

_OUTLIER = 4.0  # standard deviations below those who go on
_MOSTLY = 0.8
_MAX_RANGES = 6  # of the reward, each of which stands for one kind
_MAX_ROWS = 20_000  # limits the cost
_MAX_RISE = 4.0  # how much commoner an end may be at the last stage than at any before


def kinds_of_end(data: Trajectories) -> Ints:
    """Shape (n, K): `GOES_ON`, `BAD_END` or `OTHER_END`. Decisions without a known reward count as going on."""
    kinds = np.full(data.actions.shape, GOES_ON)
    for stage in range(data.n_stages - 1):
        kinds[data.observed(stage) & ~data.continues(stage), stage] = OTHER_END
    if kinds.any():
        kinds[_bad_ends(data, kinds == OTHER_END)] = BAD_END
        kinds[data.observed(data.n_stages - 1), -1] = _last_kinds(data, kinds)
    return kinds


def paid_per_stage_left(rewards: Floats, stages_left: Ints) -> bool:
    """Whether these ends pay for each remaining stage, or once: whichever is likelier under one normal law."""
    return bool((rewards / stages_left).std() * np.exp(np.log(stages_left).mean()) < rewards.std())


def _bad_ends(data: Trajectories, ended: Bools) -> Bools:
    """Those far worse than forecast, or worse than forecast and with a reward far below an ordinary one."""
    errors = fit_prognosis(data).errors
    bad = np.zeros_like(ended)
    for stage in range(data.n_stages - 1):
        going_on = data.continues(stage)
        if going_on.sum() < 2:
            continue
        error = errors[:, stage]
        rewards = data.rewards[:, stage]
        # A reward that stands for the remaining stages is not low for that alone.
        at_best = np.maximum(rewards, rewards / (data.n_stages - stage))
        low_reward = _far_below(at_best, rewards[going_on]) & (error < np.median(error[going_on]))
        bad[:, stage] = ended[:, stage] & (_far_below(error, error[going_on]) | low_reward)
    if bad[ended].mean() > _MOSTLY and errors[ended & ~bad].sum() < 0:
        return ended
    return bad


def _far_below(values: Floats, usual: Floats) -> Bools:
    return values < np.median(usual) - _OUTLIER * usual.std()


def _last_kinds(data: Trajectories, kinds: Ints) -> Ints:
    """For those observed at the last stage: the kind that such a reward meant before, where it was a clear sign."""
    from sklearn.tree import DecisionTreeClassifier

    last_rewards = data.rewards[data.observed(data.n_stages - 1), -1]
    if not len(last_rewards):
        return np.zeros(0, dtype=int)
    early = observed(data)[:, :-1]
    stages_left = np.broadcast_to(np.arange(data.n_stages, 1, -1), early.shape)[early]
    labels = kinds[:, :-1][early]
    rewards = data.rewards[:, :-1][early].astype(np.float64)
    for kind in (BAD_END, OTHER_END):
        ends = labels == kind
        if ends.any() and paid_per_stage_left(rewards[ends], stages_left[ends]):
            rewards[ends] /= stages_left[ends]

    # The tree works in float32, and takes near values for equal.
    unit = rewards.std() or 1.0
    known = ((rewards - rewards.mean()) / unit)[:, None]
    some = slice(None, None, len(labels) // _MAX_ROWS + 1)
    tree = DecisionTreeClassifier(criterion="entropy", max_leaf_nodes=_MAX_RANGES, random_state=0)
    recognised = tree.fit(known[some], labels[some]).predict(known)
    found = tree.predict(((last_rewards - rewards.mean()) / unit)[:, None])
    for kind in (BAD_END, OTHER_END):
        hits = np.count_nonzero((recognised == kind) & (labels == kind))
        clear = hits >= _MOSTLY * max(np.count_nonzero(recognised == kind), np.count_nonzero(labels == kind))
        # Where the last stage pays everybody in another way, such a reward is no sign of an end.
        highest_rate = ((kinds[:, :-1] == kind).sum(axis=0) / early.sum(axis=0).clip(1)).max()
        plausible = np.count_nonzero(found == kind) <= _MAX_RISE * (highest_rate * len(found) + 1)
        if not (clear and plausible):
            found[found == kind] = GOES_ON
    return found
