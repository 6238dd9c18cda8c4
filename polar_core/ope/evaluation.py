"""Every estimator for many policies and outcomes on one set of trajectories."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polar_core.data import Bools, Floats, Ints, Outcome, Trajectories, patient_folds
from polar_core.nuisance.adjusters import stage_inputs, stages_seen
from polar_core.nuisance.adjustment import Adjustment, fit_adjustment
from polar_core.ope.assessment import Assessment, Sets
from polar_core.ope.decisions import Decisions
from polar_core.ope.estimates import Estimates
from polar_core.ope.estimators import ESTIMATORS
from polar_core.ope.outcome import evaluate_outcome
from polar_core.ope.overlap import Overlap
from polar_core.ope.verdict import patients_needed
from polar_core.ope.weights import Weights
from polar_core.settings import EvaluationSettings
from polar_core.storage import storable

__all__ = ["Changes", "Evaluation", "evaluate_policies", "taken"]

_SUBGROUP_CLUSTERS = 100
"""Influences in subgroups are summed within so many clusters, which limits the size of a split's result."""


@storable
@dataclass(frozen=True)
class WeightSummary:
    """Of the reward's cumulative weights. All have shape (P, K)."""

    ess: Floats
    largest_share: Floats
    mean: Floats

    @classmethod
    def of(cls, weights: Weights) -> "WeightSummary":
        """Without the last row of `weights`, which is usual care's."""
        return cls(weights.ess[:-1], weights.largest_share[:-1], weights.mean[:-1])


@storable
@dataclass(frozen=True)
class Changes:
    """What a modified policy does with the clinicians' choices. Per stage, an array (A, A) by proposal and action."""

    counts: tuple[Floats, ...]
    """The expected number of decisions."""
    shares: tuple[Floats, ...]
    """Of the stage's decisions, by their sampling weights. NaN where there are none."""


@storable
@dataclass(frozen=True)
class Evaluation:
    """What one set of trajectories says of P policies. It is aggregate: influences are summed within clusters."""

    values: Estimates
    """By outcome, policy and estimator."""
    observed: Estimates
    """The clinicians' mean, by outcome: had nobody been lost, where some were."""
    everyone: Assessment
    subgroups: Assessment
    """The gains over usual care, both by outcome, policy and set of patients. The first has one set."""
    contrasts: Assessment
    """The differences between policies, by outcome, pair and one set."""
    pairs: tuple[tuple[Any, Any], ...]
    """The labels of each pair: the policy, and its reference."""
    confounding_losses: Floats
    """By outcome, policy and strength of a hidden confounder."""
    plain: WeightSummary
    calibrated: WeightSummary
    action_shares: tuple[Floats, ...]
    """Per stage, shape (P + 1, A), among those at risk: each policy's mean probabilities, then the clinicians'."""
    changed_share: Floats
    """Shape (P,): the share of the clinicians' recorded decisions that each policy changes."""
    changes: dict[Any, Changes]
    """Under the label of each modified policy."""
    n_trajectories: int
    sample_ess: float
    """Kish's effective sample size of the sampling weights: without any, the number of trajectories."""
    n_patients: int
    patients_needed: int

    @property
    def gains(self) -> Estimates:
        """The values minus the clinicians'."""
        return self.values - self.observed

    @property
    def ess(self) -> Floats:
        return self.calibrated.ess

    @property
    def largest_share(self) -> Floats:
        return self.calibrated.largest_share

    def weights_of(self, estimator: str) -> WeightSummary:
        """Before any cap of the estimator's own."""
        return self.plain if ESTIMATORS[estimator].weights == "plain" else self.calibrated


def taken(probabilities: Sequence[Floats], actions: Ints) -> Floats:
    """From per-stage (..., n, A) to the probability of each action taken, (..., K, n)."""
    rows = np.arange(len(actions))
    return np.stack([stage[..., rows, chosen] for stage, chosen in zip(probabilities, actions.T, strict=True)], axis=-2)


