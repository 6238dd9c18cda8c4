"""The decisions of one or more stages, as the rows of a regression."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from polar_core.data import Bools, Floats, Histories, Ints, Trajectories
from polar_core.features import Layout


class Encoder(Protocol):
    """Turns histories into the inputs of a regression."""

    def __call__(self, histories: Histories) -> Floats: ...

    def layout(self, histories: Histories) -> Layout: ...


@dataclass(frozen=True)
class Rows:
    """What a regression is fitted to, apart from its target."""

    x: Floats
    actions: Ints
    coordinates: Floats
    """Of the actions, shape (A, q)."""
    layout: Layout
    weights: Floats | None = None
    """The sampling weight of each row. None: all are equal."""
    traits: Floats | None = None
    """Shape (A, t): coordinates that were learned for actions that are mere labels."""

    def __len__(self) -> int:
        return len(self.actions)

    @property
    def n_actions(self) -> int:
        return len(self.coordinates)

    @property
    def latest_states(self) -> Floats:
        return self.x[:, : self.layout.states[0].stop]

    @property
    def precisions(self) -> Floats:
        """The weights, scaled so that their sum is Kish's effective number of rows: (sum w)^2 / sum w^2."""
        if self.weights is None or not len(self):
            return np.ones(len(self))
        return self.weights * self.weights.sum() / np.square(self.weights).sum()

    def take(self, rows: Ints | Bools | slice) -> "Rows":
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, x=self.x[rows], actions=self.actions[rows], weights=weights)


def stacked(values: NDArray[Any], stages: Sequence[int], used: Bools) -> NDArray[Any]:
    """The `values` (n, K) of the decisions of `stages` that are `used` (n, K), stage after stage."""
    return values[:, stages].T[used[:, stages].T]


def stacked_rows(data: Trajectories, inputs: Encoder, stages: Sequence[int], used: Bools) -> Rows:
    """Those decisions as rows, in the same order."""
    x = np.concatenate([inputs(data.histories(stage).take(used[:, stage])) for stage in stages])
    weights = None
    if data.weights is not None:
        weights = stacked(np.broadcast_to(data.relative_weights[:, None], used.shape), stages, used)
    layout = inputs.layout(data.histories(stages[0]))
    return Rows(x, stacked(data.actions, stages, used), data.action_coordinates[stages[0]], layout, weights)


def observed(data: Trajectories) -> Bools:
    """Shape (n, K): the decisions whose reward is known."""
    return np.column_stack([data.observed(stage) for stage in range(data.n_stages)])


def shares_features(data: Trajectories) -> bool:
    return data.same_features and data.n_stages > 1


def alike_stages(data: Trajectories, alike: Callable[[int, int], bool]) -> list[list[int]]:
    """Runs of consecutive stages with the same actions, each `alike` to the first of its run."""
    runs = [[0]]
    for stage in range(1, data.n_stages):
        first = runs[-1][0]
        if np.array_equal(data.action_coordinates[first], data.action_coordinates[stage]) and alike(first, stage):
            runs[-1].append(stage)
        else:
            runs.append([stage])
    return runs


def weighted_mean(values: Floats, weights: Floats | None) -> Any:
    """Along the first axis. 0 where there are no rows."""
    return np.average(values, axis=0, weights=weights) if values.size else np.zeros(values.shape[1:])
