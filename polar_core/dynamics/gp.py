"""The plain, sparse Gaussian process (the paper's Example 2) with many outputs and one kernel.

GPyTorch learns the kernel (`gp_training`). The posterior is then frozen into arrays, because POLAR asks about every
action at each history, and the history's share of the work need only be done once.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from polar_core.data import Floats, Ints
from polar_core.dynamics.evidence import best_ratios
from polar_core.dynamics.gp_kernel import Kernel, learn_kernel
from polar_core.features import action_features
from polar_core.least_squares import RidgeFactor, RidgePath
from polar_core.settings import GPSettings
from polar_core.storage import storable
from polar_core.terms import Terms

_CHUNK = 1 << 17  # kernel entries at a time, so that they stay in the cache
_FLOAT64_UP_TO = 200_000  # rows times inducing points: beyond, float32 halves the cost
_SIGNAL_TO_NOISE_GRID = np.logspace(-3, 3, 25)


@storable
@dataclass(frozen=True)
class KernelColumns:
    """The unit-variance kernel between any (x, action) and the m inducing points."""

    name: str
    centre: Floats
    length_scales: Floats
    inducing_points: Floats
    """Shape (m, d), centred and divided by the length scales."""
    action_distances: Floats
    """Shape (A, m): the action's share of each squared distance."""

    def __call__(self, x: Floats, actions: Ints) -> Floats:
        """Shape (n, B, m)."""
        distances = self.action_distances[actions]
        distances += _squared_distances((x - self.centre) / self.length_scales, self.inducing_points)[:, None]
        return _correlation(self.name, distances)


