"""The functions of the action that the additive GP's terms are multiplied by.

Doses share strength through their coordinates. Actions that are mere labels get coordinates from the data, called
traits, so that those which behave alike share strength too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polar_core.data import Floats, Ints
from polar_core.dynamics.rows import Rows
from polar_core.features import action_features, are_labels, unit_doses
from polar_core.least_squares import ridge

_MIN_LABELS = 4  # fewer have too little to share
_MAX_TRAITS = 4  # limits the cost
_MIN_EXPLAINED = 0.1  # the share of a feature's variance that the action must explain, for it to be a trait
_MIN_NEW = 0.5  # the share of a trait's variance that the earlier traits must leave
_MARGIN = 2.0  # by which a singular value must pass the largest that noise would give


class ActionColumns(NamedTuple):
    """The first column is 1, and the others have mean 0 in the data."""

    table: Floats
    """Shape (A, r)."""
    doses: dict[int, list[int]]
    """The column of each trait and then of each coordinate, commonest first, with those that curve its response."""
    families: list[list[int]]
    n_traits: int

    @classmethod
    def of(cls, coordinates: Floats, actions: Ints, traits: Floats) -> "ActionColumns":
        n_actions = len(coordinates)
        shares = np.bincount(actions, minlength=n_actions) + 1e-3
        shares /= shares.sum()
        columns: list[Floats] = [np.ones(n_actions)]

        def add(new: Sequence[Floats]) -> list[int]:
            columns.extend(column - shares @ column for column in new)
            return list(range(len(columns) - len(new), len(columns)))

        def variance(values: Floats) -> float:
            return shares @ values**2 - (shares @ values) ** 2

        # Each axis is a dose on [0, 1], and then the indicators of reaching its levels.
        axes = [action_features(axis[:, None]).T for axis in coordinates.T if np.ptp(axis)]
        axes = sorted(axes, key=lambda axis: -variance(axis[0]))[:n_actions]
        doses: dict[int, list[int]] = {column: [] for column in add(list(traits.T))}
        graded = []
        for dose, *steps in axes[: 1 if n_actions == 2 else None]:
            curves = []
            if len(np.unique(dose)) > 2:
                graded.append(dose)
                curves = [4 * (dose - 0.5) ** 2, *steps]
            doses[add([dose])[0]] = add(curves)
        nonlinear = [column for curves in doses.values() for column in curves]
        if len(graded) == 2:
            nonlinear += add([graded[0] * graded[1]])
        n_traits = traits.shape[1]
        families = [list(doses)[:n_traits], list(doses)[n_traits:], nonlinear]
        if len(axes) < n_actions > 2:
            families.append(add(list(np.eye(n_actions))))
        return cls(np.array(columns, dtype=np.float32).T, doses, families, n_traits)


def _can_share(rows: Rows) -> bool:
    return are_labels(rows.coordinates) and rows.n_actions >= _MIN_LABELS and len(rows) > 10 * rows.n_actions


def traits_from_states(rows: Rows, successors: Floats) -> Floats:
    """Shape (A, t): each label's effect on the few features of the next state that actions move most."""
    if not _can_share(rows) or not successors.size:
        return np.zeros((rows.n_actions, 0))
    labels = np.eye(rows.n_actions, dtype=np.float32)[rows.actions]
    states = rows.latest_states - rows.latest_states.mean(axis=0)
    changes = successors - successors.mean(axis=0)
    design = np.hstack([labels, states])
    coefficients = ridge(design, changes, 1.0)
    effects = coefficients[: rows.n_actions]
    counts = labels.sum(axis=0)
    noise = np.square(changes - design @ coefficients).mean(axis=0)
    signal = counts @ np.square(effects - counts @ effects / len(rows)) - 3 * rows.n_actions * noise
    explained = signal / (signal.clip(0) + len(rows) * noise + 1e-9)

    traits = np.ones((rows.n_actions, 1))
    for feature in np.argsort(-explained)[: np.count_nonzero(explained > _MIN_EXPLAINED)]:
        effect = effects[:, feature]
        new = effect - traits @ ridge(traits, effect, 1e-9)
        if new.var() > _MIN_NEW * effect.var() and traits.shape[1] <= min(_MAX_TRAITS, rows.n_actions // 2):
            traits = np.column_stack([traits, effect])
    return unit_doses(traits[:, 1:])


def traits_from_target(rows: Rows, inputs: Floats, y: Floats) -> Floats:
    """Shape (A, t): the leading patterns in which the labels' slopes on standardised `inputs` differ.

    They are singular vectors of the matrix of z scores, labels by inputs. Under noise alone its largest singular value
    is about the root of its height plus the root of its width.
    """
    if not _can_share(rows) or not inputs.size or not np.ptp(y):
        return np.zeros((rows.n_actions, 0))
    design = np.column_stack([np.ones(len(y), dtype=np.float32), inputs])
    residuals = y - design @ ridge(design, y, 1.0)
    labels = np.eye(rows.n_actions)[rows.actions]
    residuals -= (labels.T @ residuals / labels.sum(axis=0).clip(1))[rows.actions]
    scores = labels.T @ (inputs * residuals[:, None])
    errors = np.sqrt(labels.T @ np.square(residuals)) + 1e-9 * np.ptp(y)
    patterns, strengths, _ = np.linalg.svd(scores / errors[:, None], full_matrices=False)
    n_clear = np.count_nonzero(strengths > np.sqrt(scores.shape).sum() + _MARGIN)
    # A z score is a slope times the root of its rows, over the noise. Rare labels are drawn to the middle.
    slopes = patterns * (errors / (labels.sum(axis=0) + 10))[:, None]
    return unit_doses(slopes[:, : min(n_clear, _MAX_TRAITS // 2)])
