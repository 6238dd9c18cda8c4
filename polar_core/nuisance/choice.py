"""A calibrated multinomial model of one step in choosing an action, such as whether to give a drug, or how much."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polar_core.data import Bools, Floats, Ints
from polar_core.features import action_features, softmax
from polar_core.least_squares import RidgePath, gram_matrix, ridge
from polar_core.nuisance.term_search import select_terms
from polar_core.storage import storable
from polar_core.terms import CONSTANT, Terms, with_constant

NOT_ASKED = -1
"""The level of an action that does not involve the choice, as giving no drug involves no choice of dose."""

_INVERSE_TEMPERATURES = np.linspace(0.5, 1.5, 21)
# Never 0: a logistic model's far tails are guesses, and one tiny probability makes one huge weight.
_SMOOTHING = np.array([0.02, 0.04, 0.07, 0.1, 0.15, 0.25, 0.5])
# These limit the cost of the search for terms.
_MAX_SCREENING_TARGETS = 6
_LEAST_SCREENED_SHARE = 0.02
_MAX_TERMS = 40
_ROUNDS = 4
_INVERSE_PENALTY = 0.2
"""On whitened terms: as much as 20 rows at even odds, which keeps a rule's coefficients finite."""


class Part(NamedTuple):
    """One choice within an action."""

    levels: Ints
    """Shape (A,): each action's level."""
    earlier: Ints
    """Shape (A, parts): each action's levels on the earlier axes."""
    ordered: bool


class Choices(NamedTuple):
    """The n decisions to learn from."""

    x: Floats
    actions: Ints
    held_out: Bools
    """Those that calibrate the model."""
    groups: Ints
    """The independent unit of each."""
    weights: Floats | None
    """Sampling weights, with a mean near 1."""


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


def fit_choice(choices: Choices, part: Part) -> Choice:
    """A model of one part of the action.

    Ordered levels may share one trend, which needs far fewer rows than a coefficient per term and level. The held-out
    rows say which of the two predicts better.
    """
    x, actions, held_out, groups, _ = choices
    weights = np.ones(len(x)) if choices.weights is None else choices.weights
    n_levels = int(part.levels.max()) + 1
    contexts = with_constant(action_features(part.earlier.astype(float)))
    levels = part.levels[actions]
    rows = np.flatnonzero((levels != NOT_ASKED) & ~held_out)
    checks = np.flatnonzero((levels != NOT_ASKED) & held_out)
    counts = np.bincount(levels[rows], weights[rows], minlength=n_levels)
    frequencies = (counts + 0.5) / (counts + 0.5).sum()
    if not len(rows):
        return Choice(part.levels, contexts, CONSTANT, np.zeros((1, n_levels), dtype=np.float32), frequencies)

    commonest = np.argsort(-counts, kind="stable")[: min(n_levels - 1, _MAX_SCREENING_TARGETS)]
    screened = commonest[counts[commonest] >= _LEAST_SCREENED_SHARE * counts.sum()]
    forms = [(levels[rows, None], _trend_coefficients)] if part.ordered and n_levels > 2 else []
    forms.append((levels[rows, None] == screened, _logistic_coefficients))
    # Counting by the unit is slow, and changes nothing where few units have a second row.
    clusters = groups[rows] if len(rows) > 2 * len(np.unique(groups[rows])) else None
    fits = []
    for targets, fit_coefficients in forms if len(checks) else forms[:1]:
        search = x[rows], contexts[actions[rows]], targets * 1.0
        terms = select_terms(*search, all_linear=False, max_added=_MAX_TERMS, rounds=_ROUNDS, patients=clusters)
        design = terms.history_part(x) * contexts[actions][:, terms.action]
        coefficients = fit_coefficients(design[rows], levels[rows], weights[rows], n_levels)
        logits = design[checks] @ coefficients
        loss, scale, smoothing = _calibration(logits, levels[checks], weights[checks], frequencies)
        scaled = (scale * coefficients).astype(np.float32)
        fits.append((loss, Choice(part.levels, contexts, terms, scaled, smoothing * frequencies)))
    return min(fits, key=lambda fit: fit[0])[1]


def _trend_coefficients(design: Floats, levels: Ints, weights: Floats, n_levels: int) -> Floats:
    """Like `_logistic_coefficients`, where the terms matter only through the level that least squares expects."""
    trend = ridge(design.astype(np.float64), levels * 1.0, 1e-6, weights=weights)
    reduction = np.column_stack([np.eye(len(trend))[0], trend])
    return reduction @ _logistic_coefficients(design @ reduction, levels, weights, n_levels)


def _logistic_coefficients(design: Floats, levels: Ints, weights: Floats, n_levels: int) -> Floats:
    """Shape (p, levels), for a design whose first column is 1."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    counts = np.bincount(levels, weights, minlength=n_levels)
    coefficients = np.zeros((design.shape[1], n_levels))
    coefficients[0] = np.where(counts > 0, np.log(counts.clip(1e-30)), -1e3)
    if design.shape[1] == 1 or np.count_nonzero(counts) < 2:
        return coefficients

    # Whitened columns make the solver converge in a few steps.
    centre = design[:, 1:].mean(axis=0, dtype=np.float64)
    centred = design[:, 1:] - centre
    covariance = RidgePath(gram_matrix(centred) / len(design))
    variances = covariance.eigenvalues
    whitening = covariance.eigenvectors / np.sqrt(variances + 1e-4 * variances.max() + 1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "The number of unique classes")
        model = LogisticRegression(C=_INVERSE_PENALTY, max_iter=100, tol=3e-4).fit(centred @ whitening, levels, weights)

    seen = model.classes_
    fitted = seen[1:] if len(seen) == 2 else seen  # of two classes, scikit-learn models the second alone
    coefficients[0, seen] = 0
    coefficients[1:, fitted] = whitening @ model.coef_.T
    coefficients[0, fitted] = model.intercept_ - centre @ coefficients[1:, fitted]
    return coefficients


def _calibration(logits: Floats, levels: Ints, weights: Floats, frequencies: Floats) -> tuple[float, float, float]:
    """The least log loss on held-out rows, with its factor on the logits and the share given to plain frequencies."""
    if not len(levels):
        return np.inf, 1.0, 0.25
    rows = np.arange(len(levels))
    candidates = []
    for scale in _INVERSE_TEMPERATURES:
        modelled = softmax(scale * logits.T, axis=0)[levels, rows]
        mixed = np.outer(1 - _SMOOTHING, modelled) + np.outer(_SMOOTHING, frequencies[levels])
        losses = -np.log(mixed) @ weights
        candidates.append((losses.min(), scale, _SMOOTHING[losses.argmin()]))
    return min(candidates)
