"""The regressions of `stack.py`. Inputs are standardised, and so is the target."""

from typing import NamedTuple

import numpy as np

from polar_core.boosting import BoostedTrees, boost
from polar_core.data import Floats, Ints
from polar_core.nuisance.kernel_member import MAX_INPUTS, Kernel, searched_kernel
from polar_core.nuisance.tuned_ridge import TunedRidge

# These limit cost.
_MAX_CURVES = 600
_MAX_CURVES_EACH = 10
_GENTLE_CURVES = 3
_TREE_INPUTS = 24
_TRIPLE_INPUTS = 20
_MAX_PRODUCTS = 32
_PRODUCTS_FOR_TREES = 6
_MAX_TREES = 150

# These were tuned on the development worlds of benchmarks/verdicts.py.
_PATIENCE = 12
_LEAST_GAIN = 0.003
"""Of the held-out variance. Trees that explain less are left out."""
_SHARE_FOR_TREES = 0.25
_SHARE_FOR_KERNEL = 0.45
"""An input's gain in the pilot trees, as a share of the best input's, that keeps it for each member."""
_BOOSTING = {
    "learning_rate": 0.15,
    "num_leaves": 16,
    "min_data_in_leaf": 15,
    "lambda_l2": 10.0,
    "metric": "l2",
    "force_col_wise": True,
}


def standardised(columns: Floats) -> Floats:
    """With mean 0 and standard deviation 1; a constant column becomes 0."""
    centred = columns - columns.mean(axis=0, dtype=np.float64).astype(np.float32)
    spread = np.sqrt(np.einsum("ij,ij->j", centred, centred) / max(len(centred), 1))
    return np.asarray(centred / np.where(spread > 1e-4, spread, np.inf), dtype=np.float32)


def curves(inputs: Floats, count: int = _GENTLE_CURVES) -> list[Floats]:
    """For standardised inputs (n, d): the square, size, cube and then ever shorter waves of each, orthonormal."""
    held = inputs.clip(-4, 4)
    found = [inputs]
    for place in range(count):
        if place == 0:
            curve = held * held
        elif place == 1:
            curve = np.abs(held)
        elif place == 2:
            curve = held * held * held
        else:
            curve = np.cos((place + 1) * np.pi / 4 * (held.clip(-2, 2) + 2))
        curve = standardised(curve)
        for earlier in found:
            curve -= earlier * (np.einsum("ij,ij->j", curve, earlier) / max(len(inputs), 1))
        # An input with few values has few curves. The rest would be rounding.
        found.append(standardised(curve * (curve.std(axis=0) > 0.01)))
    return found[1:]


def curved_bases(inputs: Floats, n_known: int, *, fine: bool) -> list[Floats]:
    """Gentle curves, and where the rows allow them, `fine` ones."""
    affordable = min(_MAX_CURVES, n_known / 3) // inputs.shape[1]
    count = int(np.clip(affordable, 1, _MAX_CURVES_EACH if fine else _GENTLE_CURVES))
    shapes = curves(inputs, count)
    for shape in shapes[1:]:
        shape *= 0.5  # so that the ridge prefers the squares
    bases = []
    for some in (shapes[:_GENTLE_CURVES], shapes[_GENTLE_CURVES:]):
        if some:
            bases.append(np.ascontiguousarray(np.hstack([shape[:, shape.any(axis=0)] for shape in some])))
    return bases


class _Plan(NamedTuple):
    tree_inputs: Ints
    kernel: Kernel | None
    """None if no inputs seem to act together."""


class JointMembers:
    """The members for causes that act together. The first fold chooses their inputs and sizes for all folds."""

    def __init__(self) -> None:
        self.plan: _Plan | None = None
        self.n_trees: int | None = None

    def fit(
        self, inputs: Floats, target: Floats, residuals: Floats, earlier: list[Floats], n_train: int, checks: Ints
    ) -> list[Floats]:
        """Each member's fit to all rows, learned from the first `n_train`.

        `earlier` are the fits of the members so far, which left these `residuals`. The rows `checks` are held out.
        """
        train = slice(n_train)
        leading, products = _notable(inputs[train], target[train], residuals[train])
        columns = _products(inputs, products)
        sparse = TunedRidge(columns, train).predict(residuals) if products else np.zeros_like(residuals)
        quadratic, directions = _quadratic(inputs, train, residuals - sparse)
        fits = [sparse, quadratic]
        residuals = residuals - sparse - quadratic

        # With the fits so far as inputs, a few splits give any function of a weighted sum.
        derived = [columns[:, :_PRODUCTS_FOR_TREES], directions, earlier[0], sparse, np.sum(earlier + fits, axis=0)]
        if self.plan is None:
            self.plan = _make_plan(inputs, leading, derived, residuals, train, checks)
        if self.plan.kernel is None:
            return fits

        smooth = TunedRidge(self.plan.kernel.basis(inputs, n_train), train).predict(residuals)
        fits.append(smooth)
        residuals = residuals - smooth
        if self.n_trees == 0:
            return fits

        chosen = inputs[:, self.plan.tree_inputs]
        tree_inputs = np.column_stack([chosen, np.abs(chosen[:, :MAX_INPUTS]), *derived, sum(earlier + fits)])
        trees: BoostedTrees | None
        if self.n_trees is None:
            trees = _helpful_trees(tree_inputs, residuals, train, checks)
            self.n_trees = trees.n_trees if trees else 0
        else:
            trees = boost(tree_inputs, residuals, _BOOSTING, n_trees=self.n_trees, train=train)
        if trees:
            # No later member needs the trees' fit to their own rows.
            fits.append(np.zeros_like(residuals))
            fits[-1][n_train:] = trees.predict(tree_inputs[n_train:])
        return fits


