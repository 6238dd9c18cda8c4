"""The behaviour model: how likely the clinicians were to take each action."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from polar_core.caching import asked_once, cached_per_data
from polar_core.data import Bools, Floats, Histories, Ints, Trajectories, patient_folds
from polar_core.features import action_features, history_matrix
from polar_core.nuisance.adapters import classify_actions
from polar_core.nuisance.choice import NOT_ASKED, Choice, Choices, Part, fit_choice
from polar_core.protocols import restricted
from polar_core.storage import storable

__all__ = ["BehaviourPolicy", "cross_fitted_probabilities", "fit_behaviour"]

_CALIBRATION_FOLDS = 5
"""One of so many parts of the patients is held out to calibrate a model."""
_MIN_ROWS_TO_CALIBRATE = 200
_MAX_CONTRASTS = 6
"""Each costs a stack."""


def history_window(n_stages: int) -> int | None:
    """How many states a nuisance model sees: all of a short history, and the latest two of a long one."""
    return None if n_stages <= 5 else 2


@storable
@dataclass(frozen=True)
class BehaviourPolicy:
    """Per stage, a chain of multinomial logistic regressions on selected terms of the history."""

    action_tables: tuple[Floats, ...]
    stages: tuple[tuple[Choice, ...], ...]
    window: int | None = None
    """How many of the latest states it looks at. None: all."""

    @asked_once
    def probabilities(self, histories: Histories) -> Floats:
        x = history_matrix(histories, self.action_tables, window=self.window)
        modelled = np.prod([choice.probabilities(x) for choice in self.stages[histories.stage]], axis=0)
        return restricted(modelled, histories.allowed)


@cached_per_data
def fit_behaviour(data: Trajectories, *, seed: int) -> BehaviourPolicy:
    """Fit the clinicians' policy to scaled data. A fifth of the patients is held out to calibrate it."""
    tables = tuple(action_features(coordinates) for coordinates in data.action_coordinates)
    window = history_window(data.n_stages)
    held_out = _held_out(data.groups, seed)
    stages = []
    for stage, coordinates in enumerate(data.action_coordinates):
        rows = data.at_risk(stage)
        x = history_matrix(data.histories(stage).take(rows), tables, window=window)
        weights = None if data.weights is None else data.relative_weights[rows]
        choices = Choices(x, data.actions[rows, stage], held_out[rows], data.groups[rows], weights)
        stages.append(_fit_chain(choices, coordinates))
    return BehaviourPolicy(tables, tuple(stages), window)


def cross_fitted_probabilities(
    x: Floats,
    actions: Ints,
    coordinates: Floats,
    folds: Ints,
    groups: Ints,
    *,
    seed: int,
    classifier: Any = None,
    weights: Floats | None = None,
) -> Floats:
    """One stage's probabilities (n, A) from inputs in [0, 1], each by a model that was fitted to the other folds.

    `groups` are the independent units. A scikit-learn `classifier` takes the place of our own model.
    """
    result = np.empty((len(x), len(coordinates)), dtype=np.float32)
    for fold in np.unique(folds):
        options = {"seed": seed, "classifier": classifier, "weights": weights}
        result[folds == fold] = probabilities_of_others(x, actions, coordinates, folds != fold, groups, **options)
    return result


def probabilities_of_others(
    x: Floats,
    actions: Ints,
    coordinates: Floats,
    train: Bools,
    groups: Ints,
    *,
    seed: int,
    classifier: Any = None,
    weights: Floats | None = None,
) -> Floats:
    """One fold of `cross_fitted_probabilities`: those of the rows that are not in `train`."""
    if classifier is not None:
        return classify_actions(classifier, x, actions, len(coordinates), train, seed, weights)
    held_out = _held_out(groups[train], seed)
    choices = Choices(x[train], actions[train], held_out, groups[train], None if weights is None else weights[train])
    return np.prod([choice.probabilities(x[~train]) for choice in _fit_chain(choices, coordinates)], axis=0)


def contrast_table(actions: Ints, coordinates: Floats) -> Floats:
    """A few columns (A, T) that tell the actions apart: whether a drug is given and how much, or the common labels."""
    columns = []
    for part in _parts(coordinates):
        if part.ordered:
            columns.append(part.levels)
            continue
        counts = np.bincount(part.levels[actions], minlength=part.levels.max() + 1)
        commonest = np.argsort(-counts, kind="stable")[:-1]
        columns += [part.levels == label for label in commonest]
    return np.array(columns[:_MAX_CONTRASTS], dtype=np.float32).reshape(-1, len(coordinates)).T


def _held_out(groups: Ints, seed: int) -> Bools:
    held_out = patient_folds(groups, _CALIBRATION_FOLDS, np.random.default_rng(seed)) == 0
    return held_out & (len(groups) >= _MIN_ROWS_TO_CALIBRATE and not held_out.all())


def _fit_chain(choices: Choices, coordinates: Floats) -> tuple[Choice, ...]:
    return tuple(fit_choice(choices, part) for part in _parts(coordinates))


def forest_probabilities_in_sample(data: Trajectories, *, seed: int) -> list[Floats]:
    """The authors' protocol: a default random forest per stage, scored on the rows that it was fitted to."""
    from sklearn.ensemble import RandomForestClassifier

    result: list[Floats] = []
    for stage, n_actions in enumerate(data.n_actions):
        x = np.column_stack([history_matrix(data.histories(stage), data.action_coordinates), np.zeros(len(data))])
        rows = data.at_risk(stage)
        probabilities = np.ones((len(data), n_actions))
        weights = None if data.weights is None else data.relative_weights[rows]
        if rows.any():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The number of unique classes")
                forest = RandomForestClassifier(random_state=seed).fit(x[rows], data.actions[rows, stage], weights)
            probabilities[rows] = 0
            probabilities[np.ix_(rows, forest.classes_)] = forest.predict_proba(x[rows])
        result.append(probabilities)
    return result


def is_grid(coordinates: Floats) -> bool:
    """Whether the actions are all combinations of the levels of their axes, each once."""
    n_combinations = np.prod([float(len(np.unique(axis))) for axis in coordinates.T])
    return bool(coordinates.shape[1] and n_combinations == len(coordinates) == len(np.unique(coordinates, axis=0)))


def _parts(coordinates: Floats) -> Iterator[Part]:
    """The choices within an action.

    A full grid splits into its axes, which have far fewer rare classes. An axis splits into whether to go above its
    lowest level and how far, since the reasons to start a drug are seldom those that set its dose.
    """
    n_actions = len(coordinates)
    if not is_grid(coordinates):
        yield Part(np.arange(n_actions), np.zeros((n_actions, 0), dtype=int), ordered=False)
        return
    levels = np.array([np.unique(axis, return_inverse=True)[1] for axis in coordinates.T], dtype=int)
    for index, axis in enumerate(levels):
        earlier = levels[:index].T
        yield Part(np.minimum(axis, 1), earlier, ordered=True)
        if axis.max() > 1:
            yield Part(np.where(axis > 0, axis - 1, NOT_ASKED), earlier, ordered=True)
