"""The terms from which a search chooses: lines, hinges and steps at quantiles of the inputs, and their products."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polar_core.data import Floats
from polar_core.terms import LINE, STEP, Terms, factor_values

__all__ = ["HINGES", "ONE", "STEPS", "CandidateTerms", "Factor", "Term", "as_terms", "line", "product"]

Knots = Sequence[tuple[float, float]]
"""The quantile and the shape of each knot."""

# Hinges face outwards, so that each rests on the rows of one tail.
HINGES: Knots = ((0.1, -1.0), (0.3, -1.0), (0.5, 1.0), (0.7, 1.0), (0.9, 1.0))
STEPS: Knots = tuple((level, STEP) for level in (0.05, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95))
_QUANTILE_ROWS = 1500  # suffice to place a knot, and limit the cost of sorting


class Factor(NamedTuple):
    """A function of one input, as in `Terms`."""

    input: int
    knot: float
    shape: float


ONE = Factor(-1, 0.0, LINE)


class Term(NamedTuple):
    """Two factors times a column of the action table. Column 0 is the constant."""

    first: Factor
    second: Factor = ONE
    action: int = 0


def line(index: int, centre: float = 0.0) -> Factor:
    return Factor(int(index), centre, LINE)


def product(first: Factor, second: Factor, action: int = 0) -> Term:
    """The same term whatever the order of its factors. The constant comes last."""
    return Term(max(first, second), min(first, second), action)


def as_terms(terms: Sequence[Term]) -> Terms:
    """The form that can be stored, and applied to new rows."""
    factors = np.array([(term.first, term.second) for term in terms]).reshape(len(terms), 2, 3)
    return Terms(
        inputs=factors[:, :, 0].astype(int),
        knots=factors[:, :, 1].copy(),
        shapes=factors[:, :, 2].copy(),
        action=np.array([term.action for term in terms], dtype=int),
    )


class CandidateTerms:
    """Makes candidates for n rows, and gives their values there.

    Args:
        columns: Shape (d + 1, n), from `input_columns`: each input, and then the constant.
        action_columns: Shape (r, n): the action table's columns at each row's action. The first is all 1.
    """

    def __init__(self, columns: Floats, action_columns: Floats) -> None:
        self.columns = columns
        self.action_columns = action_columns
        self._ordered: dict[int, Floats] = {}

    def at_quantiles(self, index: int, knots: Knots = HINGES) -> list[Factor]:
        """Hinges or steps in one input. Knots that repeat, or that lie at an end of its range, are left out."""
        if index not in self._ordered:
            stride = max(1, self.columns.shape[1] // _QUANTILE_ROWS)
            self._ordered[index] = np.sort(self.columns[index, ::stride])
        ordered = self._ordered[index]
        factors = [Factor(int(index), float(ordered[int(level * (len(ordered) - 1))]), shape) for level, shape in knots]
        return [factor for factor in dict.fromkeys(factors) if ordered[0] < factor.knot < ordered[-1]]

    def factor_values(self, factors: Sequence[Factor]) -> Floats:
        """Shape (len(factors), n)."""
        inputs, knots, shapes = np.reshape(factors, (-1, 3)).T
        return factor_values(self.columns, inputs.astype(int), knots, shapes)

    def values(self, terms: Sequence[Term]) -> Floats:
        """Shape (len(terms), n)."""
        values = self.factor_values([term.first for term in terms])
        for row, term in zip(values, terms, strict=True):
            if term.second != ONE:
                row *= self.factor_values([term.second])[0]
            if term.action:
                row *= self.action_columns[term.action]
        return values
