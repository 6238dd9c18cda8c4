"""Tables whose states repeat, as when features are categories: a kernel that is 1 between equal states, else 0."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from polar_core.data import Floats, Ints
from polar_core.storage import storable

_MAX_STATES = 1024  # limits the size of a policy
_MIN_COVERED = 0.5  # the share of the rows that repeated states must make up
_TOLERANCE = 2e-6  # scaling may round differently on another machine
_VARIANCES = np.append(0, np.logspace(-3, 1, 13))
_MIN_LOG_EVIDENCE = 2.0


def _probes(width: int) -> Floats:
    return np.random.default_rng(0).uniform(-1, 1, (width, 2))


def distinct_states(states: Floats) -> tuple[Ints, Ints]:
    """The first row of each distinct state, and the number of each row's state."""
    keys = (states @ _probes(states.shape[1]))[:, 0].round(9)
    _, first_rows, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return first_rows, numbers


@storable
@dataclass(frozen=True)
class RepeatedStates:
    """Knows each state by two random projections of it."""

    probes: Floats
    keys: Floats
    """Shape (M, 2), sorted by the first."""

    @classmethod
    def find(cls, states: Floats) -> "RepeatedStates | None":
        """The commonest states, if they make up much of the table."""
        first_rows, numbers = distinct_states(states)
        counts = np.bincount(numbers)
        n_repeated = min(_MAX_STATES, np.count_nonzero(counts > 1))
        common = np.sort(np.argsort(-counts, kind="stable")[:n_repeated])
        if len(common) < 2 or counts[common].sum() < _MIN_COVERED * len(states):
            return None
        probes = _probes(states.shape[1])
        return cls(probes, states[first_rows[common]] @ probes)

    def __len__(self) -> int:
        return len(self.keys)

    def __call__(self, x: Floats) -> Ints:
        """The number of the state with which each row starts, or M for any other."""
        keys = x[:, : len(self.probes)] @ self.probes
        nearest = np.searchsorted((self.keys[1:, 0] + self.keys[:-1, 0]) / 2, keys[:, 0])
        return np.where((np.abs(keys - self.keys[nearest]) < _TOLERANCE).all(axis=1), nearest, len(self))


@storable
@dataclass(frozen=True)
class StateEffects:
    """The posterior of an effect for each state, plus one for each state and action. Both have shape (M + 1, A)."""

    states: RepeatedStates
    mean: Floats
    variance: Floats
    """Of the second effect, over the noise's."""


class EffectVariances(NamedTuple):
    """The prior variances of both effects, over the noise's.

    The kernel matrix has a block for each state, so the evidence and the posterior have closed forms. They need each
    cell's number of rows, `counts` (S, A), and its sum of residuals, `sums` (..., S, A).
    """

    of_cell: float
    of_state: float

    @classmethod
    def most_likely(cls, counts: Floats, sums: Floats, noise: float) -> "EffectVariances":
        """Both are 0 unless the evidence speaks for others."""
        candidates = [cls(*pair) for pair in product(_VARIANCES.tolist(), repeat=2)]
        evidence = np.concatenate([_log_evidence(of_cell, counts, sums, noise) for of_cell in _VARIANCES])
        return candidates[int(evidence.argmax()) if evidence.max() >= _MIN_LOG_EVIDENCE else 0]

    def shrinkage(self, counts: Floats) -> Floats:
        """For each cell, the share of its mean residual that its effect leaves unexplained."""
        return 1 / (1 + self.of_cell * counts)

    def posterior_mean(self, counts: Floats, sums: Floats) -> Floats:
        """Of the sum of both effects, shaped like `sums`."""
        shrinkage = self.shrinkage(counts)
        information = (shrinkage * counts).sum(axis=-1, keepdims=True)
        of_state = self.of_state * (shrinkage * sums).sum(axis=-1, keepdims=True) / (1 + self.of_state * information)
        return of_state + self.of_cell * shrinkage * (sums - counts * of_state)


def _log_evidence(of_cell: float, counts: Floats, sums: Floats, noise: float) -> Floats:
    """What this variance of a cell's effect gains over no effects, with each of `_VARIANCES` for a state's."""
    shrinkage = 1 / (1 + of_cell * counts)
    information = (shrinkage * counts).sum(axis=1, keepdims=True)
    scores = (shrinkage * sums).sum(axis=1, keepdims=True)
    explained = of_cell * (shrinkage * sums**2).sum()
    explained += (_VARIANCES * scores**2 / (1 + _VARIANCES * information)).sum(axis=0)
    return (explained / noise + np.log(shrinkage).sum() - np.log1p(_VARIANCES * information).sum(axis=0)) / 2


class Cells:
    """Rows in their cells of state and action. Those whose state does not repeat are in none."""

    def __init__(self, states: RepeatedStates, x: Floats, actions: Ints, n_actions: int, precisions: Floats) -> None:
        self.states = states
        self.shape = (len(states) + 1, n_actions)
        numbers = states(x)
        rows = np.flatnonzero(numbers < len(states))
        places = (numbers[rows] * n_actions + actions[rows], rows)
        self._members = csr_array((precisions[rows].astype(np.float32), places), shape=(np.prod(self.shape), len(x)))
        self.counts = self.sums(np.ones(len(x)))

    def sums(self, values: Floats) -> Floats:
        """Weighted, of `values` (..., n) in each cell: shape (..., M + 1, A)."""
        return (self._members @ values.T).T.reshape(*values.shape[:-1], *self.shape)

    def effects(self, prior: EffectVariances, residuals: Floats) -> StateEffects:
        mean = prior.posterior_mean(self.counts, self.sums(residuals))
        variance = prior.of_cell * prior.shrinkage(self.counts)
        return StateEffects(self.states, mean.astype(np.float32), variance.astype(np.float32))
