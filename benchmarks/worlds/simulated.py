"""What the simulated worlds share: stays under usual care, and the true gain of any policy.

Policies take raw histories here: pass a learned one `through` its scaling.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polar_core.data import Bools, Floats, Histories, Ints, Trajectories
from polar_core.protocols import ModifiedPolicy, Policy

AnyPolicy = Policy | ModifiedPolicy
Patients = NDArray[Any]
"""The true state of each patient, one in a row. The record may show only a part of it."""


def action_probabilities(policy: AnyPolicy | None, histories: Histories, usual: Floats) -> Floats:
    """Shape (n, A). A modified policy acts on the choices of clinicians whose true probabilities are `usual`."""
    if policy is None:
        return usual
    if isinstance(policy, ModifiedPolicy):
        return np.einsum("nb,nba->na", usual, policy.modified_probabilities(histories))
    return policy.probabilities(histories)


def draw(probabilities: Floats, uniform: Floats) -> Ints:
    """A column for each row, by inverting its distribution function at `uniform`."""
    cumulative = probabilities.cumsum(axis=1, dtype=np.float64)
    return (cumulative <= uniform[:, None] * cumulative[:, -1:]).sum(axis=1)


class Move(NamedTuple):
    """What follows one decision."""

    patients: Patients
    rewards: Floats
    ended: Bools


class Decision(NamedTuple):
    """One stage of the stays that are still there."""

    rows: Ints
    patients: Patients
    usual: Floats
    probabilities: Floats
    actions: Ints
    rewards: Floats


class SimulatedWorld(ABC):
    """A world that knows the Q function of its clinicians."""

    n_stages: int

    @property
    @abstractmethod
    def coordinates(self) -> Floats:
        """Of the actions, shape (A, q)."""

    @property
    @abstractmethod
    def clinician_value(self) -> float:
        """The expected return under usual care."""

    @property
    @abstractmethod
    def attainable_gain(self) -> float:
        """What the best policy gains on usual care."""

    @abstractmethod
    def admit(self, n: int, rng: np.random.Generator) -> Patients:
        """n new patients."""

    @abstractmethod
    def features(self, patients: Patients) -> Floats:
        """What the record shows, shape (n, d)."""

    @abstractmethod
    def usual_care(self, patients: Patients, stage: int) -> Floats:
        """The clinicians' true probabilities, shape (n, A)."""

    @abstractmethod
    def usual_q(self, patients: Patients, stage: int) -> Floats:
        """The expected return of each action if usual care follows, shape (n, A)."""

    @abstractmethod
    def move(self, patients: Patients, actions: Ints, rng: np.random.Generator) -> Move:
        """One step of the true dynamics."""

    def sample(self, n: int, seed: int, *, propensities: bool = False) -> Trajectories:
        """n raw stays under usual care, with the true probability of each action taken if that is asked for."""
        states = []
        actions = np.zeros((n, self.n_stages), dtype=int)
        rewards = np.zeros((n, self.n_stages))
        chances = np.ones((n, self.n_stages))
        lengths = np.zeros(n, dtype=int)
        for stage, decision in enumerate(self._follow(None, n, seed)):
            rows = decision.rows
            features = self.features(decision.patients)
            states.append(np.full((n, features.shape[1]), np.nan))
            states[stage][rows] = features
            actions[rows, stage] = decision.actions
            rewards[rows, stage] = decision.rewards
            chances[rows, stage] = decision.usual[np.arange(len(rows)), decision.actions]
            lengths[rows] = stage + 1
        states += [np.full_like(states[0], np.nan)] * (self.n_stages - len(states))
        return Trajectories(
            tuple(states),
            actions,
            rewards,
            (self.coordinates,) * self.n_stages,
            propensities=chances if propensities else None,
            same_features=True,
            lengths=lengths,
        )

    def gain(self, policy: AnyPolicy, n: int = 4000, seed: int = 0) -> tuple[float, float]:
        """A policy's gain on usual care, and its standard error, from n new stays.

        The gain is the expected sum of usual care's exact advantages along the policy's stays (the performance
        difference lemma). That leaves out the noise of the rewards.
        """
        gains = np.zeros(n)
        for stage, decision in enumerate(self._follow(policy, n, seed + 10**6)):
            change = decision.probabilities - decision.usual
            gains[decision.rows] += (change * self.usual_q(decision.patients, stage)).sum(axis=1)
        return float(gains.mean()), float(gains.std() / np.sqrt(n))

    def value(self, policy: AnyPolicy, n: int = 4000, seed: int = 0) -> float:
        """A policy's expected return, by way of `gain`."""
        return self.clinician_value + self.gain(policy, n, seed)[0]

    def _follow(self, policy: AnyPolicy | None, n: int, seed: int) -> Iterator[Decision]:
        rng = np.random.default_rng(seed)
        rows = np.arange(n)
        patients = self.admit(n, rng)
        histories = Histories((self.features(patients),), np.zeros((n, 0), dtype=int))
        for stage in range(self.n_stages):
            usual = self.usual_care(patients, stage)
            probabilities = action_probabilities(policy, histories, usual)
            actions = draw(probabilities, rng.random(len(rows)))
            move = self.move(patients, actions, rng)
            yield Decision(rows, patients, usual, probabilities, actions, move.rewards)
            going_on = ~move.ended
            if not going_on.any():
                return
            rows = rows[going_on]
            patients = move.patients[going_on]
            histories = histories.take(going_on).extend(actions[going_on], self.features(patients))
