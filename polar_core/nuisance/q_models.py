"""Regressions of the reward to come, from the last stage back, for many policies at once.

Each stage's model is a ridge regression on selected curves and interactions (`term_search`). The terms are chosen for
one reference policy, so all policies share a factorisation, and none's value depends on the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from polar_core.data import Bools, Floats, Ints
from polar_core.features import action_features
from polar_core.least_squares import RidgeFactor, gram_matrix
from polar_core.nuisance.adapters import regress_actions
from polar_core.nuisance.term_search import select_terms
from polar_core.terms import CONSTANT, Terms, with_constant

_ROUNDING = 1e-9
"""A smaller variance of a probability is that of single precision."""


class QValues(NamedTuple):
    """Q at the action taken, and V, of shape (..., K, n). Both are 0 once a trajectory has stopped."""

    q_taken: Floats
    v: Floats
    model_influence: Floats | float = 0.0
    """Shape (..., n): how much each trajectory moves the estimate through the regressions' coefficients."""

    def residuals(self, rewards: Floats) -> Floats:
        """The temporal-difference errors r_k + V_{k+1} - Q_k(action taken)."""
        residuals = rewards - self.q_taken
        residuals[..., :-1, :] += self.v[..., 1:, :]
        return residuals


@dataclass(frozen=True)
class Stage:
    """The m decisions of one stage, and what P policies would do there."""

    rows: Ints
    """Their trajectories, in the order of the folds."""
    folds: Ints
    table: Floats
    """That of `action_table`, (A, r)."""
    actions: Ints
    usual: Floats
    """Shape (r, m): each column's mean under the clinicians, given the history."""
    probabilities: Floats
    """Shape (P, m, A), given the action taken."""
    weights: Floats | None = None
    """Shape (m,): sampling weights, whose mean over all trajectories is 1. None: all are equal."""

    @cached_property
    def expected(self) -> Floats:
        """Shape (r, P, m): each column's mean under each policy."""
        flat = self.probabilities.reshape(-1, len(self.table)).astype(np.float32, copy=False)
        return (self.table.T @ flat.T).reshape(self.table.shape[1], *self.probabilities.shape[:2])

    @cached_property
    def principal_components(self) -> Floats:
        """Shape (at most 2, m): of `usual`. There are none where everybody has the same chances."""
        centred = self.usual[1:] - self.usual[1:].mean(axis=1, keepdims=True, dtype=np.float64).astype(np.float32)
        variances, axes = np.linalg.eigh(centred @ centred.T / len(self.rows))
        return axes[:, variances > _ROUNDING][:, -2:].T @ centred

    @cached_property
    def parts(self) -> list[slice]:
        """The rows of each fold."""
        return [slice(*ends) for ends in pairwise([0, *np.flatnonzero(np.diff(self.folds)) + 1, len(self.folds)])]


class QModel(Protocol):
    """One stage's regression. With several folds, no row is predicted by a fit to its own fold."""

    def predict(self, targets: Floats) -> tuple[Floats, Floats]:
        """From targets (P, m): Q at the action taken and V, each (P, m)."""
        ...


