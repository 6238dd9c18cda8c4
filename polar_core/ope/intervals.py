"""Intervals over patients, from each one's influence on an estimate.

An average over splits has, for each patient, the average of that patient's influences (0 where they were not in the
test half). So splits that reuse the same people do not count as new evidence.
"""

import numpy as np
from scipy.special import stdtrit

from polar_core.data import Floats
from polar_core.ope.estimators import ESTIMATORS


def interval(value: Floats, influence: Floats, confidence: float = 0.95) -> tuple[Floats, Floats]:
    """Student's interval for values (...) with independent influences (..., G).

    The degrees of freedom are Satterthwaite's, with one for each squared influence: a variance that rests on three
    patients gets about three.
    """
    size = np.abs(influence).max(axis=-1, keepdims=True)
    squares = np.square(influence / np.where(size > 0, size, 1))
    total = squares.sum(axis=-1)
    freedom = np.maximum(total**2 / np.maximum(np.square(squares).sum(axis=-1), 1), 1)
    half_width = stdtrit(freedom, (1 + confidence) / 2) * size[..., 0] * np.sqrt(total)
    return value - half_width, value + half_width


def estimator_intervals(values: Floats, influence: Floats, confidence: float = 0.95) -> tuple[Floats, Floats]:
    """Intervals of the `ESTIMATORS`, from an `Evaluation`'s values (..., E) and influences (..., E, G).

    Sampling error alone would leave out that a Q model can be wrong. So the margin of `fqe` also holds its distance
    from the check, and the sampling error of that distance.
    """
    low, high = interval(values[..., :-1], influence[..., :-1, :], confidence)
    fqe = ESTIMATORS.index("fqe")
    centre = values[..., fqe]
    distance = np.abs(values[..., -1] - centre)
    farthest = interval(distance, influence[..., -1, :] - influence[..., fqe, :], confidence)[1]
    margin = distance + np.hypot(high[..., fqe] - centre, farthest - distance)
    low[..., fqe], high[..., fqe] = centre - margin, centre + margin
    return low, high
