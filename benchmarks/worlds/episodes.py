"""A world like EpiCare (Hargrave, Spaeth and Grosenick, NeurIPS 2024), with its sizes and its ranges of values.

One of 16 unseen diseases shows in 8 noisy symptoms. Each of 16 treatments has a cost, shifts some symptoms, and cures
one or two diseases. A cure pays 64 and ends the stay. Unlike EpiCare, ours has independent noise in each symptom and
no adverse events, and its clinicians judge by the latest symptoms alone, so that their probabilities are known.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, softmax

from benchmarks.worlds.simulated import Move, Patients, SimulatedWorld, draw
from polar_core.data import Floats, Histories, Ints
from polar_core.protocols import restricted

N_DISEASES = 16
N_TREATMENTS = 16
N_SYMPTOMS = 8
CURE_REWARD = 64.0
_SYMPTOM_COST = 4.0  # of a visit at which all symptoms are at their worst
_HABIT = 3.0  # the clinicians' log-odds of a treatment that they are sure will cure, against one that will not
_DRAWS = 500  # of the symptoms, for each disease and last treatment, behind the clinicians' Q


class _Laws(NamedTuple):
    means: Floats
    spreads: Floats
    """With `means`, the law of the log-odds of each symptom; shape (diseases, symptoms)."""
    shifts: Floats
    """What each treatment adds to them at the next visit. The last row is that of no treatment."""
    costs: Floats
    cures: Floats
    """Shape (diseases, treatments)."""
    changes: Floats
    """The chance that each disease turns into each."""


@dataclass(frozen=True)
class Episodes(SimulatedWorld):
    """A patient is a row of the disease's number and the symptoms."""

    n_stages: int = 8
    layout: int = 0
    """The seed of the diseases and the treatments."""

    @property
    def coordinates(self) -> Floats:
        return np.eye(N_TREATMENTS)

    @property
    def clinicians(self) -> "Clinicians":
        return Clinicians(self)

    @property
    def optimal(self) -> "BayesGreedy":
        """The best policy that we know, which stands in for the optimum."""
        return BayesGreedy(self)

    @cached_property
    def clinician_value(self) -> float:
        first_choices = self._averages[0][:, -1]
        return float((first_choices * self._usual_q[0]).sum(axis=1).mean())

    @cached_property
    def attainable_gain(self) -> float:
        return self.gain(self.optimal, 20_000)[0]

    @cached_property
    def laws(self) -> _Laws:
        rng = np.random.default_rng([self.layout, N_DISEASES])
        treats = np.eye(N_DISEASES, dtype=bool)[rng.integers(N_DISEASES, size=N_TREATMENTS)].T
        untreated = np.flatnonzero(~treats.any(axis=1))
        treats[untreated, rng.permutation(N_TREATMENTS)[: len(untreated)]] = True
        shifts = rng.uniform(-1, 0.5, (N_TREATMENTS + 1, N_SYMPTOMS))
        shifts *= rng.random(shifts.shape) < 0.4
        shifts[-1] = 0
        linked = np.triu(rng.random((N_DISEASES, N_DISEASES)) < 2 / N_DISEASES, 1)
        changes = (linked | linked.T) * rng.uniform(0.01, 0.2, linked.shape)
        return _Laws(
            means=rng.uniform(-1, 1, (N_DISEASES, N_SYMPTOMS)),
            spreads=rng.uniform(0.5, 1, (N_DISEASES, N_SYMPTOMS)),
            shifts=shifts,
            costs=rng.uniform(1, 4, N_TREATMENTS),
            cures=treats * rng.uniform(0.8, 1, treats.shape),
            changes=changes + np.diag(1 - changes.sum(axis=1)),
        )

    def log_likelihoods(self, symptoms: Floats, last_treatments: Ints) -> Floats:
        """Of each disease, shape (n, diseases)."""
        laws = self.laws
        unshifted = logit(np.nan_to_num(symptoms, nan=0.5)) - laws.shifts[last_treatments]
        precisions = laws.spreads**-2
        distances = np.square(unshifted) @ precisions.T - 2 * unshifted @ (laws.means * precisions).T
        return -(distances + (laws.means**2 * precisions).sum(axis=1)) / 2 - np.log(laws.spreads).sum(axis=1)

    def habits(self, symptoms: Floats) -> Floats:
        """The clinicians lean to the treatments of the diseases that the symptoms suggest."""
        belief = softmax(self.log_likelihoods(symptoms, np.full(len(symptoms), -1)), axis=1)
        return softmax(_HABIT * belief @ self.laws.cures, axis=1)

    def admit(self, n: int, rng: np.random.Generator) -> Patients:
        return self._with_symptoms(rng.integers(N_DISEASES, size=n), np.full(n, -1), rng)

    def features(self, patients: Patients) -> Floats:
        return patients[:, 1:]

    def usual_care(self, patients: Patients, stage: int) -> Floats:
        return self.habits(self.features(patients))

    def usual_q(self, patients: Patients, stage: int) -> Floats:
        return self._usual_q[stage, patients[:, 0].astype(int)]

    def move(self, patients: Patients, actions: Ints, rng: np.random.Generator) -> Move:
        diseases = patients[:, 0].astype(int)
        cured = rng.random(len(actions)) < self.laws.cures[diseases, actions]
        later = self._with_symptoms(draw(self.laws.changes[diseases], rng.random(len(actions))), actions, rng)
        burden = _SYMPTOM_COST * self.features(later).mean(axis=1)
        return Move(later, np.where(cured, CURE_REWARD, -burden) - self.laws.costs[actions], cured)

    def _with_symptoms(self, diseases: Ints, last_treatments: Ints, rng: np.random.Generator) -> Patients:
        laws = self.laws
        noise = laws.spreads[diseases] * rng.standard_normal((len(diseases), N_SYMPTOMS))
        return np.column_stack([diseases, expit(laws.means[diseases] + laws.shifts[last_treatments] + noise)])

    @cached_property
    def _averages(self) -> tuple[Floats, Floats]:
        """By disease and last treatment: the clinicians' mean probabilities, and the mean cost of the symptoms."""
        shape = (N_DISEASES, N_TREATMENTS + 1, _DRAWS)
        diseases, last_treatments, _ = np.indices(shape).reshape(3, -1)
        symptoms = self.features(self._with_symptoms(diseases, last_treatments, np.random.default_rng(0)))
        choices = self.habits(symptoms).reshape(*shape, N_TREATMENTS).mean(axis=2)
        return choices, _SYMPTOM_COST * symptoms.reshape(*shape[:2], -1).mean(axis=2)

    @cached_property
    def _usual_q(self) -> Floats:
        """Shape (K, diseases, treatments)."""
        laws = self.laws
        choices, burdens = self._averages
        q = np.zeros((self.n_stages + 1, N_DISEASES, N_TREATMENTS))
        for stage in reversed(range(self.n_stages)):
            later = np.einsum("dab,db->da", choices[:, :-1], q[stage + 1]) - burdens[:, :-1]
            q[stage] = laws.cures * CURE_REWARD + (1 - laws.cures) * (laws.changes @ later) - laws.costs
        return q[:-1]


@dataclass(frozen=True)
class Clinicians:
    """Usual care, with its true probabilities."""

    world: Episodes

    def probabilities(self, histories: Histories) -> Floats:
        return restricted(self.world.habits(histories.states[-1]), histories.allowed)


@dataclass(frozen=True)
class BayesGreedy:
    """Knows all laws, infers the disease from the whole history, and takes the best treatment for this visit."""

    world: Episodes

    def probabilities(self, histories: Histories) -> Floats:
        laws = self.world.laws
        belief = softmax(self.world.log_likelihoods(histories.states[0], np.full(len(histories), -1)), axis=1)
        for symptoms, failed in zip(histories.states[1:], histories.actions.T, strict=True):
            prior = (belief * (1 - laws.cures[:, failed].T)) @ laws.changes
            belief = softmax(np.log(prior + 1e-300) + self.world.log_likelihoods(symptoms, failed), axis=1)
        worth = CURE_REWARD * belief @ laws.cures - laws.costs
        return restricted(np.eye(N_TREATMENTS)[worth.argmax(axis=1)], histories.allowed)