class Regression:
    """Ridge regression on `terms` of the inputs (m, d), fitted to the rows whose target is `known`."""

    def __init__(self, stage: Stage, x: Floats, terms: Terms, known: Bools) -> None:
        history_part, action = _with_usual_treatment(
            stage, terms.history_part(x).T, terms.action, most=known.sum() // 2
        )
        self.stage = stage
        self.weights = (known if stage.weights is None else known * stage.weights).astype(np.float32)
        self.design = history_part * np.ascontiguousarray(stage.table[stage.actions].T)[action]
        """Shape (terms, m)."""
        self.columns = [(r, np.flatnonzero(action == r)) for r in np.unique(action)]
        """Each column of the action table, with its terms."""
        self.history_parts = [history_part[columns] for _, columns in self.columns]
        weights = None if (self.weights == 1).all() else self.weights
        grams = [
            gram_matrix(self.design[:, part].T, None if weights is None else weights[part], precise=True)
            for part in stage.parts
        ]
        self.factors = [_factor(gram) for gram in _of_the_others(grams)]

    def predict(self, targets: Floats) -> tuple[Floats, Floats]:
        # Centred targets keep float32 exact enough, whatever their unit.
        centres = (targets @ self.weights)[:, None] / (self.weights.sum(dtype=np.float64) or 1)
        weighted = ((targets - centres) * self.weights).astype(np.float32)
        moments = _of_the_others([self.design[:, part] @ weighted[:, part].T for part in self.stage.parts])
        q_taken, v = np.zeros((2, *targets.shape), dtype=np.float32)
        for part, coefficients in zip(self.stage.parts, self._solve(moments), strict=True):
            q_taken[:, part] = coefficients.T @ self.design[:, part]
            for (r, columns), history_part in zip(self.columns, self.history_parts, strict=True):
                effects = coefficients[columns].T @ history_part[:, part]
                effects *= self.stage.expected[r][:, part]
                v[:, part] += effects
        return q_taken + centres, v + centres

    def row_weights(self, emphasis: Floats, offset: Floats | None = None) -> Floats:
        """The weights (P, m) by which the targets give the sum over all rows of `emphasis` * V - `offset` * Q."""
        parts = self.stage.parts
        moments = np.empty((len(parts), len(self.design), len(emphasis)), dtype=np.float32)
        for (r, columns), history_part in zip(self.columns, self.history_parts, strict=True):
            weighted = emphasis * self.stage.expected[r]
            moments[:, columns] = [history_part[:, part] @ weighted[:, part].T for part in parts]
        if offset is not None:
            moments -= [self.design[:, part] @ offset[:, part].T for part in parts]
        # A row's target enters the fits of all other folds.
        directions = _of_the_others(self._solve(list(moments)))
        by_fold = [direction.T @ self.design[:, part] for part, direction in zip(parts, directions, strict=True)]
        return np.hstack(by_fold) * self.weights

    def _solve(self, by_fold: list[Floats]) -> list[Floats]:
        return [factor.solve(moments).astype(np.float32) for factor, moments in zip(self.factors, by_fold, strict=True)]


@dataclass(frozen=True)
class UsersRegression:
    """Clones of a scikit-learn regressor, one for each fold and distinct target."""

    regressor: Any
    stage: Stage
    x: Floats
    known: Bools

    def predict(self, targets: Floats) -> tuple[Floats, Floats]:
        stage = self.stage
        q_taken, v = np.zeros((2, *targets.shape))
        for part in stage.parts:
            in_other_folds = (stage.folds != stage.folds[part][0]) | (len(stage.parts) == 1)
            train = np.flatnonzero(self.known & in_other_folds)
            for p, target in enumerate(targets if len(train) else ()):
                if p == 0 or (target != targets[p - 1]).any():
                    decisions = self.x, stage.table, stage.actions
                    q = regress_actions(self.regressor, *decisions, target, train, part, stage.weights)
                q_taken[p, part] = q[np.arange(len(q)), stage.actions[part]]
                v[p, part] = (q * stage.probabilities[p, part]).sum(axis=1)
        return q_taken, v


def _of_the_others(by_fold: list[Floats]) -> list[Floats]:
    """For each fold the sum over all others. A single fold stands for itself."""
    if len(by_fold) == 1:
        return by_fold
    return [np.asarray(sum(by_fold[:fold] + by_fold[fold + 1 :])) for fold in range(len(by_fold))]


def _factor(gram: Floats) -> RidgeFactor:
    """The first term is the constant."""
    n = max(gram[0, 0], 1)
    variances = np.maximum(np.diag(gram) / n - (gram[0] / n) ** 2, 1e-4)
    # The penalty is slight where rows far outnumber terms, and pulls all the way to the mean where they do not.
    penalty = (1 + 0.2 * len(gram) ** 2 / n) * variances
    penalty[0] = 1e-6
    return RidgeFactor(gram, penalty)


def _with_usual_treatment(stage: Stage, history_part: Floats, action: Ints, *, most: int) -> tuple[Floats, Ints]:
    """Add the terms that guard against confounding, unless that would make `most` terms or more.

    An effect may always vary with what is usual, or its size among patients who usually get an action would be taken
    for its size among those who seldom do. And each term in the action is repeated in the expected action (Robins,
    Mark and Newey, 1992), or weak confounders that the search passed over would add up to an effect.
    """
    components = stage.principal_components
    n_columns = len(stage.usual)
    modifiers = np.tile(components, (n_columns - 1, 1))
    columns = np.concatenate([action, np.repeat(np.arange(1, n_columns), len(components))])
    expected = np.concatenate([history_part[action > 0], modifiers]) * stage.usual[columns[columns > 0]]
    if not len(components) or len(columns) + len(expected) >= most:
        return history_part, action
    return np.concatenate([history_part, modifiers, expected]), np.concatenate([columns, np.zeros(len(expected), int)])


