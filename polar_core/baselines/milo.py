"""Model-based imitation learning from offline data (Chang et al., 2021), with its closed-form ridge model."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polar_core.baselines.bases import centred, linear_features, one_hot, state_features, taken_actions
from polar_core.baselines.policies import GreedyLinearPolicy
from polar_core.baselines.regression import ridge_with_constant
from polar_core.baselines.rollouts import draw_states, fit_openness, visible_features
from polar_core.data import Bools, Floats, Ints, Trajectories
from polar_core.features import softmax
from polar_core.least_squares import RidgeFactor, gram_matrix, rounding_floor
from polar_core.protocols import Policy

# One set of values serves all data, and none was searched over. The first two limit cost.
ITERATIONS = 10
N_ROLLOUTS = 600
STEP_SIZE = 0.5
PENALTY = 0.5
"""The weight of the model's uncertainty in the cost."""
CLONING = 0.5
"""The pull back towards the clone of the clinicians."""
SMOOTHING = 0.02
"""The probability that the clone spreads over all actions, so that no logit is infinite."""
# Ridge penalties. The clone's target has no noise, and ends are rare.
RIDGE = 1.0
CLONE_RIDGE = 0.1
ENDING_RIDGE = 10.0


class _Visit(NamedTuple):
    """One stage of the rollouts."""

    states: Floats
    visible: Floats
    """The features that the policy sees."""
    probabilities: Floats
    goes_on: Floats
    """Shape (n, A): the chance that the trajectory does."""
    occupancy: Floats
    """Each rollout's share of those that are still there."""


def fit_milo(data: Trajectories, behaviour: Policy, *, seed: int) -> GreedyLinearPolicy:
    """min over policies, max over costs f, of E_model[f + penalty * Gamma] - E_data[f], kept near a clone.

    The data are the demonstrations too. Costs are linear in (features of the state) x (the action), so the worst is
    the gap between the policy's mean features in the model and the data's. The policy, a softmax, starts as a clone
    of `behaviour` and takes natural gradient steps. The result is its most probable action.
    """
    rng = np.random.default_rng(seed)
    stages = range(data.n_stages)
    taken = taken_actions(data)
    models = [_fit_model(data, stage) for stage in stages]
    openness = [fit_openness(data, stage, taken[stage]) for stage in stages]
    demonstrated = [_mean_features(data, stage) for stage in stages]
    clones = [_fit_clone(data, stage, behaviour) for stage in stages]
    rules = list(clones)

    def roll_out() -> list[_Visit]:
        states = draw_states(data, 0, N_ROLLOUTS, rng)
        surviving = np.ones(N_ROLLOUTS, np.float32)
        visits = []
        for stage in stages:
            visible = visible_features(data, stage, states)
            is_open = openness[stage](state_features(states))
            probabilities = softmax(np.where(is_open, visible @ rules[stage], -np.inf))
            goes_on = models[stage].goes_on(states)
            visits.append(_Visit(states, visible, probabilities, goes_on, surviving / surviving.sum()))
            actions = (probabilities.cumsum(axis=1)[:, :-1] < rng.random((N_ROLLOUTS, 1))).sum(axis=1)
            states = models[stage].sample(states, actions, rng)
            surviving = surviving / surviving.max() * goes_on[np.arange(N_ROLLOUTS), actions]
        return visits

    for _ in range(ITERATIONS):
        visits = roll_out()
        later_slopes = np.zeros(0, np.float32)  # of the next stage's cost to go, which is linear in its state
        for stage in reversed(stages):
            visit = visits[stage]
            features = state_features(visit.states)
            linear = linear_features(visit.states)
            worst_cost = features.T @ (visit.probabilities * visit.occupancy[:, None]) - demonstrated[stage]
            costs = features @ worst_cost + PENALTY * models[stage].uncertainty(visit.states)
            # Without the constant, an end costs what an ordinary state does, so it is no escape from the penalty.
            costs += visit.goes_on * (linear @ (models[stage].slopes @ later_slopes).T)
            later_slopes = ridge_with_constant(linear, (visit.probabilities * costs).sum(axis=1), RIDGE)[1:]

            natural_gradient = ridge_with_constant(visit.visible, costs, RIDGE)
            pull = CLONING * (rules[stage] - clones[stage])
            rules[stage] = rules[stage] - STEP_SIZE * (natural_gradient + pull)
    return GreedyLinearPolicy(tuple(rules), taken, uses_history=False)


