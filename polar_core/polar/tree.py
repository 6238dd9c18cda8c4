"""A policy that a person can read: for each stage, a small tree fitted to POLAR's advantages."""

from dataclasses import dataclass, field, replace

import numpy as np

from polar_core.blinding import HiddenColumns, blinded_histories
from polar_core.data import Bools, Floats, Histories, Ints, Trajectories
from polar_core.dynamics import Dynamics
from polar_core.features import HistoryPart, history_matrix
from polar_core.nuisance.behaviour import history_window
from polar_core.nuisance.support import SupportModel
from polar_core.polar.learner import Polar
from polar_core.polar.policy import Support, open_actions
from polar_core.polar.tree_search import Cut, TreeSearch
from polar_core.storage import storable

__all__ = ["PolarTree", "TreePolicy"]

MAX_DEPTH = 3
MIN_PATIENTS = 11
"""In a leaf, so that no rule describes a few patients."""
_MIN_SHARE = 0.01
_SPLIT_PENALTY = 0.01
"""What a split must add, as a share of all the advantage that there is to win at its stage."""
_SUBSTITUTION_COST = 0.05
"""The share of a row's range of advantages that it costs if the leaf's action is closed, so that few are."""


@storable
@dataclass(frozen=True)
class Leaf:
    """One rule. Its shares are of the training patients, as the model expects them after the earlier stages' trees."""

    path: tuple[tuple[tuple[int, float, float], bool], ...]
    """Each `Cut` from the root down, and whether the way is left."""
    ranking: Ints
    """All actions, in the order in which they are tried: the first that is open is taken."""
    share: float
    substituted: float
    """The share of this leaf in which its first action was closed."""


@storable
@dataclass(frozen=True)
class TreePolicy:
    """The leaves of each stage's tree, on scaled histories."""

    action_coordinates: tuple[Floats, ...]
    window: int | None
    stages: tuple[tuple[Leaf, ...], ...]
    support: Support | None = None
    seen: SupportModel | None = None
    """This and `support` close the same actions as they do for POLAR."""
    hidden: HiddenColumns | None = None

    def probabilities(self, histories: Histories) -> Floats:
        x = history_matrix(histories, self.action_coordinates, window=self.window)
        is_open = self.open_actions(histories)
        actions = np.zeros(len(x), int)
        for leaf in self.stages[histories.stage]:
            rows = np.ones(len(x), bool)
            for cut, left in leaf.path:
                rows &= Cut(*cut).goes_left(x) == left
            actions[rows] = _first_open(leaf.ranking, is_open[rows])
        return np.eye(is_open.shape[1])[actions]

    def open_actions(self, histories: Histories) -> Bools:
        is_open = open_actions(histories, self.support, self.seen, self.hidden)
        shape = len(histories), len(self.action_coordinates[histories.stage])
        return np.ones(shape, bool) if is_open is None else is_open

    def columns(self, stage: int, widths: tuple[int, ...]) -> list[tuple[HistoryPart, int | None]]:
        """What each column that a cut can name is: a feature, or an earlier action with one of its coordinates."""
        seen = range(max(stage + 1 - (self.window or stage + 1), 0), stage + 1)
        features = [(HistoryPart(k, feature), None) for k in seen for feature in range(widths[k])]
        return [
            *features,
            *((HistoryPart(k, None), q) for k in seen[:-1] for q in range(self.action_coordinates[k].shape[1])),
        ]


@dataclass(frozen=True)
class PolarTree:
    """The learner `polar_tree`. It shares the fit of `polar` on the same data."""

    polar: Polar = field(default_factory=Polar)
    depth: int = MAX_DEPTH

    def fit(self, data: Trajectories, *, seed: int) -> TreePolicy:
        fit = self.polar.fit_grid(data, seed=seed)
        c = self.polar.pessimism(data, seed=seed)
        window = history_window(data.n_stages)
        tree = TreePolicy(data.action_coordinates, window, (), fit.support, fit.seen, data.adjust_only)
        followed = data
        for stage in range(data.n_stages):
            rows = data.at_risk(stage)
            histories = followed.histories(stage).take(rows)
            x = history_matrix(blinded_histories(histories, tree.hidden), tree.action_coordinates, window=window)
            advantages = fit.advantages(c, histories) * data.relative_weights[rows, None]
            taken = data.actions[rows, stage]
            leaves = fit_leaves(
                x, advantages, tree.open_actions(histories), taken, data.patient_numbers[rows], self.depth
            )
            tree = replace(tree, stages=(*tree.stages, leaves))
            # Where the model moves between recorded states, a shifted state would be none of them.
            if data.continues(stage).any() and fit.dynamics.recorded is None:
                followed = _one_stage_further(data, followed, stage, tree, fit.dynamics)
        return tree


