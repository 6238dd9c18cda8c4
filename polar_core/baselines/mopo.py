"""Model-based offline policy optimisation (Yu et al., 2020), for discrete actions and a finite horizon."""

import numpy as np

from polar_core.baselines.bases import state_features, taken_actions, value_of_choice
from polar_core.baselines.ensemble import Ensemble, fit_ensemble
from polar_core.baselines.policies import GreedyLinearPolicy
from polar_core.baselines.regression import ridge_with_constant
from polar_core.baselines.rollouts import draw_states, fit_openness, visible_features
from polar_core.blinding import hides_columns
from polar_core.data import Bools, Floats, Trajectories

PENALTY = 1.0
"""MOPO's lambda: one standard deviation of the members, in units of the rewards' spread."""
N_STATES = 1000
"""At which each stage's Q is fitted. It limits cost."""
Q_PENALTY = 1.0
"""Slight beside `N_STATES` rows, since the model's values have little noise."""


def fit_mopo(data: Trajectories, *, seed: int, penalty: float = PENALTY) -> GreedyLinearPolicy:
    """Solve the learnt model, whose reward is r - `penalty` * (the ensemble's disagreement), by fitted Q-iteration."""
    rng = np.random.default_rng(seed)
    model = fit_ensemble(data, rng)
    taken = taken_actions(data)
    visited = _visited_states(data, model, taken, rng)

    q: dict[int, Floats] = {}  # by stage, the coefficients on all of the state
    rules: dict[int, Floats] = {}  # and on its visible columns

    def value_at(stage: int, states: Floats) -> Floats:
        features = state_features(states)
        values = features @ q[stage]
        scores = visible_features(data, stage, states) @ rules[stage] if hides_columns(data) else values
        return value_of_choice(values, scores, fit_openness(data, stage, taken[stage])(features))

    for stage in reversed(range(data.n_stages)):
        options = np.flatnonzero(taken[stage])
        states = visited[stage]
        predicted = model.predict(stage, np.repeat(states, len(options), axis=0), np.tile(options, N_STATES))
        returns = predicted.rewards - penalty * predicted.disagreement
        if stage + 1 < data.n_stages:
            # One draw of the noise serves all actions, so that it cancels when they are compared.
            noise = np.repeat(model.draw_noise(stage, N_STATES, rng), len(options), axis=0)
            returns += predicted.goes_on * value_at(stage + 1, np.clip(predicted.next_states + noise, 0, 1))
        by_action = np.zeros((N_STATES, data.n_actions[stage]), np.float32)
        by_action[:, options] = returns.reshape(N_STATES, -1)
        q[stage] = ridge_with_constant(state_features(states), by_action, Q_PENALTY)
        rules[stage] = ridge_with_constant(visible_features(data, stage, states), by_action, Q_PENALTY)
    return GreedyLinearPolicy(tuple(rules[stage] for stage in range(data.n_stages)), taken, uses_history=False)


def _visited_states(
    data: Trajectories, model: Ensemble, taken: tuple[Bools, ...], rng: np.random.Generator
) -> list[Floats]:
    """For each stage, `N_STATES` states. After the first, half are observed, and half reached by random actions."""
    half = N_STATES // 2
    visited = [draw_states(data, 0, N_STATES, rng)]
    for stage in range(data.n_stages - 1):
        starts = visited[stage][rng.permutation(N_STATES)[:half]]
        actions = rng.choice(np.flatnonzero(taken[stage]), half)
        reached = model.predict(stage, starts, actions).next_states + model.draw_noise(stage, half, rng)
        visited.append(np.vstack([reached.clip(0, 1), draw_states(data, stage + 1, half, rng)]))
    return visited
