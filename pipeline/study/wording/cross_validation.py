"""The warning that a fit's own cross-validation gives."""

from polar_core.polar.fitted import FittedPolicy

from .numbers import digits_for


def usual_care_warnings(fitted: FittedPolicy) -> list[str]:
    """One warning where the policy seems to do worse than the care that it learned from, and else none."""
    estimate = fitted.against_usual_care
    if estimate is None or not estimate.worse:
        return []
    digits = digits_for(estimate.gain, estimate.gain + min(estimate.standard_error, -estimate.gain), estimate.gain)
    return [
        "This policy may do worse than usual care. Cross-validation estimates its gain on usual care at "
        f"{estimate.gain:.{digits}f} in the total reward (standard error {estimate.standard_error:.{digits}f}), where "
        "below 0 is worse. More patients may help. Judge it on other patients before you rely on it."
    ]
