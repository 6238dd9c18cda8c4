"""One split: learn on half of the patients, and evaluate on the others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from polar_core.anchored.learner import Anchored
from polar_core.caching import sharing_answers
from polar_core.data import Bools, Floats, Trajectories, patient_folds
from polar_core.ope.evaluation import Evaluation
from polar_core.polar.learner import Polar
from polar_core.polar.loop import PolarFit
from polar_core.polar.tree import TreePolicy
from polar_core.protocols import AnyPolicy, ModifiedPolicy, ask, through
from polar_core.scaling import Scaling
from polar_core.storage import storable
from polar_core.threads import one_thread

from ..domain import Context
from ..domains import domain_of
from ..policies.beside import as_it_was_fitted
from ..policies.rules import rules
from ..rules.binding import bind
from ..tables.schema import Schema
from .anchoring import evaluate_path
from .changes import ChangeTotals, change_totals
from .evaluation import evaluate, sampling_estimates, with_propensities
from .methods import FIXED_COMPARATORS, Label, learners_for
from .prepared import Study
from .safety import action_totals

DESCRIBED_SPLITS = 20
"""Only so many splits give the hazards' rates and the anchoring curve. Those get no verdict, and cost a tenth."""


@storable
@dataclass(frozen=True)
class LearningCurve:
    """One c's sampling estimates at every iteration but the last, which is evaluated in full."""

    values: dict[str, Floats]
    """By estimator, shape (outcomes, iterations)."""
    ess: Floats


@storable
@dataclass(frozen=True)
class SplitResult:
    """All that a split leaves behind. It is aggregate."""

    evaluation: Evaluation
    split: int = 0
    chosen_c: dict[Label, float] | None = None
    """For each learner that chose its own."""
    curves: dict[Label, LearningCurve] | None = None
    true_gains: Floats | None = None
    """Shape (outcomes, policies), where the data come from a synthetic hospital."""
    action_totals: Floats | None = None
    """Where the domain has hazards or a profile, those of `safety` for all trajectories, both halves included."""
    rules: tuple[dict[Any, Any], ...] = ()
    """The leaves of `polar_tree`, in words."""
    changes: dict[Label, ChangeTotals] = field(default_factory=dict)
    """Of the modified policies."""
    path: Evaluation | None = None
    """Of the points between usual care and POLAR."""


@dataclass(frozen=True)
class Learned:
    """What the learners made of one training set."""

    scaling: Scaling
    policies: dict[Label, AnyPolicy]
    """They take histories that `scaling` has scaled, except for those in `unscaled`."""
    chosen_c: dict[Label, float]
    grids: dict[Label, PolarFit]
    """For POLAR with a fixed c, the fit that holds its earlier iterations."""
    closing: Schema | None = None
    """Where hazards are closed, what gives the actions their doses."""
    unscaled: frozenset[Label] = frozenset()
    """The domain's comparators and the stated rules, which take raw histories."""
    stated: frozenset[Label] = frozenset()
    """The rules, and policies fitted earlier. They are judged as they came, so the study closes no hazard to them."""
    path: tuple[AnyPolicy, ...] = ()
    """The anchored policy at a few fixed strengths."""

    def closed(self, data: Trajectories, context: Context | None = None) -> Trajectories:
        """Raw `data` with the actions that are open to a learner."""
        if not self.closing:
            return data
        return domain_of(self.closing).close_hazards_throughout(data, self.closing, context)

    def probabilities(self, data: Trajectories, context: Context | None = None) -> dict[Label, list[Floats]]:
        """Each policy's probabilities at each stage of raw data: (n, A), or (n, A, A) for a modified policy."""
        allowed = self.closed(data, context).allowed
        scaled = self.scaling.apply(data)
        views = {"raw": replace(data, allowed=allowed), "open": scaled, "closed": replace(scaled, allowed=allowed)}
        views["stated"] = data
        answers: dict[Label, list[Floats]] = {label: [] for label in self.policies}
        for k, n_actions in enumerate(data.n_actions):
            at_risk = data.at_risk(k)
            rows = slice(None) if at_risk.all() else at_risk
            histories = {name: view.histories(k).take(rows) for name, view in views.items()}
            with sharing_answers():
                for label, policy in self.policies.items():
                    axes = (n_actions,) * (2 if isinstance(policy, ModifiedPolicy) else 1)
                    # Those no longer at risk get equal probabilities, which mean nothing.
                    answer = np.full((len(data), *axes), 1 / n_actions, dtype=np.float32)
                    if at_risk.any():
                        answer[rows] = ask(policy, histories[self._view(label)])
                    answers[label].append(answer)
        return answers

    def on_raw(self) -> dict[Label, AnyPolicy]:
        """The policies for raw histories of any patients, with the hazards closed as in training."""
        policies = {}
        for label, policy in self.policies.items():
            if label not in self.unscaled:
                policy = through(self.scaling.histories, policy)
            if self.closing and self._view(label) in ("raw", "closed"):
                policy = through(partial(domain_of(self.closing).close_hazards, schema=self.closing), policy)
            policies[label] = policy
        return policies

    def _view(self, label: Label) -> str:
        if label in self.unscaled:
            return "stated" if label in self.stated else "raw"
        return "open" if label.method in FIXED_COMPARATORS else "closed"


