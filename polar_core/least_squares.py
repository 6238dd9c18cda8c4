"""Penalised least squares, for every model in the project.

With a design X of shape (n, p), row weights W and a penalty for each column, the coefficients are

    b = (X'WX + diag(penalty))^-1 X'Wy.

X'WX is the Gram matrix, and X'Wy the moments. `ridge` solves one problem from its design. `RidgeFactor` factors a Gram
matrix once, for many targets and for leverages. `RidgePath` serves many values of one penalty. No column is special: a
caller that wants a free constant gives it a slight penalty, or centres the columns.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

__all__ = ["RidgeFactor", "RidgePath", "gram_matrix", "ridge", "rounding_floor"]

Floats = NDArray[np.floating[Any]]


def ridge(design: Floats, targets: Floats, penalty: float | Floats, *, weights: Floats | None = None) -> Floats:
    """The coefficients in float64: shape (p,) for targets (n,), and (p, m) for targets (n, m).

    >>> ridge(np.array([[1.0], [1.0], [1.0]]), np.array([1.0, 2.0, 5.0]), penalty=1.0)
    array([2.])
    """
    weighted = design if weights is None else design * weights.astype(_float_type(design))[:, None]
    factor = RidgeFactor(gram_matrix(design, weights), penalty)
    return factor.solve(weighted.T @ targets)


def gram_matrix(design: Floats, weights: Floats | None = None, *, precise: bool = False) -> Floats:
    """X'WX in float64.

    A float32 design is summed in float32, which takes half the time. Where its columns are collinear and the penalty
    is slight, add `rounding_floor` to the penalty, or ask for a `precise` sum.
    """
    rows = design.astype(np.float64 if precise else _float_type(design), copy=False)
    if weights is not None:
        rows = rows * np.sqrt(weights).astype(rows.dtype)[:, None]
    return (rows.T @ rows).astype(np.float64, copy=False)


def rounding_floor(gram: Floats) -> float:
    """A penalty that keeps a Gram matrix positive definite although it was summed in float32.

    Rounding moves an eigenvalue by a few epsilons of the trace at most. The constant serves a matrix of zeros.
    """
    return float(4 * np.finfo(np.float32).eps * np.trace(gram) + 1e-9)


class RidgeFactor:
    """The Cholesky factor L of A = `gram` + diag(`penalty`), with L L' = A. All answers are in float64.

    Where rounding has left A indefinite, `rounding_floor` is added to the penalty. If that does not help, the matrix
    is no Gram matrix or holds NaN, and `numpy.linalg.LinAlgError` is raised.
    """

    def __init__(self, gram: Floats, penalty: float | Floats = 0.0) -> None:
        self.penalty = np.zeros(len(gram)) + penalty
        """Shape (p,)."""
        root = _cholesky(gram, self.penalty)
        if root is None:
            self.penalty += rounding_floor(gram)
            root = _cholesky(gram, self.penalty)
        if root is None:
            raise np.linalg.LinAlgError("expected a Gram matrix that is finite and positive semi-definite")
        self.root = root
        """L, which is lower triangular."""

    def solve(self, moments: Floats) -> Floats:
        """A^-1 `moments`, of shape (p,) or (p, m). With X'Wy these are the coefficients."""
        if not moments.size:
            return np.zeros(moments.shape)
        solution, _ = lapack.dpotrs(self.root, moments, lower=True)
        return solution

    @cached_property
    def whitening(self) -> Floats:
        """R = L^-T, so that R R' = A^-1, and |x R|^2 = x A^-1 x' for a row x."""
        if not self.root.size:
            return self.root
        inverse_root, _ = lapack.dtrtri(self.root, lower=True)
        return inverse_root.T

    def inverse(self) -> Floats:
        """A^-1: the posterior covariance of the coefficients, in units of the noise variance."""
        return self.whitening @ self.whitening.T

    def variances(self) -> Floats:
        """The diagonal of A^-1."""
        return np.einsum("ij,ij->i", self.whitening, self.whitening)

    def leverages(self, design: Floats) -> Floats:
        """x A^-1 x' for each row x. Times a training row's weight, it is that row's share in its own fitted value."""
        whitened = design @ self.whitening
        return np.einsum("ij,ij->i", whitened, whitened)

    def effective_parameters(self) -> Floats:
        """For each column, from 0 to 1, how far the data decide its coefficient. They sum to the hat matrix's trace."""
        return 1 - self.penalty * self.variances()

    def log_determinant(self) -> float:
        """log det A."""
        return float(2 * np.log(np.diag(self.root)).sum())


class RidgePath:
    """The eigendecomposition `gram` = V diag(e) V', which gives the fit at any penalty that all columns share.

    Eigenvalues are raised to `floor`, since rounding can make the smallest ones negative.
    """

    def __init__(self, gram: Floats, *, floor: float = 0.0) -> None:
        eigenvalues, eigenvectors = np.linalg.eigh(gram.astype(np.float64, copy=False))
        self.eigenvalues = eigenvalues.clip(floor)
        """e, in rising order."""
        self.eigenvectors = eigenvectors
        """V, with one in each column."""

    def rotated(self, moments: Floats) -> Floats:
        """V' `moments`: the moments of the principal components, which are uncorrelated."""
        return self.eigenvectors.T @ moments

    def solve(self, moments: Floats, penalty: float | Floats) -> Floats:
        """The coefficients. For `moments` of shape (p, m), each target may have its penalty. Infinity gives 0."""
        eigenvalues = self.eigenvalues if moments.ndim == 1 else self.eigenvalues[:, None]
        return self.eigenvectors @ (self.rotated(moments) / (eigenvalues + penalty))

    def effective_parameters(self, penalties: Floats) -> Floats:
        """The trace of the hat matrix at each of the positive `penalties`: the sum of e / (e + penalty)."""
        return (self.eigenvalues / (self.eigenvalues + penalties[:, None])).sum(axis=1)

    def explained_squares(self, moments: Floats, penalties: Floats) -> Floats:
        """y'Wy less the residual sum of squares, at each of the positive `penalties`: shape (penalties,) or (.., m)."""
        inverse = 1 / (self.eigenvalues + penalties[:, None])
        return (inverse * (2 - self.eigenvalues * inverse)) @ np.square(self.rotated(moments))


def _cholesky(gram: Floats, penalty: Floats) -> Floats | None:
    """The lower factor, or None where there is none."""
    if not gram.size:
        return np.zeros((0, 0))
    matrix = np.array(gram, dtype=np.float64, order="C")
    np.fill_diagonal(matrix, np.diag(matrix) + penalty)
    # The transpose of a symmetric matrix is the same matrix in LAPACK's order, which saves a copy.
    root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    return None if failed or not np.isfinite(np.diag(root)).all() else root


def _float_type(design: Floats) -> Any:
    return np.float32 if design.dtype == np.float32 else np.float64
