"""The paper's linear transition model (its Example 1): a ridge regression on (1, x) for each action."""

from dataclasses import dataclass

import numpy as np

from polar_core.data import Floats, Ints
from polar_core.least_squares import RidgeFactor, gram_matrix
from polar_core.storage import storable


@storable
@dataclass(frozen=True)
class RidgeRegression:
    """y = W phi + noise, with phi = (1, x) in the block of the action taken."""

    weights: Floats
    """Shape (A, 1 + d, T)."""
    whitening: Floats
    """Shape (A, 1 + d, 1 + d): |phi @ whitening[a]|^2 = phi' Lambda^-1 phi."""
    confidence_width: float
    """The paper's beta: with probability 1 - delta, |(W_hat - W) phi| <= beta * uncertainty for every phi."""
    n_parameters: float

    def mean(self, x: Floats, actions: Ints, outputs: slice = slice(None)) -> Floats:
        """Shape (n, B, T), for B candidate actions per row."""
        weights = self.weights[:, :, outputs]
        result = np.empty((*actions.shape, weights.shape[2]), dtype=weights.dtype)
        for action, (rows, slots) in enumerate(self._places(actions)):
            result[rows, slots] = x[rows] @ weights[action, 1:] + weights[action, 0]
        return result

    def uncertainty(self, x: Floats, actions: Ints) -> Floats:
        """sqrt(phi' Lambda^-1 phi), shape (n, B)."""
        result = np.empty(actions.shape, dtype=self.weights.dtype)
        for whitening, (rows, slots) in zip(self.whitening, self._places(actions), strict=True):
            whitened = x[rows] @ whitening[1:] + whitening[0]
            result[rows, slots] = np.sqrt(np.einsum("ij,ij->i", whitened, whitened))
        return result

    def _places(self, actions: Ints) -> list[tuple[Ints, ...]]:
        return [np.nonzero(actions == action) for action in range(len(self.weights))]


def fit_ridge(
    x: Floats, actions: Ints, y: Floats, *, n_actions: int, ridge: float, delta: float, weights: Floats | None = None
) -> RidgeRegression:
    """The paper's estimate of W. Its beta takes the norm of W, and the bound on the noise, from the fit itself."""
    features = np.column_stack([np.ones(len(x)), x])
    weights = np.ones(len(x)) if weights is None else weights
    factors = []
    coefficients = []
    noise_bound = 0.0
    for action in range(n_actions):
        rows = actions == action
        phi = features[rows]
        factors.append(RidgeFactor(gram_matrix(phi, weights[rows]), ridge))
        coefficients.append(factors[-1].solve(phi.T @ (y[rows] * weights[rows, None])))
        noise_bound = max(noise_bound, np.linalg.norm(y[rows] - phi @ coefficients[-1], axis=1).max(initial=0))
    information = sum(factor.log_determinant() - features.shape[1] * np.log(ridge) for factor in factors) / 2
    norm = np.linalg.norm(np.concatenate(coefficients), 2) if y.shape[1] else 0.0
    beta = np.sqrt(ridge) * norm + noise_bound * np.sqrt(8 * (y.shape[1] * np.log(5) + information - np.log(delta)))
    return RidgeRegression(
        weights=np.array(coefficients, dtype=np.float32),
        whitening=np.array([factor.whitening for factor in factors], dtype=np.float32),
        confidence_width=float(beta),
        n_parameters=float(sum(factor.effective_parameters().sum() for factor in factors)),
    )