def evaluate_policies(
    data: Trajectories,
    policies: Mapping[Any, Sequence[Floats]],
    settings: EvaluationSettings,
    *,
    seed: int,
    outcomes: Sequence[Outcome] = (),
    adjustment: Adjustment | None = None,
    clusters: Ints | None = None,
    n_clusters: int | None = None,
    subgroups: Bools | None = None,
    pairs: Sequence[tuple[Any, Any]] = (),
    q_model: Any = None,
) -> Evaluation:
    """Evaluate policies on raw `data`. No outcome's or policy's estimates depend on which others there are.

    Args:
        data: The trajectories, which the policies should not have been fitted to. Their `propensities`, if any, are
            those of the sampling estimators.
        policies: Under each policy's label, its probabilities at each stage: (n, A), or (n, A, A) as a
            `ModifiedPolicy` gives them. Closed actions get none. Each stage is read once and is not kept, so a
            sequence may make its arrays on demand. They may be of any numeric type, and broadcast.
        settings: The folds and the clipping.
        seed: Draws the folds.
        outcomes: What to judge the policies on; by default the data's rewards.
        adjustment: These trajectories' rows of `fit_adjustment`. By default it is fitted to them.
        clusters: The independent unit of each trajectory, from 0 to below `n_clusters`; by default `data.groups`.
        n_clusters: How many there are, if these data may lack some.
        subgroups: Shape (sets, n): who is in each.
        pairs: The labels of policies to compare with each other: a policy, and its reference.
        q_model: A scikit-learn regressor, in place of our own Q models.
    """
    outcomes = outcomes or [Outcome("reward", data.rewards)]
    if adjustment is None:
        repeats = settings.repeats or 1
        adjustment = fit_adjustment(data, outcomes, n_folds=settings.behaviour_folds, seed=seed, repeats=repeats)
    if data.propensities is None:
        data = replace(data, propensities=taken(adjustment.behaviour, data.actions).T)
    clusters = data.groups if clusters is None else clusters
    n_clusters = n_clusters or int(clusters.max()) + 1
    subgroups = np.zeros((0, len(data)), dtype=bool) if subgroups is None else subgroups

    # Each policy is compared with usual care, which comes after them. Then the pairs are compared.
    labels = list(policies)
    places = [(p, len(labels)) for p in range(len(labels))]
    places += [(labels.index(policy), labels.index(reference)) for policy, reference in pairs]
    gains = slice(len(labels))
    contrasts = slice(len(labels), None)
    # More folds steady a linear regression as repeats would, and cost less.
    folds = patient_folds(data.groups, settings.q_folds * adjustment.repeats, np.random.default_rng(seed))
    compared = np.array(places, dtype=int).reshape(-1, 2)
    decisions = Decisions(data, adjustment, list(policies.values()), compared, folds, settings.clip)
    inputs = [stage_inputs(adjustment.data, k, stage.rows) for k, stage in enumerate(decisions.stages)]

    widening = decisions.sample.widening
    whole = Sets(np.ones((1, len(data)), dtype=bool), data.relative_weights, clusters, n_clusters, widening)
    parts = Sets(subgroups, data.relative_weights, clusters % _SUBGROUP_CLUSTERS, _SUBGROUP_CLUSTERS, widening)
    questions = {"everyone": (gains, whole), "subgroups": (gains, parts), "contrasts": (contrasts, whole)}
    overlaps: dict[tuple[str, bool], Overlap] = {}
    assessments: dict[str, list[Assessment]] = {name: [] for name in questions}
    values = []
    observed = []
    losses = []
    for outcome in outcomes:
        result = evaluate_outcome(decisions, inputs, outcome, q_model)
        by_estimator = {name: _aggregated(estimates, whole) for name, estimates in result.values.items()}
        values.append(Estimates.stack("estimator", by_estimator))
        observed.append(_aggregated(result.observed, whole))
        losses.append(result.confounding_losses)
        for name, (which, sets) in questions.items():
            key = name, decisions.is_hidden_by_loss(outcome)
            if key not in overlaps:
                overlaps[key] = Overlap.of(decisions, decisions.weighting(outcome), which, sets.members)
            assessments[name].append(Assessment.of(result.contributions.take(which), overlaps[key], sets))

    names = [outcome.name for outcome in outcomes]
    weighting = decisions.weighting(outcomes[0])
    n_features = sum(data.states[k].shape[1] for k in stages_seen(data.n_stages - 1, data.n_stages))
    return Evaluation(
        values=_stacked(values).labelled(outcome=names, policy=labels, estimator=list(ESTIMATORS)),
        observed=_stacked(observed).labelled(outcome=names),
        everyone=Assessment.stack(assessments["everyone"]),
        subgroups=Assessment.stack(assessments["subgroups"]),
        contrasts=Assessment.stack(assessments["contrasts"]),
        pairs=tuple(pairs),
        confounding_losses=np.array(losses),
        plain=WeightSummary.of(weighting.plain),
        calibrated=WeightSummary.of(weighting.calibrated),
        action_shares=_action_shares(decisions),
        changed_share=_changed_share(decisions),
        changes={labels[p]: _changes(decisions, p) for p in sorted(decisions.modified)},
        n_trajectories=len(data),
        sample_ess=float(len(data) / np.square(data.relative_weights).mean()),
        n_patients=int(data.patient_numbers.max()) + 1,
        patients_needed=patients_needed(n_features),
    )


def _aggregated(estimates: Estimates, sets: Sets) -> Estimates:
    clustered = estimates.clustered(sets.clusters, sets.n_clusters)
    return replace(clustered, influence=clustered.influence.astype(np.float32))


def _stacked(parts: Sequence[Estimates]) -> Estimates:
    return Estimates(np.array([part.value for part in parts]), np.array([part.influence for part in parts]))


def _action_shares(decisions: Decisions) -> tuple[Floats, ...]:
    shares = []
    for stage in decisions.stages:
        weights = decisions.data.relative_weights[stage.rows]
        totals = np.array([weights @ probabilities for probabilities in stage.probabilities])
        shares.append(totals / (weights.sum() or np.nan))
    return tuple(shares)


def _changed_share(decisions: Decisions) -> Floats:
    weights = decisions.data.relative_weights
    changed = decisions.changed[:-1].sum(axis=1, dtype=np.float64)
    return changed @ weights / (decisions.at_risk.sum(axis=0) @ weights)


def _changes(decisions: Decisions, p: int) -> Changes:
    counts = []
    shares = []
    for stage in decisions.stages:
        proposed = np.eye(len(stage.table))[stage.actions].T
        weights = decisions.data.relative_weights[stage.rows]
        counts.append(proposed @ stage.probabilities[p])
        shares.append((proposed * weights) @ stage.probabilities[p] / (weights.sum() or np.nan))
    return Changes(tuple(counts), tuple(shares))
