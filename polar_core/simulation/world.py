"""Three stages, two features and two actions: s' = W[k, a] (1, s) + noise, and a reward after the last stage."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from polar_core.data import Floats, Histories, Ints

# All constants are the paper's.
N_STAGES = 3
N_ACTIONS = 2
N_FEATURES = 2
NOISE_RANGE = 0.8
REWARD_SCALE = 3.8
REWARD_OFFSET = 1.37
MEAN_RANGE = (0.4, 0.6)
"""Every mean next state lies here, so the noise never carries a state out of [0, 1]."""

TRANSITIONS = np.array(
    [
        [[[0.4, 0.2, 0.0], [0.4, 0.0, 0.2]], [[0.6, 0.0, -0.2], [0.4, 0.2, 0.0]]],
        [[[0.5, 0.1, -0.1], [0.5, -0.1, 0.1]], [[0.5, -0.1, 0.1], [0.5, 0.1, -0.1]]],
        [[[0.6, -0.12, -0.08], [0.6, -0.08, -0.12]], [[0.4, 0.08, 0.12], [0.4, 0.12, 0.08]]],
    ]
)
"""The paper's W, by stage and action."""


@dataclass(frozen=True)
class World:
    """The simulation of the POLAR paper. First states are uniform on the unit square."""

    reward_form: Literal["figures", "printed"] = "figures"
    """The paper prints its reward with a factor (1 + a_3), and made its figures without."""

    def mean_next(self, stage: int, states: Floats, actions: Ints | int) -> Floats:
        """W[k, a] (1, s)."""
        by_action = [states @ matrix[:, 1:].T + matrix[:, 0] for matrix in TRANSITIONS[stage]]
        return np.where(np.asarray(actions)[..., None] == 0, *by_action)

    def step(self, stage: int, states: Floats, actions: Ints | int, rng: np.random.Generator) -> Floats:
        return self.mean_next(stage, states, actions) + self.noise(rng, states.shape)

    def noise(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """0.8 (Beta(2, 2) - 1/2)."""
        return noise_quantile(rng.random(shape))

    def reward(self, histories: Histories, actions: Ints, next_states: Floats) -> Floats:
        """Of any stage. All but the last pay 0."""
        if histories.stage < N_STAGES - 1:
            return np.zeros(len(histories))
        return self.final_reward(histories.states[-1], actions, next_states)

    def final_reward(self, states: Floats, actions: Ints | int, next_states: Floats) -> Floats:
        """3.8 (cos(pi s_1) + 2 cos(pi s_2) + s'_1 + 2 s'_2 - 1.37), for the last state s and the closing state s'."""
        score = np.cos(np.pi * states[:, 0]) + 2 * np.cos(np.pi * states[:, 1])
        score = score + next_states[:, 0] + 2 * next_states[:, 1]
        if self.reward_form == "printed":
            score = score * (1 + actions)
        return REWARD_SCALE * (score - REWARD_OFFSET)

    def expected_final_rewards(self, states: Floats) -> Floats:
        """Shape (n, 2). The reward is linear in the closing state, so its mean is its value at the mean."""
        rewards = []
        for action in range(N_ACTIONS):
            mean_closing_state = self.mean_next(N_STAGES - 1, states, action)
            rewards.append(self.final_reward(states, action, mean_closing_state))
        return np.column_stack(rewards)


def noise_quantile(levels: Floats) -> Floats:
    """The inverse of the noise's distribution function; that of Beta(2, 2) is the cubic 3 z^2 - 2 z^3."""
    return NOISE_RANGE * np.sin(np.arcsin(2 * levels - 1) / 3)
