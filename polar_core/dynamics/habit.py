"""The clinicians' habit: b(a | h), roughly and cheaply, with one model for stages that are alike.

POLAR uses it three times: as an input of the dynamics, in Gamma, and for the weights of its cross-validation.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from polar_core.caching import asked_once, cached_per_data
from polar_core.data import Floats, Histories, Ints, Trajectories
from polar_core.dynamics.repeats import RepeatedStates
from polar_core.dynamics.rows import Rows, alike_stages, shares_features, stacked_rows
from polar_core.features import RecentHistory, are_labels, softmax, unit_doses
from polar_core.least_squares import RidgeFactor, gram_matrix
from polar_core.nuisance.term_search import select_terms
from polar_core.storage import storable
from polar_core.terms import CONSTANT, Terms

__all__ = ["Habit", "fit_habit"]

# These four limit the cost.
_MAX_ROWS = 8000
_MAX_TERMS = 30
_MAX_CONTRASTS = 16
_SOLVER_STEPS = 30
# The far tails of a logistic model are guesses, so this share of each probability is the action's plain frequency.
_SMOOTHING = 0.02
_INVERSE_PENALTY = 1.0  # the prior variance of the log-odds along each whitened term
_CONCENTRATIONS = np.logspace(-0.5, 3, 15)


@storable
@dataclass(frozen=True)
class HabitModel:
    """A multinomial logistic regression, which the counts of each state correct where states repeat."""

    terms: Terms
    coefficients: Floats
    """Shape (p, A)."""
    frequencies: Floats
    states: RepeatedStates | None = None
    corrections: Floats | None = None
    """Shape (M + 1, A): a factor on each probability, for each of `states` and for any other."""

    def probabilities(self, x: Floats) -> Floats:
        modelled = softmax(self.terms.history_part(x) @ self.coefficients)
        probabilities = (1 - _SMOOTHING) * modelled + _SMOOTHING * self.frequencies
        if self.states is None or self.corrections is None:
            return probabilities
        probabilities *= self.corrections[self.states(x)]
        return probabilities / probabilities.sum(axis=1, keepdims=True)


@storable
@dataclass(frozen=True)
class Habit:
    """Usual care at every stage. Closed actions keep their probability, since clinicians may take them."""

    inputs: RecentHistory
    models: tuple[HabitModel, ...]
    model_of_stage: tuple[int, ...]

    @asked_once
    def probabilities(self, histories: Histories) -> Floats:
        """Shape (n, A), for scaled histories. None is 0."""
        return self.models[self.model_of_stage[histories.stage]].probabilities(self.inputs(histories))


def fit_habit(data: Trajectories, window: int = 2) -> Habit:
    """From scaled data. Where stages have the same features, it sees the latest `window` states and the first."""
    return _fit_habit(data, window)  # so that the cache finds it, whether or not the window was given


@cached_per_data
def _fit_habit(data: Trajectories, window: int) -> Habit:
    shared = shares_features(data)
    inputs = RecentHistory.for_data(data, window if shared else 0, aligned=shared)
    at_risk = np.column_stack([data.at_risk(stage) for stage in range(data.n_stages)])
    runs = alike_stages(data, lambda first, stage: shared)
    models = tuple(_fit_model(stacked_rows(data, inputs, stages, at_risk)) for stages in runs)
    return Habit(inputs, models, tuple(index for index, stages in enumerate(runs) for _ in stages))


def _fit_model(rows: Rows) -> HabitModel:
    counts = np.bincount(rows.actions, rows.weights, minlength=rows.n_actions) + 0.5
    frequencies = (counts / counts.sum()).astype(np.float32)
    model = HabitModel(CONSTANT, np.log(frequencies)[None], frequencies)
    sample = rows.take(np.random.default_rng(0).permutation(len(rows))[:_MAX_ROWS])
    if sample.x.size and np.ptp(sample.actions):
        contrasts = _contrasts(rows.coordinates, frequencies)[sample.actions]
        no_action = np.ones((len(sample), 1))
        terms = select_terms(sample.x, no_action, contrasts, all_linear=False, max_added=_MAX_TERMS, rounds=3)
        if len(terms.action) > 1:
            model = HabitModel(terms, _logistic_regression(terms.history_part(sample.x), sample), frequencies)
    states = RepeatedStates.find(rows.latest_states)
    if states is None:
        return model
    corrections = _corrections(states(rows.x), len(states), rows, model.probabilities(rows.x))
    return HabitModel(model.terms, model.coefficients, frequencies, states, corrections)


def _contrasts(coordinates: Floats, frequencies: Floats) -> Floats:
    """Columns (A, T) that tell the actions apart: the commonest labels, or each dose and whether it is given."""
    if are_labels(coordinates):
        return np.eye(len(frequencies))[:, np.argsort(-frequencies)[: min(len(frequencies) - 1, _MAX_CONTRASTS)]]
    doses = unit_doses(coordinates)
    return np.unique(np.hstack([doses, doses > 0]), axis=1)[:, :_MAX_CONTRASTS]


def _logistic_regression(design: Floats, rows: Rows) -> Floats:
    """Coefficients (p, A) for a design whose first column is 1. An action that nobody took gets no chance."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    centre = design[:, 1:].mean(axis=0)
    centred = design[:, 1:] - centre
    covariance = gram_matrix(centred, precise=True) / len(design)
    # On whitened columns the solver converges in a few steps.
    whitening = RidgeFactor(covariance, 0.01 * np.diag(covariance) + 1e-9).whitening.astype(np.float32)
    model = LogisticRegression(C=_INVERSE_PENALTY, max_iter=_SOLVER_STEPS, tol=5e-4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "The number of unique classes")
        model.fit(centred @ whitening, rows.actions, sample_weight=rows.weights)
    coefficients = np.zeros((design.shape[1], rows.n_actions), dtype=np.float32)
    coefficients[0] = -1e3
    coefficients[0, model.classes_] = 0
    fitted = model.classes_[-len(model.coef_) :]  # of two classes, scikit-learn fits the second alone
    coefficients[1:, fitted] = whitening @ model.coef_.T
    coefficients[0, fitted] = model.intercept_ - centre @ coefficients[1:, fitted]
    return coefficients


def _corrections(state_of_row: Ints, n_states: int, rows: Rows, modelled: Floats) -> Floats:
    """Each state's posterior mean over the model's, under a Dirichlet prior around the model.

        b(a | s) = (N(s, a) + alpha x model(a | s)) / (N(s) + alpha)

    The concentration alpha is the one with the most evidence.
    """
    counts = np.zeros((n_states + 1, rows.n_actions))
    np.add.at(counts, (state_of_row, rows.actions), rows.precisions)
    expected = np.full(counts.shape, 1e-9)
    np.add.at(expected, state_of_row, modelled)
    expected /= expected.sum(axis=1, keepdims=True)
    counts[-1] = 0
    totals = counts.sum(axis=1, keepdims=True)

    def log_evidence(concentration: float) -> float:
        prior = concentration * expected
        of_actions = gammaln(counts + prior) - gammaln(prior)
        return float(of_actions.sum() + (gammaln(concentration) - gammaln(totals + concentration)).sum())

    concentration = max(_CONCENTRATIONS, key=log_evidence)
    return ((counts / expected + concentration) / (totals + concentration)).astype(np.float32)
