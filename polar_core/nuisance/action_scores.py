"""The stack's scores of the clinicians' action, from one model for several stages where there are many."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from polar_core.data import Floats, Ints, Trajectories
from polar_core.features import action_features
from polar_core.nuisance.behaviour import contrast_table, history_window
from polar_core.nuisance.stack import Score, Stack
from polar_core.scaling import FeatureScaling

Mapper = Callable[[Callable[..., Any], Iterable[Any]], list[Any]]

# These limit time and memory.
_MAX_POOLED_STAGES = 10
_FEW_CONTRASTS = 2


def pooled_stages(raw: Trajectories) -> list[range]:
    """The runs of stages that share a stack. There are none unless many stages offer the same many actions."""
    coordinates = raw.action_coordinates
    alike = raw.same_features and all(np.array_equal(each, coordinates[0]) for each in coordinates)
    n_contrasts = contrast_table(raw.actions[:, 0], coordinates[0]).shape[1]
    if not alike or history_window(raw.n_stages) is None or n_contrasts <= _FEW_CONTRASTS:
        return []
    n_reached = sum(bool(raw.at_risk(k).any()) for k in range(raw.n_stages))
    runs = np.array_split(np.arange(n_reached), -(-n_reached // _MAX_POOLED_STAGES))
    return [range(run[0], run[-1] + 1) for run in runs]


def pooled_scores(
    raw: Trajectories, stages: range, rows: Sequence[Ints], folds: Ints, each: Mapper
) -> tuple[Floats, list[list[Score]]]:
    """The `contrast_table` of these stages, and for each stage the score of each contrast.

    `rows` has the trajectories at risk in each of the stages, and `folds` (repeats, n) the draws of the folds. The
    stack sees the latest two states, the action between them and the stage. It learns from as many decisions as there
    are trajectories, spread evenly, so that a run of stages costs about as much as one.
    """
    trajectories = np.concatenate(rows)
    actions = np.concatenate([raw.actions[at_risk, k] for k, at_risk in zip(stages, rows, strict=True)])
    table = contrast_table(actions, raw.action_coordinates[0])

    n_learned = min(len(raw), len(actions))
    learned = np.zeros(len(actions), dtype=bool)
    learned[np.random.default_rng(stages.start).choice(len(actions), n_learned, replace=False)] = True
    x = np.vstack([_recent(raw, k, at_risk) for k, at_risk in zip(stages, rows, strict=True)])
    unknown = np.isnan(x)
    x = np.hstack([FeatureScaling.fit(x[learned], "robust").apply(x), unknown[:, unknown.any(axis=0)]])

    stack = Stack(x, folds[:, trajectories], raw.groups[trajectories], learned, lean=True)
    scores = each(stack.score, table[actions].T)
    ends = np.cumsum([0, *map(len, rows)])
    return table, [[Score(*(part[start:end] for part in score)) for score in scores] for start, end in pairwise(ends)]


def _recent(raw: Trajectories, k: int, rows: Ints) -> Floats:
    """Before the first stage, a patient counts as unchanged and untreated."""
    before = max(k - 1, 0)
    previous_action = action_features(raw.action_coordinates[0])[raw.actions[rows, before]] * (k > 0)
    parts = [raw.states[k][rows], raw.states[before][rows], previous_action, np.full((len(rows), 1), k)]
    return np.hstack(parts, dtype=np.float32)
