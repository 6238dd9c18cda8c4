"""Boosted trees of the history and the action, in a form that can be stored and needs NumPy alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polar_core.data import Bools, Floats, Ints
from polar_core.storage import storable

CHUNK = 512
"""Rows at once, so that their boxes stay in the processor's cache."""


class Grown(NamedTuple):
    """Trees whose inputs were the first `width` columns of the history, and then the action's row of a table."""

    structures: list[dict[str, Any]]
    width: int


@storable
@dataclass(frozen=True)
class TreeSum:
    """A sum of trees of the history and the action, which gives all actions' values in one pass.

    Splits on the action are worked into `values`. What remains are boxes of the history, each within an earlier one:
    box 0 is everything, and boxes 2i + 1 and 2i + 2 are the two sides of split i.
    """

    parents: Ints
    """The box that each split divides."""
    columns: Ints
    thresholds: Floats
    values: Floats
    """Shape (boxes, A): what a history in the box adds to each action."""

    @classmethod
    def of(cls, ensembles: Sequence[Grown], action_table: Floats) -> "TreeSum":
        n_actions = len(action_table)
        values = [np.zeros(n_actions)]
        # Trees often repeat each other's splits, above all on features with few levels, and then share their boxes.
        splits: dict[tuple[int, int, float], int] = {}
        every_action = np.ones(n_actions, bool)
        pending = [(root, width, 0, every_action) for roots, width in ensembles for root in roots]
        while pending:
            node, width, box, actions = pending.pop()
            if "leaf_value" in node:
                values[box] += node["leaf_value"] * actions
                continue
            column = node["split_feature"]
            if column >= width:
                goes_left = _goes_left(action_table[:, column - width], node)
                sides = [(node["left_child"], actions & goes_left), (node["right_child"], actions & ~goes_left)]
                pending += [(child, width, box, some) for child, some in sides if some.any()]
                continue
            split = splits.setdefault((box, column, node["threshold"]), len(splits))
            if len(values) == 2 * split + 1:
                values += [np.zeros(n_actions), np.zeros(n_actions)]
            pending.append((node["left_child"], width, 2 * split + 1, actions))
            pending.append((node["right_child"], width, 2 * split + 2, actions))
        parents, columns, thresholds = np.reshape(list(splits), (-1, 3)).T
        return cls(parents.astype(np.int32), columns.astype(np.int32), thresholds, np.array(values, np.float32))

    def __call__(self, x: Floats) -> Floats:
        """Shape (n, A)."""
        distinct, place_of_row = self._distinct_rows(x)
        levels = self._levels()
        used = np.flatnonzero(self.values.any(axis=1))
        totals = np.empty((len(distinct), self.values.shape[1]), np.float32)
        for start in range(0, len(distinct), CHUNK):
            rows = slice(start, start + CHUNK)
            by_column = np.ascontiguousarray(distinct[rows].T)
            inside = np.ones((len(self.values), by_column.shape[1]), bool)
            for splits in levels:
                reached = inside[self.parents[splits]]
                goes_left = by_column[self.columns[splits]] <= self.thresholds[splits, None]
                inside[2 * splits + 1] = reached & goes_left
                inside[2 * splits + 2] = reached & ~goes_left
            totals[rows] = inside[used].astype(np.float32).T @ self.values[used]
        return totals[place_of_row]

    def _levels(self) -> list[Ints]:
        """The splits by their depth. Those of one level do not depend on each other."""
        depths = np.zeros(len(self.values), int)
        for split, parent in enumerate(self.parents):
            depths[2 * split + 1 : 2 * split + 3] = depths[parent] + 1
        return [np.flatnonzero(depths[self.parents] == depth) for depth in range(depths.max())]

    def _distinct_rows(self, x: Floats) -> tuple[Floats, Ints]:
        """Rows that differ in some column that a split uses. Where states repeat, they are few."""
        if not len(self.columns):
            return x[:1], np.zeros(len(x), int)
        used = np.ascontiguousarray(x[:, np.unique(self.columns)])
        as_bytes = used.view(np.dtype((np.void, used.itemsize * used.shape[1]))).ravel()
        _, first, place_of_row = np.unique(as_bytes, return_index=True, return_inverse=True)
        return x[first], place_of_row


def _goes_left(values: Floats, node: dict[str, Any]) -> Bools:
    """At a split on categories, LightGBM writes those that go left as "0||3"."""
    if node["decision_type"] == "==":
        return np.isin(values, [int(category) for category in str(node["threshold"]).split("||")])
    return values <= np.float64(node["threshold"])