def _make_plan(
    inputs: Floats, leading: Ints, derived: list[Floats], residuals: Floats, train: slice, checks: Ints
) -> _Plan:
    """Pilot trees show which of the `leading` inputs matter, if any do."""
    candidates = inputs[:, leading]
    pilot = _helpful_trees(np.column_stack([candidates, np.abs(candidates), *derived]), residuals, train, checks)
    if pilot is None:
        kernel = searched_kernel(inputs[train], residuals[train], leading[:2], leading)
        return _Plan(kernel.inputs if kernel else leading[:0], kernel)
    gains = pilot.gains[: 2 * len(leading)].reshape(2, -1).sum(axis=0)
    order = np.argsort(-gains, kind="stable")
    for_trees = leading[order][gains[order] >= _SHARE_FOR_TREES * gains.max()]
    for_kernel = leading[order][gains[order] >= _SHARE_FOR_KERNEL * gains.max()]
    start = for_kernel[:MAX_INPUTS]
    kernel = searched_kernel(inputs[train], residuals[train], start, leading[order]) or Kernel.round(start)
    return _Plan(np.concatenate([for_trees, np.setdiff1d(kernel.inputs, for_trees)]), kernel)


def _helpful_trees(inputs: Floats, target: Floats, train: slice, checks: Ints) -> BoostedTrees | None:
    """The rows `checks` set the number of trees. None if they show that trees do not help."""
    if not len(checks):
        return None
    trees = boost(inputs, target, _BOOSTING, n_trees=_MAX_TREES, train=train, held_out=checks, patience=_PATIENCE)
    assert trees.held_out_loss is not None
    return trees if trees.held_out_loss < (1 - _LEAST_GAIN) * target[checks].var() else None


def _notable(inputs: Floats, target: Floats, residuals: Floats) -> tuple[Ints, list[tuple[int, ...]]]:
    """The inputs that bear most on the target, and the products of two or three that stand out in the residuals.

    All scores are squared z values.
    """
    root_n = np.float32(np.sqrt(len(residuals)))
    unit_residuals = standardised(residuals[:, None]) / root_n
    pairs = np.square((inputs * unit_residuals).T @ inputs)
    np.fill_diagonal(pairs, 0)

    # An input that acts only together with others still shows in the spread of the target.
    level_and_spread = standardised(np.column_stack([target, np.square(unit_residuals)])) / root_n
    by_value = np.square(level_and_spread[:, 0] @ inputs)
    by_size = np.square(level_and_spread.T @ standardised(np.abs(inputs))).sum(axis=0)
    leading = np.argsort(-(by_value + by_size + pairs.max(axis=1)), kind="stable")[:_TREE_INPUTS]

    few = leading[:_TRIPLE_INPUTS]
    rows = np.ascontiguousarray(inputs[:, few].T)
    first, second = np.triu_indices(len(few), 1)
    triples = np.square((rows[first] * rows[second]) @ (rows.T * unit_residuals))
    triples *= np.arange(len(few)) > second[:, None]  # each triple once

    found: list[tuple[float, tuple[int, ...]]] = [(pairs[j, k], (j, k)) for j, k in _beyond_chance(np.triu(pairs))]
    found += [(triples[j, k], (few[first[j]], few[second[j]], few[k])) for j, k in _beyond_chance(triples)]
    return leading, [factors for _, factors in sorted(found, reverse=True)[:_MAX_PRODUCTS]]


def _beyond_chance(squared_z: Floats) -> Ints:
    """The largest of m squared normal values is near 2 log m."""
    return np.argwhere(squared_z > 2 * np.log(squared_z.size + 1) + 4)


def _products(inputs: Floats, products: list[tuple[int, ...]]) -> Floats:
    columns = np.empty((len(inputs), len(products)), dtype=np.float32)
    for place, factors in enumerate(products):
        columns[:, place] = inputs[:, factors].prod(axis=1)
    return standardised(columns)


def _quadratic(inputs: Floats, train: slice, residuals: Floats) -> tuple[Floats, Floats]:
    """A fit by all products of two inputs, and its two main directions; or nothing, if it is no better than chance."""
    rows = inputs[train]
    target = residuals[train] - residuals[train].mean()
    form = (rows * target[:, None]).T @ rows
    np.fill_diagonal(form, 0)
    fit = np.einsum("ij,ij->i", inputs @ form, inputs)

    # Take each row's own part in the form out of its fit.
    squares = np.square(rows)
    fit[train] -= target * (squares.sum(axis=1) ** 2 - np.einsum("ij,ij->i", squares, squares))
    fit = standardised(fit[:, None])[:, 0]
    moment = float(fit[train] @ target)
    if moment <= 3 * np.linalg.norm(fit[train] * target):
        return np.zeros_like(residuals), inputs[:, :0]
    eigenvalues, eigenvectors = np.linalg.eigh(form)
    directions = inputs @ eigenvectors[:, np.argsort(-np.abs(eigenvalues))[:2]]
    return fit * np.float32(moment / (fit[train] @ fit[train])), directions
