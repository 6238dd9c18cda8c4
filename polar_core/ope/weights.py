"""Cumulative importance weights."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from polar_core.data import Floats
from polar_core.ope.sample import Sample


@dataclass(frozen=True)
class Weights:
    """The products of the ratios up to each stage, held as logarithms of shape (..., K, n)."""

    log: Floats
    least_total: float = 0.0
    """Weights that add up to less are not scaled up as far as to 1, so that a few patients never stand for all."""
    sample: Sample = field(default_factory=Sample)

    @classmethod
    def from_probabilities(
        cls, policy: Floats, behaviour: Floats | float = 1.0, clip: float | None = None, sample: Sample | None = None
    ) -> "Weights":
        """Both are probabilities of the action taken. `clip` caps each cumulative weight."""
        with np.errstate(divide="ignore"):
            log_ratios = np.log(policy, dtype=np.float64) - np.log(behaviour, dtype=np.float64)
        log = np.cumsum(log_ratios, axis=-2)
        if clip is not None:
            log = np.minimum(log, np.log(clip))
        return cls(log, sample=sample or Sample())

    def capped(self, cap: float, least_total: float) -> "Weights":
        return Weights(np.minimum(self.log, np.log(cap)), least_total, self.sample)

    @cached_property
    def shares(self) -> Floats:
        """Times the sampling weights, and scaled to add up to 1 at each stage. NaN where all are 0."""
        if self.least_total:
            weights = np.exp(self.log) * self.sample.weights
            return weights / np.maximum(weights.sum(axis=-1, keepdims=True), self.least_total)
        with np.errstate(invalid="ignore"):
            weights = np.exp(self.log - self.log.max(axis=-1, keepdims=True)) * self.sample.weights
        return weights / weights.sum(axis=-1, keepdims=True)

    @cached_property
    def plain(self) -> Floats:
        """The weights themselves; NaN where all are 0, since the mean would be 0 whatever the rewards."""
        with np.errstate(over="ignore"):
            weights = np.exp(self.log)
        return np.where(weights.any(axis=-1, keepdims=True) & np.isfinite(weights), weights, np.nan)

    @property
    def ess(self) -> Floats:
        """Kish's effective sample size at each stage, (..., K)."""
        squares = np.square(self.shares).sum(axis=-1)
        return np.nan_to_num(np.square(self.shares.sum(axis=-1)) / squares.clip(1e-300))

    @property
    def largest_share(self) -> Floats:
        return self.shares.max(axis=-1)

    @property
    def mean(self) -> Floats:
        """At each stage. It is near 1 if the probabilities are right and the policy's actions all occur."""
        return np.nan_to_num((self.plain * self.sample.weights).mean(axis=-1))


def weight_cap(n: float) -> float:
    """The largest weight of the primary estimator among n trajectories, after Ionides (2008)."""
    return float(np.sqrt(n))
