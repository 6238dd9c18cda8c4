"""The next state as one of the recorded states, for tables whose states repeat and whose history does not matter.

Normal noise around a mean would give states that cannot occur. Here the indicator of each recorded next state s' gets a
GP on (s, a), all with one kernel. The posterior mean is linear in its target, so for any value function V

    sum over s' of P_hat(s' | s, a) V(s') = the GP's regression of V(next state) on (s, a).

The kernel is learned on the value of usual care, so that it resolves what matters for the return.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from polar_core.data import Bools, Floats, Histories, Ints, Trajectories
from polar_core.dynamics.additive import AdditiveGP
from polar_core.dynamics.additive_fit import fit_additive
from polar_core.dynamics.inputs import AdditiveInputs
from polar_core.dynamics.repeats import EffectVariances, RepeatedStates, distinct_states
from polar_core.dynamics.rows import Rows, observed, stacked, stacked_rows
from polar_core.least_squares import RidgeFactor
from polar_core.settings import GPSettings

_MAX_CELLS = 40_000  # states times actions, which limits the cost
_SEARCH_ROWS = 12_000


@dataclass(frozen=True)
class RecordedTransitions:
    """P_hat on S states. A cell is a state and an action. It holds patients' rows, and is never stored."""

    states: Floats
    """Shape (S, d)."""
    visits: Floats
    """Shape (S,): the weighted number of decisions in each."""
    counts: csr_array
    """Shape (S * A, S): the moves from each cell to each state."""
    features: Floats
    """Shape (p, S * A): the kernel's features of each cell."""
    smoother: Floats
    """Shape (p, S * A): from each cell's sum of targets to the features' coefficients."""
    effects: EffectVariances
    usual_value: AdditiveGP
    """The return from each state under usual care, on which the kernel was learned."""

    def expected(self, values: Floats) -> Floats:
        """E V(s') for each action and state, (T, A, S), from T value functions (T, S)."""
        n_states = len(self.states)
        cell_sizes = self.counts.sum(axis=1).astype(np.float32)
        level = (values @ self.counts.sum(axis=0) / cell_sizes.sum()).astype(np.float32)[:, None]
        sums = np.ascontiguousarray((self.counts @ (values - level).T).T, dtype=np.float32)
        expected = (sums @ self.smoother.T) @ self.features
        residual_sums = (sums - cell_sizes * expected).reshape(len(values), n_states, -1)
        expected = expected.reshape(residual_sums.shape)
        expected += self.effects.posterior_mean(cell_sizes.reshape(n_states, -1), residual_sums)
        # A regression's weights can be negative, but no expectation lies outside the values.
        bounds = values.min(axis=1)[:, None, None], values.max(axis=1)[:, None, None]
        return np.clip(expected + level[:, None], *bounds).transpose(0, 2, 1)


def decision_states(data: Trajectories) -> Floats:
    """The state of every decision, stage after stage."""
    return np.concatenate([data.states[stage][data.at_risk(stage)] for stage in range(data.n_stages)])


def states_recur(data: Trajectories) -> bool:
    """Whether the states repeat, are few enough, and were seen to follow each other."""
    states = decision_states(data)
    if not data.at_risk(1).any() or RepeatedStates.find(states) is None:
        return False
    return len(distinct_states(states)[0]) * data.n_actions[0] <= _MAX_CELLS


def fit_recorded(
    data: Trajectories,
    inputs: AdditiveInputs,
    traits: Floats | None,
    settings: GPSettings,
    rng: np.random.Generator,
    like: tuple[RecordedTransitions, AdditiveGP] | None,
) -> tuple[RecordedTransitions, AdditiveGP]:
    """The transitions, and the GP of the next state's value under usual care, whose uncertainty enters Gamma."""
    stages = range(data.n_stages)
    at_risk = np.column_stack([data.at_risk(stage) for stage in stages])
    all_states = decision_states(data)
    first_rows, numbers = distinct_states(all_states)
    states = all_states[first_rows]
    state_of = np.zeros(at_risk.shape, dtype=int)
    state_of.T[at_risk.T] = numbers
    visits: Any = np.bincount(
        numbers, stacked(np.broadcast_to(data.relative_weights[:, None], at_risk.shape), stages, at_risk)
    )

    x = inputs(Histories((states, states), np.zeros((len(states), 1), dtype=int)))
    usual_value = like[0].usual_value if like else _fit_usual_value(data, inputs, settings, rng)
    values = usual_value.mean(x, np.zeros((len(x), 1), dtype=int))[:, 0]

    moved = at_risk[:, 1:]
    moves = replace(_without_stage(stacked_rows(data, inputs, stages[:-1], moved)), traits=traits)
    reached = stacked(state_of[:, 1:], stages[:-1], moved)
    next_value = fit_additive(
        moves, values[reached], settings, rng, with_gamma=True, search_rows=_SEARCH_ROWS, like=like[1] if like else None
    )
    n_actions = moves.n_actions
    cells = stacked(state_of, stages[:-1], moved) * n_actions + moves.actions
    counts = csr_array((moves.precisions, (cells, reached)), shape=(len(states) * n_actions, len(states)))
    features = next_value.kernel.features(np.repeat(x, n_actions, axis=0), np.tile(np.arange(n_actions), len(states)))

    cell_sizes = counts.sum(axis=1)
    residual_sums = counts @ values - cell_sizes * (next_value.offset + next_value.coefficients @ features)
    by_state = (len(states), n_actions)
    effects = EffectVariances.most_likely(
        cell_sizes.reshape(by_state), residual_sums.reshape(by_state), next_value.noise**2
    )
    # Generalised least squares: the features are fitted to what the effects of states and cells leave of them.
    feature_sums = (features * cell_sizes).reshape(len(features), *by_state)
    left = features - effects.posterior_mean(cell_sizes.reshape(by_state), feature_sums).reshape(features.shape)
    occupied = cell_sizes > 0
    gram = (left * cell_sizes)[:, occupied] @ features[:, occupied].T
    smoother = RidgeFactor(gram, 1 / next_value.kernel.weights + 1e-5 * np.abs(np.diag(gram))).solve(left)
    recorded = RecordedTransitions(states, visits, counts, features, smoother.astype(np.float32), effects, usual_value)
    return recorded, next_value


def _without_stage(rows: Rows) -> Rows:
    """The same rows, on which no kernel of the stage is sought."""
    x = rows.x.copy()
    x[:, rows.layout.stage] = 0
    return replace(rows, x=x)


def _fit_usual_value(
    data: Trajectories, inputs: AdditiveInputs, settings: GPSettings, rng: np.random.Generator
) -> AdditiveGP:
    """The GP of the remaining return, less its stage's mean, on the state alone."""
    known: Bools = observed(data)
    returns = np.where(known, data.rewards, 0)[:, ::-1].cumsum(axis=1)[:, ::-1]
    returns -= (returns * known).sum(axis=0) / known.sum(axis=0).clip(1)
    stages = range(data.n_stages)
    rows = _without_stage(stacked_rows(data, inputs, stages, known))
    no_action: Ints = np.zeros(len(rows), dtype=int)
    rows = replace(rows, actions=no_action, coordinates=np.zeros((1, 1)), layout=rows.layout._replace(n_joint=0))
    return fit_additive(rows, stacked(returns, stages, known), settings, rng, search_rows=_SEARCH_ROWS)
