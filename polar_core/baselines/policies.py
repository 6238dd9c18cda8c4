"""What the baselines return. These need NumPy alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polar_core.baselines.bases import candidate_actions, history_features, staged_state, state_features
from polar_core.data import Bools, Floats, Histories
from polar_core.protocols import restricted
from polar_core.storage import storable


def greedy(scores: Floats, candidates: Bools) -> Floats:
    """All probability on the best candidate, shared equally in a tie."""
    scores = np.where(candidates, scores, -np.inf)
    best = scores == scores.max(axis=1, keepdims=True)
    return best / best.sum(axis=1, keepdims=True)


@storable
@dataclass(frozen=True)
class ConstantPolicy:
    """The same probabilities for every history."""

    shares: tuple[Floats, ...]
    preferences: tuple[Floats, ...] = ()
    """A score for each action, by which it chooses where some are closed. Without any, shares keep their ratios."""

    def probabilities(self, histories: Histories) -> Floats:
        if self.preferences and histories.allowed is not None:
            return greedy(self.preferences[histories.stage], histories.allowed)
        shares = np.tile(self.shares[histories.stage], (len(histories), 1))
        return restricted(shares, histories.allowed)


def uniform(n_actions: tuple[int, ...]) -> ConstantPolicy:
    return ConstantPolicy(tuple(np.full(size, 1 / size) for size in n_actions))


def always(actions: Sequence[int], coordinates: tuple[Floats, ...]) -> ConstantPolicy:
    """One action for each stage, or where that is closed the nearest open ones."""
    n_actions = tuple(map(len, coordinates))
    if len(actions) != len(n_actions) or not all(0 <= a < size for a, size in zip(actions, n_actions, strict=True)):
        raise ValueError(f"expected one action for each stage, from 0 to below {n_actions}, got {tuple(actions)}")
    shares = []
    preferences = []
    for action, doses in zip(actions, coordinates, strict=True):
        is_the_action = np.eye(len(doses))[action]
        distances = np.abs(doses - doses[action]) / np.maximum(np.ptp(doses, axis=0), 1e-12)
        shares.append(is_the_action)
        preferences.append(is_the_action - distances.sum(axis=1))
    return ConstantPolicy(tuple(shares), tuple(preferences))


@storable(renamed={"allowed": "taken"})
@dataclass(frozen=True)
class GreedyLinearPolicy:
    """The action with the highest score, which is linear in the features of the history or of the latest state."""

    weights: tuple[Floats, ...]
    """For each stage, shape (features, A_k)."""
    taken: tuple[Bools, ...]
    """For each stage, the actions that the training data hold."""
    uses_history: bool
    window: int | None = None

    def probabilities(self, histories: Histories) -> Floats:
        if self.uses_history:
            features = history_features(histories, tuple(map(len, self.taken)), self.window)
        else:
            features = state_features(histories.states[-1])
        scores = features @ self.weights[histories.stage]
        return greedy(scores, candidate_actions(histories, self.taken[histories.stage]))


@storable(renamed={"allowed": "taken"})
@dataclass(frozen=True)
class GreedyNetworkPolicy:
    """The action with the highest output of a ReLU network of the latest state and the stage."""

    weights: tuple[Floats, ...]
    """For each layer, shape (inputs, outputs). The last layer's outputs are the actions of all stages in turn."""
    biases: tuple[Floats, ...]
    taken: tuple[Bools, ...]
    """For each stage, the actions that the training data hold."""

    def probabilities(self, histories: Histories) -> Floats:
        stage = histories.stage
        n_stages = len(self.taken)
        units = staged_state(histories.states[-1], stage, len(self.weights[0]) - n_stages, n_stages)
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            units = np.maximum(units @ weight + bias, 0)
        first = sum(map(len, self.taken[:stage]))
        outputs = slice(first, first + len(self.taken[stage]))
        scores = units @ self.weights[-1][:, outputs] + self.biases[-1][outputs]
        return greedy(scores, candidate_actions(histories, self.taken[stage]))
