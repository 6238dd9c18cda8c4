"""A calibrated multinomial model of one step in choosing an action, such as whether to give a drug, or how much."""

import warnings
from dataclasses import dataclass

import numpy as np

from polar_core.data import Bools, Floats, Ints
from polar_core.features import action_features, softmax
from polar_core.nuisance.term_search import select_terms
from polar_core.storage import storable
from polar_core.terms import CONSTANT, Terms, with_constant

NOT_ASKED = -1
"""The level of an action that does not involve the choice, as giving no drug involves no choice of dose."""

_INVERSE_TEMPERATURES = np.linspace(0.5, 1.5, 21)
# Never 0: a logistic model's far tails are guesses, and one tiny probability makes one huge weight.
_SMOOTHING = np.array([0.02, 0.04, 0.07, 0.1, 0.15, 0.25, 0.5])
_MAX_SCREENING_TARGETS = 6


@storable
@dataclass(frozen=True)
class Choice:
    """A multinomial model of one part of an action, given the parts before it."""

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
        result[:, self.level_of_action == NOT_ASKED] = 1
        return result


def fit_choice(
    x: Floats, actions: Ints, level_of_action: Ints, earlier: Ints, held_out: Bools, *, ordered: bool
) -> Choice:
    """`earlier` (A, parts) holds each action's levels of earlier parts. The rows `held_out` calibrate the model.

    `ordered` levels may share one trend, which needs far fewer rows than a weight per term and level. The held-out
    rows say which of the two predicts better.
    """
    n_levels, contexts = int(level_of_action.max()) + 1, with_constant(action_features(earlier.astype(float)))
    levels = level_of_action[actions]
    rows, checks = (np.flatnonzero((levels != NOT_ASKED) & side) for side in (~held_out, held_out))
    counts = np.bincount(levels[rows], minlength=n_levels)
    frequencies = (counts + 0.5) / (counts + 0.5).sum()
    if not len(rows):
        return Choice(level_of_action, contexts, CONSTANT, np.zeros((1, n_levels), dtype=np.float32), frequencies)

    commonest = np.argsort(-counts, kind="stable")[: min(n_levels - 1, _MAX_SCREENING_TARGETS)]
    screened = commonest[counts[commonest] >= 0.02 * len(rows)]
    forms = [(levels[rows, None], _trend_weights)] if ordered and n_levels > 2 else []
    forms.append((levels[rows, None] == screened, _logistic_weights))
    fits = []
    for targets, fit_weights in forms if len(checks) else forms[:1]:
        terms = select_terms(x[rows], contexts[actions[rows]], targets * 1.0, all_lines=False, max_added=40, rounds=4)
        design = terms.history_part(x) * contexts[actions][:, terms.action]
        weights = fit_weights(design[rows], levels[rows], n_levels)
        loss, scale, smoothing = _calibration(design[checks] @ weights, levels[checks], frequencies)
        weights = (scale * weights).astype(np.float32)
        fits.append((loss, Choice(level_of_action, contexts, terms, weights, smoothing * frequencies)))
    return min(fits, key=lambda fit: fit[0])[1]


def _trend_weights(design: Floats, levels: Ints, n_levels: int) -> Floats:
    """Like `_logistic_weights`, where the terms matter only through the level that least squares expects."""
    trend = np.linalg.lstsq(design.astype(np.float64), levels, rcond=1e-6)[0]
    reduction = np.column_stack([np.eye(len(trend))[0], trend])
    return reduction @ _logistic_weights(design @ reduction, levels, n_levels)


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


def _calibration(logits: Floats, levels: Ints, frequencies: Floats) -> tuple[float, float, float]:
    """The least log loss on held-out rows, with its factor on the logits and the share given to plain frequencies."""
    if not len(levels):
        return np.inf, 1.0, 0.25
    rows, best = np.arange(len(levels)), []
    for scale in _INVERSE_TEMPERATURES:
        modelled = softmax(scale * logits.T, axis=0)[levels, rows]
        mixed = np.outer(1 - _SMOOTHING, modelled) + np.outer(_SMOOTHING, frequencies[levels])
        losses = -np.log(mixed).sum(axis=1)
        best.append((losses.min(), scale, _SMOOTHING[losses.argmin()]))
    return min(best)
