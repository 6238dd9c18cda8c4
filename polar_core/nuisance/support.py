"""Positivity: which actions patients with a given history (almost) never got.

A fitted probability cannot tell "never" from "seldom", so this counts patients. It looks for regions of the history in
which a set of actions is all but absent: beyond a threshold on one column or on a fitted score, among all patients or
within a branch of a tree. A region counts if chance cannot explain it, and if either the actions set in abruptly at its
border, as under a rule, or it holds so many patients that their probability there must be below 1%.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from polar_core.caching import asked_once, cached_per_data
from polar_core.data import Bools, Floats, Histories, Ints, Trajectories
from polar_core.features import action_features, history_matrix
from polar_core.nuisance.support_scores import RuleScore, fit_scores, thinned
from polar_core.open_actions import narrowed
from polar_core.protocols import Policy
from polar_core.storage import storable
from polar_core.terms import input_columns

__all__ = ["SupportModel", "WithinSupport", "fit_support"]

_ALMOST_NEVER, _OF_USUAL = 0.005, 1 / 40
"""The rate of exceptions that a region may hold: at most the first, and at most the second of the actions' own rate."""
_RARE, _RARE_LEVEL = 0.01, 0.02
"""A region without an abrupt border must reject this probability at this level."""
_EVIDENCE = 9.0
"""-log of the chance that a search finds a region where there is none."""
_MIN_ROWS = 10
_MAX_CUTS = 8
_DEPTHS = 32
_MAX_PAIRED_LABELS = 4
_TREE_DEPTH, _REVISITED_DEPTH, _TREE_COLUMNS, _TREE_ROWS = 5, 3, 10, 4000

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


@storable
@dataclass(frozen=True)
class StageSupport:
    """Regions refer to the columns of the history, followed by the scores."""

    taken: Bools
    """Shape (A,): whether anybody got the action at this stage."""
    scores: tuple[RuleScore, ...] = ()
    regions: tuple[EmptyRegion, ...] = ()


@storable
@dataclass(frozen=True)
class SupportModel:
    """Tells, for scaled histories, which actions the data say nothing about."""

    action_tables: tuple[Floats, ...]
    window: int | None
    stages: tuple[StageSupport, ...]

    @property
    def bars_any(self) -> bool:
        return any(stage.regions or not stage.taken.all() for stage in self.stages)

    @asked_once
    def unsupported(self, histories: Histories) -> Bools:
        """Shape (n, A): the actions that such patients (almost) never got. No row has them all."""
        stage = self.stages[histories.stage]
        if not stage.regions:
            return np.tile(~stage.taken, (len(histories), 1))
        columns = _with_scores(history_matrix(histories, self.action_tables, window=self.window), stage.scores)
        inside = np.array([region.holds(columns) for region in stage.regions], np.float32)
        objections = inside.T @ np.array([region.actions for region in stage.regions], np.float32)
        objections[:, ~stage.taken] = np.inf
        return objections > objections.min(axis=1, keepdims=True)

    def open_actions(self, histories: Histories) -> Bools:
        """Shape (n, A): those allowed and supported, or all the allowed where none of them is supported."""
        return narrowed(histories.allowed, ~self.unsupported(histories))


@storable
@dataclass(frozen=True)
class WithinSupport:
    """A policy to which the unsupported actions are closed."""

    policy: Policy
    support: SupportModel

    def probabilities(self, histories: Histories) -> Floats:
        return self.policy.probabilities(replace(histories, allowed=self.support.open_actions(histories)))


@cached_per_data
def fit_support(data: Trajectories, *, seed: int) -> SupportModel:
    """Find the unsupported actions of scaled data, stage by stage among those at risk."""
    tables = tuple(action_features(coordinates) for coordinates in data.action_coordinates)
    window = 2 if data.same_features else None
    stages = []
    for stage, coordinates in enumerate(data.action_coordinates):
        rows = _independent_decisions(data, stage)
        x = history_matrix(data.histories(stage).take(rows), tables, window=window)
        stages.append(_fit_stage(x, data.actions[rows, stage], coordinates, seed))
    return SupportModel(tables, window, tuple(stages))


def _independent_decisions(data: Trajectories, stage: int) -> Ints:
    """The rows at risk. Where each cluster took one action for all its patients, one row stands for the cluster."""
    rows = np.flatnonzero(data.at_risk(stage))
    if data.clusters is None:
        return rows
    _, firsts, clusters = np.unique(data.clusters[rows], return_index=True, return_inverse=True)
    actions = data.actions[rows, stage]
    return rows[np.sort(firsts)] if (actions == actions[firsts][clusters]).all() else rows


