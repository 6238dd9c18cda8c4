"""The models of one stage: of the clinicians' choice, of loss to follow-up, and of each outcome."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from polar_core.data import Bools, Floats, Ints, Outcome, Trajectories, patient_folds
from polar_core.least_squares import RidgeFactor, gram_matrix
from polar_core.nuisance.action_scores import pooled_scores, pooled_stages
from polar_core.nuisance.adjusters import stage_inputs
from polar_core.nuisance.behaviour import contrast_table, cross_fitted_probabilities, probabilities_of_others
from polar_core.nuisance.blurred_rules import eligible_shares
from polar_core.nuisance.many_labels import KernelBehaviour, blend, stages_with_many_labels
from polar_core.nuisance.propensities import check_propensities, implied_probabilities, is_simple_trial
from polar_core.nuisance.q_models import Regression, Stage, action_table, choose_terms, reference_policy, rows_by_fold
from polar_core.nuisance.skill import Skill, frequencies_of, log_likelihood
from polar_core.nuisance.stack import SMALL_PARTS, Score, Stack
from polar_core.nuisance.support import fit_support, independent_decisions
from polar_core.nuisance.uncovered import nothing_uncovered, uncovered_confounding
from polar_core.terms import CONSTANT, Terms

__all__ = ["Fitting", "StageFit", "StageModels", "known_rows"]

_LOST_OR_NOT = np.array([[0.0], [1.0]])


def known_rows(data: Trajectories, outcome: Outcome) -> Bools:
    """Shape (K, n): the decisions after which the outcome was recorded."""
    rows_at = data.at_risk if outcome.known_if_censored else data.observed
    return np.array([rows_at(k) for k in range(data.n_stages)])


class _OutcomeFit(NamedTuple):
    """One stage's part of a `Prognosis`."""

    score: Floats
    uncovered: Floats
    overrating: float
    terms: Terms


class StageFit(NamedTuple):
    """One stage's part of an `Adjustment`, for all n trajectories."""

    behaviour: Floats
    unsupported: Bools
    eligible: Floats
    action_scores: Floats
    contrast_table: Floats
    uncensored: Floats
    outcomes: list[_OutcomeFit]
    doubtful: bool = False

    @classmethod
    def empty(cls, data: Trajectories, k: int, n_outcomes: int) -> "StageFit":
        """Of a stage that nobody reached."""
        n = len(data)
        n_actions = data.n_actions[k]
        nothing = np.zeros((n, 0), dtype=np.float32)
        behaviour = np.full((n, n_actions), 1 / n_actions, dtype=np.float32)
        outcomes = [_OutcomeFit(np.zeros(n, dtype=np.float32), nothing_uncovered(nothing), 0.0, CONSTANT)] * n_outcomes
        no_action = np.zeros((n, n_actions), dtype=bool)
        no_contrasts = np.zeros((n_actions, 0), dtype=np.float32)
        return cls(behaviour, no_action, np.ones_like(behaviour), nothing, no_contrasts, np.ones(n), outcomes)


