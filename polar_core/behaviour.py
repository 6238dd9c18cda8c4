"""The behaviour model: how likely the clinicians were to take each action."""

import warnings
from dataclasses import dataclass

import numpy as np

from polar_core.data import Floats, Histories, Ints, Trajectories, patient_folds
from polar_core.features import action_features, history_matrix, softmax
from polar_core.scaling import Scaling
from polar_core.storage import storable
from polar_core.term_search import select_terms
from polar_core.terms import Terms

__all__ = ["BehaviourPolicy", "cross_fitted_probabilities", "fit_behaviour"]

_CALIBRATION_FOLDS = 5
_MIN_ROWS_TO_CALIBRATE = 200
_INVERSE_TEMPERATURES = np.linspace(0.5, 1.5, 21)
# Never 0: a logistic model's far tails are guesses, and one tiny probability makes one huge weight.
_SMOOTHING = np.array([0.02, 0.04, 0.07, 0.1, 0.15, 0.25, 0.5])
_MAX_SCREENING_TARGETS = 6


@storable
@dataclass(frozen=True)
class Choice:
    """A multinomial model of one part of an action, such as the fluid level, given the parts before it."""

    level_of_action: Ints
    """Shape (A,)."""
    earlier_parts: Floats
    """Shape (A, r): the features of each action's earlier parts."""
    terms: Terms
    weights: Floats
    """Shape (p, levels)."""
    floor: Floats
    """Shape (levels,): probability that each level has whatever the history. The model shares out the rest."""

    def probabilities(self, x: Floats) -> Floats:
        """The probability of each action's level, (n, A)."""
        result = np.empty((len(x), len(self.level_of_action)), dtype=np.float32)
        contexts, context_of_action = np.unique(self.earlier_parts, axis=0, return_inverse=True)
        history_part = self.terms.history_part(x)
        for index, context in enumerate(contexts):
            levels = softmax((self.weights.T * context[self.terms.action]) @ history_part.T, axis=0)
            levels = (1 - self.floor.sum()) * levels + self.floor[:, None]
            actions = np.flatnonzero(context_of_action == index)
            result[:, actions] = levels[self.level_of_action[actions]].T
        return result


@storable
@dataclass(frozen=True)
class BehaviourPolicy:
    """Per stage, a chain of multinomial logistic regressions on selected terms of the whole history."""

    action_tables: tuple[Floats, ...]
    stages: tuple[tuple[Choice, ...], ...]

    def probabilities(self, histories: Histories) -> Floats:
        x = history_matrix(histories, self.action_tables)
        return np.prod([choice.probabilities(x) for choice in self.stages[histories.stage]], axis=0)


def fit_behaviour(data: Trajectories, *, seed: int) -> BehaviourPolicy:
    """Fit the clinicians' policy to scaled data. A fifth of the patients is held out to calibrate it."""
    tables = tuple(action_features(coordinates) for coordinates in data.action_coordinates)
    held_out = patient_folds(data.groups, _CALIBRATION_FOLDS, np.random.default_rng(seed)) == 0
    if len(data) < _MIN_ROWS_TO_CALIBRATE or held_out.all():
        held_out[:] = False
    stages = []
    for stage, coordinates in enumerate(data.action_coordinates):
        x, parts = history_matrix(data.histories(stage), tables), _parts(coordinates)
        stages.append(
            tuple(
                _fit_choice(x, data.actions[:, stage], parts[:, part], parts[:, :part], np.flatnonzero(held_out))
                for part in range(parts.shape[1])
            )
        )
    return BehaviourPolicy(tables, tuple(stages))


def cross_fitted_probabilities(data: Trajectories, *, n_folds: int, seed: int) -> tuple[list[Floats], list[Floats]]:
    """Per stage, (n, A) probabilities from a calibrated model, and from plain action frequencies.

    Neither has seen the patient whom it scores. `data` is raw: each fold fits its own scaling.
    """
    folds = patient_folds(data.groups, n_folds, np.random.default_rng(seed))
    modelled: list[Floats] = [np.empty((len(data), n_actions)) for n_actions in data.n_actions]
    frequencies: list[Floats] = [np.empty((len(data), n_actions)) for n_actions in data.n_actions]
    for fold in np.unique(folds):
        rows = folds == fold
        scaled = Scaling.fit(data.take(~rows)).apply(data)
        others, scored = scaled.take(~rows), scaled.take(rows)
        model = fit_behaviour(others, seed=seed)
        for stage, n_actions in enumerate(data.n_actions):
            modelled[stage][rows] = model.probabilities(scored.histories(stage))
            counts = np.bincount(others.actions[:, stage], minlength=n_actions) + 0.5
            frequencies[stage][rows] = counts / counts.sum()
    return modelled, frequencies


