"""The simplest good peer: fitted Q-iteration by LightGBM with its default settings, on all stages' transitions at once.

It sees the latest state and the action, and knows nothing of support or pessimism.
"""

from dataclasses import dataclass

import numpy as np
from lightgbm import Booster, Dataset, train

from polar_core.data import Floats, Histories, Ints, Trajectories
from polar_core.features import are_labels


@dataclass(frozen=True)
class PooledQ:
    """Greedy in the Q function of as many steps as there are left."""

    coordinates: Floats
    models: list[Booster]
    """For one step left, for two, and so on."""

    def probabilities(self, histories: Histories) -> Floats:
        best = self.q(self.models[-1 - histories.stage], histories.states[-1]).argmax(axis=1)
        return np.eye(len(self.coordinates))[best]

    def inputs(self, states: Floats, actions: Ints) -> Floats:
        return np.column_stack([states, actions if are_labels(self.coordinates) else self.coordinates[actions]])

    def q(self, model: Booster, states: Floats) -> Floats:
        distinct, place = np.unique(states, axis=0, return_inverse=True)
        n_actions = len(self.coordinates)
        inputs = self.inputs(np.repeat(distinct, n_actions, axis=0), np.tile(np.arange(n_actions), len(distinct)))
        return model.predict(inputs, num_threads=1).reshape(-1, n_actions)[place]


def fit_pooled_q(data: Trajectories) -> PooledQ:
    """A decision of the last stage has no next state, so it serves only the Q function of one step."""
    policy = PooledQ(data.action_coordinates[0], [])
    stages, rows = np.nonzero([data.observed(stage) for stage in range(data.n_stages)])
    states = np.array(data.states)
    inputs = policy.inputs(states[stages, rows], data.actions[rows, stages])
    goes_on = np.array([data.continues(stage) for stage in range(data.n_stages)])[stages, rows]
    next_states = states[stages[goes_on] + 1, rows[goes_on]]
    labels = [inputs.shape[1] - 1] if are_labels(policy.coordinates) else []
    for _ in range(data.n_stages):
        targets = data.rewards[rows, stages].astype(np.float64)
        used = np.ones(len(targets), dtype=bool)
        if policy.models:
            targets[goes_on] += policy.q(policy.models[-1], next_states).max(axis=1)
            used = stages + 1 < data.n_stages
        dataset = Dataset(inputs[used], targets[used], categorical_feature=labels)
        policy.models.append(train({"verbose": -1, "num_threads": 1, "force_row_wise": True}, dataset))
    return policy
