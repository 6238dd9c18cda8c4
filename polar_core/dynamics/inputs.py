"""What the transition models see of a history."""

from dataclasses import dataclass

import numpy as np

from polar_core.caching import asked_once
from polar_core.data import Floats, Histories, Trajectories
from polar_core.dynamics.habit import Habit
from polar_core.dynamics.levels import FeatureLevels, few_levels
from polar_core.features import Layout, RecentHistory, are_labels, history_matrix
from polar_core.storage import storable

_MAX_INDICATORS = 40  # limits the cost
_RARE = 0.2  # of an equal share: probabilities below this count as alike, since their logarithms are guesses


@storable
@dataclass(frozen=True)
class Inputs:
    """For the ridge model or the plain GP."""

    action_tables: tuple[Floats, ...]
    whole_history: bool
    shared: bool
    """Whether one regression serves all stages. It then sees the stage, and the history from the latest state back."""
    window: int | None = None

    def __call__(self, histories: Histories) -> Floats:
        window = self.window if self.whole_history else 1
        return history_matrix(histories, self.action_tables, window=window, aligned=self.shared)

    def layout(self, histories: Histories) -> Layout:
        """These models treat all columns alike."""
        width = self(histories.take(slice(0))).shape[1]
        return Layout([range(width)], range(0), range(width, width))


@storable
@dataclass(frozen=True)
class AdditiveInputs:
    """For the additive GP: the recent history, indicators of the latest state's levels, and then joint features.

    A joint feature psi(h, a) has a column for each action, and one coefficient that all actions share. The first is
    the clinicians' log probability of the action. Its coefficient says how far they tend to be right, so it carries
    their knowledge to where the outcomes alone are too few. Actions that are mere labels have two more: whether the
    action is the same as the last, and whether it was tried before.
    """

    recent: RecentHistory
    levels: tuple[tuple[FeatureLevels, ...], ...]
    """For each stage, the features that get an indicator of each inner level."""
    habit: Habit | None
    recalls_actions: bool

    @classmethod
    def for_data(cls, data: Trajectories, recent: RecentHistory, habit: Habit | None) -> "AdditiveInputs":
        states = [data.states[stage][data.at_risk(stage)] for stage in range(data.n_stages)]
        if recent.aligned:
            levels = (_with_inner_levels(np.concatenate(states)),) * data.n_stages
        else:
            levels = tuple(_with_inner_levels(state) for state in states)
        first = data.action_coordinates[0]
        same_labels = are_labels(first) and all(np.array_equal(first, table) for table in data.action_coordinates)
        return cls(recent, levels, habit, same_labels and len(first) > 2 and recent.aligned and recent.window > 1)

    @property
    def doses(self) -> tuple[Floats, ...]:
        return self.recent.doses

    @asked_once
    def __call__(self, histories: Histories) -> Floats:
        state = histories.states[-1]
        parts = [self.recent(histories)]
        parts += [feature.inner_indicators(state) for feature in self.levels[histories.stage]]
        if self.habit is not None:
            usual = self.habit.probabilities(histories)
            logarithms = np.log(usual + _RARE / usual.shape[1])
            # With mean 0 under usual care, the feature cannot stand in for the prognosis.
            parts.append(logarithms - (usual * logarithms).sum(axis=1, keepdims=True))
        if self.recalls_actions:
            given = histories.actions[:, :, None] == np.arange(len(self.doses[0]))
            parts += [given[:, -1:].any(axis=1), given.any(axis=1)]
        return np.concatenate(parts, axis=1, dtype=np.float32)

    def layout(self, histories: Histories) -> Layout:
        layout = self.recent.layout(histories)
        n_indicators = sum(len(feature.values) - 2 for feature in self.levels[histories.stage])
        return layout._replace(
            levels=range(layout.width, layout.width + n_indicators),
            n_joint=(self.habit is not None) + 2 * self.recalls_actions,
        )


def _with_inner_levels(states: Floats) -> tuple[FeatureLevels, ...]:
    """A line and the indicators of the inner levels can give each level any effect, as where the middle is healthy."""
    graded = [feature for feature in few_levels(states) if len(feature.values) > 2]
    affordable = np.cumsum([len(feature.values) - 2 for feature in graded]) <= _MAX_INDICATORS
    return tuple(graded[: affordable.sum()])
