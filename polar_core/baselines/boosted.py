"""Fitted Q-iteration with boosted trees, on the transitions of all stages that are alike.

From the last stage back, Q_k is the regression of r + V_{k+1}(next history) on the history and the action. A
transition from another stage j serves too: it counts as if it had been made at stage k, so its next history is valued
by V_{k+1}. The regression knows j, and so can find where the stages differ.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from polar_core.baselines.bases import candidate_actions, centred, taken_actions, value_of_choice
from polar_core.baselines.boosted_regression import BoostedQ, Rows, regress
from polar_core.baselines.policies import greedy
from polar_core.baselines.trees import TreeSum
from polar_core.blinding import blinded_histories, hides_columns
from polar_core.data import Bools, Floats, Histories, Ints, Trajectories, patient_folds
from polar_core.features import action_features, history_matrix
from polar_core.nuisance.behaviour import history_window
from polar_core.storage import storable

HELD_OUT_FOLDS = 10
"""One of so many folds decides whether trees of the history help."""
MAX_CELLS = 600_000
"""Limits cost: no further stage joins a regression that it would take beyond so many rows times state columns."""
SPREAD_RATIO = 4.0
"""Stages are unlike if their rewards' spreads differ by more than this, as where all is paid at the end."""
MIN_ROWS_TO_COMPARE = 50
"""In fewer rows, a rare reward may be absent by chance."""

Layout = Literal["oldest first", "latest first", "aligned"]


@storable
@dataclass(frozen=True)
class BoostedPolicy:
    """The action with the highest score: its effect, plus a linear function of the history, plus a sum of trees."""

    action_tables: tuple[Floats, ...]
    window: int | None
    effects: tuple[Floats, ...]
    trees: tuple[TreeSum, ...]
    taken: tuple[Bools, ...]
    slopes: tuple[Floats, ...] = ()
    """For each stage, shape (columns, A). A policy of release 0.2 has none."""
    layout: Layout = "oldest first"
    """Of the history's columns. The default is that of release 0.2."""

    def probabilities(self, histories: Histories) -> Floats:
        stage = histories.stage
        x = _columns(histories, self.action_tables, self.window, self.layout)
        scores = self.effects[stage] + self.trees[stage](x)
        if self.slopes:
            scores += centred(x) @ self.slopes[stage]
        return greedy(scores, candidate_actions(histories, self.taken[stage]))


def fit_boosted_q(data: Trajectories, *, seed: int) -> BoostedPolicy:
    """Where columns are hidden from the policy, a second regression learns Q's advantages from the visible ones."""
    rng = np.random.default_rng(seed)
    taken = taken_actions(data)
    rewards = _scaled_rewards(data)
    pools = pooled_stages(data)
    held_out = _held_out(data, rng)

    tables = _action_tables(data)
    window = history_window(data.n_stages)
    layout: Layout = "aligned" if data.same_features else "latest first"
    histories = [data.histories(stage).take(data.at_risk(stage)) for stage in range(data.n_stages)]
    inputs = [_columns(each, tables, window, layout) for each in histories]
    visible = inputs
    if hides_columns(data):
        visible = [_columns(blinded_histories(each, data.adjust_only), tables, window, layout) for each in histories]

    def rows_of(source: int, members: Bools, x: Floats, actions: Ints, target: Floats) -> Rows:
        return Rows(x, np.full(len(x), source), actions, target, data.relative_weights[members], held_out[members])

    def transitions(source: int, later_values: Floats) -> Rows:
        observed = data.observed(source)
        x = inputs[source][observed[data.at_risk(source)]]
        target = rewards[observed, source] + later_values[observed]
        return rows_of(source, observed, x, data.actions[observed, source], target)

    def advantages(source: int, q: BoostedQ) -> Rows:
        """Of one action for each history, drawn at random, so that the clinicians' choices confound nothing."""
        values = q(inputs[source])
        actions = rng.integers(values.shape[1], size=len(values))
        target = values[np.arange(len(values)), actions] - values.mean(axis=1)
        return rows_of(source, data.at_risk(source), visible[source], actions, target)

    def fit(stage: int, parts: list[Rows]) -> BoostedQ:
        rows = Rows(*map(np.concatenate, zip(*parts, strict=True)))
        return regress(rows, stage, data.action_coordinates[stage], data.states[stage].shape[1])

    # At [j, i]: V_{k+1} of the history that trajectory i reached after stage j. It is 0 after an end.
    later_values = np.zeros((data.n_stages, len(data)))
    rules: list[BoostedQ] = []
    for stage in reversed(range(data.n_stages)):
        q = fit(stage, [transitions(source, later_values[source]) for source in pools[stage]])
        rule = fit(stage, [advantages(source, q) for source in pools[stage]]) if hides_columns(data) else q
        rules.insert(0, rule)
        for source in pools[stage - 1] if stage else ():
            reached = source + 1
            values = q(inputs[reached])
            scores = values if rule is q else rule(visible[reached])
            candidates = candidate_actions(histories[reached], taken[stage])
            later_values[source, data.continues(source)] = value_of_choice(values, scores, candidates)

    effects, slopes, trees = zip(*rules, strict=True)
    return BoostedPolicy(tables, window, effects, trees, taken, slopes, layout)


