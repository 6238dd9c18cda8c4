"""Scores along which a rule of treatment may run, when it is no threshold on one feature."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polar_core.data import Bools, Floats, Ints
from polar_core.least_squares import RidgeFactor, gram_matrix
from polar_core.storage import storable

_MIN_EVENTS = 10
"""On each side of a contrast. Fewer show no rule."""

# These limit cost.
_MAX_ROWS = 2000
_MAX_COLUMNS = 150
_MAX_PRODUCTS = 6

# These were tuned on benchmarks/support.py.
_RIDGE = 0.05
_LINEAR_Z = 3.3
_PRODUCT_Z = 4.5
_NEARLY_DETERMINED = 0.4
_DETERMINED = 0.2
"""Both are shares of the action's entropy that a score leaves."""


@storable(renamed={"bent": "cubic"})
@dataclass(frozen=True)
class RuleScore:
    """A weighted sum of some columns and of products of two."""

    columns: Ints
    pairs: Ints
    """Shape (p, 2)."""
    weights: Floats
    cubic: bool = False
    """Whether the columns enter as cubics."""

    def __call__(self, x: Floats) -> Floats:
        return _terms(x, self.columns, self.pairs, self.cubic) @ self.weights


class _Screen(NamedTuple):
    """By least squares."""

    usable: Ints
    """The columns worth a look."""
    strength: Floats
    """Each column's z value."""
    pairs: Ints
    """The products that matter."""
    explained: float
    """Adjusted R²."""


class _Fit(NamedTuple):
    loss: float
    """With each row left out."""
    score: RuleScore
    shifts: Floats
    """How each row's score moves if it is left out, by one Newton step."""


def fit_scores(x: Floats, contrasts: Iterable[tuple[Bools, Bools]]) -> tuple[list[RuleScore], Floats, Floats]:
    """A logistic score for each contrast, which is two sets of rows, where `x` tells them apart at all.

    Returns the scores, their values at each row had that row been left out (n, scores), and how strongly each column
    bears on any contrast, as a z value.
    """
    scores = []
    left_out = [np.zeros((len(x), 0), np.float32)]
    relevance = np.zeros(x.shape[1])
    for these, those in contrasts:
        if min(these.sum(), those.sum()) < _MIN_EVENTS:
            continue
        # Thinning either side shifts a logistic score by a constant, which changes no ranking.
        rows = np.concatenate([thinned(np.flatnonzero(side), _MAX_ROWS) for side in (these, those)])
        inputs = x[rows]
        labels = these[rows].astype(np.float32)
        screen = _screen(inputs, labels)
        relevance = np.maximum(relevance, screen.strength)
        fit = _best_fit(inputs, labels, screen)
        # A score of one column adds nothing to a threshold on it.
        if fit and (len(fit.score.columns) > 1 or len(fit.score.pairs)):
            values = fit.score(x)
            values[rows] += fit.shifts
            scores.append(fit.score)
            left_out.append(values[:, None])
    return scores, np.hstack(left_out), relevance


def _best_fit(x: Floats, y: Floats, screen: _Screen) -> _Fit | None:
    """From the sparsest form to the fullest. The dear ones are tried only where the action is nearly determined."""
    no_pairs = screen.pairs[:0]
    sparse = np.flatnonzero(screen.strength > _LINEAR_Z)
    fits = [_logistic(x, y, sparse, no_pairs)] if len(sparse) else []
    if len(screen.pairs):
        fits.append(_logistic(x, y, sparse, screen.pairs))

    # A rule on many features has weights too small to be found one by one.
    entropy = -np.log(np.where(y, y.mean(), 1 - y.mean())).mean()
    is_sharp = screen.explained > _NEARLY_DETERMINED or any(fit.loss < _NEARLY_DETERMINED * entropy for fit in fits)
    if is_sharp and len(sparse) < len(screen.usable):
        fits.append(_logistic(x, y, screen.usable, no_pairs))
    if not fits:
        return None

    # Scaling curves a rule that is straight in the features' own units.
    best = min(fits, key=lambda fit: fit.loss)
    if best.loss < _DETERMINED * entropy:
        fits.append(_logistic(x, y, best.score.columns, best.score.pairs, cubic=True))
    return min(fits, key=lambda fit: fit.loss)


def thinned(rows: Ints, most: int) -> Ints:
    """At most so many of the rows, evenly spread."""
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]


def _terms(x: Floats, columns: Ints, pairs: Ints, cubic: bool) -> Floats:
    linear = x[:, columns] - 0.5
    powers = [linear, linear * linear, linear * linear * linear] if cubic else [linear]
    return np.hstack([*powers, (x[:, pairs[:, 0]] - 0.5) * (x[:, pairs[:, 1]] - 0.5)])


def _screen(x: Floats, y: Floats) -> _Screen:
    n = len(x)
    y = y - y.mean()
    spread = x.std(axis=0)
    standard = (x - x.mean(axis=0)) / np.where(spread > 1e-6, spread, np.inf)
    usable = np.sort(np.argsort(-np.abs(y @ standard), kind="stable")[: min(_MAX_COLUMNS, n // 3)])
    usable = usable[spread[usable] > 1e-6]
    standard = standard[:, usable]

    # The ridge lets columns that repeat each other share a signal, which least squares would credit to neither.
    gram = gram_matrix(standard)
    inverse = RidgeFactor(gram, 0.02 * n).inverse()
    coefficients = inverse @ (y @ standard)
    residuals = y - standard @ coefficients.astype(np.float32)
    noise = max(float(residuals @ residuals), 1e-6) / (n - 1 - len(usable))
    strength = np.zeros(x.shape[1])
    strength[usable] = np.abs(coefficients) / np.sqrt(noise * ((inverse @ gram) * inverse).sum(axis=1))

    weighted = standard * residuals[:, None]
    products = np.triu(np.abs(weighted.T @ standard) / np.sqrt((weighted**2).T @ standard**2 + 1e-6))
    best = np.argsort(-products, axis=None)[: min(_MAX_PRODUCTS, np.count_nonzero(products > _PRODUCT_Z))]
    pairs = usable[np.column_stack(np.divmod(best, max(len(usable), 1)))]
    np.maximum.at(strength, pairs, products.ravel()[best, None])
    return _Screen(usable, strength, pairs, 1 - noise / float(y.var()))


def _logistic(x: Floats, y: Floats, columns: Ints, pairs: Ints, cubic: bool = False) -> _Fit:
    from scipy.special import expit
    from sklearn.linear_model import LogisticRegression

    terms = _terms(x, columns, pairs, cubic).astype(np.float64)
    spread = np.maximum(terms.std(axis=0), 1e-6)
    design = np.column_stack([(terms - terms.mean(axis=0)) / spread, np.ones(len(x))])
    model = LogisticRegression(C=1 / _RIDGE, solver="newton-cholesky", fit_intercept=False, max_iter=25)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a rough score does no harm: regions are judged by their counts
        coefficients = model.fit(design, y).coef_[0]

    logits = design @ coefficients
    fitted = expit(logits)
    curvature = fitted * (1 - fitted)
    leverage = RidgeFactor(gram_matrix(design, curvature), _RIDGE).leverages(design)
    shifts = (fitted - y) * leverage / np.maximum(1 - curvature * leverage, 1e-6)
    loss = np.logaddexp(0, (1 - 2 * y) * (logits + shifts)).mean()
    return _Fit(float(loss), RuleScore(columns, pairs, (coefficients[:-1] / spread).astype(np.float32), cubic), shifts)
