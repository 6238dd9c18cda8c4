"""Histories and actions as numeric columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polar_core.data import Floats, Histories, Trajectories
from polar_core.storage import storable

Expansion = Callable[[Floats], Floats]

# A coordinate with more values than this is treated as a smooth dose, not as a set of levels.
_MAX_LEVELS = 12
# The default window limits the cost: it holds about so many features, which is three states of the sepsis cohort.
_WINDOW_FEATURES = 130
_SHORTEST_WINDOW = 2
_LONGEST_WINDOW = 5


class HistoryPart(NamedTuple):
    """One thing that a history holds."""

    stage: int
    feature: int | None
    """The column of that stage's state. None stands for its action."""


def are_labels(coordinates: Floats) -> bool:
    """Whether the actions are mere names, so that each has its own indicator as coordinates."""
    return np.array_equal(coordinates, np.eye(len(coordinates)))


def action_levels(coordinates: Floats) -> Floats:
    """One-hot levels of each coordinate, (A, r). An indicator coordinate stands for itself."""
    columns = [np.zeros((len(coordinates), 0))]
    for coordinate in coordinates.T:
        levels = np.unique(coordinate)
        columns.append(coordinate[:, None] == (levels if len(levels) > 2 else levels[1:]))
    return np.hstack(columns).astype(np.float32)


def action_features(coordinates: Floats) -> Floats:
    """Each coordinate on [0, 1], and an indicator of reaching each of its levels, (A, r).

    The indicators let a model see a jump, as from no drug to some, while near doses still share strength.
    """
    columns = [np.zeros((len(coordinates), 0))]
    for coordinate in coordinates.T:
        levels = np.unique(coordinate)
        if len(levels) > 1:
            columns.append((coordinate[:, None] - levels[0]) / (levels[-1] - levels[0]))
        if 2 < len(levels) <= _MAX_LEVELS:
            columns.append(coordinate[:, None] >= levels[1:])
    return np.hstack(columns).astype(np.float32)


def history_matrix(
    histories: Histories,
    action_tables: Sequence[Floats],
    *,
    expand: Expansion | None = None,
    latest: Expansion | None = None,
    window: int | None = None,
    aligned: bool = False,
) -> Floats:
    """The one encoding of a history, in float32. Stored policies depend on the order of its columns.

    The states come first, oldest to latest, and then the row of `action_tables[j]` for the action of each stage j.

    Args:
        histories: What to encode.
        action_tables: For each stage, a row of numbers for each action. Without any, actions are left out.
        expand: Turns a state into other columns, such as splines.
        latest: The same for the latest state alone, which then comes before the others.
        window: Keep only so many of the latest states, and the actions between them.
        aligned: Give every stage the same columns, for a model that serves them all: states and actions from the
            latest back, then the stage. Before the first stage, a patient counts as unchanged and untreated.
    """
    stage = histories.stage
    n = len(histories)
    n_stages = len(action_tables)
    if aligned:
        stages = [stage - lag for lag in range(min(window or n_stages, n_stages))]
        acted = stages[1:]
    else:
        stages = list(range(max(stage + 1 - (window or stage + 1), 0), stage + 1))
        acted = stages[:-1] if n_stages else []
    parts = [latest(histories.states[stage])] if latest else []
    states = (histories.states[max(k, 0)] for k in stages if not (latest and k == stage))
    parts += map(expand, states) if expand else states
    for k in acted:
        parts.append(action_tables[k][histories.actions[:, k]] if k >= 0 else np.zeros((n, action_tables[0].shape[1])))
    if aligned:
        parts.append(np.broadcast_to(np.arange(1, n_stages) <= stage, (n, n_stages - 1)))
    return np.concatenate(parts, axis=1, dtype=np.float32)


def unit_doses(coordinates: Floats) -> Floats:
    """Each coordinate on [0, 1]."""
    span = np.ptp(coordinates, axis=0)
    return ((coordinates - coordinates.min(axis=0)) / np.where(span > 0, span, 1)).astype(np.float32)


class Layout(NamedTuple):
    """Which columns of a `RecentHistory` hold what."""

    states: list[range]
    """The latest first."""
    doses: range
    stage: range
    levels: range = range(0)
    """Indicators of the latest state's levels, where an encoder adds them."""
    n_joint: int = 0
    """How many features of both history and action it adds after `width`, each with a column for every action."""

    @property
    def older_states(self) -> range:
        return range(self.states[0].stop, self.states[-1].stop)

    @property
    def width(self) -> int:
        return max(self.stage.stop, self.levels.stop)