class Fitting:
    """What all stages share. `data` is `raw` with its adjusters, and `folds` has the shape (repeats, n)."""

    def __init__(
        self, raw: Trajectories, data: Trajectories, folds: Ints, seed: int, classifier: Any, threads: int
    ) -> None:
        self.raw = raw
        self.data = data
        self.folds = folds
        self.seed = seed
        self.classifier = classifier
        self.threads = threads
        self.support = fit_support(data, seed=seed)
        self.small = patient_folds(data.groups, SMALL_PARTS, np.random.default_rng([seed, SMALL_PARTS])) == 0
        """The trajectories that a small behaviour model learns from."""
        self.kernel_behaviour = self._kernel_behaviour() if classifier is None else {}
        self._runs = pooled_stages(raw)
        self._pooled: dict[int, tuple[Floats, list[Score]]] = {}

    def rows(self, k: int) -> Ints:
        return rows_by_fold(self.data.at_risk(k), self.folds[0])

    def _kernel_behaviour(self) -> dict[int, tuple[Floats, Floats]]:
        """For the stages that have such a model: its cross-fitted probabilities, and those of a small one."""
        by_stage = {}
        for stages in stages_with_many_labels(self.raw):
            model = KernelBehaviour(self.raw, stages, [self.rows(k) for k in stages])
            draws = [model.probabilities([(draw != j, draw == j) for j in np.unique(draw)]) for draw in self.folds]
            small = model.probabilities([(self.small, ~self.small)])
            for place, k in enumerate(stages):
                by_stage[k] = np.mean([draw[place] for draw in draws], axis=0), small[place]
        return by_stage

    def each(self, function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
        from joblib import Parallel, delayed

        return Parallel(self.threads, backend="threading")(map(delayed(function), *arguments))

    def action_scores(self, k: int, stack: Stack) -> tuple[Floats, list[Score]]:
        """The `contrast_table` of a stage, and the score of each contrast: by the stage's `stack`, or a pooled one."""
        run = next((run for run in self._runs if k in run), None)
        if run is None:
            actions = self.data.actions[self.rows(k), k]
            table = contrast_table(actions, self.data.action_coordinates[k])
            return table, self.each(stack.score, table[actions].T)
        if k not in self._pooled:
            table, scores = pooled_scores(self.raw, run, [self.rows(j) for j in run], self.folds, self.each)
            self._pooled = {j: (table, of_stage) for j, of_stage in zip(run, scores, strict=True)}
        return self._pooled[k]


class StageModels:
    """The models of one stage, on its m decisions."""

    def __init__(self, fitting: Fitting, k: int) -> None:
        data = fitting.data
        self.fitting = fitting
        self.k = k
        self.rows = fitting.rows(k)
        self.x = stage_inputs(data, k, self.rows)
        self.folds = fitting.folds[:, self.rows]
        self.groups = data.groups[self.rows]
        self.actions = data.actions[self.rows, k]
        self.weights = None if data.weights is None else data.relative_weights[self.rows]
        self._stacks: dict[bool, Stack] = {}

        self.contrast_table, self.scores = fitting.action_scores(k, self._stack())
        self.action_scores = np.column_stack([self.x[:, :0], *(_in_unit_range(score.full) for score in self.scores)])
        held_out = [_in_unit_range(score.held_out) for score in self.scores if fitting.classifier is None]
        x = np.column_stack([self.x, *held_out])
        self.behaviour = self._cross_fitted(x, self.actions, data.action_coordinates[k], fitting.classifier)
        if k in fitting.kernel_behaviour:
            self.behaviour = blend(self.behaviour, fitting.kernel_behaviour[k][0], self.actions, self.weights)

        self.unsupported = fitting.support.unsupported(data.histories(k))
        counted = np.isin(self.rows, independent_decisions(data, k))
        never = self.unsupported[self.rows]
        self.eligible = eligible_shares(self.behaviour, never, self.actions, data.action_coordinates[k], counted)

        self.doubtful = False
        is_trial = False
        if fitting.raw.propensities is not None:
            given = fitting.raw.propensities[self.rows, k]
            self.doubtful = check_propensities(given, self.behaviour, self.actions, self.groups, k, self.weights)
            is_trial = is_simple_trial(given, self.actions)
            self.behaviour = implied_probabilities(given, self.behaviour, self.actions)
        if is_trial:  # every arm is open to everybody
            self.unsupported = self.unsupported & ~fitting.support.stages[k].taken
            self.eligible[:] = 1

        # Where nothing predicts the action, its models are noise. Within few clusters that noise is nearly constant,
        # so a Q model could not tell it from the action.
        frequencies = frequencies_of(self.actions, data.n_actions[k], self.weights)
        decisions = self.actions, self.weights
        is_noise = data.has_clusters and log_likelihood(self.behaviour, *decisions) <= log_likelihood(
            frequencies, *decisions
        )
        if is_noise and fitting.raw.propensities is None:
            self.behaviour = frequencies
        if is_noise or is_trial:
            self.action_scores = self.x[:, :0]

        self.skill = self._skill()

        table = action_table(data.action_coordinates[k])
        usual = table.T @ self.behaviour.T
        reference = reference_policy(self.actions, len(table))
        self.stage = Stage(self.rows, self.folds[0], table, self.actions, usual, reference, self.weights)

    def fit(self, outcomes: Sequence[Outcome], later: Floats) -> StageFit:
        """`later` (outcomes, n) holds the next stage's predicted values, and gets this stage's."""
        known = [known_rows(self.fitting.data, outcome)[self.k, self.rows] for outcome in outcomes]
        targets = [outcome.values[self.rows, self.k] + later[r, self.rows] for r, outcome in enumerate(outcomes)]
        results = self.fitting.each(self._fit_outcome, targets, known, [self._stack(rows) for rows in known])
        for r, (_, values) in enumerate(results):
            later[r, self.rows] = values
        return StageFit(
            behaviour=self._padded(self.behaviour, 1 / self.behaviour.shape[1]),
            unsupported=self.unsupported,
            eligible=self._padded(self.eligible, 1),
            action_scores=self._padded(self.action_scores),
            contrast_table=self.contrast_table,
            uncensored=self._padded(self._uncensored(), 1),
            outcomes=[fit for fit, _ in results],
            doubtful=self.doubtful,
        )

    def _skill(self) -> Skill | None:
        """None where the propensities are known, or the rows too few for a small model."""
        fitting = self.fitting
        train = fitting.small[self.rows]
        if fitting.raw.propensities is not None or train.all() or not train.any():
            return None
        x = np.column_stack([self.x, *(_in_unit_range(score.small) for score in self.scores)])
        coordinates = fitting.data.action_coordinates[self.k]
        small = probabilities_of_others(
            x, self.actions, coordinates, train, self.groups, seed=fitting.seed, weights=self.weights
        )
        if self.k in fitting.kernel_behaviour:
            weights = None if self.weights is None else self.weights[~train]
            small = blend(small, fitting.kernel_behaviour[self.k][1][~train], self.actions[~train], weights)
        return Skill.of(self.behaviour, small, ~train, self.actions, self.weights)

    def _padded(self, values: Any, padding: float = 0) -> Any:
        padded = np.full((len(self.fitting.data), *values.shape[1:]), padding, dtype=values.dtype)
        padded[self.rows] = values
        return padded

    def _stack(self, known: Bools | None = None) -> Stack:
        """For a target that is `known` in all rows, or in those of patients who were not lost."""
        known = np.ones(len(self.rows), dtype=bool) if known is None else known
        in_all = bool(known.all())
        if in_all not in self._stacks:
            self._stacks[in_all] = Stack(self.x, self.folds, self.groups, known)
        return self._stacks[in_all]

    def _cross_fitted(self, x: Floats, labels: Ints, coordinates: Floats, classifier: Any = None) -> Floats:
        options = {"classifier": classifier, "weights": self.weights}
        draws = [
            cross_fitted_probabilities(x, labels, coordinates, folds, self.groups, seed=seed, **options)
            for seed, folds in enumerate(self.folds, self.fitting.seed)
        ]
        return np.mean(draws, axis=0)

    def _uncensored(self) -> Floats:
        """The chance of not being lost, given the history and the action."""
        lost = ~self.fitting.data.observed(self.k)[self.rows]
        if not lost.any():
            return np.ones(len(lost))
        score = _in_unit_range(self._stack().score(1.0 * lost).held_out)
        x = np.column_stack([self.x, self.stage.table[self.actions, 1:], score])
        return self._cross_fitted(x, lost.astype(int), _LOST_OR_NOT)[:, 0].astype(np.float64)

    def _fit_outcome(self, target: Floats, known: Bools, stack: Stack) -> tuple[_OutcomeFit, Floats]:
        """Also the reference policy's V, which joins the earlier stage's target."""
        target = np.where(known, target, 0)
        untreated = target - self._mean_effects(target, known)
        score = stack.score(untreated)
        x = np.column_stack([self.x, self.action_scores, _in_unit_range(score.full)])
        terms = choose_terms(self.stage, x, target, known, self.groups)
        values = Regression(self.stage, x, terms, known).predict(target[None])[1][0] if self.k else target

        contrasts = self.contrast_table[self.actions]
        if self.fitting.raw.propensities is None:
            uncovered = uncovered_confounding(self.x, [*self.scores, score], contrasts, untreated, known)
        else:  # known propensities leave no confounding to uncover
            uncovered = nothing_uncovered(contrasts)
        adjusters = np.column_stack([self.stage.table[self.actions, 1:], self.stage.usual[1:].T, x[:, -1]])
        overrating = self.skill.overrating(target, known, adjusters) if self.skill else 0.0
        return _OutcomeFit(self._padded(x[:, -1]), self._padded(uncovered), overrating, terms), values

    def _mean_effects(self, target: Floats, known: Bools) -> Floats:
        """Of each action taken. It is taken out, or the score would learn the treatment along with the prognosis."""
        taken = self.stage.table[self.actions, 1:]
        action_residuals = taken - self.stage.usual[1:].T
        design = np.column_stack([action_residuals, np.ones(len(taken)), self.x])[known]
        gram = gram_matrix(design)
        # The penalty is only for columns that repeat others.
        coefficients = RidgeFactor(gram, 1e-7 * np.diag(gram) + 1e-6).solve(design.T @ target[known])
        return taken @ coefficients[: taken.shape[1]]


def _in_unit_range(score: Floats) -> Floats:
    low, high = np.quantile(score, [0.001, 0.999])
    return ((score - low) / max(high - low, 1e-6)).clip(0, 1).astype(np.float32)
