"""Features that take only a few values, such as a vital sign that is low, normal or high."""

from dataclasses import dataclass

import numpy as np

from polar_core.data import Floats
from polar_core.storage import storable

_MAX_LEVELS = 7
_ROWS_PER_LEVEL = 10  # with fewer, any feature would seem to have few levels
_FIRST_LOOK = 200  # rows that rule out most features, at little cost


@storable
@dataclass(frozen=True)
class FeatureLevels:
    """The values that one column of the state takes, in rising order."""

    column: int
    values: Floats

    def inner_indicators(self, states: Floats) -> Floats:
        """Shape (n, levels - 2): whether the nearest level is each of those between the lowest and the highest."""
        nearest = np.searchsorted((self.values[1:] + self.values[:-1]) / 2, states[:, self.column])
        return (nearest[:, None] == np.arange(1, len(self.values) - 1)).astype(np.float32)

    def rounded(self, values: Floats, uniform: Floats) -> Floats:
        """Each value as one of the two levels around it, with the chances that keep its mean."""
        position = np.interp(values, self.values, np.arange(len(self.values)))
        return self.values[np.minimum(position + uniform, len(self.values) - 1).astype(int)]

    def rounding_variance(self, values: Floats) -> float:
        """The mean variance that `rounded` adds to these values."""
        inside = np.clip(values, self.values[0], self.values[-1])
        return float(np.mean(np.interp(inside, self.values, np.square(self.values)) - np.square(inside)))


def few_levels(states: Floats) -> list[FeatureLevels]:
    """The columns of `states` (n, d) that have from 2 to 7 values."""
    found = []
    for column, values in enumerate(states.T):
        if len(np.unique(values[:_FIRST_LOOK])) > _MAX_LEVELS:
            continue
        levels = np.unique(values)
        if 1 < len(levels) <= min(_MAX_LEVELS, len(values) // _ROWS_PER_LEVEL):
            found.append(FeatureLevels(column, levels.astype(np.float32)))
    return found