@storable
@dataclass(frozen=True)
class GaussianProcess:
    """The posterior of y = linear(x, a) + g(x, a) + noise, with Gaussian priors on the coefficients and a GP on g."""

    kernel: KernelColumns
    terms: Terms | None
    """The linear part's columns that depend on x, which only release 0.1 fitted."""
    term_centre: Floats
    history_weights: Floats
    action_weights: Floats
    kernel_weights: Floats
    """With the two above, the posterior mean; shapes (d, T), (A, T) and (m, T)."""
    history_whitening: Floats
    action_whitening: Floats
    """The linear part's features, whitened by their posterior precision; shapes (d, p) and (A, p)."""
    projection: Floats
    """Shape (m, m): kernel columns to features whose prior and posterior are both uncorrelated."""
    overlap: Floats
    """Shape (p, m): the part of those features that the linear part explains."""
    feature_variances: Floats
    signal_to_noise: float
    confidence_width: float
    """The paper's beta."""
    n_parameters: float

    def mean(self, x: Floats, actions: Ints, outputs: slice = slice(None)) -> Floats:
        """Shape (n, B, T), for B candidate actions per row."""
        centred = _linear_columns(self.terms, x) - self.term_centre
        mean = self.action_weights[:, outputs][actions] + (centred @ self.history_weights[:, outputs])[:, None]
        kernel_weights = np.ascontiguousarray(self.kernel_weights[:, outputs])
        for rows, columns in self._kernel_columns(x, actions):
            mean[rows] += (columns @ kernel_weights).reshape(mean[rows].shape)
        return mean

    def uncertainty(self, x: Floats, actions: Ints) -> Floats:
        """The posterior standard deviation over the noise's, shape (n, B)."""
        whitened = (_linear_columns(self.terms, x) - self.term_centre) @ self.history_whitening
        by_action = 2 * whitened @ self.action_whitening.T + np.square(self.action_whitening).sum(axis=1)
        variance = np.square(whitened).sum(axis=1)[:, None] + np.take_along_axis(by_action, actions, axis=1)
        history_overlap = whitened @ self.overlap
        action_overlap = self.action_whitening @ self.overlap
        for rows, columns in self._kernel_columns(x, actions):
            features = (columns @ self.projection).reshape(*actions[rows].shape, len(self.projection))
            # What the inducing points cannot express keeps its prior variance, so Gamma grows away from them.
            variance[rows] += self.signal_to_noise * (1 - np.einsum("nbm,nbm->nb", features, features))
            features -= history_overlap[rows, None]
            features -= action_overlap[actions[rows]]
            variance[rows] += np.square(features, out=features) @ self.feature_variances
        return np.sqrt(variance.clip(0)).astype(self.kernel_weights.dtype, copy=False)

    def _kernel_columns(self, x: Floats, actions: Ints) -> Iterator[tuple[slice, Floats]]:
        """A few rows at a time, with their kernel columns (rows * B, m)."""
        n_inducing = len(self.projection)
        step = max(1, _CHUNK // (n_inducing * actions.shape[1]))
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            yield rows, self.kernel(x[rows], actions[rows]).reshape(-1, n_inducing)


def _linear_columns(terms: Terms | None, x: Floats) -> Floats:
    return x[:, :0] if terms is None else terms.history_part(x)[:, 1:]


def _squared_distances(a: Floats, b: Floats) -> Floats:
    return np.maximum(np.square(a).sum(axis=1)[:, None] - 2 * a @ b.T + np.square(b).sum(axis=1), 0)


def _correlation(name: str, squared_distances: Floats) -> Floats:
    """Overwrites its argument. Distances are capped before the result turns subnormal, which is slow."""
    if name == "rbf":
        np.minimum(squared_distances, 60, out=squared_distances)
        squared_distances *= -0.5
        return np.exp(squared_distances, out=squared_distances)
    r = np.sqrt(5 * np.minimum(squared_distances, 250))
    return (1 + r + r * r / 3) * np.exp(-r)


def inducing_features(
    kernel: Kernel, centre: Floats, table: Floats, name: str, dtype: type[np.floating[Any]]
) -> tuple[KernelColumns, Floats]:
    """The kernel's columns, and the projection that makes them features with a standard normal prior."""
    n_inputs = len(centre)
    points = (kernel.inducing_points - np.concatenate([centre, np.zeros(table.shape[1])])) / kernel.length_scales
    columns = KernelColumns(
        name,
        centre.astype(dtype),
        kernel.length_scales[:n_inputs].astype(dtype),
        points[:, :n_inputs].astype(dtype),
        _squared_distances(table / kernel.length_scales[n_inputs:], points[:, n_inputs:]).astype(dtype),
    )
    # Jitter of the root of the machine precision bounds how far rounding in the kernel columns is magnified.
    prior = _correlation(name, _squared_distances(points, points))
    return columns, RidgeFactor(prior, float(np.sqrt(np.finfo(dtype).eps))).whitening


def fit_gp(
    x: Floats,
    actions: Ints,
    y: Floats,
    *,
    coordinates: Floats,
    importance: Floats,
    settings: GPSettings,
    stage: int,
    delta: float,
    rng: np.random.Generator,
    weights: Floats | None = None,
) -> GaussianProcess:
    """Fit to inputs x (n, d) and outputs y (n, T).

    `importance` (T,) weighs the outputs while the kernel is learned, and `weights` (n,) the rows in the posterior.
    """
    n_inputs = x.shape[1]
    n = len(x) if weights is None else float(weights.sum())
    table = action_features(coordinates) if settings.steps else coordinates
    n_constants = int(settings.mean != "zero")
    offset = np.average(y, axis=0, weights=weights) * n_constants
    targets = y - offset
    inputs = np.concatenate([x, table[actions]], axis=1, dtype=np.float32)
    kernel = learn_kernel(inputs, targets, importance * (np.ptp(y, axis=0) > 0), n_inputs, settings, stage, rng)

    dtype = np.float64 if len(x) * len(kernel.inducing_points) <= _FLOAT64_UP_TO else np.float32
    columns, projection = inducing_features(kernel, x.mean(axis=0, dtype=np.float64), table, settings.kernel, dtype)
    roots = np.ones((len(x), 1)) if weights is None else np.sqrt(weights)[:, None]
    features = roots * (columns(x, actions[:, None])[:, 0] @ projection)
    targets = roots * targets
    # The constant's prior variance is four times the noise's.
    whitening = np.full((len(coordinates), n_constants), (n + 0.25) ** -0.5)
    gram = features.T @ features
    overlap = (roots * whitening[actions]).T @ features
    path = RidgePath(gram - overlap.T @ overlap)
    with_targets = features.T @ targets

    ratio = kernel.signal_to_noise
    ratios = np.full(y.shape[1], ratio)
    if settings.steps:
        ratios = best_ratios(path, with_targets, np.square(targets).sum(axis=0), n, _SIGNAL_TO_NOISE_GRID)[0]
    coefficients = path.solve(with_targets, 1 / ratios)
    information = np.log1p(ratio * np.linalg.eigvalsh(gram).clip(0)).sum() + ratio * max(n - np.trace(gram), 0)
    n_outputs = max(y.shape[1], 1)
    beta = np.sqrt(n_outputs * (2 + 150 * np.log(n_outputs * n / delta) ** 3 * information))
    return GaussianProcess(
        kernel=columns,
        terms=None,
        term_centre=np.zeros(0, dtype),
        history_weights=np.zeros((0, y.shape[1]), dtype),
        action_weights=(offset - whitening @ overlap @ coefficients).astype(dtype),
        kernel_weights=(projection @ coefficients).astype(dtype),
        history_whitening=np.zeros((0, n_constants), dtype),
        action_whitening=whitening.astype(dtype),
        projection=(projection @ path.eigenvectors).astype(dtype),
        overlap=(overlap @ path.eigenvectors).astype(dtype),
        feature_variances=(1 / (path.eigenvalues + 1 / ratio)).astype(dtype),
        signal_to_noise=float(ratio),
        confidence_width=float(beta),
        n_parameters=float(n_constants + path.effective_parameters(1 / ratios[-1:])[0]),
    )
