"""The noise of one stage: how next states and rewards scatter around their fitted means."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from polar_core.data import Bools, Floats
from polar_core.dynamics.levels import FeatureLevels, few_levels
from polar_core.storage import storable


@storable
@dataclass(frozen=True)
class Transition:
    """One stage."""

    regression: int
    """Which of the regressions serves it."""
    noise_root: Floats
    """Shape (d, d): standard normal rows times this have the covariance of the next state's residuals."""
    binary: Bools
    """Shape (d,): the features of the next state that are only ever 0 or 1."""
    reward_noise: float
    levels: tuple[FeatureLevels, ...] = ()
    """The other features with few levels."""
    value_noise: float | None = None
    """The standard deviation of what the next state is worth. None: Gamma leaves the next state out."""

    def sample(self, means: Floats, rng: np.random.Generator) -> Floats:
        """Next states that can occur, around `means` (n, B, d). A row's candidates share one draw."""
        n, _, width = means.shape
        noise = rng.standard_normal((n, width), dtype=np.float32) @ self.noise_root
        deviations = np.linalg.norm(self.noise_root, axis=0) + 1e-12
        states = means + noise[:, None]
        if self.binary.any():
            uniform = ndtr(-noise[:, self.binary] / deviations[self.binary])
            states[:, :, self.binary] = uniform[:, None] < means[:, :, self.binary]
        for feature in self.levels if n else ():
            mean = means[:, :, feature.column]
            # Rounding at random is noise too, so less is added before it.
            share_left = max(1 - feature.rounding_variance(mean) / deviations[feature.column] ** 2, 0)
            noisy = mean + np.sqrt(share_left) * noise[:, feature.column, None]
            states[:, :, feature.column] = feature.rounded(noisy, rng.random((n, 1)))
        return np.clip(states, 0, 1).astype(np.float32, copy=False)


def fit_transition(regression: int, covariance: Floats, successors: Floats) -> Transition:
    """From the `covariance` of the residuals of the next state and, last, of the reward."""
    variances, axes = np.linalg.eigh(covariance[:-1, :-1])
    root = (axes * np.sqrt(variances.clip(0))).T.astype(np.float32)
    binary = ((successors == 0) | (successors == 1)).all(axis=0)
    levels = tuple(feature for feature in few_levels(successors) if not binary[feature.column])
    return Transition(regression, root, binary, float(np.sqrt(covariance[-1, -1])), levels)