def action_table(coordinates: Floats) -> Floats:
    """A constant, the action's features, and for a grid of doses the products of its axes."""
    axes = [action_features(axis[:, None])[:, :2] for axis in coordinates.T if len(np.unique(axis)) > 1]
    pairs = combinations(axes, 2) if len(axes) <= 4 else ()
    products = [first[:, :, None] * second[:, None] for first, second in pairs]
    table = np.hstack([action_features(coordinates), *(p.reshape(len(coordinates), -1) for p in products)])
    return with_constant(table[:, table.any(axis=0)])


def rows_by_fold(at_risk: Bools, folds: Ints) -> Ints:
    """The `rows` of a `Stage`."""
    rows = np.flatnonzero(at_risk)
    return rows[np.argsort(folds[rows], kind="stable")]


def reference_policy(actions: Ints, n_actions: int) -> Floats:
    """Shape (1, m, A): the actions' frequencies, whatever the history."""
    frequencies = np.bincount(actions, minlength=n_actions) / max(len(actions), 1)
    return np.broadcast_to(frequencies.astype(np.float32), (1, len(actions), n_actions))


def choose_terms(stage: Stage, x: Floats, target: Floats, known: Bools, patients: Ints) -> Terms:
    """The terms of a `Regression` that suit this target (m,)."""
    if not known.any():
        return CONSTANT
    return select_terms(x[known], stage.table[stage.actions[known]], target[known, None], patients=patients[known])


def regress_backward(
    stages: Sequence[Stage],
    rewards: Floats,
    model_for: Callable[[int, Floats], QModel],
    *,
    ratios: Floats | None = None,
    cap: float = np.inf,
    plain: QValues | None = None,
) -> QValues:
    """Fitted Q evaluation, for `rewards` (K, n). `model_for` is given the stage's number and its targets.

    With each decision's `ratios` (P, K, n), it is the sequentially doubly robust regression of Diaz et al. (2023): the
    target holds the next stage's V, plus the later models' errors weighted by products of ratios of at most `cap`.
    The last stage's target is the reward in both, so its fit is taken from the `plain` regression if that is given.
    """
    n_policies = len(stages[0].probabilities)
    n = rewards.shape[1]
    q_taken, v, residuals = np.zeros((3, n_policies, *rewards.shape))
    products = np.ones(q_taken.shape, dtype=np.float32)
    next_v = np.zeros((n_policies, n))
    later = next_v
    for k, stage in reversed(list(enumerate(stages))):
        if plain is not None and k == len(stages) - 1:
            q_taken[:, k] = plain.q_taken[:, k]
            v[:, k] = plain.v[:, k]
        elif len(stage.rows):
            targets = (rewards[k] + later)[:, stage.rows]
            q_taken[:, k, stage.rows], v[:, k, stage.rows] = model_for(k, targets).predict(targets)
        residuals[:, k] = rewards[k] + next_v - q_taken[:, k]
        next_v = v[:, k]
        later = next_v
        if ratios is not None and k:
            products[:, k:] = np.minimum(products[:, k:] * ratios[:, k, None], 1e20)  # short of overflow
            later = later + np.einsum("pkn,pkn->pn", np.minimum(products[:, k:], cap), residuals[:, k:])
    return QValues(q_taken, v)


def model_influence(models: Sequence[Regression], residuals: Floats, shares: Floats | None = None) -> Floats:
    """That of `QValues`, from held-out `residuals` (P, K, n): a regression follows the rows with most leverage.

    With the `shares` (P, K, n) of a doubly robust estimate, it is what those weights leave uncorrected.
    """
    n_policies, _, n = residuals.shape
    influence = np.zeros((n_policies, n))
    # How much each row's V at the current stage counts in the estimate.
    emphasis = np.full((n_policies, n), 1 / n, dtype=np.float32)
    if (sampling_weights := models[0].stage.weights) is not None:
        emphasis[:, models[0].stage.rows] *= sampling_weights
    for k, model in enumerate(models):
        rows = model.stage.rows
        correction = None if shares is None else shares[:, k].astype(np.float32)
        weights = model.row_weights(emphasis[:, rows], None if correction is None else correction[:, rows])
        emphasis[:] = 0
        emphasis[:, rows] = weights
        influence += emphasis * residuals[:, k]
        if correction is not None:
            emphasis += correction
    return influence
