"""The interval behind a verdict, and those of the other estimators.

The primary estimate has a sampling error s, and on each side a bias of at most B = B_models + B_positivity:

    interval = estimate +- s * cv(B / s),    cv(t) = the `confidence` quantile of |Z + t|, for a standard normal Z

This is the bias-aware interval of Armstrong and Kolesar. It is the usual one for B = 0, and nears B + 1.645 s for a
large B. `assessment.py` gives s and the two bounds, and s is scaled so that Student's quantile holds for B = 0.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chndtrix, ndtri

from polar_core.data import Floats
from polar_core.ope.estimates import Estimates

_ONE_TAILED = 5.0
"""Beyond this many sampling errors of bias, the far tail of |Z + t| holds nothing."""


class Margins(NamedTuple):
    """The three parts of the distance from an estimate to one limit of its interval."""

    sampling: Floats
    models: Floats
    positivity: Floats

    @classmethod
    def of(cls, sampling: Floats, models_bias: Floats, positivity_bias: Floats, confidence: float) -> "Margins":
        """`sampling` is Student's half-width. What the bias adds to it is shared out in proportion to its two parts."""
        bias = models_bias + positivity_bias
        added = half_width(sampling, bias, confidence) - sampling
        per_bias = added / np.where(bias > 0, bias, np.inf)
        return cls(sampling, per_bias * models_bias, per_bias * positivity_bias)

    @property
    def total(self) -> Floats:
        return self.sampling + self.models + self.positivity


def half_width(sampling: Floats, bias: Floats, confidence: float) -> Floats:
    """s * cv(B / s), from the half-width that `sampling` error alone would need.

    >>> half_width(np.array(1.96), np.array([0, 1, 10]), 0.95).round(2).tolist()
    [1.96, 2.65, 11.64]
    """
    error = sampling / ndtri((1 + confidence) / 2)
    shift = bias / np.where(error > 0, error, np.nan)
    both_tails = error * np.sqrt(chndtrix(confidence, 1, np.square(np.fmin(shift, _ONE_TAILED))))
    one_tail = bias + error * ndtri(confidence)
    return np.maximum(np.where(shift < _ONE_TAILED, both_tails, one_tail), sampling)


def estimator_interval(estimates: Estimates, estimator: str, confidence: float = 0.95) -> tuple[float, float]:
    """The limits of one estimator, among `estimates` whose only axis is the estimator.

    Sampling error alone would leave out that a Q model can be wrong. So the margin of `fqe` also holds its distance
    from `sdr`, and the sampling error of that distance.
    """
    estimate = estimates.sel(estimator=estimator)
    margin = estimate.interval(confidence)[1] - estimate.value
    if estimator == "fqe":
        gap = estimates.sel(estimator="sdr") - estimate
        gap_margin = gap.interval(confidence)[1] - gap.value
        margin = np.abs(gap.value) + np.hypot(margin, gap_margin)
    return float(estimate.value - margin), float(estimate.value + margin)
