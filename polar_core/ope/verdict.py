"""Better than the reference, worse, or cannot tell, and why. docs/verdicts.md states this rule for readers.

The reference is usual care, or another policy.
"""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from polar_core.ope.intervals import Margins

Cause = Literal[
    "gain",
    "loss",
    "too_few_patients",
    "in_sample",
    "doubtful_propensity",
    "positivity",
    "thin_support",
    "weights_died_out",
    "includes_zero",
    "models_disagree",
    "estimators_disagree",
]
"""The first two go with "better" and "worse", the rest with "cannot tell"."""
NO_FIGURE_CAUSES = (
    "too_few_patients",
    "in_sample",
    "doubtful_propensity",
    "positivity",
    "thin_support",
    "weights_died_out",
)
"""Under these the data cannot speak, and no reader should be shown the estimate or its interval."""

PRIMARY_ESTIMATOR = "sdr"
SECOND_OPINIONS = ("wdr",)
"""The estimators that can veto a verdict. Those without a Q model, or without weights, are too often biased for it."""

# These limits are judgements. benchmarks/verdicts.py shows how often a verdict is wrong under them.
MIN_PATIENTS = 100
MIN_ESS = 30.0
MAX_UNSUPPORTED_IF_AHEAD = 0.05
MAX_UNSUPPORTED_IF_BEHIND = 0.45
"""The share of patients who may get an unsupported action at one stage, from the policy that seems better and from the
other. With more, no allowance for them is trusted."""
_SLIGHT_SHARE = 0.02
"""Of the decisions. Fewer unsupported ones only widen the interval, and are never named as the cause."""


class Verdict(NamedTuple):
    verdict: Literal["better", "worse", "cannot tell"]
    cause: Cause


class Difference(NamedTuple):
    """A policy's value minus the reference's, with its interval."""

    value: float
    low: float
    high: float


class Findings(NamedTuple):
    """All that is known of one policy against its reference, on one outcome."""

    gain: float
    sampling: float
    """The half-width that sampling error alone would need."""
    models_bias: tuple[float, float] = (0.0, 0.0)
    unsupported_bias: tuple[float, float] = (0.0, 0.0)
    """For each of the two causes, how far the true gain may lie below the estimate, and how far above."""
    confidence: float = 0.95
    ess: tuple[float, ...] = (math.inf,)
    """Of the capped weights, by stage."""
    unsupported_share: float = 0.0
    unsupported_patients: tuple[float, float] = (0.0, 0.0)
    """At the worst stage: the policy's, and the reference's."""
    patients: int = MIN_PATIENTS
    needed: int = MIN_PATIENTS
    others: Mapping[str, Difference] = {}
    """By the estimators of `SECOND_OPINIONS`."""
    better: Literal["higher", "lower"] = "higher"
    reach: tuple[float, float] = (-math.inf, math.inf)
    """The differences that the range of the returns allows."""
    in_sample: tuple[bool, bool] = (False, False)
    """Whether the policy was fitted to these patients, and whether the reference was."""
    doubtful_propensity: bool = False

    @property
    def is_gain(self) -> bool:
        return (self.gain > 0) == (self.better == "higher")

    @property
    def margins(self) -> Margins:
        """Those between the estimate and the limit that faces 0."""
        side = 0 if self.gain > 0 else 1
        return Margins(*(margin[side] for margin in self._both_margins()))

    @property
    def distances(self) -> tuple[float, float]:
        """From the estimate down to the lower limit, and up to the upper one."""
        below, above = self._both_margins().total.tolist()
        return below, above

    @property
    def difference(self) -> Difference:
        below, above = self.distances
        return Difference(*(held(value, self.reach) for value in (self.gain, self.gain - below, self.gain + above)))

    @property
    def first_thin_stage(self) -> int | None:
        return next((stage for stage, ess in enumerate(self.ess) if ess < MIN_ESS), None)

    @property
    def dissenter(self) -> str | None:
        """An estimator that is sure of the opposite sign. They are noisy, so only a whole interval counts."""
        sign = math.copysign(1, self.gain)
        return next((name for name, other in self.others.items() if max(sign * other.low, sign * other.high) < 0), None)

    def _both_margins(self) -> Margins:
        sampling = np.full(2, self.sampling)
        return Margins.of(sampling, np.array(self.models_bias), np.array(self.unsupported_bias), self.confidence)


def held(value: float, bounds: tuple[float, float]) -> float:
    """Within the bounds. NaN stays NaN."""
    return min(max(value, bounds[0]), bounds[1])


def patients_needed(n_features: int) -> int:
    """Below ten per feature of the history, the Q models miss confounding and the intervals do not show it."""
    return max(MIN_PATIENTS, 10 * n_features)


def verdict(findings: Findings) -> Verdict:
    """The first cause that applies decides."""
    cause = _lack_of_evidence(findings) or _from_the_interval(findings)
    # Training data flatter a policy, so only a verdict against it stands.
    policy_flattered, reference_flattered = findings.in_sample
    if (policy_flattered and cause != "loss") or (reference_flattered and cause != "gain"):
        cause = "in_sample"
    return Verdict("better" if cause == "gain" else "worse" if cause == "loss" else "cannot tell", cause)


def _lack_of_evidence(findings: Findings) -> Cause | None:
    if findings.patients < findings.needed:
        return "too_few_patients"
    if findings.doubtful_propensity:
        return "doubtful_propensity"
    ahead, behind = findings.unsupported_patients if findings.is_gain else findings.unsupported_patients[::-1]
    if ahead > MAX_UNSUPPORTED_IF_AHEAD or behind > MAX_UNSUPPORTED_IF_BEHIND:
        return "positivity"
    if findings.first_thin_stage:
        return "weights_died_out"
    if findings.first_thin_stage == 0 or math.isnan(findings.sampling):
        return "thin_support"
    return None


def _from_the_interval(findings: Findings) -> Cause:
    difference = findings.difference
    if difference.low > 0 or difference.high < 0:
        if findings.dissenter:
            return "estimators_disagree"
        return "gain" if findings.is_gain else "loss"

    size = abs(findings.gain)
    margins = findings.margins
    rest = margins.sampling + margins.models
    if (
        findings.unsupported_share >= _SLIGHT_SHARE
        and margins.positivity
        and np.maximum(size, margins.positivity) > rest
    ):
        return "positivity"
    if margins.sampling < size <= rest:
        return "models_disagree"
    return "includes_zero"