@storable
@dataclass(frozen=True)
class RecentHistory:
    """A history of bounded width, in [0, 1]: the latest states and doses, the first ones, and the sum of all doses."""

    doses: tuple[Floats, ...]
    window: int
    aligned: bool
    """Give every stage the same columns, and add the stage. Before the first, a patient is unchanged and untreated."""

    @classmethod
    def for_data(cls, data: Trajectories, window: int, *, aligned: bool) -> "RecentHistory":
        """A `window` of 0 is as long as the number of features allows."""
        widest = max(1, *(state.shape[1] for state in data.states))
        window = window or int(np.clip(_WINDOW_FEATURES // widest, _SHORTEST_WINDOW, _LONGEST_WINDOW))
        doses = [unit_doses(table) for table in data.action_coordinates]
        # Two labels need one column.
        doses = [table[:, -1:] if len(table) == 2 and np.ptp(table[:, -1:]) else table for table in doses]
        width = max(table.shape[1] for table in doses)
        return cls(tuple(np.pad(table, [(0, 0), (0, width - table.shape[1])]) for table in doses), window, aligned)

    def __call__(self, histories: Histories) -> Floats:
        stage = histories.stage
        n = len(histories)
        last = len(self.doses) - 1
        states, acted, summed = self._stages(stage)
        given = {k: self.doses[k][histories.actions[:, k]] for k in range(stage)}
        nothing = np.zeros((n, self.doses[0].shape[1]), dtype=np.float32)
        parts = [histories.states[max(k, 0)] for k in states] + [given.get(k, nothing) for k in acted]
        if summed:
            parts.append(sum(given.values(), nothing) / (last if self.aligned else stage))
        if self.aligned:
            parts.append(np.broadcast_to([stage == 0, stage == last, stage / max(last, 1) * (last > 2)], (n, 3)))
        return np.concatenate(parts, axis=1, dtype=np.float32)

    def layout(self, histories: Histories) -> Layout:
        states, acted, summed = self._stages(histories.stage)
        edges = np.cumsum([0, *(histories.states[max(k, 0)].shape[1] for k in states)]).tolist()
        end = edges[-1] + (len(acted) + summed) * self.doses[0].shape[1]
        return Layout(list(map(range, edges, edges[1:])), range(edges[-1], end), range(end, end + 3 * self.aligned))

    def sources(self, histories: Histories) -> list[tuple[HistoryPart, ...]]:
        """For each column, all that it depends on. Not for aligned histories."""
        states, acted, summed = self._stages(histories.stage)
        columns: list[tuple[HistoryPart, ...]] = []
        for k in states:
            columns += [(HistoryPart(k, j),) for j in range(histories.states[k].shape[1])]
        dose_width = self.doses[0].shape[1]
        for k in acted:
            columns += [(HistoryPart(k, None),)] * dose_width
        if summed:
            columns += [tuple(HistoryPart(k, None) for k in range(histories.stage))] * dose_width
        return columns

    def _stages(self, stage: int) -> tuple[list[int], list[int], bool]:
        """Those whose states and whose doses are shown, negative before the first; and whether doses are summed."""
        reach = len(self.doses) if self.aligned else stage + 1
        states = [stage - lag for lag in range(min(self.window, reach))]
        if reach == self.window + 1 and self.window > 1:
            states.append(stage - self.window)
        elif reach > self.window > 1:
            states.append(0 if stage else -1)
        return states, states[1:], reach > 2 and self.window > 1


def softmax(logits: Floats, axis: int = -1) -> Floats:
    """Unlike SciPy's, this gives exact zeros for far smaller logits: subnormal floats slow all that follows."""
    weights = logits - logits.max(axis=axis, keepdims=True)
    # Against a scalar, NumPy's maximum is twice as slow as against a row.
    floor = np.full(weights.shape[-1], -60, weights.dtype)
    kept = weights > -60
    np.exp(np.maximum(weights, floor, out=weights), out=weights)
    weights *= kept
    weights /= weights.sum(axis=axis, keepdims=True)
    return weights