def _with_scores(x: Floats, scores: Sequence[RuleScore]) -> Floats:
    """Each column is contiguous, since scores and regions read few of them."""
    columns = np.empty((x.shape[1] + len(scores), len(x)), np.float32).T
    columns[:, : x.shape[1]] = input_columns(x)[:-1].T
    for place, score in enumerate(scores, x.shape[1]):
        columns[:, place] = score(columns)
    return columns


def _fit_stage(x: Floats, actions: Ints, coordinates: Floats, seed: int) -> StageSupport:
    taken = np.bincount(actions, minlength=len(coordinates)) > 0
    if taken.sum() < 2 or len(x) < 2 * _MIN_ROWS or not x.shape[1]:
        return StageSupport(taken if taken.any() else ~taken)
    contrasts = _contrasts(coordinates, taken)
    scores, left_out, relevance = fit_scores(x, [(these[actions], those[actions]) for these, those in contrasts])
    columns = np.asfortranarray(np.hstack([x, left_out]))
    sides = [side for contrast in contrasts for side in contrast]
    sets = np.unique([*sides, *np.eye(len(taken), dtype=bool)[taken]], axis=0)

    found = list(_empty_tails(columns, np.arange(columns.shape[1]), actions, sets, (), columns.shape[1]))
    leading = [*np.argsort(-relevance)[:_TREE_COLUMNS], *range(x.shape[1], columns.shape[1])]
    # Scores lure a tree away from thresholds that are exact, so one tree is grown without them.
    for candidates in (leading[: -len(scores)], leading) if scores else (leading,):
        for path, rows, column in _branches(columns, np.array(candidates), actions, seed):
            searched = columns.shape[1] * len(candidates) ** len(path)
            found += _empty_tails(columns[rows, column, None], np.array([column]), actions[rows], sets, path, searched)
    # From here on scores are as fitted, since that is how a region will be applied.
    columns = _with_scores(x, scores)
    pruned = [region for each in found if (region := _pruned(each, columns, each.actions[actions]))]
    regions = _without_repeats(pruned, columns, actions, len(taken))
    uses_scores = any(column >= x.shape[1] for region in regions for column, _, _ in region.conditions)
    return StageSupport(taken, tuple(scores) if uses_scores else (), regions)


