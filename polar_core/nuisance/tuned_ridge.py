"""A ridge regression that sets its own penalty."""

import numpy as np

from polar_core.data import Floats, Ints
from polar_core.least_squares import RidgePath, gram_matrix

_PENALTIES = np.geomspace(1e-3, 1e3, 25)
"""Of a ridge regression, for each row."""
_PARAMETER_COST = 1.2
"""Plain generalised cross-validation has 1, and overfits now and then."""


class TunedRidge:
    """Ridge regression on the rows `train`, with each target's penalty by generalised cross-validation."""

    def __init__(self, basis: Floats, train: Ints | slice) -> None:
        self.basis = basis
        self.train = train
        rows = basis[train]
        self.n = len(rows)
        self.mean = rows.mean(axis=0)
        self.path = RidgePath(gram_matrix(rows - self.mean), floor=1e-4)

    def predict(self, target: Floats) -> Floats:
        """For all rows, and without a constant."""
        coefficients = self.coefficients(target)
        return self.basis @ coefficients - self.mean @ coefficients

    def coefficients(self, target: Floats) -> Floats:
        moments, penalty, _ = self._tuned(target)
        return self.path.solve(moments, penalty).astype(np.float32)

    def share_explained(self, target: Floats) -> float:
        """Of the variance in new rows, by generalised cross-validation."""
        return self._tuned(target)[2]

    def _tuned(self, target: Floats) -> tuple[Floats, float, float]:
        """The moments, the best penalty, and the share that it explains."""
        centred = np.zeros_like(target)
        centred[self.train] = target[self.train] - target[self.train].mean()
        moments = centred @ self.basis

        # An infinite penalty, which predicts 0, comes last.
        penalties = self.n * _PENALTIES
        explained = np.append(self.path.explained_squares(moments, penalties), 0)
        parameters = np.append(self.path.effective_parameters(penalties), 0)
        unexplained = np.maximum(centred @ centred - explained, 1e-6)
        freedom = np.maximum(self.n - 1 - _PARAMETER_COST * parameters, 1e-3)
        errors = unexplained / freedom**2
        return moments, np.append(penalties, np.inf)[errors.argmin()], 1 - errors.min() / errors[-1]
