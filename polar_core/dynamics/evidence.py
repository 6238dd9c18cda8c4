"""The weights of a sum of rank-one kernels, set by the evidence, from the Gram matrix of their features alone.

    y = sum over j of beta_j f_j + noise,    beta_j ~ N(0, w_j sigma^2),    noise ~ N(0, sigma^2)

Kernels come in families, such as all linear terms, or all of them times one dose. Each family learns how its weights w
are distributed (adaptive shrinkage; Stephens, 2017): mostly 0 with a few large where effects are sparse, all alike
where they are many and weak. A weight is averaged over that distribution, not maximised, as small samples need.
"""

from typing import NamedTuple

import numpy as np

from polar_core.data import Bools, Floats, Ints
from polar_core.least_squares import RidgeFactor, RidgePath, gram_matrix

FIXED = 0
"""The family whose weights stay as they are given."""
WEIGHTS = np.append(1e-8, np.logspace(-4.5, 4, 18))
"""What a weight may be. The first stands for 0."""

# These four were tuned on the learners' benchmark, in worlds A to D.
_HALF_IDLE = 10  # the size of a family of which half is expected to do nothing
_FAMILY_SIGNAL = 0.2  # the variance, over the noise's, that a whole family is expected to explain
_PRIOR_KERNELS = 2  # what these expectations count for
_DAMPING = 0.35
_ROUNDING = 1e-5  # of a Gram matrix summed in float32
_MIXTURE_STEPS = 5


class Moments(NamedTuple):
    """All that the evidence needs of features F and targets y."""

    gram: Floats
    """F'F."""
    with_target: Floats
    """F'y."""
    target_squares: float
    """y'y."""
    n_rows: float

    @classmethod
    def of(cls, features: Floats, y: Floats, n_rows: float | None = None) -> "Moments":
        """`features` has shape (p, n). Weighted rows count as `n_rows`."""
        with_target = (features @ y.astype(features.dtype)).astype(np.float64)
        return cls(gram_matrix(features.T), with_target, float(y @ y), len(y) if n_rows is None else n_rows)

    def take(self, kept: Bools | Ints) -> "Moments":
        return self._replace(gram=self.gram[np.ix_(kept, kept)], with_target=self.with_target[kept])


class Posterior(NamedTuple):
    """Of the features' coefficients."""

    mean: Floats
    root: Floats
    """The covariance over the noise's variance is root' root."""
    noise: float
    """The noise's variance."""
    weights: Floats
    log_evidence: float = 0.0
    """Up to a constant that depends on the target alone."""

    @property
    def variances(self) -> Floats:
        """Over the noise's."""
        return np.einsum("ij,ij->j", self.root, self.root)

    @property
    def freedom(self) -> Floats:
        """How far the data, not the prior, set each coefficient, from 0 to 1."""
        return 1 - self.variances / self.weights

    @property
    def squared_z(self) -> Floats:
        return np.square(self.mean) / self.variances / self.noise


def posterior(moments: Moments, weights: Floats, noise: float | None = None) -> Posterior:
    """Without `noise`, it takes the value that maximises the evidence."""
    factor = RidgeFactor(moments.gram, 1 / weights + _ROUNDING * np.diag(moments.gram))
    root = factor.whitening.T
    whitened = root @ moments.with_target
    unexplained = moments.target_squares - float(whitened @ whitened)
    if noise is None:
        freedom = max(moments.n_rows - 1, 1)
        noise = max(unexplained, 1e-4 * moments.target_squares, 1e-30) / freedom
        misfit = freedom * np.log(noise)
    else:
        misfit = unexplained / noise
    complexity = factor.log_determinant() + np.log(weights).sum()
    return Posterior(whitened @ root, root, noise, weights, -(misfit + complexity) / 2)


def log_evidence(information: Floats, score: Floats) -> Floats:
    """What each of `WEIGHTS` gains over 0, for orthogonal features with these f'f and f'y / sigma: (p, weights)."""
    signal = information[:, None] * WEIGHTS
    return (np.square(score)[:, None] * WEIGHTS / (1 + signal) - np.log1p(signal)) / 2


def _prior(family_sizes: Floats) -> Floats:
    """Pseudo-counts over `WEIGHTS` for each kernel: the larger its family, the more are idle or weak."""
    distance = np.log(WEIGHTS * family_sizes[:, None] / _FAMILY_SIGNAL) / 2
    counts = (1 + distance**2 / 3) ** -2.0  # Student's t with 3 degrees of freedom
    counts[:, 0] = 0
    counts *= _HALF_IDLE / counts.sum(axis=1, keepdims=True)
    counts[:, 0] = family_sizes
    return _PRIOR_KERNELS * counts / counts.sum(axis=1, keepdims=True)


def tune(moments: Moments, families: Ints, weights: Floats, *, sweeps: int, noise: float | None = None) -> Posterior:
    """Improve `weights`. Each sweep judges every kernel by what it adds to all the others."""
    members = (families == np.unique(families)[:, None]).astype(np.float64)
    prior = _prior(members.sum(axis=1) @ members)
    mixture = prior
    fit = posterior(moments, weights, noise)
    for _ in range(sweeps):
        variances = fit.variances
        information = np.maximum(1 / variances - 1 / fit.weights, 1e-6)
        evidence = log_evidence(information, fit.mean / variances / np.sqrt(fit.noise))
        likelihood = np.exp(np.maximum(evidence - evidence.max(axis=1, keepdims=True), -60))
        for _ in range(_MIXTURE_STEPS):
            belief = likelihood * mixture
            belief /= belief.sum(axis=1, keepdims=True)
            # A kernel learns its prior from the rest of its family. Its vote for itself would count its evidence twice.
            mixture = np.maximum(members.T @ (members @ belief) - belief, 0) + prior
        # The one weight that shrinks the coefficient as the mixture does.
        belief /= 1 + information[:, None] * WEIGHTS
        wanted = belief @ WEIGHTS / belief.sum(axis=1)
        damped = fit.weights**_DAMPING * wanted ** (1 - _DAMPING)
        fit = posterior(moments, np.where(families == FIXED, fit.weights, damped), noise)
    return fit


def best_ratios(
    path: RidgePath, with_targets: Floats, target_squares: Floats, n_rows: float, ratios: Floats
) -> tuple[Floats, Floats]:
    """For each of many targets, the one weight for all features that has most evidence, and that log evidence.

    `with_targets` is F'Y, and `ratios` are the weights to try.
    """
    explained = (1 / (path.eigenvalues + 1 / ratios[:, None])) @ np.square(path.rotated(with_targets))
    unexplained = np.maximum(target_squares - explained, 1e-12 * target_squares.clip(0) + 1e-300)
    complexity = np.log1p(ratios[:, None] * path.eigenvalues).sum(axis=1)
    evidence = -(n_rows * np.log(unexplained) + complexity[:, None]) / 2
    return ratios[evidence.argmax(axis=0)], evidence.max(axis=0)