def _contrasts(coordinates: Floats, taken: Bools) -> list[tuple[Bools, Bools]]:
    """Pairs of sets of actions between which a rule may choose: each cut of each dose, and few labels two by two."""
    singles = np.eye(len(taken), dtype=bool)[taken]
    uppers = []
    for axis in coordinates.T:
        levels = np.unique(axis[taken])[1:]
        uppers += [axis >= level for level in levels[:: len(levels) // (_MAX_CUTS + 1) + 1]]
    halves = np.unique([(upper ^ upper[taken][0]) & taken for upper in uppers or singles], axis=0)
    contrasts = [(half, taken & ~half) for half in halves]
    if 2 < len(singles) <= _MAX_PAIRED_LABELS and coordinates.shape[1] > 1:
        contrasts += combinations(singles, 2)
    return contrasts


def _tolerance(rates: Floats) -> Floats:
    return np.minimum(_ALMOST_NEVER, _OF_USUAL * rates)


@cache
def _log_factorials(bits: int) -> Floats:
    return np.cumsum(np.log(np.arange(2**bits).clip(1)))


def _empty_tails(
    values: Floats, names: Ints, actions: Ints, sets: Bools, path: tuple[Condition, ...], searched: int
) -> Iterator[EmptyRegion]:
    """Either end of each column of `values`, if a set of actions is absent there. `searched` counts the tries."""
    from scipy.special import bdtr

    n, needed = len(values), _EVIDENCE + np.log(2.0 * searched * len(sets))
    log_factorial = _log_factorials(n.bit_length())

    def log_choose(a: Any, b: Any) -> Any:
        return log_factorial[a] - log_factorial[b] - log_factorial[a - b]

    def surprise(size: Any, events: Any, among: Any, total: Any) -> Any:
        """-log of the chance that `size` rows `among` more hold just `events` of the `total`, placed at random."""
        return log_choose(among, size) - log_choose(total, events) - log_choose(among - total, size - events)

    totals = sets @ np.bincount(actions, minlength=sets.shape[1])
    possible = log_choose(n, totals) >= needed
    if not possible.any():
        return
    sets, totals = sets[possible], totals[possible]
    tolerances = _tolerance(totals / n)
    # No smaller region is surprising enough.
    leasts = np.maximum(_MIN_ROWS, (-(n - totals) * np.expm1(-needed / totals)).astype(int))
    values = np.ascontiguousarray(values.T)
    order = np.argsort(values, axis=1)
    ordered = actions[order]
    for index, end, j in np.argwhere(_sparse_ends(ordered, sets, tolerances, leasts)):
        sign, members, total, tolerance = 1 - 2 * int(end), sets[index], totals[index], tolerances[index]
        rows = sign * values[j, order[j, ::sign]]
        own = rows[members[ordered[j, ::sign]]]
        # A region ends before an event, and each exception in it must bring 1 / tolerance more rows.
        sizes = rows.searchsorted(own[: int(tolerance * n) + 1])
        exceptions = int((tolerance * sizes - np.arange(len(sizes))).argmax())
        size = sizes[exceptions]
        if size < leasts[index] or surprise(size, exceptions, n, total) < needed:
            continue
        edge = rows[min(2 * size, n) - 1]
        nearby = rows.searchsorted(edge, "right"), own.searchsorted(edge, "right")
        if surprise(size, exceptions, *nearby) >= needed or bdtr(exceptions, size, _RARE) < _RARE_LEVEL:
            low, high = rows[size - 1 : size + 1]
            bound = max((low + high) / 2, np.nextafter(low, high))
            yield EmptyRegion((*path, (int(names[j]), sign, float(bound))), members)


def _sparse_ends(ordered: Ints, sets: Bools, tolerances: Floats, leasts: Ints) -> Bools:
    """Shape (sets, 2 ends, columns): where a region may lie, by counts at a few depths. It never misses one.

    `ordered` (columns, n) holds the actions in the order of each column.
    """
    (n_columns, n), n_actions = ordered.shape, sets.shape[1]
    depths = np.unique(np.geomspace(min(_MIN_ROWS, n), n, _DEPTHS).round().astype(int))
    cells = (np.arange(2 * n_columns)[:, None] * len(depths) + depths.searchsorted(np.arange(n), "right")) * n_actions
    cells += np.concatenate([ordered, ordered[:, ::-1]])
    counts = np.bincount(cells.ravel(), minlength=2 * n_columns * len(depths) * n_actions)
    events = counts.reshape(2, n_columns, len(depths), n_actions).cumsum(axis=2) @ sets.T.astype(float)
    reach = np.append(depths[1:], n)[:, None]
    return ((events <= tolerances * reach) & (reach >= leasts)).any(axis=2).transpose(2, 0, 1)


def _branches(
    columns: Floats, candidates: Ints, actions: Ints, seed: int
) -> Iterator[tuple[tuple[Condition, ...], Ints, int]]:
    """Where to look, by a tree that predicts the action: conditions, the rows that meet them, and a further column."""
    from sklearn.tree import DecisionTreeClassifier

    some = thinned(np.arange(len(actions)), _TREE_ROWS)
    model = DecisionTreeClassifier(
        criterion="entropy",
        max_depth=_TREE_DEPTH,
        min_samples_leaf=_MIN_ROWS,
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
        column, bound = int(candidates[tree.feature[node]]), float(tree.threshold[node])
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


def _pruned(region: EmptyRegion, columns: Floats, got: Bools) -> EmptyRegion | None:
    """The region less its idle conditions. None if it is but a lucky corner of a larger one where the actions occur."""
    kept, size = region.conditions, region.holds(columns).sum()
    for condition in region.conditions[:-1]:
        others = tuple(other for other in kept if other is not condition)
        wider = got[_meets(columns, others)]
        if wider.sum() <= _tolerance(np.asarray(got.mean())) * len(wider):
            kept, size = others, len(wider)
        elif -size * np.log1p(-min(wider.sum() / max(len(wider) - size / 2, 1), 0.99)) < _EVIDENCE + np.log(len(got)):
            return None
    return EmptyRegion(kept, region.actions)


def _without_repeats(
    found: list[EmptyRegion], columns: Floats, actions: Ints, n_actions: int
) -> tuple[EmptyRegion, ...]:
    """From the largest down, the regions whose addition to those before is itself too empty for chance."""
    barred, kept = np.zeros((len(columns), n_actions), bool), []
    regions = [(region, np.flatnonzero(region.holds(columns))) for region in found]
    counts, chances = np.bincount(actions, minlength=n_actions), np.full(n_actions, len(columns))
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
