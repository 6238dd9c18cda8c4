"""Cheap scores that shortlist steps and products for `term_search.py`. Residuals have shape (T, n), and variance 1."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from polar_core.candidate_terms import ONE, CandidateTerms, Factor, Term, line, product
from polar_core.data import Floats, Ints
from polar_core.terms import STEP

MIN_SUPPORT = 15
"""A term that rests on fewer rows would extrapolate wildly."""

# These limit cost.
_SAMPLE = 1500
_ACTIVE_INPUTS = 36
_PRODUCTS_PER_ROUND = 72
_STEPS_PER_ROUND = 48
_STEP_BINS = 1024
_STEP_REACHES = (4, 32)
"""In bins. A small jump beside a slope shows only against the bins near it."""


class StepFinder:
    """Looks for jumps in residuals along inputs in [0, 1]. A jump is a corner in the residuals' running sum."""

    def __init__(self, columns: Floats, inputs: Ints) -> None:
        self.inputs = inputs
        self.bins = (np.clip(columns[inputs], 0, 1) * (_STEP_BINS - 1)).astype(np.intp)
        below = self._running_sums(None)
        variances = below * (1 - below / columns.shape[1])
        usable = (variances >= MIN_SUPPORT) & (np.diff(below, axis=1, prepend=0) > 0)
        self.precisions = [usable / np.maximum(variances, 1)]
        for reach in _STEP_REACHES:
            nearby = np.roll(below, -reach, axis=1) - np.roll(below, reach, axis=1)
            self.precisions.append(4 * (usable & (nearby >= MIN_SUPPORT)) / np.maximum(nearby, 1))

    def _running_sums(self, values: Floats | None) -> Floats:
        sums = [np.bincount(bins, values, _STEP_BINS) for bins in self.bins]
        return np.cumsum(np.reshape(sums, (-1, _STEP_BINS)), axis=1, dtype=np.float32)

    def best(self, residuals: Floats) -> list[Term]:
        sums = np.array([self._running_sums(row) for row in residuals.astype(np.float64)])
        corners = [sums]
        for reach in _STEP_REACHES:
            chord = (np.roll(sums, reach, axis=2) + np.roll(sums, -reach, axis=2)) / 2
            corners.append(sums - chord)
        scaled = zip(corners, self.precisions, strict=True)
        score = np.max([np.square(corner).sum(axis=0) * precision for corner, precision in scaled], axis=0)

        peaks = np.flatnonzero((score > 1) & (score >= maximum_filter1d(score, 9, axis=1)))
        best = peaks[np.argsort(-score.ravel()[peaks])[:_STEPS_PER_ROUND]]
        rows, bins = np.divmod(best, _STEP_BINS)
        places = zip(self.inputs[rows].tolist(), bins.tolist(), strict=True)
        return [Term(Factor(index, (edge + 1) / (_STEP_BINS - 1), STEP)) for index, edge in places]


class ProductFinder:
    """Scores every product of a parent term and one more factor. `factors` begin with the constant and every line."""

    def __init__(self, candidates: CandidateTerms, factors: list[Factor]) -> None:
        self.factors = factors
        self.n_inputs = len(candidates.columns) - 1
        self.values = candidates.factor_values(factors)
        self.sample = slice(None, None, max(1, self.values.shape[1] // _SAMPLE))
        self.sampled = self.values[:, self.sample].copy()

    def scores(self, parents: Floats, residuals: Floats) -> Floats:
        """Shape (parents, factors): the squares that each product would explain beside its parent."""
        moments = (residuals[:, None] * parents).reshape(-1, parents.shape[1]) @ self.values.T
        fit = np.square(moments).reshape(len(residuals), len(parents), -1).sum(axis=0)

        weights = np.square(parents[:, self.sample])
        with_parent = weights @ self.sampled.T
        squares = weights @ np.square(self.sampled).T
        beyond_parent = np.maximum(squares - with_parent**2 / (squares[:, :1] + 1e-12), 0.01 * squares)
        return np.where(beyond_parent > 0, fit / (beyond_parent + 1e-12), 0) * weights.shape[1] / parents.shape[1]

    def best(self, parents: list[Term], scores: Floats, known: set[Term]) -> list[Term]:
        rows, columns = np.unravel_index(np.argsort(-scores, axis=None)[: 3 * _PRODUCTS_PER_ROUND], scores.shape)
        terms = dict.fromkeys(
            product(parents[row].first, self.factors[column], parents[row].action)
            for row, column in zip(rows.tolist(), columns.tolist(), strict=True)
        )
        return [term for term in terms if term not in known][:_PRODUCTS_PER_ROUND]

    def pairs(self, residuals: Floats) -> list[Term]:
        """The best lines, and the best products of two inputs' factors even if neither matters alone."""
        linear = self.values[1 : self.n_inputs + 1]
        linear = linear / (np.linalg.norm(linear, axis=1, keepdims=True) + 1e-9)
        best = np.argsort(-np.square(linear @ residuals.T).sum(axis=1))[:_STEPS_PER_ROUND]
        terms = [Term(self.factors[index + 1]) for index in best.tolist()]

        worst = residuals[np.square(residuals).sum(axis=1).argmax()]
        scores = np.triu(np.abs((linear * worst) @ linear.T), 1)
        for i, j in zip(*np.unravel_index(np.argsort(-scores, axis=None)[:2], scores.shape), strict=True):
            firsts = [factor for factor in self.factors if factor.input == i]
            seconds = [factor for factor in self.factors if factor.input == j]
            terms += [product(first, second) for first in firsts for second in seconds]
        return terms


def linear_factors(columns: Floats) -> list[Factor]:
    return [line(index, mean) for index, mean in enumerate(columns[:-1].mean(axis=1).tolist())]


def finders(
    candidates: CandidateTerms, linear: list[Factor], residuals: Floats, linear_strength: Floats
) -> tuple[ProductFinder, StepFinder]:
    """Any input may enter a product as a line. Hinges and steps are sought only along those that screen best."""
    active = np.arange(len(linear))
    if len(active) > _ACTIVE_INPUTS:
        finder = ProductFinder(candidates, [ONE, *linear])
        squares = np.square(finder.values[1:])
        squares -= squares.mean(axis=1, keepdims=True)
        score = np.square(squares @ residuals.T).sum(axis=1) / (np.einsum("ij,ij->i", squares, squares) + 1e-12)
        score += finder.scores(candidates.action_columns, residuals)[:, 1:].max(axis=0)
        active = np.argsort(-(score + (linear_strength if len(linear_strength) else 0)))[:_ACTIVE_INPUTS]
    hinges = [hinge for index in active.tolist() for hinge in candidates.at_quantiles(index)]
    return ProductFinder(candidates, [ONE, *linear, *hinges]), StepFinder(candidates.columns, active)
