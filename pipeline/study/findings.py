"""What the splits of a study say together, in the terms of the verdict."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polar_core.data import Floats, Outcome, Trajectories
from polar_core.nuisance.stage_models import known_rows
from polar_core.ope import Estimates, estimator_interval
from polar_core.ope.assessment import Assessment
from polar_core.ope.evaluation import Evaluation
from polar_core.ope.verdict import SECOND_OPINIONS, Difference, Findings, held

from .methods import Label
from .prepared import Study

CLINICIANS = Label("clinician")


def split_mean(values: Iterable[Any]) -> Floats:
    """The mean over the splits in which each entry is defined."""
    stacked = np.array(list(values), dtype=np.float64)
    count = np.isfinite(stacked).sum(axis=0)
    return np.asarray(np.nan_to_num(stacked).sum(axis=0) / np.where(count, count, np.nan))


def range_of_returns(data: Trajectories, outcome: Outcome) -> tuple[float, float]:
    """The outcome's bounds, or else the lowest and the highest return of those who were followed to the end."""
    if outcome.bounds:
        return outcome.bounds
    known = known_rows(data, outcome)
    returns = np.where(known, outcome.values.T, 0).sum(axis=0)
    if data.censored is not None and not outcome.known_if_censored:
        returns = returns[~data.censored]
    return (float(returns.min()), float(returns.max())) if len(returns) else (-np.inf, np.inf)


@dataclass(frozen=True)
class Pooled:
    """The evaluations of a study's splits, averaged. Outcomes and policies go by their numbers, `r` and `p`."""

    study: Study
    evaluations: Sequence[Evaluation]
    labels: Sequence[Label]

    @cached_property
    def patients(self) -> int:
        """In one evaluation."""
        return round(float(split_mean(evaluation.n_patients for evaluation in self.evaluations)))

    @cached_property
    def values(self) -> Estimates:
        return Estimates.average([evaluation.values for evaluation in self.evaluations])

    @cached_property
    def observed(self) -> Estimates:
        return Estimates.average([evaluation.observed for evaluation in self.evaluations])

    @cached_property
    def everyone(self) -> Assessment:
        return Assessment.average([evaluation.everyone for evaluation in self.evaluations])

    @cached_property
    def confounding_losses(self) -> Floats:
        return split_mean(evaluation.confounding_losses for evaluation in self.evaluations)

    @cached_property
    def ranges(self) -> list[tuple[float, float]]:
        """For each outcome, what its returns can be."""
        return [range_of_returns(self.study.data, outcome) for outcome in self.study.outcomes]

    @cached_property
    def _rounding(self) -> list[float]:
        """For each outcome, a difference that single precision could make by itself."""
        known = [outcome.values.T[known_rows(self.study.data, outcome)] for outcome in self.study.outcomes]
        return [float(1e-5 * values.std() + 1e-12 * np.abs(values).max()) if len(values) else 0 for values in known]

    def split_spread(self, r: int, p: int) -> float:
        """The standard deviation over the splits of a policy's primary gain on an outcome. NaN with a single split."""
        gains = np.array([evaluation.everyone.gain.value[r, p, 0] for evaluation in self.evaluations])
        gains = gains[np.isfinite(gains)]
        return float(gains.std(ddof=1)) if len(gains) > 1 else np.nan

    def differences(self, r: int, policy: Label, reference: Label = CLINICIANS) -> Estimates:
        """By estimator. They are taken within each split, since an estimator may lack a value in some."""
        outcome = self.study.outcomes[r].name
        splits = []
        for evaluation in self.evaluations:
            values = evaluation.values.sel(outcome=outcome)
            usual = evaluation.observed.sel(outcome=outcome)
            other = usual if reference == CLINICIANS else values.sel(policy=reference)
            splits.append(values.sel(policy=policy) - other)
        return Estimates.average(splits)

    def with_interval(self, estimates: Estimates, estimator: str) -> Difference:
        limits = estimator_interval(estimates, estimator, self.study.settings.evaluation.confidence)
        return Difference(float(estimates.sel(estimator=estimator).value), *limits)

    def gain_findings(self, r: int, p: int) -> Findings:
        """Of one policy against the clinicians, in all patients."""
        low, high = self.ranges[r]
        usual = held(float(self.observed.value[r]), (low, high))
        findings = self.findings(self.everyone.at(r, p, 0), r, self.labels[p])
        return findings._replace(reach=(low - usual, high - usual))

    def with_second_opinions(self, findings: Findings, differences: Estimates) -> Findings:
        return findings._replace(others={name: self.with_interval(differences, name) for name in SECOND_OPINIONS})

    def findings(
        self,
        assessment: Assessment,
        r: int,
        policy: Label,
        reference: Label = CLINICIANS,
        confidence: float | None = None,
    ) -> Findings:
        """From the assessment of one comparison in one set of patients."""
        study = self.study
        confidence = confidence or study.settings.evaluation.confidence
        low, high = self.ranges[r]
        gain = float(assessment.gain.value)
        sampling = float(assessment.gain.interval(confidence)[1]) - gain
        is_exact = gain == 0 and sampling == 0
        return Findings(
            gain=gain,
            sampling=0.0 if is_exact else float(np.maximum(sampling, self._rounding[r])),
            models_bias=tuple(assessment.models_bias.tolist()),
            unsupported_bias=tuple(assessment.unsupported_bias.tolist()),
            confidence=confidence,
            ess=tuple(assessment.ess.tolist()),
            unsupported_share=float(assessment.unsupported_share.clip(0, 1)),
            unsupported_patients=tuple(assessment.unsupported_patients.max(axis=-1).tolist()),
            patients=self.patients,
            needed=self.evaluations[0].patients_needed,
            better=study.outcomes[r].better,
            reach=(low - high, high - low),
            in_sample=(policy.method in study.in_sample, reference.method in study.in_sample),
            doubtful_propensity=bool(study.adjustment and study.adjustment.doubtful),
        )
