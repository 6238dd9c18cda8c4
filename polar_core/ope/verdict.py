"""Better than the clinicians, worse, or cannot tell. docs/results.md states this rule for readers."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

PRIMARY_ESTIMATOR = "wdr"
MIN_PATIENTS = 100
MIN_ESS = 10.0


class Difference(NamedTuple):
    """A policy's value minus the clinicians', with its interval."""

    value: float
    low: float
    high: float


class Verdict(NamedTuple):
    verdict: Literal["better", "worse", "cannot tell"]
    reason: str


def verdict(differences: Mapping[str, Difference], *, ess: float, n_patients: float) -> Verdict:
    """Judge from the `wdr`, `wis` and `fqe` differences, the ESS and the number of patients in one evaluation."""
    primary = differences[PRIMARY_ESTIMATOR]
    if n_patients < MIN_PATIENTS:
        return Verdict("cannot tell", f"too few patients: {n_patients:.0f} to evaluate on, fewer than {MIN_PATIENTS}")
    if math.isnan(primary.value):
        return Verdict("cannot tell", "thin support: no patient was treated as this policy would")
    if ess < MIN_ESS or math.isnan(primary.low):
        return Verdict("cannot tell", f"thin support: effective sample size {ess:.1f}, and {MIN_ESS:.0f} is needed")
    limits = f"the interval of the difference, {primary.low:+.3g} to {primary.high:+.3g},"
    if primary.low <= 0 <= primary.high:
        return Verdict("cannot tell", f"{limits} includes 0")
    sign = math.copysign(1, primary.value)
    # `fqe` does without the behaviour model and `wis` without the Q model. `wis` is noisy, so only its interval counts.
    if sign * differences["fqe"].value <= 0:
        return Verdict("cannot tell", f"estimators disagree: {PRIMARY_ESTIMATOR} and fqe differ in sign")
    if max(sign * differences["wis"].low, sign * differences["wis"].high) < 0:
        return Verdict("cannot tell", "estimators disagree: the interval of wis lies on the other side of 0")
    return Verdict("better", f"{limits} is above 0") if sign > 0 else Verdict("worse", f"{limits} is below 0")