def _one_stage_further(
    data: Trajectories, followed: Trajectories, stage: int, tree: TreePolicy, dynamics: Dynamics
) -> Trajectories:
    """`followed` with the tree's actions at this stage, and the next states that the model then expects.

    What a tree loses against POLAR is the sum of its advantages along its own course, not along the clinicians'. Each
    patient keeps their own residual, and each value becomes the nearest recorded one, so that cuts fall between those.
    """
    rows = data.continues(stage)
    histories = followed.histories(stage).take(rows)
    actions = followed.actions.copy()
    actions[rows, stage] = tree.probabilities(histories).argmax(axis=1)
    expected = dynamics.next_states(histories, actions[rows, stage, None])
    usual = dynamics.next_states(data.histories(stage).take(rows), data.actions[rows, stage, None])
    state = data.states[stage + 1].copy()
    for column, shift in zip(state.T, (expected - usual)[:, 0].T, strict=True):
        values = np.unique(column[rows])
        column[rows] = values[np.searchsorted((values[:-1] + values[1:]) / 2, column[rows] + shift)]
    return replace(followed, states=(*followed.states[: stage + 1], state, *data.states[stage + 2 :]), actions=actions)


def fit_leaves(
    x: Floats, advantages: Floats, is_open: Bools, taken: Ints, patients: Ints, depth: int = MAX_DEPTH
) -> tuple[Leaf, ...]:
    """The tree of one stage. `taken`, the clinicians' actions, sets the scale of what a split is worth."""
    if not len(x):
        return (Leaf((), np.arange(is_open.shape[1]), 1.0, 0.0),)
    rows = np.arange(len(x))
    advantages = advantages.astype(np.float64) - np.where(is_open, advantages, -np.inf).max(axis=1, keepdims=True)
    substitute = advantages[rows, _first_open(_ranking(advantages, is_open), is_open)]
    cost = _SUBSTITUTION_COST * np.where(is_open, advantages, 0).min(axis=1)
    values = np.where(is_open, advantages, (substitute + cost)[:, None])

    counted = np.zeros(len(x))
    counted[np.unique(patients, return_index=True)[1]] = 1
    to_win = -min(values[rows, taken].sum(), values.sum(axis=0).max())
    min_patients = max(MIN_PATIENTS, _MIN_SHARE * counted.sum())
    search = TreeSearch(x, values, counted, min_patients, _SPLIT_PENALTY * to_win + 1e-9)
    leaves = []
    for path, members in search.leaves(rows, depth):
        ranking = _ranking(advantages[members], is_open[members], first=int(values[members].sum(axis=0).argmax()))
        substituted = 1 - float(is_open[members, ranking[0]].mean())
        cuts = tuple(((cut.column, cut.low, cut.high), left) for cut, left in path)
        leaves.append(Leaf(cuts, ranking, len(members) / len(x), substituted))
    return tuple(leaves)


def _first_open(ranking: Ints, is_open: Bools) -> Ints:
    return ranking[is_open[:, ranking].argmax(axis=1)]


def _ranking(advantages: Floats, is_open: Bools, first: int | None = None) -> Ints:
    """Each next action is the best for the rows to which all before it are closed. Closed counts as the worst."""
    values = np.where(is_open, advantages, np.where(is_open, advantages, np.inf).min(axis=1, keepdims=True) - 1e-9)
    ranking = [] if first is None else [first]
    while len(ranking) < values.shape[1]:
        waiting = ~is_open[:, ranking].any(axis=1)
        totals = values[waiting if waiting.any() else slice(None)].sum(axis=0)
        totals[ranking] = -np.inf
        ranking.append(int(totals.argmax()))
    return np.array(ranking)
