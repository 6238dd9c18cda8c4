"""The fitted model, as something that a critic can act in."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polar_core.data import Bools, Floats, Histories, Ints
from polar_core.dynamics import Dynamics, KnownNoise, KnownReward
from polar_core.dynamics.model import Outlook

OpenActions = Callable[[Histories], Bools | None]


@dataclass(frozen=True)
class World:
    """The fitted dynamics, with whatever is known exactly."""

    dynamics: Dynamics
    reward: KnownReward | None
    noise: KnownNoise | None
    noisy: bool

    def step(self, histories: Histories, actions: Ints, rng: np.random.Generator, *, states: bool) -> Outlook:
        """For candidate actions (n, B), with next states that are drawn."""
        states = states or self.reward is not None
        successors, rewards, uncertainty, going_on = self.dynamics.outlook(histories, actions, states=states)
        if states and self.noisy:
            successors = self.dynamics.sample(histories.stage, successors, rng, noise=self.noise)
        if self.reward is not None:
            repeated = histories.take(np.repeat(np.arange(len(histories)), actions.shape[1]))
            rewards = self.reward(repeated, actions.ravel(), flattened(successors)).reshape(actions.shape)
        return Outlook(successors, rewards, uncertainty, going_on)


def flattened(states: Floats) -> Floats:
    """(n, B, d) to (n * B, d)."""
    return states.reshape(states.shape[0] * states.shape[1], states.shape[2])
