"""The search for regions of the history in which a set of actions is all but absent. `support.py` says which count."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from polar_core.data import Bools, Floats, Ints
from polar_core.nuisance.support_scores import thinned
from polar_core.storage import storable

# These are judgements. benchmarks/support.py shows what they find and what they miss.
_ALMOST_NEVER = 0.005
_OF_USUAL = 1 / 40
"""The rate of exceptions that a region may hold: at most the first, and at most the second of the actions' own rate."""
_RARE = 0.01
_RARE_LEVEL = 0.02
"""A region without an abrupt border must reject this probability at this level."""
_EVIDENCE = 9.0
"""-log of the chance that a search finds a region where there is none."""
MIN_ROWS = 10

# These limit cost.
_DEPTHS = 32
_TREE_DEPTH = 5
_REVISITED_DEPTH = 3
_TREE_ROWS = 4000

Condition = tuple[int, int, float]
"""(column, sign, bound): sign * the column is below the bound."""


@storable
@dataclass(frozen=True)
class EmptyRegion:
    """The histories that meet all `conditions` (almost) never got `actions`."""

    conditions: tuple[Condition, ...]
    actions: Bools

    def holds(self, columns: Floats) -> Bools:
        return _meets(columns, self.conditions)


def _meets(columns: Floats, conditions: tuple[Condition, ...]) -> Bools:
    return np.logical_and.reduce([sign * columns[:, column] < bound for column, sign, bound in conditions])


def _tolerance(rates: Floats) -> Floats:
    return np.minimum(_ALMOST_NEVER, _OF_USUAL * rates)


@cache
def _log_factorials(bits: int) -> Floats:
    return np.cumsum(np.log(np.arange(2**bits).clip(1)))


def empty_tails(
    values: Floats, names: Ints, actions: Ints, sets: Bools, path: tuple[Condition, ...], searched: int
) -> Iterator[EmptyRegion]:
    """Either end of each column of `values`, if a set of actions is absent there. `searched` counts the tries."""
    from scipy.special import bdtr

    n = len(values)
    needed = _EVIDENCE + np.log(2.0 * searched * len(sets))
    log_factorial = _log_factorials(n.bit_length())

    def log_choose(a: Any, b: Any) -> Any:
        return log_factorial[a] - log_factorial[b] - log_factorial[a - b]

    def evidence(size: Any, events: Any, among: Any, total: Any) -> Any:
        """-log of the chance that `size` rows `among` more hold just `events` of the `total`, placed at random."""
        return log_choose(among, size) - log_choose(total, events) - log_choose(among - total, size - events)

    totals = sets @ np.bincount(actions, minlength=sets.shape[1])
    possible = log_choose(n, totals) >= needed
    if not possible.any():
        return
    sets = sets[possible]
    totals = totals[possible]
    tolerances = _tolerance(totals / n)
    # No smaller region gives enough evidence.
    least_rows = np.maximum(MIN_ROWS, (-(n - totals) * np.expm1(-needed / totals)).astype(int))
    values = np.ascontiguousarray(values.T)
    order = np.argsort(values, axis=1)
    ordered = actions[order]
    for index, end, j in np.argwhere(_sparse_ends(ordered, sets, tolerances, least_rows)):
        sign = 1 - 2 * int(end)
        members = sets[index]
        total = totals[index]
        tolerance = tolerances[index]
        rows = sign * values[j, order[j, ::sign]]
        events = rows[members[ordered[j, ::sign]]]
        # A region ends before an event, and each exception in it must bring 1 / tolerance more rows.
        rows_before = rows.searchsorted(events[: int(tolerance * n) + 1])
        exceptions = int((tolerance * rows_before - np.arange(len(rows_before))).argmax())
        size = rows_before[exceptions]
        if size < least_rows[index] or evidence(size, exceptions, n, total) < needed:
            continue
        edge = rows[min(2 * size, n) - 1]
        nearby = rows.searchsorted(edge, "right"), events.searchsorted(edge, "right")
        if evidence(size, exceptions, *nearby) >= needed or bdtr(exceptions, size, _RARE) < _RARE_LEVEL:
            low, high = rows[size - 1 : size + 1]
            bound = max((low + high) / 2, np.nextafter(low, high))
            yield EmptyRegion((*path, (int(names[j]), sign, float(bound))), members)