def evaluation_half(study: Study, split: int) -> tuple[Bools, int]:
    """Which rows a split evaluates on, and the seed of all its other random choices."""
    rng = np.random.default_rng([study.settings.seed, split])
    return patient_folds(study.data.groups, 2, rng) == 1, int(rng.integers(1, 2**31))


def learn(study: Study, rows: Bools, *, seed: int) -> Learned:
    """Fit every learner to `rows`. None sees other rows, unless `scaling.before_split` says so, or the propensities."""
    settings = study.settings
    training = study.take(rows)
    closing = study.schema if settings.avoid_hazards and study.domain.hazards else None
    raw = study.domain.with_confounders(replace(training.data, propensities=None), study.schema)
    raw = study.domain.close_hazards_throughout(raw, closing, training.context) if closing else raw
    scaling = Scaling.fit(study.data if settings.scaling.before_split else raw, settings.scaling.kind)
    train = scaling.apply(raw)
    learners = learners_for(settings, study.schema, study.plugins.learners)
    unscaled = frozenset(map(Label, study.domain.comparators(study.schema)))
    anchored = learners.get(Label("polar_anchored"))
    polar = {label: learner for label, learner in learners.items() if isinstance(learner, Polar)}
    fitted = {label: learner.fit(raw if label in unscaled else train, seed=seed) for label, learner in learners.items()}
    stated = {Label(name): as_it_was_fitted(policy, study.schema) for name, policy in study.plugins.fitted.items()}
    stated |= {Label(name): bind(name, rule, study.schema, study.data) for name, rule in study.rules.items()}
    return Learned(
        scaling,
        {**fitted, **stated},
        {label: learner.pessimism(train, seed=seed) for label, learner in polar.items() if learner.c is None},
        {label: learner.fit_grid(train, seed=seed) for label, learner in polar.items() if learner.c is not None},
        closing,
        unscaled | set(stated),
        frozenset(stated),
        tuple(anchored.path(train, seed=seed)) if isinstance(anchored, Anchored) else (),
    )


def judge(test: Study, policies: Mapping[Label, Sequence[Floats]], *, seed: int) -> SplitResult:
    """What `test` says of policies, given as their probabilities (n, A) at each of its stages."""
    totals = action_totals(test, policies) if test.domain.hazards or test.domain.bandings else None
    return SplitResult(evaluate(test, policies, seed=seed), action_totals=totals, changes=change_totals(test, policies))


def run_split(study: Study, split: int, prepared: Callable[[], Study] | None = None) -> SplitResult:
    """The result depends on the study and the split's number alone.

    With `prepared`, the study need only be that of `prepare_learning`. The function waits for that of `prepare_study`,
    and is called once the learners are done.
    """
    in_test, seed = evaluation_half(study, split)
    with one_thread("sklearn"):
        learned = learn(study, ~in_test, seed=seed)
        train = study.take(~in_test)
        tree = learned.policies.get(Label("polar_tree"))
        leaves = rules(tree, learned.scaling, study.schema, train.data) if isinstance(tree, TreePolicy) else None

        study = prepared() if prepared else study
        test = with_propensities(study.take(in_test), seed=seed)
        result = judge(test, learned.probabilities(test.data, test.context), seed=seed)
        described = split < DESCRIBED_SPLITS
        totals = result.action_totals if described else None
        if totals is not None:
            totals = totals + action_totals(train, learned.probabilities(train.data, train.context))
        return replace(
            result,
            split=split,
            chosen_c=learned.chosen_c,
            path=_path(learned, test, seed=seed) if described else None,
            curves=_learning_curves(learned, test),
            true_gains=study.truth.gains(list(learned.on_raw().values()), seed=seed) if study.truth else None,
            action_totals=totals,
            rules=() if leaves is None else tuple(leaves.to_dict("records")),
        )


def _path(learned: Learned, test: Study, *, seed: int) -> Evaluation | None:
    if not learned.path:
        return None
    points = {Label("between", float(place)): policy for place, policy in enumerate(learned.path)}
    probabilities = replace(learned, policies=points).probabilities(test.data, test.context)
    return evaluate_path(test, list(probabilities.values()), seed=seed)


def _learning_curves(learned: Learned, test: Study) -> dict[Label, LearningCurve]:
    if not learned.grids:
        return {}
    grid = next(iter(learned.grids.values()))
    scaled = learned.scaling.apply(learned.closed(test.data, test.context))
    by_c = dict(zip(grid.c, grid.probabilities_of_actions_taken(scaled), strict=True))
    curves = {}
    for label in learned.grids:
        assert label.c is not None
        curves[label] = LearningCurve(*sampling_estimates(test, by_c[label.c][:-1]))
    return curves
