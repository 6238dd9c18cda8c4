"""The estimators, as formulas on arrays. The last two axes are (stage, trajectory); any before them broadcast.

With w_k the product of the ratios up to stage k, and G the return:

    is    mean(w_K G)                         wis    the same with w divided by its mean
    pdis  sum_k mean(w_k r_k)                 wpdis  likewise, per stage
    dr    mean(V_0) + sum_k mean(w_k d_k)     wdr    likewise, per stage
    fqe   mean(V_0)                           where d_k = r_k + V_{k+1} - Q_k(action taken)
    sdr   `wdr` with capped weights, and Q models fitted to doubly robust targets; as weights die out, it nears `fqe`

`dr` is due to Jiang and Li (2016), `wdr` to Thomas and Brunskill (2016), and `sdr` to Diaz et al. (2023).
`assignment.py` gives the ratio and V for both kinds of policy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from polar_core.data import Floats
from polar_core.nuisance.q_models import QValues
from polar_core.ope.estimates import Estimates
from polar_core.ope.weights import Weights

WeightKind = Literal["plain", "calibrated", "capped"]
QKind = Literal["plain", "doubly_robust"]


@dataclass(frozen=True)
class Evidence:
    """What an estimator may use. The sampling estimators need no `q`."""

    weights: Weights
    rewards: Floats
    q: QValues | None = None

    @cached_property
    def returns(self) -> Floats:
        return self.rewards.sum(axis=-2)

    @cached_property
    def direct(self) -> Estimates:
        """mean(V_0), as if the Q models were known."""
        assert self.q
        return self.weights.sample.mean(self.q.v[..., 0, :])

    @cached_property
    def residuals(self) -> Floats:
        """The temporal-difference errors d_k."""
        assert self.q
        return self.q.residuals(self.rewards)


@dataclass(frozen=True)
class Estimator:
    """A formula, and the evidence that it is given."""

    formula: Callable[[Evidence], Estimates]
    weights: WeightKind
    """`plain` ones are the paper's. `capped` ones are `calibrated` ones of at most sqrt(n)."""
    q: QKind | None = None
    """The targets of its Q models, if it has any."""

    def __call__(self, evidence: Evidence) -> Estimates:
        return self.formula(evidence)


def _importance_sampling(evidence: Evidence) -> Estimates:
    weights = evidence.weights
    return weights.sample.mean(weights.plain[..., -1, :] * evidence.returns)


def _weighted_importance_sampling(evidence: Evidence) -> Estimates:
    weights = evidence.weights
    return weights.sample.weighted_mean(weights.shares[..., -1, :], evidence.returns)


def _per_decision(weights: Weights, values: Floats) -> Estimates:
    return weights.sample.mean((weights.plain * values).sum(axis=-2))


def _weighted_per_decision(weights: Weights, values: Floats) -> Estimates:
    stages = weights.sample.weighted_mean(weights.shares, values)
    return Estimates(stages.value.sum(axis=-1), stages.influence.sum(axis=-2))


def _doubly_robust(evidence: Evidence) -> Estimates:
    return evidence.direct + _per_decision(evidence.weights, evidence.residuals)


def _weighted_doubly_robust(evidence: Evidence) -> Estimates:
    return evidence.direct + _weighted_per_decision(evidence.weights, evidence.residuals)


def _fitted_q(evidence: Evidence) -> Estimates:
    assert evidence.q
    return replace(evidence.direct, influence=evidence.direct.influence + evidence.q.model_influence)


ESTIMATORS: dict[str, Estimator] = {
    "is": Estimator(_importance_sampling, weights="plain"),
    "wis": Estimator(_weighted_importance_sampling, weights="plain"),
    "pdis": Estimator(lambda evidence: _per_decision(evidence.weights, evidence.rewards), weights="plain"),
    "wpdis": Estimator(lambda evidence: _weighted_per_decision(evidence.weights, evidence.rewards), weights="plain"),
    "dr": Estimator(_doubly_robust, weights="calibrated", q="plain"),
    "wdr": Estimator(_weighted_doubly_robust, weights="calibrated", q="plain"),
    "fqe": Estimator(_fitted_q, weights="calibrated", q="plain"),
    "sdr": Estimator(_weighted_doubly_robust, weights="capped", q="doubly_robust"),
}
SAMPLING_ESTIMATORS = {name: estimator for name, estimator in ESTIMATORS.items() if estimator.q is None}


def sampling_values(weights: Weights, rewards: Floats) -> dict[str, Floats]:
    """The values of `SAMPLING_ESTIMATORS` without their influences, which cost far more, for `rewards` (K, n)."""
    weighted_rewards = rewards * weights.sample.weights / rewards.shape[1]
    return {
        "is": weights.plain[..., -1, :] @ weighted_rewards.sum(axis=0),
        "wis": weights.shares[..., -1, :] @ rewards.sum(axis=0),
        "pdis": np.tensordot(weights.plain, weighted_rewards),
        "wpdis": np.tensordot(weights.shares, rewards),
    }