def pooled_stages(data: Trajectories) -> list[list[int]]:
    """For each stage, the stages whose transitions its regression uses: itself, and then the nearest that are alike."""
    last = data.n_stages - 1
    rewards = [data.rewards[data.observed(stage), stage] for stage in range(data.n_stages)]

    def same_actions(first: int, second: int) -> bool:
        return np.array_equal(data.action_coordinates[first], data.action_coordinates[second])

    def rewards_alike(first: Floats, second: Floats) -> bool:
        if min(len(first), len(second)) < MIN_ROWS_TO_COMPARE:
            return True
        return bool(max(first.std(), second.std()) <= SPREAD_RATIO * min(first.std(), second.std()))

    def can_serve(source: int, stage: int) -> bool:
        # Before the last stage, a transition needs a next decision like the one that follows `stage`.
        can_be_valued = stage == last or (source < last and same_actions(source + 1, stage + 1))
        return can_be_valued and same_actions(source, stage) and rewards_alike(rewards[source], rewards[stage])

    pools = [[stage] for stage in range(data.n_stages)]
    for stage, pool in enumerate(pools if data.same_features else ()):
        n_rows = len(rewards[stage])
        by_distance = np.argsort(np.abs(np.arange(data.n_stages) - stage), kind="stable")
        for source in by_distance[1:].tolist():
            has_room = (n_rows + len(rewards[source])) * data.states[stage].shape[1] <= MAX_CELLS
            if has_room and can_serve(source, stage):
                pool.append(source)
                n_rows += len(rewards[source])
    return pools


def _columns(histories: Histories, tables: tuple[Floats, ...], window: int | None, layout: Layout) -> Floats:
    """The history's states and actions. An aligned one has the same columns at every stage, the latest first."""
    if layout == "aligned":
        x = history_matrix(histories, tables, window=window, aligned=True)
        return x[:, : x.shape[1] - (len(tables) - 1)]  # without the stage
    return history_matrix(histories, tables, window=window, latest=np.asarray if layout == "latest first" else None)


def _action_tables(data: Trajectories) -> tuple[Floats, ...]:
    """The columns of earlier actions in a history, padded to one width."""
    tables = [action_features(coordinates) for coordinates in data.action_coordinates]
    width = max(table.shape[1] for table in tables)
    return tuple(np.pad(table, [(0, 0), (0, width - table.shape[1])]) for table in tables)


def _held_out(data: Trajectories, rng: np.random.Generator) -> Bools:
    """A fold of the independent units, or of the patients where clusters are fewer than the folds."""
    units = data.groups if data.groups.max() + 1 >= HELD_OUT_FOLDS else data.patient_numbers
    return patient_folds(units, HELD_OUT_FOLDS, rng) == 0


def _scaled_rewards(data: Trajectories) -> Floats:
    """In units of their spread. Unlike `standard_rewards`, all stages share an origin, so that they can be pooled."""
    observed = np.column_stack([data.observed(stage) for stage in range(data.n_stages)])
    rewards = np.where(observed, data.rewards, 0).astype(np.float64)
    ends_early = (observed[:, :-1] & ~np.column_stack([data.continues(k) for k in range(data.n_stages)])[:, :-1]).any()
    if not ends_early:  # then the origin does not matter, and a far one would cost precision
        rewards -= np.median(rewards[observed])
    return rewards / (rewards[observed].std() or 1.0)
