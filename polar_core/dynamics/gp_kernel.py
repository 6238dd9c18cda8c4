"""Choosing a stationary kernel's hyperparameters: where they start, before GPyTorch improves them."""

import warnings
from dataclasses import dataclass

import numpy as np

from polar_core.data import Floats
from polar_core.settings import GPSettings

# Missing data cannot show that the mean is wrong, so Gamma's prior allows an error at least as large as the noise.
_SIGNAL_TO_NOISE_LIMITS = (1.0, 1000.0)
_KMEANS_ROWS = 4000  # limits the cost


@dataclass(frozen=True)
class Kernel:
    """Hyperparameters over the inputs (x, action features)."""

    length_scales: Floats
    inducing_points: Floats
    signal_to_noise: float


def learn_kernel(
    inputs: Floats,
    residuals: Floats,
    importance: Floats,
    n_history_inputs: int,
    settings: GPSettings,
    stage: int,
    rng: np.random.Generator,
) -> Kernel:
    """For `inputs` (n, history then action) and the mean function's `residuals` (n, T), weighted by `importance`."""

    def given(values: tuple[float, ...], otherwise: float) -> float:
        return values[min(stage, len(values) - 1)] if values else otherwise

    length_scales = np.full(inputs.shape[1], given(settings.length_scale, 2.0))
    if not settings.length_scale:
        # Two typical rows then start with a correlation of about a half.
        multiple = 1.2 * np.sqrt(n_history_inputs + 1)
        length_scales[:n_history_inputs] = multiple * np.maximum(inputs[:, :n_history_inputs].std(axis=0), 0.05)
    points = _starting_points(inputs, length_scales, settings, rng)
    ratio = given(settings.variance, 1.0) / given(settings.noise, 1.0)
    if not settings.steps or not importance.any() or not inputs.size:
        return Kernel(length_scales, points, ratio)
    from polar_core.dynamics.gp_training import train_kernel

    centre = inputs.mean(axis=0)
    used = importance > 0
    factors, learned_points, ratio = train_kernel(
        (inputs - centre) / length_scales,
        residuals[:, used] / residuals[:, used].std(axis=0),
        importance[used] / importance.sum(),
        (points - centre) / length_scales,
        ratio,
        settings,
        rng,
    )
    ratio = float(np.clip(ratio, *_SIGNAL_TO_NOISE_LIMITS))
    return Kernel(length_scales * factors, learned_points * length_scales + centre, ratio)


def _starting_points(inputs: Floats, length_scales: Floats, settings: GPSettings, rng: np.random.Generator) -> Floats:
    """All rows if they are few enough, else k-means centres."""
    n_points = settings.inducing_points
    if len(inputs) <= n_points or not inputs.size:
        return inputs[:n_points].astype(np.float64)
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    scaled = (inputs[rng.permutation(len(inputs))[:_KMEANS_ROWS]] / length_scales).astype(np.float32)
    iterations = 2 if settings.steps else 29  # points that will be learned need only a rough start
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # of rows that repeat
        clusters = KMeans(n_points, init=scaled[:n_points], n_init=1, max_iter=iterations, tol=0).fit(scaled)
    # The centres are summed here in one fixed order, since `--preset authors` magnifies their rounding errors.
    members = (clusters.labels_ == np.arange(n_points)[:, None]).astype(np.float32)
    counts = members.sum(axis=1, keepdims=True)
    return np.where(counts > 0, members @ scaled / np.maximum(counts, 1), clusters.cluster_centers_) * length_scales