def forest_probabilities_in_sample(data: Trajectories, *, seed: int) -> list[Floats]:
    """The authors' protocol: a default random forest per stage, scored on the rows that it was fitted to."""
    from sklearn.ensemble import RandomForestClassifier

    result: list[Floats] = []
    for stage, n_actions in enumerate(data.n_actions):
        x = np.column_stack([history_matrix(data.histories(stage), data.action_coordinates), np.zeros(len(data))])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The number of unique classes")
            forest = RandomForestClassifier(random_state=seed).fit(x, data.actions[:, stage])
        probabilities = np.zeros((len(data), n_actions))
        probabilities[:, forest.classes_] = forest.predict_proba(x)
        result.append(probabilities)
    return result


def _parts(coordinates: Floats) -> Ints:
    """Each action's level per part, (A, parts). A full grid splits into its axes, which have far fewer rare classes."""
    levels = np.array([np.unique(axis, return_inverse=True)[1] for axis in coordinates.T], dtype=int)
    n_actions = len(coordinates)
    if len(levels) and np.prod(levels.max(axis=1) + 1.0) == n_actions == len(np.unique(coordinates, axis=0)):
        return levels.T
    return np.arange(n_actions)[:, None]


def _fit_choice(x: Floats, actions: Ints, level_of_action: Ints, earlier: Ints, held_out: Ints) -> Choice:
    n_levels = int(level_of_action.max()) + 1
    contexts = np.column_stack([np.ones(len(earlier)), action_features(earlier.astype(float))]).astype(np.float32)
    levels, rows = level_of_action[actions], np.setdiff1d(np.arange(len(x)), held_out)
    counts = np.bincount(levels[rows], minlength=n_levels)
    commonest = np.argsort(-counts, kind="stable")[: min(n_levels - 1, _MAX_SCREENING_TARGETS)]
    screened = commonest[counts[commonest] >= 0.02 * len(rows)]
    terms = select_terms(
        x[rows],
        contexts[actions[rows]],
        (levels[rows, None] == screened) * 1.0,
        all_lines=False,
        max_added=40,
        rounds=4,
    )
    design = terms.history_part(x) * contexts[actions][:, terms.action]
    weights = _logistic_weights(design[rows], levels[rows], n_levels)
    frequencies = (counts + 0.5) / (counts + 0.5).sum()
    scale, smoothing = 1.0, 0.25
    if len(held_out):
        scale, smoothing = _calibration(design[held_out] @ weights, levels[held_out], frequencies)
    return Choice(level_of_action, contexts, terms, (scale * weights).astype(np.float32), smoothing * frequencies)


def _logistic_weights(design: Floats, levels: Ints, n_levels: int) -> Floats:
    """Weights (p, levels) for a design whose first column is 1."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    counts = np.bincount(levels, minlength=n_levels)
    weights = np.zeros((design.shape[1], n_levels))
    weights[0] = np.where(counts > 0, np.log(np.maximum(counts, 1)), -1e3)
    if design.shape[1] == 1 or np.count_nonzero(counts) < 2:
        return weights
    centre = design[:, 1:].mean(axis=0, dtype=np.float64)
    centred = design[:, 1:] - centre
    # Whitened columns make the solver converge in a few steps.
    variances, axes = np.linalg.eigh(centred.T @ centred / len(design))
    whitening = axes / np.sqrt(variances.clip(0) + 1e-4 * variances.max() + 1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "The number of unique classes")
        model = LogisticRegression(C=0.2, max_iter=100, tol=3e-4).fit(centred @ whitening, levels)
    seen = model.classes_
    weights[0, seen] = 0
    fitted = seen[1:] if len(seen) == 2 else seen  # for two classes scikit-learn gives the second one's weights alone
    weights[1:, fitted] = whitening @ model.coef_.T
    weights[0, fitted] = model.intercept_ - centre @ weights[1:, fitted]
    return weights


def _calibration(logits: Floats, levels: Ints, frequencies: Floats) -> tuple[float, float]:
    """The factor on the logits, and the share given to plain frequencies, that predict held-out rows best."""
    rows, best = np.arange(len(levels)), []
    for scale in _INVERSE_TEMPERATURES:
        modelled = softmax(scale * logits.T, axis=0)[levels, rows]
        mixed = np.outer(1 - _SMOOTHING, modelled) + np.outer(_SMOOTHING, frequencies[levels])
        losses = -np.log(mixed).sum(axis=1)
        best.append((losses.min(), scale, _SMOOTHING[losses.argmin()]))
    return float(min(best)[1]), float(min(best)[2])