def _sparse_ends(ordered: Ints, sets: Bools, tolerances: Floats, least_rows: Ints) -> Bools:
    """Shape (sets, 2 ends, columns): where a region may lie, by counts at a few depths. It never misses one.

    `ordered` (columns, n) holds the actions in the order of each column.
    """
    (n_columns, n) = ordered.shape
    n_actions = sets.shape[1]
    depths = np.unique(np.geomspace(min(MIN_ROWS, n), n, _DEPTHS).round().astype(int))
    cells = (np.arange(2 * n_columns)[:, None] * len(depths) + depths.searchsorted(np.arange(n), "right")) * n_actions
    cells += np.concatenate([ordered, ordered[:, ::-1]])
    counts = np.bincount(cells.ravel(), minlength=2 * n_columns * len(depths) * n_actions)
    events = counts.reshape(2, n_columns, len(depths), n_actions).cumsum(axis=2) @ sets.T.astype(float)
    reach = np.append(depths[1:], n)[:, None]
    return ((events <= tolerances * reach) & (reach >= least_rows)).any(axis=2).transpose(2, 0, 1)


def branches(
    columns: Floats, candidates: Ints, actions: Ints, seed: int
) -> Iterator[tuple[tuple[Condition, ...], Ints, int]]:
    """Where to look, by a tree that predicts the action: conditions, the rows that meet them, and a further column."""
    from sklearn.tree import DecisionTreeClassifier

    some = thinned(np.arange(len(actions)), _TREE_ROWS)
    model = DecisionTreeClassifier(
        criterion="entropy",
        max_depth=_TREE_DEPTH,
        min_samples_leaf=MIN_ROWS,
        min_impurity_decrease=_EVIDENCE / len(some),
        random_state=seed % 2**32,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The number of unique classes")
        tree = model.fit(columns[np.ix_(some, candidates)], actions[some]).tree_
    pending: list[tuple[int, tuple[Condition, ...], Ints]] = [(0, (), np.arange(len(actions)))]
    while pending:
        node, path, rows = pending.pop()
        if tree.children_left[node] < 0:
            continue
        column = int(candidates[tree.feature[node]])
        bound = float(tree.threshold[node])
        if path:
            yield path, rows, column
        if len(path) < _REVISITED_DEPTH:
            # An early threshold was placed for all rows, and may lie elsewhere for those on one side of this split.
            for index, (earlier, _, _) in enumerate(path):
                for sign in (1, -1):
                    others = (*path[:index], *path[index + 1 :], (column, sign, sign * bound))
                    yield others, np.flatnonzero(_meets(columns, others)), earlier
        for child, sign in ((tree.children_left[node], 1), (tree.children_right[node], -1)):
            inside = rows[sign * columns[rows, column] < sign * bound]
            pending.append((child, (*path, (column, sign, sign * bound)), inside))


def pruned(region: EmptyRegion, columns: Floats, got: Bools) -> EmptyRegion | None:
    """The region less its idle conditions. None if it is but a lucky corner of a larger one where the actions occur."""
    kept = region.conditions
    size = region.holds(columns).sum()
    for condition in region.conditions[:-1]:
        others = tuple(other for other in kept if other is not condition)
        wider = got[_meets(columns, others)]
        if wider.sum() <= _tolerance(np.asarray(got.mean())) * len(wider):
            kept = others
            size = len(wider)
        elif -size * np.log1p(-min(wider.sum() / max(len(wider) - size / 2, 1), 0.99)) < _EVIDENCE + np.log(len(got)):
            return None
    return EmptyRegion(kept, region.actions)


def without_repeats(
    found: list[EmptyRegion], columns: Floats, actions: Ints, n_actions: int
) -> tuple[EmptyRegion, ...]:
    """From the largest down, the regions whose addition to those before is itself too empty for chance."""
    barred = np.zeros((len(columns), n_actions), bool)
    kept = []
    regions = [(region, np.flatnonzero(region.holds(columns))) for region in found]
    counts = np.bincount(actions, minlength=n_actions)
    chances = np.full(n_actions, len(columns))
    for region, rows in sorted(regions, key=lambda pair: -len(pair[1]) * pair[0].actions.sum()):
        new = region.actions & ~barred[rows]
        rates = counts / np.maximum(chances, 1)
        expected = -np.log1p(-np.minimum(new @ rates, 0.99)).sum()
        exceptions = new[np.arange(len(rows)), actions[rows]].sum()
        if expected >= _EVIDENCE and exceptions <= min(_ALMOST_NEVER * new.any(axis=1).sum(), _OF_USUAL * expected):
            barred[rows] |= new
            chances -= new.sum(axis=0)
            kept.append(region)
    return tuple(kept)
