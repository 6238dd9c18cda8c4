"""What policies would do at every decision, and the weights that follow. All outcomes share this work."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polar_core.data import Bools, Floats, Ints, Outcome, Trajectories
from polar_core.nuisance.adjustment import Adjustment
from polar_core.nuisance.q_models import Stage, rows_by_fold
from polar_core.nuisance.stage_models import known_rows
from polar_core.ope.assignment import Assignment
from polar_core.ope.calibration import Calibrator
from polar_core.ope.estimators import Evidence
from polar_core.ope.sample import Sample
from polar_core.ope.verdict import MIN_ESS
from polar_core.ope.weights import Weights, weight_cap

_ALMOST_ALWAYS_LOST = 0.05
"""Below this chance of staying uncensored, those who stay cannot stand for those who were lost."""
_UNCHANGED = 1 - 1e-6
"""A probability above this is 1, in single precision."""


@dataclass(frozen=True)
class Weighting:
    """For the outcomes that loss to follow-up hides, or for the others. Arrays have shape (P + 1, K, n) or (K, n)."""

    follow_up: Floats
    """The factor by which those who stay uncensored stand for those like them who were lost."""
    hopeless: Bools
    """The decisions after which such patients are almost always lost."""
    ratios: Floats
    """The calibrated ones, times `follow_up`."""
    plain: Weights
    calibrated: Weights
    capped: Weights

    @cached_property
    def relative(self) -> Floats:
        """The capped weights times the sampling weights, with a mean of 1, or less where they have died out."""
        return self.capped.shares * self.ratios.shape[-1]


class Decisions:
    """Of P policies, and of usual care, which comes last. Arrays have shape (P + 1, K, n) unless they say otherwise.

    Args:
        data: With the propensities of the plain weights.
        adjustment: These trajectories' rows of `fit_adjustment`.
        policies: Each one's probabilities at each stage, (n, A) or (n, A, A). A stage is read once, and not kept.
        pairs: Shape (C, 2): the policies that will be compared, each with its reference.
        folds: Those of the Q models.
        clip: A cap on all weights.
    """

    def __init__(
        self,
        data: Trajectories,
        adjustment: Adjustment,
        policies: Sequence[Sequence[Floats]],
        pairs: Ints,
        folds: Ints,
        clip: float | None,
    ) -> None:
        self.data = data
        self.adjustment = adjustment
        self.pairs = pairs
        self.clip = clip
        self.sample = Sample.of(data)
        self.at_risk = at_risk_by_stage(data)
        self.cap = min(weight_cap(len(data)), clip or np.inf)

        shape = (len(policies) + 1, data.n_stages, len(data))
        self.chances = np.ones(shape)
        """The policy's probability of the action taken, before the clinician's choice is known."""
        self.ratios = np.ones(shape)
        """Calibrated, or exact where the propensities are known."""
        self.changed = np.zeros(shape, dtype=np.float32)
        """The chance that the policy changes the action taken."""
        self.counterfactual = np.zeros(shape, dtype=np.float32)
        """The share of a ratio that stands for patients whose clinician chose otherwise."""
        self.unsupported = np.zeros(shape, dtype=np.float32)
        """The policy's probability of actions whose effect is a guess."""
        self.unsupported_alike = np.zeros((len(pairs), *shape[1:]), dtype=np.float32)
        """Shape (C, K, n): the part of that which a policy and its reference put on the same actions."""
        self.modified: set[int] = set()
        """The policies that see the clinician's choice."""

        self.stages = [self._stage(k, policies, folds) for k in range(data.n_stages)]
        self._weightings: dict[bool, Weighting] = {}

    def _stage(self, k: int, policies: Sequence[Sequence[Floats]], folds: Ints) -> Stage:
        """Fill in this stage of every array, and give what its Q models need."""
        data = self.data
        adjustment = self.adjustment
        assert data.propensities is not None
        rows = rows_by_fold(self.at_risk[k], folds)
        actions = data.actions[rows, k]
        propensities = data.propensities[rows, k]
        behaviour = adjustment.behaviour[k][rows]
        fitted_propensities = behaviour[np.arange(len(rows)), actions]
        allowed = data.allowed[k][rows] if data.allowed else None
        weights = None if data.weights is None else data.relative_weights[rows]
        calibrator = Calibrator(
            behaviour, actions, adjustment.unsupported[k][rows], weights, adjustment.eligible[k][rows]
        )

        # Every policy starts as usual care, and stays so where it changes no decision of the stage.
        given_choice = np.zeros((len(policies) + 1, *behaviour.shape), dtype=np.float32)
        given_choice[:, np.arange(len(rows)), actions] = 1
        self.chances[:, k, rows] = propensities
        unsupported: dict[int, Floats] = {}
        for p, policy in enumerate(policies):
            table = np.asarray(policy[k])
            if table.ndim == 3:
                self.modified.add(p)
            assignment = Assignment.of(table, rows, actions, behaviour, allowed)
            unchanged = assignment.unchanged(actions)
            if (unchanged > _UNCHANGED).all():
                continue
            given_choice[p] = assignment.given_choice
            self.changed[p, k, rows] = np.where(unchanged > _UNCHANGED, 0, 1 - unchanged)
            chances = assignment.chance_of_taken(actions, propensities)
            self.chances[p, k, rows] = chances

            calibration = calibrator.calibrate(assignment.assigned(actions), assignment.expected)
            # Known propensities are the truth, and may know of what the table does not hold.
            ratios = chances / propensities if adjustment.given else assignment.kept + calibration.ratios
            self.ratios[p, k, rows] = ratios
            if calibration.unsupported is not None:
                unsupported[p] = calibration.unsupported
                self.unsupported[p, k, rows] = calibration.unsupported.sum(axis=1)

            usual = propensities if adjustment.given else fitted_propensities
            from_others = (1 - usual) * assignment.inflow
            self.counterfactual[p, k, rows] = from_others / assignment.chance_of_taken(actions, usual).clip(1e-30)

        for c, (policy_place, reference_place) in enumerate(self.pairs.tolist()):
            if policy_place in unsupported and reference_place in unsupported:
                alike = np.minimum(unsupported[policy_place], unsupported[reference_place])
                self.unsupported_alike[c, k, rows] = alike.sum(axis=1)
        return adjustment.stage(k, rows, folds, given_choice)

    @cached_property
    def contrasts(self) -> list[Floats]:
        """Per stage, shape (m, P + 1, T): the mean of each column of its `contrast_table`, under each policy."""
        tables = zip(self.stages, self.adjustment.contrast_tables, strict=True)
        return [np.ascontiguousarray((stage.probabilities @ table).transpose(1, 0, 2)) for stage, table in tables]

    def is_hidden_by_loss(self, outcome: Outcome) -> bool:
        censored = self.data.censored
        return censored is not None and bool(censored.any()) and not outcome.known_if_censored

    def weighting(self, outcome: Outcome) -> Weighting:
        hidden = self.is_hidden_by_loss(outcome)
        if hidden not in self._weightings:
            uncensored = self.adjustment.uncensored
            follow_up = _follow_up(self.data, uncensored, outcome)
            ratios = self.ratios * follow_up
            calibrated = Weights.from_probabilities(ratios, clip=self.clip, sample=self.sample)
            self._weightings[hidden] = Weighting(
                follow_up=follow_up,
                hopeless=self.at_risk & (uncensored.T < _ALMOST_ALWAYS_LOST) & hidden,
                ratios=ratios,
                plain=sampling_evidence(self.data, uncensored, outcome, self.chances, self.clip).weights,
                calibrated=calibrated,
                capped=calibrated.capped(self.cap, least_total=min(MIN_ESS * self.cap, len(self.data) / 2)),
            )
        return self._weightings[hidden]


