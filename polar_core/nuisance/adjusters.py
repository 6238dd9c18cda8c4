"""What the evaluation's models see of a history: all that may have guided a decision."""

from dataclasses import replace

import numpy as np

from polar_core.data import Bools, Floats, Ints, Trajectories
from polar_core.features import action_features, history_matrix
from polar_core.nuisance.behaviour import history_window
from polar_core.scaling import FeatureScaling

NO_FEATURE = -1


def with_adjusters(data: Trajectories) -> tuple[Trajectories, list[Ints]]:
    """Raw data with its states scaled and widened, and for each state the feature behind each column.

    A state gains a flag for each feature that is ever unknown, since a test is ordered for a reason; the reward just
    before it; and which actions are open. Columns that are constant, or repeat one of this or the first state, go.
    """
    states: list[Floats] = []
    origins = []
    for k, state in enumerate(data.states[: data.n_stages]):
        rows = data.at_risk(k)
        features = np.arange(state.shape[1])
        others = [data.rewards[rows, max(k - 1, 0) : k], *([data.allowed[k][rows]] if data.allowed else [])]
        raw = np.hstack([state[rows], np.isnan(state[rows]), *others], dtype=np.float64)
        origin = np.concatenate([features, features, np.full(raw.shape[1] - 2 * len(features), NO_FEATURE)])
        if not k:
            first = raw
        kept = _news(raw, first[rows] if k else raw[:, :0])
        states.append(np.zeros((len(data), kept.sum()), dtype=np.float32))
        states[-1][rows] = FeatureScaling.fit(raw[:, kept], "robust").apply(raw[:, kept])
        origins.append(origin[kept])
    return replace(data, states=tuple(states), same_features=False, allowed=None, propensities=None), origins


def _news(columns: Floats, earlier: Floats) -> Bools:
    seen = {column.tobytes() for column in earlier.T}
    kept = np.fmax.reduce(columns, initial=-np.inf) > np.fmin.reduce(columns, initial=np.inf)
    for j in np.flatnonzero(kept):
        content = columns[:, j].tobytes()
        kept[j] = content not in seen
        seen.add(content)
    return kept


def stages_seen(stage: int, n_stages: int) -> list[int]:
    """The states that a model of this stage sees: the first, and the window."""
    return sorted({0, *range(stage + 1)[-(history_window(n_stages) or n_stages) :]})


def stage_inputs(data: Trajectories, stage: int, rows: Ints) -> Floats:
    """The inputs (rows, d) of one stage's models. Before the window, they see the first state and the mean action."""
    tables = [action_features(coordinates) for coordinates in data.action_coordinates[: stage + 1]]
    window = history_window(data.n_stages)
    parts = [history_matrix(data.histories(stage).take(rows), tables, window=window)]
    if window and stage >= window:
        alike = [j for j in range(stage + 1 - window) if tables[j].shape[1] == tables[0].shape[1]]
        parts += [data.states[0][rows], np.mean([tables[j][data.actions[rows, j]] for j in alike], axis=0)]
    return np.hstack(parts)
