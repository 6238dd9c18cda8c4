"""What further splits would buy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polar_core.data import Floats
from polar_core.ope.assessment import Assessment
from polar_core.ope.evaluation import Evaluation


class Precision(NamedTuple):
    """Of the primary estimates of the gains, averaged over splits. Both have shape (outcomes, policies)."""

    split_error: Floats
    """The Monte Carlo error: the standard deviation between splits, over the root of their number. NaN from one."""
    half_width: Floats
    """Of the interval, on its wider side, and before it is held within what the returns can be."""


def precision(evaluations: Sequence[Evaluation], confidence: float) -> Precision:
    """From the evaluations of the same policies in one or more splits."""
    pooled = Assessment.average([evaluation.everyone for evaluation in evaluations])
    gains = np.array([evaluation.everyone.gain.value for evaluation in evaluations])
    count = np.isfinite(gains).sum(axis=0)
    squares = np.nansum(np.square(gains - pooled.gain.value), axis=0)
    variance = squares / np.where(count > 1, count * (count - 1), np.nan)
    return Precision(np.sqrt(variance)[..., 0], pooled.margins(confidence).total[..., 0])