def at_risk_by_stage(data: Trajectories) -> Bools:
    """Shape (K, n)."""
    return np.array([data.at_risk(k) for k in range(data.n_stages)])


def sampling_evidence(
    data: Trajectories, uncensored: Floats, outcome: Outcome, chances: Floats, clip: float | None = None
) -> Evidence:
    """What the sampling estimators need, from policies' `chances` (..., K, n) of the actions taken."""
    assert data.propensities is not None
    at_risk = at_risk_by_stage(data)
    followed = np.where(at_risk, chances, 1) * _follow_up(data, uncensored, outcome)
    propensities = np.where(at_risk, data.propensities.T, 1)
    weights = Weights.from_probabilities(followed, propensities, clip, Sample.of(data))
    return Evidence(weights, known_rewards(data, outcome))


def known_rewards(data: Trajectories, outcome: Outcome) -> Floats:
    """Shape (K, n), with 0 where the outcome was not recorded."""
    return np.where(known_rows(data, outcome), outcome.values.T, 0).astype(np.float64)


def _follow_up(data: Trajectories, uncensored: Floats, outcome: Outcome) -> Floats:
    """Shape (K, n): 0 for those lost, and one over the chance of staying `uncensored` for the others."""
    weighted = at_risk_by_stage(data) & (not outcome.known_if_censored)
    return np.where(weighted, known_rows(data, outcome) / np.where(weighted, uncensored.T, 1), 1)
