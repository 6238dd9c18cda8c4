"""All of an evaluation's models that depend on neither a split nor a policy, cross-fitted once for a whole table."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polar_core.data import Bools, Floats, Ints, Outcome, Rows, Trajectories, patient_folds
from polar_core.nuisance.adjusters import stage_inputs, with_adjusters
from polar_core.nuisance.behaviour import action_contrasts, cross_fitted_probabilities
from polar_core.nuisance.propensities import check_propensities, with_given
from polar_core.nuisance.q_models import Regression, Stage, action_table, choose_terms, reference_policy, rows_by_fold
from polar_core.nuisance.stack import Score, Stack
from polar_core.nuisance.support import fit_support
from polar_core.storage import storable
from polar_core.terms import CONSTANT, Terms

__all__ = ["Adjustment", "fit_adjustment"]

_LOST_OR_NOT = np.array([[0.0], [1.0]])


@storable
@dataclass(frozen=True)
class Prognosis:
    """What the histories say of one outcome. Arrays have shape (n, K)."""

    score: Floats
    """The stack's prediction of what is to come, in [0, 1]."""
    drift: Floats
    """Its mean over a policy's excess weights is the confounding that the last three quarters of the data uncovered."""
    terms: tuple[Terms, ...]
    """For each stage's Q model, on `Adjustment.inputs`."""


@storable
@dataclass(frozen=True)
class Adjustment:
    """Holds patient rows. Tuples have an array for each stage."""

    data: Trajectories
    """As `with_adjusters` gives it."""
    behaviour: tuple[Floats, ...]
    """Shape (n, A): the clinicians' probabilities."""
    unsupported: tuple[Bools, ...]
    """Shape (n, A): the actions that such patients (almost) never got."""
    action_scores: tuple[Floats, ...]
    """Shape (n, T): the stack's predictions of the action, in [0, 1]."""
    stays: Floats
    """Shape (n, K): the chance of not being lost after each decision."""
    prognoses: dict[str, Prognosis]
    """By outcome."""
    given: bool = False
    """Whether the probabilities of the actions taken came with the data."""
    doubtful: bool = False
    """Whether those are too large for the actions seen."""

    def take(self, rows: Rows) -> "Adjustment":
        return replace(
            self,
            data=self.data.take(rows),
            behaviour=tuple(stage[rows] for stage in self.behaviour),
            unsupported=tuple(stage[rows] for stage in self.unsupported),
            action_scores=tuple(stage[rows] for stage in self.action_scores),
            stays=self.stays[rows],
            prognoses={name: Prognosis(p.score[rows], p.drift[rows], p.terms) for name, p in self.prognoses.items()},
        )

    @property
    def uncensored(self) -> Floats:
        return self.stays

    def stage(self, k: int, rows: Ints, folds: Ints, probabilities: Floats) -> Stage:
        """For policies' `probabilities` (P, m, A) at these `rows`, which `rows_by_fold` has ordered."""
        table = action_table(self.data.action_coordinates[k])
        weights = None if self.data.weights is None else self.data.relative_weights[rows]
        usual = table.T @ self.behaviour[k][rows].T
        return Stage(rows, folds[rows], table, self.data.actions[rows, k], usual, probabilities, weights)

    def inputs(self, k: int, rows: Ints, history: Floats, outcome: str) -> Floats:
        """Those of a Q model, given the `stage_inputs` of these rows."""
        return np.hstack([history, self.action_scores[k][rows], self.prognoses[outcome].score[rows, k, None]])


def known_rows(data: Trajectories, outcome: Outcome) -> Bools:
    """Shape (K, n): the decisions after which the outcome was recorded."""
    rows_at = data.at_risk if outcome.known_if_censored else data.observed
    return np.array([rows_at(k) for k in range(data.n_stages)])


def fit_adjustment(
    raw: Trajectories, outcomes: Sequence[Outcome], *, n_folds: int, seed: int, classifier: Any = None, threads: int = 1
) -> Adjustment:
    """No outcome's models depend on another outcome. Propensities in `raw` are checked, and then used.

    A scikit-learn `classifier` takes the place of our own behaviour model, unless there are propensities. `threads`
    fit that many targets at once, and change no result.
    """
    data = with_adjusters(raw)[0]
    shape, folds = data.actions.shape, patient_folds(data.groups, n_folds, np.random.default_rng(seed))
    support = fit_support(data, seed=seed)
    fitting = _Fitting(raw, data, folds, seed, classifier if raw.propensities is None else None, threads)
    later = {outcome.name: np.zeros(len(data)) for outcome in outcomes}
    scores, drifts = np.zeros((2, len(outcomes), *shape), dtype=np.float32)
    terms = [[CONSTANT] * data.n_stages for _ in outcomes]
    behaviour = [np.full((len(data), size), 1 / size, dtype=np.float32) for size in data.n_actions]
    action_scores = [np.zeros((len(data), 0), dtype=np.float32)] * data.n_stages
    stays, doubtful = np.ones(shape), False
    for k in reversed(range(data.n_stages)):
        if not data.at_risk(k).any():
            continue
        models = _StageModels(fitting, k)
        rows, doubtful = models.rows, doubtful or models.doubtful
        behaviour[k][rows], stays[rows, k] = models.behaviour, models.stays()
        action_scores[k] = np.zeros((len(data), models.action_scores.shape[1]), dtype=np.float32)
        action_scores[k][rows] = models.action_scores
        known = [known_rows(data, outcome)[k, rows] for outcome in outcomes]
        targets = [outcome.values[rows, k] + later[outcome.name][rows] for outcome in outcomes]
        for r, fit in enumerate(fitting.each(models.fit, targets, known, [models.stack(own) for own in known])):
            scores[r, rows, k], drifts[r, rows, k], terms[r][k], later[outcomes[r].name][rows] = fit
    given = raw.propensities is not None
    return Adjustment(
        data,
        tuple(behaviour),
        tuple(support.unsupported(data.histories(k)) for k in range(data.n_stages)),
        tuple(action_scores),
        stays,
        # Known propensities leave no confounding to uncover.
        {o.name: Prognosis(scores[r], drifts[r] * (not given), tuple(terms[r])) for r, o in enumerate(outcomes)},
        given,
        doubtful,
    )


