"""Means over trajectories that may carry sampling weights and belong to clusters."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.special import stdtrit

from polar_core.data import Floats, Ints, Trajectories
from polar_core.ope.estimates import Estimates

_ALL_THE_WEIGHT = 1e-9
"""Where the others hold a smaller share than this, which is rounding, one unit has all the weight."""


@dataclass(frozen=True)
class Sample:
    """How n trajectories were drawn. By default each is independent, and counts once."""

    weights: Floats | float = 1.0
    """Shape (n,): sampling weights, with a mean of 1."""
    clusters: Ints | None = None
    """Shape (n,): numbered from 0."""

    @classmethod
    def of(cls, data: Trajectories) -> "Sample":
        weights = 1.0 if data.weights is None else data.relative_weights
        return cls(weights, data.groups if data.has_clusters else None)

    @property
    def widening(self) -> float:
        """Of an interval. `Estimates.interval` counts up to G degrees of freedom, where G clusters have G - 1."""
        if self.clusters is None:
            return 1.0
        n_clusters = self.clusters.max() + 1
        return float(stdtrit(n_clusters - 1, 0.975) / stdtrit(n_clusters, 0.975))

    def mean(self, values: Floats) -> Estimates:
        """The population's mean, over the last axis."""
        n = values.shape[-1]
        if n == 1:
            return Estimates.mean(values)
        return self.weighted_mean(np.broadcast_to(self.weights, n) / n, values)

    def weighted_mean(self, shares: Floats, values: Floats) -> Estimates:
        """The sum of `shares` times `values`, over the last axis.

        The influence is the jackknife's: the exact change on leaving out a trajectory, or its whole cluster. The usual
        linear one hides a dominant weight, and is too small with few clusters.
        """
        centre = (shares * values).sum(axis=-1, keepdims=True)
        rest = 1 - self._share_of_cluster(shares)
        leverage = shares / np.where(rest > _ALL_THE_WEIGHT, rest, np.nan)
        return Estimates(centre[..., 0], leverage * (values - centre))

    def _share_of_cluster(self, shares: Floats) -> Floats:
        if self.clusters is None:
            return shares
        n = len(self.clusters)
        membership = csr_array((np.ones(n), (self.clusters, np.arange(n))))
        totals = membership @ shares.reshape(-1, n).T
        return totals[self.clusters].T.reshape(shares.shape)
