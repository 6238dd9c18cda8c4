"""The small tree whose leaves' actions have the greatest total advantage.

A regression tree would spend its splits on advantages that change no decision. This searches the policy itself, as
policy trees do, but on binned columns and two levels at a time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polar_core.data import Bools, Floats, Ints

_BINS = 24  # limits the cost, as do the numbers of columns below
_UP_TO = np.triu(np.ones((_BINS, _BINS)))  # a product with it is a running sum, and faster than NumPy's
_COLUMNS = 10
_JOINT_COLUMNS = 3


class Cut(NamedTuple):
    """The rows whose `column` is at most `low` go left. The next value in the data is `high`."""

    column: int
    low: float
    high: float

    def goes_left(self, x: Floats) -> Bools:
        return x[:, self.column] <= np.float64((self.low + self.high) / 2)


Path = tuple[tuple[Cut, bool], ...]
"""Each cut from the root down, and whether the way is left."""


@dataclass(frozen=True)
class TreeSearch:
    x: Floats
    advantages: Floats
    """Shape (n, A)."""
    patients: Floats
    """1 in one row of each patient, and 0 in the others."""
    min_patients: float
    penalty: float
    """What each split must add to the total advantage."""

    def leaves(self, rows: Ints, depth: int) -> list[tuple[Path, Ints]]:
        """The leaves of the best tree found for `rows`, from left to right."""
        cut = self._best_cut(rows, look_ahead=depth > 1) if depth else None
        if cut is None:
            return [((), rows)]
        left = cut.goes_left(self.x)[rows]
        return [
            (((cut, way), *path), members)
            for way in (True, False)
            for path, members in self.leaves(rows[left == way], depth - 1)
        ]

    def _best_cut(self, rows: Ints, *, look_ahead: bool) -> Cut | None:
        if self.patients[rows].sum() < 2 * self.min_patients or not self.x.shape[1]:
            return None
        x = self.x[rows]
        advantages = self.advantages[rows]
        advantages = advantages[:, np.unique([*advantages.argmax(axis=1), advantages.sum(axis=0).argmax()])]
        # The last column counts patients, so that one sum gives both a leaf's value and its size.
        summands = np.column_stack([advantages, self.patients[rows]]).astype(np.float64)
        edges = np.sort(x, axis=0)[np.arange(1, _BINS) * len(x) // _BINS]
        bins = np.array([edge.searchsorted(column) for edge, column in zip(edges.T, x.T, strict=True)])

        below = _sums(bins, _BINS, summands).cumsum(axis=2)
        total = below[:, 0, -1]
        values = np.array([self._leaf(below), self._leaf(total[:, None, None] - below)])  # (side, column, bin)
        alone = values.sum(axis=0)
        if look_ahead:
            columns = np.union1d(_promising(bins, advantages), [alone.max(axis=1).argmax()])
            self._raise_by_second_cuts(values, columns, bins, summands)
        # Of trees as good, take the one whose first cut does most, and then the latest column.
        scores = values.sum(axis=0) + 1e-3 * (alone - self._leaf(total))
        column, place = np.unravel_index(scores.size - 1 - scores.ravel()[::-1].argmax(), scores.shape)
        if scores[column, place] <= self._leaf(total) + self.penalty:
            return None
        low = edges[place, column]
        return Cut(int(column), float(low), float(x[x[:, column] > low, column].min()))

    def _raise_by_second_cuts(self, values: Floats, columns: Ints, bins: Ints, summands: Floats) -> None:
        """Let each side of a cut in `columns` be worth what it is with the best further cut in one of them."""
        first, second = columns[np.array(np.triu_indices(len(columns)))]
        cells = _sums(bins[first] * _BINS + bins[second], _BINS**2, summands).reshape(-1, _BINS)
        below_both = _UP_TO.T @ (cells @ _UP_TO).reshape(summands.shape[1], len(first), _BINS, _BINS)
        below_first = below_both[..., -1:]
        below_second = below_both[..., -1:, :]
        total = below_both[..., -1:, -1:]
        both = self._leaf(below_both)
        first_only = self._leaf(below_first - below_both)
        second_only = self._leaf(below_second - below_both)
        neither = self._leaf(total - below_first - below_second + below_both)
        for column, other_axis, sides in (
            (first, 2, (both + first_only, second_only + neither)),
            (second, 1, (both + second_only, first_only + neither)),
        ):
            for side, split in enumerate(sides):
                np.maximum.at(values[side], column, split.max(axis=other_axis) - self.penalty)

    def _leaf(self, sums: Floats) -> Floats:
        return np.where(sums[-1] >= self.min_patients, sums[:-1].max(axis=0), -np.inf)


def _sums(cells: Ints, n_cells: int, summands: Floats) -> Floats:
    """Shape (S, J, n_cells): `summands` (n, S) added up within the cells of each of J partitions, `cells` (J, n)."""
    from scipy.sparse import csc_array

    places = (cells.T + n_cells * np.arange(len(cells))).ravel()
    starts = np.arange(0, cells.size + 1, len(cells))
    shape = (len(cells) * n_cells, len(summands))
    sums = csc_array((np.ones(cells.size), places, starts), shape) @ summands
    return np.ascontiguousarray(sums.T).reshape(-1, len(cells), n_cells)


def _promising(bins: Ints, advantages: Floats) -> Ints:
    """The columns that explain most of the advantages, and of their size, which shows columns that act only jointly."""
    contrasts = advantages - advantages.mean(axis=1, keepdims=True)
    targets = np.column_stack([contrasts, np.linalg.norm(contrasts - contrasts.mean(axis=0), axis=1)])
    targets -= targets.mean(axis=0)
    sums = _sums(bins, _BINS, np.column_stack([targets, np.ones(len(targets))]))
    explained = (np.square(sums[:-1]) / sums[-1].clip(1)).sum(axis=2).T
    by_sign = np.argsort(-explained[:, :-1].sum(axis=1))
    by_size = np.argsort(-explained[:, -1])
    return np.union1d(by_sign[:_COLUMNS], by_size[:_JOINT_COLUMNS])