@dataclass(frozen=True)
class _Fitting:
    raw: Trajectories
    data: Trajectories
    folds: Ints
    seed: int
    classifier: Any
    threads: int

    def each(self, function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
        from joblib import Parallel, delayed

        return Parallel(self.threads, backend="threading")(map(delayed(function), *arguments))


class _StageModels:
    """The models of one stage, on those at risk."""

    def __init__(self, fitting: _Fitting, k: int) -> None:
        data, self.seed = fitting.data, fitting.seed
        self.rows = rows = rows_by_fold(data.at_risk(k), fitting.folds)
        self.x, self.folds, self.patients = stage_inputs(data, k, rows), fitting.folds[rows], data.groups[rows]
        self.lost, self.is_first = ~data.observed(k)[rows], k == 0
        actions, coordinates = data.actions[rows, k], data.action_coordinates[k]
        self.stacks = {True: Stack(self.x, self.folds, self.patients, np.ones(len(rows), dtype=bool))}
        self.contrasts = action_contrasts(actions, coordinates)
        self.scores = fitting.each(self.stacks[True].score, self.contrasts.T)
        self.action_scores = np.column_stack([self.x[:, :0], *(_in_unit_range(score.full) for score in self.scores)])
        held_out = [_in_unit_range(score.held_out) for score in self.scores if fitting.classifier is None]
        x = np.column_stack([self.x, *held_out])
        self.behaviour = cross_fitted_probabilities(
            x, actions, coordinates, self.folds, self.patients, seed=self.seed, classifier=fitting.classifier
        )
        self.doubtful = False
        if fitting.raw.propensities is not None:
            given = fitting.raw.propensities[rows, k]
            self.doubtful = check_propensities(given, self.behaviour, actions, self.patients, k)
            self.behaviour = with_given(self.behaviour, given, actions)
        table = action_table(coordinates)
        usual = table.T @ self.behaviour.T
        self.stage = Stage(rows, self.folds, table, actions, usual, reference_policy(actions, len(table)))

    def stays(self) -> Floats:
        """The chance of not being lost, given the history and the action."""
        if not self.lost.any():
            return np.ones(len(self.lost))
        score = _in_unit_range(self.stacks[True].score(1.0 * self.lost).held_out)
        x = np.column_stack([self.x, self.stage.table[self.stage.actions, 1:], score])
        lost = self.lost.astype(int)
        return cross_fitted_probabilities(x, lost, _LOST_OR_NOT, self.folds, self.patients, seed=self.seed)[:, 0]

    def stack(self, known: Bools) -> Stack:
        """For an outcome that is `known` in all rows, or in those of patients who were not lost."""
        if (everyone := bool(known.all())) not in self.stacks:
            self.stacks[everyone] = Stack(self.x, self.folds, self.patients, known)
        return self.stacks[everyone]

    def fit(self, target: Floats, known: Bools, stack: Stack) -> tuple[Floats, Floats, Terms, Floats]:
        """This stage's part of a `Prognosis`, and the reference policy's V, which joins the earlier stage's target."""
        target = np.where(known, target, 0)
        # The action's mean effect is taken out, or the score would learn the treatment along with the prognosis.
        taken = self.stage.table[self.stage.actions, 1:]
        surprises = np.column_stack([taken - self.stage.usual[1:].T, np.ones(len(taken)), self.x])
        untreated = target - taken @ _least_squares(surprises[known], target[known])[: taken.shape[1]]
        score = stack.score(untreated)
        x = np.column_stack([self.x, self.action_scores, _in_unit_range(score.full)])
        terms = choose_terms(self.stage, x, target, known, self.patients)
        v = target if self.is_first else Regression(self.stage, x, terms, known).predict(target[None])[1][0]
        return x[:, -1], self._drift(score, untreated, known), terms, v

    def _drift(self, score: Score, target: Floats, known: Bools) -> Floats:
        """A doubly robust estimate errs by the product of its two models' errors. This is that of their changes.

        Each side is predicted from the scores of both, since either may find a confounder that the other misses, and
        from the inputs themselves, which the Q models hold unshrunk.
        """
        fits = []
        for columns in zip(*((each.full, each.small) for each in (*self.scores, score)), strict=True):
            x = np.column_stack([np.ones(len(target)), self.x, *columns])
            fits.append(x @ _least_squares(x[known], np.column_stack([self.contrasts, target])[known]))
        change, surprises = fits[0] - fits[1], self.contrasts - fits[0][:, :-1]
        spread = surprises.T @ surprises / len(target) + 1e-3 * np.eye(surprises.shape[1])
        return (surprises * np.linalg.solve(spread, change[:, :-1].T).T).sum(axis=1) * change[:, -1]


def _least_squares(x: Floats, targets: Floats) -> Floats:
    gram = x.T @ x
    return np.linalg.solve(gram + np.diag(1e-7 * np.diag(gram) + 1e-6), x.T @ targets)


def _in_unit_range(score: Floats) -> Floats:
    low, high = np.quantile(score, [0.001, 0.999])
    return ((score - low) / max(high - low, 1e-6)).clip(0, 1).astype(np.float32)
