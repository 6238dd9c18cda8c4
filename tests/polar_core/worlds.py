"""Small decision problems whose truth is known."""

import numpy as np

from polar_core.data import Histories, Trajectories

BINARY = np.eye(2)


def draw(probabilities, rng):
    return (probabilities.cumsum(axis=1)[:, :-1] < rng.random((len(probabilities), 1))).sum(axis=1)


class Rule:
    """A policy from a function that gives the probability of action 1."""

    def __init__(self, chance):
        self.chance = chance

    def probabilities(self, histories):
        chance = np.broadcast_to(self.chance(histories), len(histories))
        return np.column_stack([1 - chance, chance])


def simulate(policy, reward, n, seed, n_stages=2, width=2):
    """The first feature is severity, which treatment lowers. `reward(histories, actions)` is the mean reward."""
    rng = np.random.default_rng(seed)
    histories = Histories((rng.random((n, width)),), np.zeros((n, 0), dtype=int))
    rewards, propensities = [], []
    for _ in range(n_stages):
        probabilities = policy.probabilities(histories)
        actions = draw(probabilities, rng)
        propensities.append(probabilities[np.arange(n), actions])
        mean = reward(histories, actions)
        rewards.append(np.zeros(n) if mean is None else mean + 0.3 * rng.standard_normal(n))
        states = rng.random((n, width))
        states[:, 0] = 0.5 * histories.states[-1][:, 0] + 0.3 * states[:, 0] + 0.2 * (1 - actions)
        histories = histories.extend(actions, states)
    return Trajectories(
        histories.states,
        histories.actions,
        np.column_stack(rewards),
        (BINARY,) * n_stages,
        propensities=np.column_stack(propensities),
    )


def value(policy, reward, n_stages=2, width=2):
    return simulate(policy, reward, 100_000, 99, n_stages, width).rewards.sum(axis=1).mean()


def severity(histories):
    return histories.states[-1][:, 0]


def helps_the_sick(histories, actions):
    """Treatment helps above severity 0.5 and harms below it."""
    return -3 * severity(histories) + 4 * actions * (severity(histories) - 0.5)


TREAT_THE_SICK_OFTEN = Rule(lambda histories: 0.15 + 0.7 * severity(histories))
TREAT_THE_SICK = Rule(lambda histories: (severity(histories) > 0.5) * 1.0)
COIN = Rule(lambda histories: 0.5)
