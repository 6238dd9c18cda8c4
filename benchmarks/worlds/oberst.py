"""The sepsis simulator of Oberst and Sontag (ICML 2019), from its exact transition probabilities.

A patient has diabetes or not, four vital signs as levels, and three treatments that are on or off. A discharge pays 1,
a death -1, and both end the stay. The clinicians take a good action 80% of the time, and else any other. The arrays
are not part of the project: `POLAR_OBERST_MDP` names their file. To make it, enumerate the 1,440 states and 8 actions
of github.com/clinicalml/gumbel-max-scm (commit d62995d), and save these with `numpy.savez`:

    t_state, t_action, t_next, t_prob    every transition that can occur, and its probability
    start                                the chance of each first state
    terminal, reward_on_entering         for each state
    features, feature_names              each state's levels of diabetes, the vital signs and the running treatments
    action_bits                          shape (8, 3): antibiotic, ventilation and vasopressor
    behaviour                            shape (1440, 8): usual care, with the best action at a discount of 0.99
"""

import os
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from benchmarks.worlds.simulated import Move, Patients, SimulatedWorld, action_probabilities, draw
from benchmarks.worlds.tabular import TabularPolicy
from polar_core.data import Floats, Histories, Ints
from polar_core.protocols import ModifiedPolicy, Policy

VARIABLE = "POLAR_OBERST_MDP"
N_STATES = 1440
N_ACTIONS = 8


def available() -> bool:
    return bool(os.environ.get(VARIABLE))


class _Tables(NamedTuple):
    successors: Ints
    """Shape (states, actions, width): the states that can follow, padded with state 0."""
    chances: Floats
    """The probability of each of them."""
    arrays: dict[str, np.ndarray]


@cache
def _tables() -> _Tables:
    with np.load(os.environ[VARIABLE]) as stored:
        arrays = dict(stored)
    pairs = arrays["t_state"].astype(int) * N_ACTIONS + arrays["t_action"]
    matrix = csr_array((arrays["t_prob"], (pairs, arrays["t_next"])), shape=(N_STATES * N_ACTIONS, N_STATES))
    counts = np.diff(matrix.indptr)
    filled = np.arange(counts.max()) < counts[:, None]
    successors = np.zeros(filled.shape, dtype=int)
    successors[filled] = matrix.indices
    chances = np.zeros(filled.shape)
    chances[filled] = matrix.data
    return _Tables(successors.reshape(N_STATES, N_ACTIONS, -1), chances.reshape(N_STATES, N_ACTIONS, -1), arrays)


def state_of(features: Floats) -> Ints:
    """The number of the state that shows each row of all eight raw features. Padding gets any."""
    levels = _tables().arrays["features"].astype(int)
    shape = levels.max(axis=0) + 1
    numbers = np.zeros(shape, dtype=int)
    numbers[tuple(levels.T)] = np.arange(N_STATES)
    return numbers[tuple(np.nan_to_num(features).round().astype(int).T)]


@dataclass(frozen=True)
class Oberst(SimulatedWorld):
    """Stays of up to `n_stages` decisions."""

    n_stages: int = 5
    named: bool = True
    """Whether the actions are eight labels, or else the settings of three treatments."""
    hidden: tuple[str, ...] = ()
    """Features that the record lacks. `("diabetic", "glucose")` gives the authors' hidden confounding."""

    @property
    def coordinates(self) -> Floats:
        return np.eye(N_ACTIONS) if self.named else _tables().arrays["action_bits"].astype(float)

    @property
    def feature_names(self) -> list[str]:
        return [str(name) for name in _tables().arrays["feature_names"] if name not in self.hidden]

    @property
    def clinicians(self) -> TabularPolicy:
        return TabularPolicy(
            state_of, np.broadcast_to(_tables().arrays["behaviour"], (self.n_stages, N_STATES, N_ACTIONS))
        )

    @cached_property
    def optimal(self) -> TabularPolicy:
        return TabularPolicy(state_of, np.eye(N_ACTIONS)[self.q_values(None).argmax(axis=2)])

    @cached_property
    def clinician_value(self) -> float:
        return self._value_of(self.clinicians.table)

    @cached_property
    def attainable_gain(self) -> float:
        return self._value_of(self.optimal.table) - self.clinician_value

    def exact_value(self, policy: Policy | ModifiedPolicy) -> float:
        """The expected return of a policy that looks at the stage and the latest state alone. Others need `value`."""
        states = np.arange(N_STATES)
        table = []
        for stage in range(self.n_stages):
            histories = Histories((self.features(states),) * (stage + 1), np.zeros((N_STATES, stage), dtype=int))
            table.append(action_probabilities(policy, histories, self.usual_care(states, stage)))
        return self._value_of(np.array(table))

    def q_values(self, table: Floats | None) -> Floats:
        """Shape (K, 1440, 8), of the policy `table` or, without one, of the best policy."""
        successors, chances, arrays = _tables()
        q = np.zeros((self.n_stages, N_STATES, N_ACTIONS))
        later = np.zeros(N_STATES)
        for stage in reversed(range(self.n_stages)):
            on_entering = np.where(arrays["terminal"], arrays["reward_on_entering"], later)
            q[stage] = (chances * on_entering[successors]).sum(axis=2)
            later = q[stage].max(axis=1) if table is None else (q[stage] * table[stage]).sum(axis=1)
        return q

    def admit(self, n: int, rng: np.random.Generator) -> Patients:
        return rng.choice(N_STATES, n, p=_tables().arrays["start"])

    def features(self, patients: Patients) -> Floats:
        arrays = _tables().arrays
        shown = ~np.isin(arrays["feature_names"], self.hidden)
        return arrays["features"][:, shown][patients].astype(float)

    def usual_care(self, patients: Patients, stage: int) -> Floats:
        return _tables().arrays["behaviour"][patients]

    def usual_q(self, patients: Patients, stage: int) -> Floats:
        return self._usual_q[stage, patients]

    def move(self, patients: Patients, actions: Ints, rng: np.random.Generator) -> Move:
        successors, chances, arrays = _tables()
        reached = successors[patients, actions, draw(chances[patients, actions], rng.random(len(patients)))]
        return Move(reached, arrays["reward_on_entering"][reached].astype(float), arrays["terminal"][reached])

    @cached_property
    def _usual_q(self) -> Floats:
        return self.q_values(self.clinicians.table)

    def _value_of(self, table: Floats) -> float:
        return float(_tables().arrays["start"] @ (table[0] * self.q_values(table)[0]).sum(axis=1))
