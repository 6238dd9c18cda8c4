"""Positivity: which actions patients with a given history (almost) never got.

A fitted probability cannot tell "never" from "seldom", so this counts patients. It looks for regions of the history in
which a set of actions is all but absent: beyond a threshold on one column or on a fitted score, among all patients or
within a branch of a tree. A region counts if chance cannot explain it, and if either the actions set in abruptly at its
border, as under a rule, or it holds so many patients that their probability there must be below 1%.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from polar_core.caching import asked_once, cached_per_data
from polar_core.data import Bools, Floats, Histories, Ints, Trajectories
from polar_core.features import action_features, history_matrix
from polar_core.nuisance.empty_regions import MIN_ROWS, EmptyRegion, branches, empty_tails, pruned, without_repeats
from polar_core.nuisance.support_scores import RuleScore, fit_scores
from polar_core.open_actions import narrowed
from polar_core.protocols import Policy
from polar_core.storage import storable
from polar_core.terms import input_columns

__all__ = ["SupportModel", "WithinSupport", "fit_support"]

SCARCE_BELOW = 1 / 3
"""An action is scarce for patients who get it less than this part as often as all patients do."""

# These limit cost.
_MAX_CUTS = 8
_MAX_PAIRED_LABELS = 4
_TREE_COLUMNS = 10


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
        rows = independent_decisions(data, stage)
        x = history_matrix(data.histories(stage).take(rows), tables, window=window)
        stages.append(_fit_stage(x, data.actions[rows, stage], coordinates, seed))
    return SupportModel(tables, window, tuple(stages))


def independent_decisions(data: Trajectories, stage: int) -> Ints:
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
    if taken.sum() < 2 or len(x) < 2 * MIN_ROWS or not x.shape[1]:
        return StageSupport(taken if taken.any() else ~taken)
    contrasts = _contrasts(coordinates, taken)
    scores, left_out, relevance = fit_scores(x, [(these[actions], those[actions]) for these, those in contrasts])
    columns = np.asfortranarray(np.hstack([x, left_out]))
    sets = action_sets(coordinates, taken)

    found = list(empty_tails(columns, np.arange(columns.shape[1]), actions, sets, (), columns.shape[1]))
    leading = [*np.argsort(-relevance)[:_TREE_COLUMNS], *range(x.shape[1], columns.shape[1])]
    # Scores lure a tree away from thresholds that are exact, so one tree is grown without them.
    for candidates in (leading[: -len(scores)], leading) if scores else (leading,):
        for path, rows, column in branches(columns, np.array(candidates), actions, seed):
            searched = columns.shape[1] * len(candidates) ** len(path)
            found += empty_tails(columns[rows, column, None], np.array([column]), actions[rows], sets, path, searched)
    # From here on scores are as fitted, since that is how a region will be applied.
    columns = _with_scores(x, scores)
    trimmed = [region for each in found if (region := pruned(each, columns, each.actions[actions]))]
    regions = without_repeats(trimmed, columns, actions, len(taken))
    uses_scores = any(column >= x.shape[1] for region in regions for column, _, _ in region.conditions)
    return StageSupport(taken, tuple(scores) if uses_scores else (), regions)


def action_sets(coordinates: Floats, taken: Bools) -> Bools:
    """Shape (sets, A): those that a rule may withhold. They are each side of a contrast, and each action."""
    sides = [side for contrast in _contrasts(coordinates, taken) for side in contrast]
    return np.unique([*sides, *np.eye(len(taken), dtype=bool)[taken]], axis=0)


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
