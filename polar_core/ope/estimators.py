"""The estimators, as formulas on arrays. The last two axes are (stage, trajectory); any before them broadcast.

With w_k the product of pi / behaviour up to stage k, and G the return:

    is    mean(w_K G)                         wis    the same with w divided by its mean
    pdis  sum_k mean(w_k r_k)                 wpdis  likewise, per stage
    dr    mean(V_0) + sum_k mean(w_k d_k)     wdr    likewise, per stage
    fqe   mean(V_0)                           where d_k = r_k + V_{k+1} - Q_k(action taken)

`dr` is due to Jiang and Li (2016), and `wdr` to Thomas and Brunskill (2016).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polar_core.data import Floats

SAMPLING_ESTIMATORS = ("is", "wis", "pdis", "wpdis")
ESTIMATORS = (*SAMPLING_ESTIMATORS, "dr", "wdr", "fqe")


class Estimate(NamedTuple):
    """NaN marks an estimate that is undefined."""

    value: Floats
    influence: Floats
    """Shape (..., n): how much each trajectory moves the value. The squares add up to its variance."""

    def plus(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value + other.value, self.influence + other.influence)

    def summed_over_stages(self) -> "Estimate":
        return Estimate(self.value.sum(axis=-1), self.influence.sum(axis=-2))


@dataclass(frozen=True)
class Weights:
    """Cumulative importance weights, held as logarithms of shape (..., K, n)."""

    log: Floats

    @classmethod
    def from_probabilities(cls, policy: Floats, behaviour: Floats, clip: float | None = None) -> "Weights":
        """Both are probabilities of the action taken. `clip` caps each cumulative weight."""
        with np.errstate(divide="ignore"):
            log = np.cumsum(np.log(policy, dtype=np.float64) - np.log(behaviour, dtype=np.float64), axis=-2)
        return cls(log if clip is None else np.minimum(log, np.log(clip)))

    @cached_property
    def shares(self) -> Floats:
        """Weights that add up to 1 at each stage; NaN where all are 0."""
        with np.errstate(invalid="ignore"):
            weights = np.exp(self.log - self.log.max(axis=-1, keepdims=True))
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
        return np.nan_to_num(1 / np.square(self.shares).sum(axis=-1))

    @property
    def largest_share(self) -> Floats:
        return self.shares.max(axis=-1)


def mean(values: Floats) -> Estimate:
    centre = values.mean(axis=-1, keepdims=True)
    return Estimate(centre[..., 0], (values - centre) / max(values.shape[-1] - 1, 1))


def weighted_mean(shares: Floats, values: Floats) -> Estimate:
    """The influence is the exact change on leaving a trajectory out: the usual linear one hides a dominant weight."""
    centre = (shares * values).sum(axis=-1, keepdims=True)
    rest = np.where(shares < 1 - 1e-9, 1 - shares, np.nan)
    return Estimate(centre[..., 0], shares * (values - centre) / rest)


def sampling_estimates(weights: Weights, rewards: Floats) -> dict[str, Estimate]:
    """`is`, `wis`, `pdis` and `wpdis`."""
    returns = rewards.sum(axis=-2)
    return {
        "is": mean(weights.plain[..., -1, :] * returns),
        "wis": weighted_mean(weights.shares[..., -1, :], returns),
        "pdis": mean((weights.plain * rewards).sum(axis=-2)),
        "wpdis": weighted_mean(weights.shares, rewards).summed_over_stages(),
    }


def model_estimates(weights: Weights, rewards: Floats, q_taken: Floats, v: Floats) -> dict[str, Estimate]:
    """`dr`, `wdr` and `fqe`, from Q at the action taken and V under the policy."""
    errors = rewards - q_taken
    errors[..., :-1, :] += v[..., 1:, :]
    direct = mean(v[..., 0, :])
    return {
        "dr": direct.plus(mean((weights.plain * errors).sum(axis=-2))),
        "wdr": direct.plus(weighted_mean(weights.shares, errors).summed_over_stages()),
        "fqe": direct,
    }
