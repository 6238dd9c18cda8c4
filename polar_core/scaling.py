"""Raw features to [0, 1] without gaps, fitted on training data alone."""

from dataclasses import dataclass, replace

import numpy as np

from polar_core.data import Floats, Histories, Trajectories
from polar_core.settings import ScalingKind
from polar_core.storage import storable

__all__ = ["Scaling"]

_TAIL = 0.001  # the share of values beyond each end of the range, where recording errors gather
_LINEAR_IQRS = 1.5  # two standard deviations of a normal law, so that such a feature stays nearly as it is


@storable
@dataclass(frozen=True)
class FeatureScaling:
    """The map of one stage's features. All arrays have shape (d,)."""

    median: Floats
    spread: Floats | None
    """Width of the near-linear middle of asinh, whose tails are logarithmic. None: linear throughout."""
    low: Floats
    high: Floats

    @classmethod
    def fit(cls, values: Floats, kind: ScalingKind) -> "FeatureScaling":
        quantiles = np.zeros((7, values.shape[1]))
        for feature, column in enumerate(np.sort(values.T, axis=1)):
            known = column[: np.count_nonzero(~np.isnan(column))]
            if len(known):
                ranks = np.array([0, _TAIL, 0.25, 0.5, 0.75, 1 - _TAIL, 1]) * (len(known) - 1)
                quantiles[:, feature] = (known[np.floor(ranks).astype(int)] + known[np.ceil(ranks).astype(int)]) / 2
        minimum, low, lower, median, upper, high, maximum = quantiles
        if kind == "minmax":
            return cls(median, None, minimum, maximum)
        rare = low == high
        low = np.where(rare, minimum, low)
        high = np.where(rare, maximum, high)
        spread = np.where(upper > lower, _LINEAR_IQRS * (upper - lower), (high - low) / 4)
        return cls(median, np.where(spread > 0, spread, 1.0), low, high)

    def unclipped(self, values: Floats) -> Floats:
        """The scaled values before they are held to [0, 1]. A constant feature gives 0."""
        low = self._warp(self.low)
        high = self._warp(self.high)
        width = np.where(high > low, high - low, np.inf)
        return (self._warp(np.where(np.isnan(values), self.median, values)) - low) / width

    def apply(self, values: Floats) -> Floats:
        return np.clip(self.unclipped(values), 0, 1).astype(np.float32)

    def raw(self, scaled: Floats) -> Floats:
        """The values, in the features' own units, that are scaled to these."""
        low = self._warp(self.low)
        high = self._warp(self.high)
        warped = low + scaled * (high - low)
        return warped if self.spread is None else self.median + self.spread * np.sinh(warped)

    def _warp(self, values: Floats) -> Floats:
        if self.spread is None:
            return values
        z = (values - self.median) / self.spread
        size = np.abs(z)  # this is arcsinh, which NumPy computes at half the speed
        return np.copysign(np.log(size + np.sqrt(np.square(np.minimum(size, 1e150)) + 1)), z)


@storable
@dataclass(frozen=True)
class Scaling:
    """Fills unknown values with the training median, then maps each feature to [0, 1].

    `robust` is linear around the median and logarithmic in the tails, so that a few extreme laboratory values do not
    squeeze everyone else into one corner. `minmax` is linear between each stage's extremes.
    """

    stages: tuple[FeatureScaling, ...]

    @classmethod
    def fit(cls, data: Trajectories, kind: ScalingKind = "robust") -> "Scaling":
        """Padding plays no part. Only those who completed every stage have a closing state."""
        last = data.n_stages - 1
        states = [state[data.at_risk(k) if k <= last else data.observed(last)] for k, state in enumerate(data.states)]
        if data.same_features and kind == "robust":
            return cls((FeatureScaling.fit(np.concatenate(states), kind),) * len(states))
        return cls(tuple(FeatureScaling.fit(state, kind) for state in states))

    def apply(self, data: Trajectories) -> Trajectories:
        return replace(data, states=self._states(data.states))

    def histories(self, histories: Histories) -> Histories:
        return replace(histories, states=self._states(histories.states))

    def _states(self, states: tuple[Floats, ...]) -> tuple[Floats, ...]:
        return tuple(stage.apply(state) for stage, state in zip(self.stages, states, strict=False))
