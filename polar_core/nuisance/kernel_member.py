"""The stack's kernel regression: which inputs it takes, and along which directions it measures distance.

Trees rank poorly the inputs that act only together, and one needless input costs a kernel much. So the inputs are
searched for by the kernel's own fit. The directions then follow the fit's gradients: with G the mean of their outer
products, the squared distance between two rows becomes (x - x')' G (x - x') / trace(G).
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from polar_core.data import Floats, Ints
from polar_core.nuisance.tuned_ridge import TunedRidge

__all__ = ["MAX_INPUTS", "Kernel", "searched_kernel"]

# These limit cost.
MAX_INPUTS = 5
_CENTRES = 160
_SEARCH_ROWS = 3000
_SEARCH_CENTRES = 80
_CANDIDATES = 8
_SEARCH_STEPS = 4
_TURNS = 2

# These were tuned on the development worlds of benchmarks/verdicts.py.
_SHARPNESS = 2.5
_LEAST_STEP = 0.003
_LEAST_GAIN = 0.01
"""Shares of the variance: what lets the search go on, and what its best must explain, since chance flatters that."""


class Kernel(NamedTuple):
    """A Gaussian kernel on some of the standardised inputs."""

    inputs: Ints
    axes: Floats
    """Shape (inputs, inputs): takes them to where the kernel has unit width."""

    @classmethod
    def round(cls, inputs: Ints) -> "Kernel":
        """The same in every direction."""
        return cls(inputs, np.eye(len(inputs), dtype=np.float32) * np.float32(np.sqrt(_SHARPNESS / len(inputs))))

    def points(self, x: Floats) -> Floats:
        return x[:, self.inputs].clip(-3, 3) @ self.axes

    def basis(self, x: Floats, n_train: int) -> Floats:
        """Bumps around some of the first rows, on which a ridge is a kernel regression."""
        points = self.points(x)
        return _bumps(points, _centres(points[:n_train], _CENTRES))


def searched_kernel(x: Floats, target: Floats, start: Ints, candidates: Ints) -> Kernel | None:
    """From the inputs `start`, by adding or dropping one of the first `candidates` at a time. None if none fits."""
    step = len(x) // _SEARCH_ROWS + 1
    x = x[::step]
    target = target[::step]

    def fitted(kernel: Kernel) -> TunedRidge:
        points = kernel.points(x)
        return TunedRidge(_bumps(points, _centres(points, _SEARCH_CENTRES)), slice(None))

    @cache
    def share_explained(inputs: frozenset[int]) -> float:
        return fitted(Kernel.round(np.array(sorted(inputs)))).share_explained(target)

    # 1. The inputs.
    best = frozenset(start.tolist())
    for _ in range(_SEARCH_STEPS):
        neighbours = [best ^ {j} for j in candidates[:_CANDIDATES].tolist()]
        found = max([best, *(each for each in neighbours if 0 < len(each) <= MAX_INPUTS)], key=share_explained)
        if found == best or share_explained(found) < _LEAST_STEP:
            break
        best = found
    share = share_explained(best)
    if share < _LEAST_GAIN:
        return None

    # 2. The directions, for as long as they improve the fit.
    kernel = Kernel.round(np.array(sorted(best)))
    ridge = fitted(kernel)
    for _ in range(_TURNS):
        turned = _along_gradients(kernel, kernel.points(x), ridge.basis * ridge.coefficients(target))
        ridge = fitted(turned)
        if ridge.share_explained(target) <= share:
            break
        kernel = turned
        share = ridge.share_explained(target)
    return kernel


def _along_gradients(kernel: Kernel, points: Floats, terms: Floats) -> Kernel:
    """`terms` (n, centres) are each bump's part in the fit at the `points`."""
    gradients = terms @ _centres(points, _SEARCH_CENTRES) - terms.sum(axis=1, keepdims=True) * points
    gradients = gradients @ kernel.axes.T
    variances, directions = np.linalg.eigh(gradients.T @ gradients)
    shares = variances.clip(0) / max(variances.sum(), 1e-30)
    return Kernel(kernel.inputs, (directions * np.sqrt(_SHARPNESS * shares)).astype(np.float32))


def _centres(points: Floats, most: int) -> Floats:
    return points[:: len(points) // most + 1]


def _bumps(points: Floats, centres: Floats) -> Floats:
    exponents = points @ centres.T
    exponents -= np.square(points).sum(axis=1)[:, None] / 2
    exponents -= np.square(centres).sum(axis=1) / 2
    return np.exp(exponents.clip(-20, out=exponents), out=exponents)