def _fit_clone(data: Trajectories, stage: int, behaviour: Policy) -> Floats:
    """The clinicians' log probabilities, regressed on the visible state."""
    rows = data.at_risk(stage)
    histories = replace(data.histories(stage), allowed=None).take(rows)
    logits = np.log(behaviour.probabilities(histories) + SMOOTHING / data.n_actions[stage])
    visible = visible_features(data, stage, histories.states[-1])
    return ridge_with_constant(visible, logits.astype(np.float32), CLONE_RIDGE, data.relative_weights[rows])


def _mean_features(data: Trajectories, stage: int) -> Floats:
    """Shape (features, A): the data's mean of (features of the state) x (the action)."""
    rows = data.at_risk(stage)
    shares = data.relative_weights[rows] / data.relative_weights[rows].sum()
    actions = one_hot(data.actions[rows, stage], data.n_actions[stage])
    return state_features(data.states[stage][rows]).T @ (actions * shares.astype(np.float32)[:, None])


@dataclass(frozen=True)
class _RidgeModel:
    """For each action, the centred next state as a linear function of `linear_features`."""

    slopes: Floats
    """Shape (A, features, next width)."""
    whitening: Floats
    """Shape (A, features, features): R with R R' the inverse of the action's penalised Gram matrix."""
    noise: Floats
    ending: Floats
    """Shape (features, A): the chance that the trajectory ends."""

    def goes_on(self, states: Floats) -> Floats:
        """Shape (n, A). It stays above 0, so that some rollouts are always left."""
        return np.clip(1 - linear_features(states) @ self.ending, 0.01, 1)

    def sample(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Floats:
        linear = linear_features(states)
        following = 0.5 + self.noise * rng.standard_normal((len(states), len(self.noise)), np.float32)
        for action in np.unique(actions):
            rows = actions == action
            following[rows] += linear[rows] @ self.slopes[action]
        return following.clip(0, 1)

    def uncertainty(self, states: Floats) -> Floats:
        """Gamma = min(1, sqrt(phi' Lambda^-1 phi)), shape (n, A)."""
        whitened = linear_features(states) @ self.whitening
        return np.sqrt(np.einsum("anf,anf->na", whitened, whitened)).clip(max=1)


def _fit_model(data: Trajectories, stage: int) -> _RidgeModel:
    """Each action's regression shrinks towards the pooled one, which is the best guess for a rare action."""
    is_last = stage + 1 == data.n_stages
    observed = data.observed(stage)
    moved = observed if is_last else data.continues(stage)
    linear = linear_features(data.states[stage][moved])
    weights = data.relative_weights[moved].astype(np.float32)
    targets = centred(np.zeros((len(linear), 0)) if is_last else data.states[stage + 1][moved])
    pooled = ridge_with_constant(linear, targets, RIDGE, weights)
    residuals = targets - linear @ pooled

    slopes = []
    whitening = []
    for action in range(data.n_actions[stage]):
        rows = data.actions[moved, stage] == action
        gram = gram_matrix(linear[rows], weights[rows])
        factor = RidgeFactor(gram, RIDGE + rounding_floor(gram))
        shift = factor.solve(linear[rows].T @ (weights[rows, None] * residuals[rows]))
        residuals[rows] -= linear[rows] @ shift
        slopes.append(pooled + shift)
        whitening.append(factor.whitening)
    noise = np.sqrt(weights @ np.square(residuals) / (weights.sum() or 1))
    ending = _fit_ending(data, stage, ended=~moved[observed])
    return _RidgeModel(np.array(slopes, np.float32), np.array(whitening, np.float32), noise, ending)


def _fit_ending(data: Trajectories, stage: int, ended: Bools) -> Floats:
    """A linear model of the chance of ending, with slopes that all actions share and a constant for each."""
    rows = data.observed(stage)
    linear = linear_features(data.states[stage][rows])
    actions = one_hot(data.actions[rows, stage], data.n_actions[stage])
    effects = ridge_with_constant(np.hstack([linear, actions]), 1.0 * ended, ENDING_RIDGE, data.relative_weights[rows])
    of_state, of_actions = np.split(effects, [linear.shape[1]])
    ending = np.tile(of_state[:, None], len(of_actions))
    ending[0] += of_actions
    return ending
