"""Why a policy prefers one action to the next: its log-odds, split exactly among the parts of the history."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polar_core.data import Bools, Floats, Histories, Ints
from polar_core.features import HistoryPart
from polar_core.polar.policy import SoftmaxPolicy

__all__ = ["Explanation", "explain"]

NO_RIVAL = -1
# A term of more features than this, such as the indicator of one recurring state, belongs to none of them.
_MAX_SHARED = 4
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class Explanation:
    """`baseline` + `together` + the sum of `contributions` = log(P(`action`) / P(`rival`)), for each history."""

    action: Ints
    rival: Ints
    """The second likeliest action; `NO_RIVAL` where only one is open."""
    baseline: Floats
    """The log-odds of the same two actions at the reference history. Infinite without a rival."""
    sources: tuple[HistoryPart, ...]
    """All that the policy looks at."""
    contributions: Floats
    """Shape (n, sources)."""
    together: Floats
    """What comes from terms of many features at once."""


def explain(
    policy: SoftmaxPolicy, histories: Histories, reference: Histories, rivals: Ints | None = None
) -> Explanation:
    """What each source adds to the log-odds by differing from `reference`, which is one history. Both are scaled.

    A term of one source is credited to it. Terms of several are shared by moving from the reference to the history one
    source at a time, in both orders, which gives the Shapley values of a term of two.

    `rivals` (n,) names the action to compare the likeliest with, where it is another one and not negative.
    """
    theta = policy.theta[histories.stage].astype(np.float64)
    sources_of_column = policy.basis.sources(reference)
    wide = np.array([sum(source.feature is not None for source in used) > _MAX_SHARED for used in sources_of_column])
    shared = np.array([len(used) > 1 for used in sources_of_column]) & ~wide
    sources = _distinct(sources_of_column, ~wide)
    joint = _distinct(sources_of_column, shared)
    sole_source = np.array([[used == (source,) for source in sources] for used in sources_of_column], float)
    at_reference = policy.basis(reference)[0].astype(np.float64)
    is_open = policy.open_actions(histories)

    n = len(histories)
    action, rival = np.zeros((2, n), int)
    baseline, together = np.zeros((2, n))
    contributions = np.zeros((n, len(sources)))
    for first in range(0, n, _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        part = histories.take(rows)
        features = policy.basis(part)
        logits = np.where(True if is_open is None else is_open[rows], features @ theta.T, -np.inf)
        ranked = np.argsort(-logits, axis=1, kind="stable")
        alone = np.isfinite(logits).sum(axis=1) < 2
        action[rows] = ranked[:, 0]
        second = np.where(alone, ranked[:, 0], ranked[:, min(1, len(theta) - 1)])
        if rivals is not None:
            named = (rivals[rows] >= 0) & (rivals[rows] != action[rows])
            second = np.where(named, rivals[rows], second)
            alone &= ~named
        rival[rows] = np.where(alone, NO_RIVAL, second)

        weights = theta[action[rows]] - theta[second]
        baseline[rows] = np.where(alone, np.inf, weights @ at_reference)
        changes = weights * (features - at_reference)
        contributions[rows] = changes @ sole_source
        together[rows] = changes @ wide
        weights = weights[:, shared]
        for order in (joint, joint[::-1]):
            before = at_reference[shared]
            for source, moved in zip(order, _steps(reference, part, order), strict=True):
                after = policy.basis(moved)[:, shared].astype(np.float64)
                contributions[rows, sources.index(source)] += (weights * (after - before)).sum(axis=1) / 2
                before = after
    return Explanation(action, rival, baseline, sources, contributions, together)


def _distinct(sources_of_column: list[tuple[HistoryPart, ...]], columns: Bools) -> tuple[HistoryPart, ...]:
    return tuple(dict.fromkeys(source for column in np.flatnonzero(columns) for source in sources_of_column[column]))


def _steps(reference: Histories, histories: Histories, order: tuple[HistoryPart, ...]) -> Iterator[Histories]:
    """The reference, with one more source as in `histories` at each step. Each step overwrites the one before."""
    moved = reference.take(np.zeros(len(histories), int))
    for stage, feature in order:
        if feature is None:
            moved.actions[:, stage] = histories.actions[:, stage]
        else:
            moved.states[stage][:, feature] = histories.states[stage][:, feature]
        yield moved
