"""Worlds for learners, with an optimum that dynamic programming gives almost exactly.

A patient has many correlated features. All that treatment does, and all that bears on its effect, passes through two
scores (single features, or weighted sums of many) and the doses of the first drug so far. The other features guide
the clinicians and predict the reward, so they confound. Policies take raw histories here.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.special import ndtr, softmax, stdtrit

from benchmarks.worlds.simulated import AnyPolicy, action_probabilities, draw
from polar_core.data import Floats, Histories, Ints, Trajectories
from polar_core.protocols import ModifiedPolicy

_GRID = np.linspace(-5, 5, 51)


class Case(NamedTuple):
    """Arrays that broadcast over patients (rows) and actions (columns)."""

    u: Floats
    v: Floats
    given: Floats
    """The sum of the first coordinate of all earlier actions."""
    a: Floats
    """The first coordinate of the action, or the number of its label."""
    b: Floats
    """The second coordinate, or 0."""
    stage: int
    left: int
    """Decisions after this one."""


Law = Callable[[Case], Floats | float]


class Step(NamedTuple):
    rows: Ints
    features: Floats
    regrets: Floats
    actions: Ints
    rewards: Floats
    case: Case
    propensities: Floats


def _nothing(case: Case) -> float:
    return 0.0


@dataclass(frozen=True)
class LearningWorld:
    """Scores start standard normal and revert to 0, moved by `drift_u` and `drift_v`."""

    n_features: int
    n_stages: int
    levels: tuple[int, ...]
    """Of each drug; the actions are their grid."""
    reward: Law
    habit: Law
    """The clinicians' log-odds of each action, to which a confounder is added."""
    noise: float
    drift_u: Law = _nothing
    drift_v: Law = _nothing
    death: Law = _nothing
    """The chance of dying after the action. Its reward is `worst` for this and each remaining stage."""
    worst: float = 0.0
    spread: tuple[int, int] = (1, 1)
    """How many features make up each score."""
    persistence: float = 0.7
    named: bool = False
    """Whether the actions are labels without an order."""
    final_only: bool = False
    """Whether the noise and the other features reach the last reward alone."""
    tail: float | None = None
    """The degrees of freedom of Student's t, where the reward's noise has such heavy tails."""
    layout: int = 0
    """The seed of the features' order, weights, correlations and units."""

    def sample(self, n: int, seed: int, *, propensities: bool = False) -> Trajectories:
        """n raw trajectories under the clinicians, with the true probability of each action if that is asked for."""
        chances = np.ones((n, self.n_stages))
        states = np.full((self.n_stages, n, self.n_features), np.nan)
        actions, rewards, lengths = np.zeros((n, self.n_stages), int), np.zeros((n, self.n_stages)), np.zeros(n, int)
        for k, step in enumerate(self._follow(None, n, seed)):
            states[k, step.rows], lengths[step.rows] = step.features, k + 1
            actions[step.rows, k], rewards[step.rows, k] = step.actions, step.rewards
            chances[step.rows, k] = step.propensities
        coordinates = np.eye(len(self._doses)) if self.named else self._doses[:, : len(self.levels)]
        return Trajectories(
            tuple(states),
            actions,
            rewards,
            (coordinates,) * self.n_stages,
            propensities=chances if propensities else None,
            same_features=True,
            lengths=None if self.death is _nothing else lengths,
        )

    @property
    def clinicians(self) -> "Clinicians":
        return Clinicians(self)

    def habits(self, histories: Histories) -> Floats:
        """The clinicians' true probabilities, shape (n, A). Padding gets NaN."""
        latent = self._latent(histories.states[-1])
        return self._habits(latent, self._case(latent, self._doses[histories.actions, 0].sum(axis=1), histories.stage))

    def gain(self, policy: AnyPolicy, n: int = 4000, seed: int = 0) -> tuple[float, float]:
        """A policy's gain on the clinicians, and its standard error. Summing regrets leaves out the rewards' noise."""
        regrets = self._regrets(policy, n, seed)
        if isinstance(policy, ModifiedPolicy):  # its patients fare much as the clinicians' do with the same draws
            saved = self._regrets(None, n, seed) - regrets
            return float(saved.mean()), float(saved.std() / np.sqrt(n))
        return self.attainable_gain - float(regrets.mean()), float(regrets.std() / np.sqrt(n))

    @cached_property
    def attainable_gain(self) -> float:
        return float(self._regrets(None, 20_000, 0).mean())

    def expected_rewards(self, histories: Histories) -> Floats:
        """Shape (n, A), of those who survive the stage."""
        latent = self._latent(histories.states[-1])
        case = self._case(latent, self._doses[histories.actions, 0].sum(axis=1), histories.stage)
        return self.reward(case) + self._background(latent, case)[:, None] + np.zeros(len(self._doses))

    def _regrets(self, policy: AnyPolicy | None, n: int, seed: int) -> Floats:
        total = np.zeros(n)
        for step in self._follow(policy, n, seed + 10**6):
            total[step.rows] += step.regrets
        return total

    def _follow(self, policy: AnyPolicy | None, n: int, seed: int) -> Iterator[Step]:
        rng, (weights, root, _) = np.random.default_rng([self.layout, seed]), self._structure
        rows, latent, given = np.arange(n), rng.standard_normal((n, len(root))) @ root, np.zeros(n)
        histories = Histories((self._shown(latent),), np.zeros((n, 0), int))
        for stage in range(self.n_stages):
            case, zeros = self._case(latent, given, stage), np.zeros((len(rows), len(self._doses)))
            chances = action_probabilities(policy, histories, self._habits(latent, case))
            luck, shocks = rng.random((2, n))[:, rows], rng.standard_normal((n, len(root) + 1))[rows]
            actions = draw(chances, luck[0])
            laws = (self.reward, self.death, self.drift_u, self.drift_v)
            reward, risk, *drift = ((law(case) + zeros)[np.arange(len(rows)), actions] for law in laws)
            noise = shocks[:, -1] if self.tail is None else stdtrit(self.tail, ndtr(shocks[:, -1]))
            reward += self._background(latent, case) + self.noise * noise * self._is_noisy(case)
            lives = luck[1] >= risk
            reward[~lives] = self.worst * (case.left + 1)
            place = [given, *((score[:, 0] - _GRID[0]) / (_GRID[1] - _GRID[0]) for score in (case.u, case.v))]
            q = np.column_stack([map_coordinates(table, place, order=1, mode="nearest") for table in self._q[stage]])
            regrets = q.max(axis=1) - (q * chances).sum(axis=1)
            yield Step(
                rows, histories.states[-1], regrets, actions, reward, case, chances[np.arange(len(rows)), actions]
            )
            latent = self.persistence * latent + self._innovation * shocks[:, :-1] @ root
            latent += np.column_stack(drift) @ np.linalg.pinv(weights)
            rows, latent, given = rows[lives], latent[lives], (given + self._doses[actions, 0])[lives]
            histories = histories.take(lives).extend(actions[lives], self._shown(latent))

    def _habits(self, latent: Floats, case: Case) -> Floats:
        lean = 0.5 * latent[:, -1:] * (self._doses / np.maximum(self._doses.max(axis=0), 1)).sum(axis=1)
        return softmax(self.habit(case) + lean, axis=1)

    def _is_noisy(self, case: Case) -> bool:
        return not (self.final_only and case.left)

    def _background(self, latent: Floats, case: Case) -> Floats:
        """What the last features add to the reward. It has mean 0 and no action moves it, so Q can leave it out."""
        x = latent[:, -3:].T
        shape = 0.6 * (np.abs(x[0]) - np.sqrt(2 / np.pi)) + 0.5 * np.tanh(x[1]) - 0.7 * x[2]
        return shape * self._is_noisy(case)

    def _case(self, latent: Floats, given: Floats, stage: int) -> Case:
        u, v = (latent @ self._structure[0]).T[:, :, None]
        return Case(u, v, given[:, None], *self._doses.T, stage, self.n_stages - 1 - stage)

    @cached_property
    def _q(self) -> list[Floats]:
        """The optimal Q of each stage, shape (A, doses given, u, v)."""
        edges = np.concatenate([[-np.inf], (_GRID[1:] + _GRID[:-1]) / 2, [np.inf]])
        top, tables = int(self._doses[:, 0].max()), []
        later = np.zeros((top * self.n_stages + 1, len(_GRID), len(_GRID)))
        u, v = (axis.reshape(-1, 1) for axis in np.meshgrid(_GRID, _GRID, indexing="ij"))
        fine = np.linspace(_GRID[0], _GRID[-1], 201)
        moves = np.diff(ndtr((edges - fine[:, None]) / self._innovation), axis=1)
        for stage in reversed(range(self.n_stages)):
            expected, zeros, q = moves @ later @ moves.T, np.zeros((len(u), len(self._doses))), []
            for given in range(top * stage + 1):
                case = Case(u, v, np.full((1, 1), given), *self._doses.T, stage, self.n_stages - 1 - stage)
                means = (self.persistence * s + law(case) + zeros for s, law in ((u, self.drift_u), (v, self.drift_v)))
                place = [given + case.a + zeros, *((mean - fine[0]) / (fine[1] - fine[0]) for mean in means)]
                alive = self.reward(case) + map_coordinates(expected, place, order=1, mode="nearest")
                q.append(alive + self.death(case) * (self.worst * (case.left + 1) - alive))
            tables.append(np.array(q).transpose(2, 0, 1).reshape(len(self._doses), -1, len(_GRID), len(_GRID)))
            later = tables[-1].max(axis=0)
        return tables[::-1]

    @property
    def _innovation(self) -> float:
        return float(np.sqrt(1 - self.persistence**2))

    @cached_property
    def _doses(self) -> Floats:
        return np.indices((*self.levels, 1)[:2]).reshape(2, -1).T.astype(float)

    @cached_property
    def _structure(self) -> tuple[Floats, Floats, Ints]:
        """The scores' weights (d, 2), a root of the features' correlations, and the order in which they are shown."""
        rng, d, (first, second) = np.random.default_rng(self.layout), self.n_features, self.spread
        # Each feature follows one of four organs. Those in different scores share none, so the scores are independent.
        organ = np.concatenate([2 * rng.integers(2, size=first), 1 + 2 * rng.integers(2, size=second)])
        organ = np.concatenate([organ, rng.integers(4, size=d - len(organ) - 3), [4, 4, 4]])
        loadings = np.eye(5)[organ] * rng.uniform(0.2, 0.75, (d, 1))
        correlations = loadings @ loadings.T
        np.fill_diagonal(correlations, 1)
        weights = np.zeros((d, 2))
        for column, rows in enumerate([slice(first), slice(first, first + second)]):
            size = len(weights[rows])
            weights[rows, column] = rng.uniform(0.4, 1, size) * np.where(np.arange(size) % 3 == 2, -1, 1)
        weights /= np.sqrt(np.diag(weights.T @ correlations @ weights))
        return weights, np.linalg.cholesky(correlations).T, rng.permutation(d)

    def _shown(self, latent: Floats) -> Floats:
        """Every third feature is skewed like a laboratory value."""
        shown = 80 + 15 * latent
        shown[:, 1::3] = np.exp(0.5 * latent[:, 1::3])
        return shown[:, self._structure[2]]

    def _latent(self, features: Floats) -> Floats:
        shown = features[:, np.argsort(self._structure[2])]
        latent = (shown - 80) / 15
        latent[:, 1::3] = 2 * np.log(shown[:, 1::3])
        return latent


@dataclass(frozen=True)
class Clinicians:
    """Usual care, with its true probabilities."""

    world: LearningWorld

    def probabilities(self, histories: Histories) -> Floats:
        return self.world.habits(histories)
