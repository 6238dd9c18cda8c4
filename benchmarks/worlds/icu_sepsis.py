"""ICU-Sepsis (Choudhary et al., 2024; MIT licence): transitions and clinicians estimated from the full MIMIC-III.

A patient is in one of 713 states, and shows the 47 features of its centre and then its SOFA. There are 5 x 5 doses.
Only the package's data file is read, because importing the package would load gym. Policies take raw histories here:
pass a learned one `through` its scaling.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.metadata import distribution
from typing import Literal

import numpy as np

from benchmarks.worlds.simulated import AnyPolicy, action_probabilities, draw
from benchmarks.worlds.tabular import TabularPolicy
from polar_core.data import Floats, Histories, Ints, Outcome, Trajectories

N_STATES, DEATH, DISCHARGE = 713, 713, 714
N_ACTIONS = 25
WORST_SOFA = 24.0
DOSES = np.indices((5, 5)).reshape(2, -1).T.astype(float)
"""The fluid and the vasopressor level of each action."""


@dataclass(frozen=True)
class _Tables:
    transitions: Floats
    """Shape (713, 25, 715): to each state, then to death and to discharge."""
    start: Floats
    clinicians: Floats
    features: Floats


@cache
def _tables() -> _Tables:
    path = distribution("icu-sepsis").locate_file("icu_sepsis/envs/assets/dynamics.npz")
    with np.load(str(path)) as arrays:
        features = np.column_stack([arrays["state_cluster_centers"], arrays["sofa_scores"]])
        transitions = np.ascontiguousarray(arrays["tx_mat"][:N_STATES, :, : DISCHARGE + 1])
        return _Tables(transitions, arrays["d_0"][:N_STATES], arrays["expert_policy"][:N_STATES], features[:N_STATES])


def state_of(features: Floats) -> Ints:
    """The number of the state that shows each row of raw features. Padding gets any."""
    centres = _tables().features
    return np.argmax(np.nan_to_num(features) @ centres.T - (centres**2).sum(axis=1) / 2, axis=1)


@dataclass(frozen=True)
class IcuSepsis:
    """The first `n_stages` decisions of a stay. The reward is -SOFA after each.

    An exit's reward stands for that and each remaining stage: the worst score at death, and at discharge the last
    score, as in the time-zero cohort, or 0. Over 3 stages the best policy gains 1.06 or 1.07 points on the clinicians.
    """

    n_stages: int = 3
    discharge: Literal["last_score", "zero"] = "last_score"

    @property
    def clinicians(self) -> TabularPolicy:
        return TabularPolicy(state_of, np.broadcast_to(_tables().clinicians, (self.n_stages, N_STATES, N_ACTIONS)))

    @cached_property
    def optimal(self) -> TabularPolicy:
        return TabularPolicy(state_of, np.eye(N_ACTIONS)[self._q_values(None).argmax(axis=2)])

    @cached_property
    def clinician_value(self) -> float:
        return self.exact_value(self.clinicians)

    @cached_property
    def optimal_value(self) -> float:
        return self.exact_value(self.optimal)

    @property
    def attainable_gain(self) -> float:
        return self.optimal_value - self.clinician_value

    def sample(self, n: int, seed: int, *, propensities: bool = False) -> Trajectories:
        """n raw stays under the clinicians' care, with their real exits."""
        return self.sample_with_deaths(n, seed, propensities=propensities)[0]

    def sample_with_deaths(self, n: int, seed: int, *, propensities: bool = False) -> tuple[Trajectories, Outcome]:
        """The same stays, and who died within the K stages."""
        tables, shape = _tables(), (n, self.n_stages)
        states = np.full((self.n_stages, n, tables.features.shape[1]), np.nan)
        actions, lengths = np.zeros(shape, int), np.zeros(n, int)
        rewards, deaths, chances = np.zeros(shape), np.zeros(shape), np.ones(shape)
        for stage, (rows, now, probabilities, taken, then) in enumerate(self._follow(self.clinicians, n, seed)):
            states[stage, rows], actions[rows, stage], lengths[rows] = tables.features[now], taken, stage + 1
            rewards[rows, stage], deaths[rows, stage] = self._rewards(stage)[now, then], then == DEATH
            chances[rows, stage] = probabilities[np.arange(len(rows)), taken]
        data = Trajectories(
            tuple(states),
            actions,
            rewards,
            (DOSES,) * self.n_stages,
            propensities=chances if propensities else None,
            same_features=True,
            lengths=lengths,
        )
        return data, Outcome("died", deaths, better="lower", bounds=(0.0, 1.0))

    def exact_value(self, policy: AnyPolicy, *, of: Literal["reward", "died"] = "reward") -> float:
        """The expected return, or risk of death, of a policy that looks at the stage and the latest state alone."""
        features = _tables().features
        histories = (Histories((features,) * (k + 1), np.zeros((N_STATES, k), int)) for k in range(self.n_stages))
        table = np.array([action_probabilities(policy, each, _tables().clinicians) for each in histories], np.float64)
        return float(_tables().start @ (table[0] * self._q_values(table, of)[0]).sum(axis=1))

    def gain(self, policy: AnyPolicy, n: int = 20_000, seed: int = 0) -> tuple[float, float]:
        """Any policy's gain on the clinicians, and its standard error, from n simulated stays.

        Each decision is paired with the clinicians' in the same state: the gain is the expected sum of their exact
        advantages along the policy's stays. That leaves out the noise of the rewards.
        """
        gains = np.zeros(n)
        for stage, (rows, now, probabilities, _, _) in enumerate(self._follow(policy, n, seed)):
            gains[rows] += ((probabilities - _tables().clinicians[now]) * self._clinicians_q[stage, now]).sum(axis=1)
        return float(gains.mean()), float(gains.std() / np.sqrt(n))

    def value(self, policy: AnyPolicy, n: int = 20_000, seed: int = 0) -> float:
        """Any policy's expected return, by way of `gain`."""
        return self.clinician_value + self.gain(policy, n, seed)[0]

    @cached_property
    def _clinicians_q(self) -> Floats:
        return self._q_values(self.clinicians.table)

    def _rewards(self, stage: int) -> Floats:
        """Shape (713, 715): the reward of going from each state to each."""
        sofa, remaining = _tables().features[:, -1], self.n_stages - stage
        rewards = np.tile(np.append(-sofa, [-WORST_SOFA * remaining, 0.0]), (N_STATES, 1))
        if self.discharge == "last_score":
            rewards[:, DISCHARGE] = -sofa * remaining
        return rewards

    def _q_values(self, table: Floats | None, of: str = "reward") -> Floats:
        """Shape (K, 713, 25), of the policy `table` or, without one, of the best policy."""
        q, later = np.zeros((self.n_stages, N_STATES, N_ACTIONS)), np.zeros(DISCHARGE + 1)
        for stage in reversed(range(self.n_stages)):
            now = self._rewards(stage) if of == "reward" else (np.arange(DISCHARGE + 1) == DEATH)[None]
            q[stage] = (_tables().transitions @ (now + later)[:, :, None])[:, :, 0]
            later[:N_STATES] = q[stage].max(axis=1) if table is None else (q[stage] * table[stage]).sum(axis=1)
        return q

    def _follow(self, policy: AnyPolicy, n: int, seed: int) -> Iterator[tuple[Ints, Ints, Floats, Ints, Ints]]:
        """For each stage: the stays still there, their states, the probabilities, the actions, and what follows."""
        tables, rng = _tables(), np.random.default_rng(seed)
        rows, now = np.arange(n), rng.choice(N_STATES, n, p=tables.start)
        histories = Histories((tables.features[now],), np.zeros((n, 0), int))
        for _ in range(self.n_stages):
            # Draws for all n, so that two policies meet the same luck in the same stay.
            luck = rng.random((2, n))[:, rows]
            probabilities = action_probabilities(policy, histories, tables.clinicians[now])
            actions = draw(probabilities, luck[0])
            then = draw(tables.transitions[now, actions], luck[1])
            yield rows, now, probabilities, actions, then
            stays = then < N_STATES
            rows, now = rows[stays], then[stays]
            histories = histories.take(stays).extend(actions[stays], tables.features[now])
