"""Ratios that agree with how often actions were taken, and the part of a policy that no ratio can stand for."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from polar_core.data import Bools, Floats, Ints
from polar_core.nuisance.support import SCARCE_BELOW

# Pairs of a history and an action are ranked in bins of their log ratio, which limits cost. Bin 0 is for a ratio of 0.
_BINS_PER_UNIT = 10
_LOG_RANGE = 12
_LARGEST_RATIO = math.exp(_LOG_RANGE)
_N_BINS = 2 * _LOG_RANGE * _BINS_PER_UNIT + 2

_ORDINARY, _SCARCE, _NEVER = range(3)
"""The kinds of pair."""


class Calibration(NamedTuple):
    """Of one policy, at m decisions between A actions."""

    ratios: Floats
    """Shape (m,): the assigned probability over the clinicians', for the action taken."""
    unsupported: Floats | None
    """Shape (m, A): the assigned probability whose effect is a guess. None: there is none."""


class Calibrator:
    """For the decisions of one stage, and any number of policies.

    All pairs of a history and an action are ranked by their modelled ratio. Within a run of them, the calibrated ratio
    is the probability that the policy assigns over the number of times that such an action was taken. Isotonic
    regression finds the runs. So a ratio that is only the behaviour model's noise becomes 1.

    Args:
        behaviour: Shape (m, A): the clinicians' fitted probabilities.
        actions: Shape (m,): those taken.
        never: Shape (m, A): the actions that such patients (almost) never got.
        weights: Shape (m,): sampling weights, with a mean near 1. None: all are equal.
        eligible: Shape (m, A): those of `nuisance/blurred_rules.py`. None: all are 1.
    """

    def __init__(
        self,
        behaviour: Floats,
        actions: Ints,
        never: Bools,
        weights: Floats | None = None,
        eligible: Floats | None = None,
    ) -> None:
        self.behaviour = behaviour
        self.taken = np.arange(len(actions)), actions
        self.weights = weights
        frequencies = np.bincount(actions, weights, behaviour.shape[1]) / max(len(actions), 1)
        kinds = np.where(behaviour < SCARCE_BELOW * frequencies, _SCARCE, _ORDINARY)
        self.offsets = np.where(never, _NEVER, kinds) * _N_BINS
        self.in_doubt = None
        if eligible is not None and (eligible < 1).any():
            self.in_doubt = (eligible < 1).astype(np.float32)
            self.n_eligible = (np.ones(len(actions)) if weights is None else weights) @ (eligible * self.in_doubt)

    def calibrate(self, assigned: Floats, expected: Floats) -> Calibration:
        """Both have shape (m, A), and are those of an `Assignment`. For a plain policy both are its probabilities."""
        bins = self._bins(expected)
        cells = bins + self.offsets
        weighted = assigned if self.weights is None else assigned * self.weights[:, None]
        mass: Any = np.bincount(cells.ravel(), weighted.ravel(), 3 * _N_BINS).reshape(3, _N_BINS)
        counts: Any = np.bincount(cells[self.taken], self.weights, 3 * _N_BINS).reshape(3, _N_BINS)
        counts[:, 0] = 0

        # The probability that the policy assigns to a typical patient: 1 for a plain one. So a policy that makes the
        # same changes half as often has half as much unsupported.
        squares = np.square(assigned.sum(axis=1, dtype=np.float64))
        intensity = math.sqrt(np.average(squares, weights=self.weights))
        n_decisions = len(assigned) if self.weights is None else self.weights.sum()
        guessed = _guessed_shares(mass, counts, intensity * math.sqrt(n_decisions))
        supported = mass * (1 - guessed)
        # The few exceptions among pairs that are all but never seen carry those pairs' weight, and nobody else does.
        ratios = np.empty_like(mass)
        ratios[:_NEVER] = _isotonic_ratios(supported[:_NEVER].sum(axis=0), counts[:_NEVER].sum(axis=0))
        ratios[_NEVER] = _isotonic_ratios(supported[_NEVER], counts[_NEVER])
        unsupported = assigned * guessed.astype(np.float32).ravel()[cells] if guessed.any() else None
        if self.in_doubt is not None:
            spared = self._spared(assigned, weighted, intensity)
            unsupported = spared if unsupported is None else np.maximum(unsupported, spared)
        return Calibration(ratios.ravel()[cells[self.taken]], unsupported)

    def _spared(self, assigned: Floats, weighted: Floats, intensity: float) -> Floats:
        """Shape (m, A): what is assigned behind a blurred border, beyond `intensity` for each eligible patient."""
        assert self.in_doubt is not None
        mass = np.einsum("ia,ia->a", weighted, self.in_doubt)
        guessed = (1 - intensity * self.n_eligible / mass.clip(1e-30)).clip(0)
        return assigned * self.in_doubt * guessed.astype(np.float32)

    def _bins(self, expected: Floats) -> Ints:
        # In single precision and in place, since this is done for every policy.
        places = (expected / self.behaviour).astype(np.float32, copy=False)
        np.log(places.clip(1 / _LARGEST_RATIO, _LARGEST_RATIO, out=places), out=places)
        places *= _BINS_PER_UNIT
        places += _LOG_RANGE * _BINS_PER_UNIT + 1.5
        places *= expected > 0
        return places.astype(np.intp)


def _guessed_shares(mass: Floats, counts: Floats, reach: float) -> Floats:
    """Shape (kinds, bins): the share of the policy's probability that the decisions seen cannot stand for.

    Each decision may stand for sqrt(m) typical patients, whose probability is c = `reach`. Within one kind of pair

        excess = max over t of  mass(ratio >= t) - c * count(ratio >= t)

    For pairs that such patients never got, all of the excess is a guess. Among scarce pairs a short run without any
    decision is chance, so the guess grows from none of an excess of c / 2 to all of one of 3 c / 2. An ordinary pair
    is never a guess: if its action is rare for everybody, the sampling error says so.
    """
    shares = np.zeros_like(mass)
    for kind in (_SCARCE, _NEVER):
        mass_above = np.cumsum(mass[kind, ::-1])[::-1]
        count_above = np.cumsum(counts[kind, ::-1])[::-1]
        excesses = mass_above - reach * count_above
        first = int(excesses.argmax())
        excess = excesses[first]
        if excess > 0:
            guess = excess if kind == _NEVER else excess * np.clip(excess / reach - 0.5, 0, 1)
            shares[kind, first:] = guess / mass_above[first]
    return shares


def _isotonic_ratios(mass: Floats, counts: Floats) -> Floats:
    """For each bin, a ratio that rises with the bin, and whose sum over the decisions is the whole `mass`."""
    ratios = np.zeros(_N_BINS)
    seen = np.flatnonzero(counts)
    if not len(seen):
        return ratios
    count_above = np.cumsum(counts[seen][::-1])[::-1]
    # An isotonic regression is wild at its end, so of c decisions at least sqrt(c) share the largest ratio.
    n_runs = max(int(np.count_nonzero(count_above >= np.sqrt(count_above[0]))), 1)
    # A bin in which no action was taken joins the next one above it, or else the last.
    run_of_bin = np.searchsorted(seen[:n_runs], np.arange(1, _N_BINS)).clip(max=n_runs - 1)
    run_mass = np.bincount(run_of_bin, mass[1:])
    run_counts = np.bincount(run_of_bin, counts[1:])
    ratios[1:] = isotonic_regression(run_mass / run_counts, weights=run_counts).x[run_of_bin]
    return ratios
