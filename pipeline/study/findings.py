"""What the splits of a study say together, in the terms of the verdict."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polar_core.data import Floats, Outcome
from polar_core.nuisance.adjustment import known_rows
from polar_core.ope import Estimates
from polar_core.ope.assessment import Assessment
from polar_core.ope.evaluation import Evaluation
from polar_core.ope.verdict import Findings

from .methods import Label
from .prepared import Study


def split_mean(values: Iterable[Any]) -> Floats:
    """The mean over the splits in which each entry is defined."""
    stacked = np.array(list(values), dtype=np.float64)
    count = np.isfinite(stacked).sum(axis=0)
    return np.asarray(np.nan_to_num(stacked).sum(axis=0) / np.where(count, count, np.nan))


def bounds_of(outcome: Outcome) -> tuple[float, float]:
    return outcome.bounds or (-np.inf, np.inf)


@dataclass(frozen=True)
class Pooled:
    """The evaluations of a study's splits, averaged."""

    study: Study
    evaluations: Sequence[Evaluation]
    labels: Sequence[Label]

    @cached_property
    def patients(self) -> int:
        """In one evaluation."""
        return round(float(split_mean(e.n_patients for e in self.evaluations)))

    @cached_property
    def observed(self) -> Estimates:
        return Estimates.average([e.observed for e in self.evaluations])

    @cached_property
    def everyone(self) -> Assessment:
        return Assessment.average([e.everyone for e in self.evaluations])

    @cached_property
    def confounding_losses(self) -> Floats:
        return split_mean(e.confounding_losses for e in self.evaluations)

    @cached_property
    def _rounding(self) -> list[float]:
        """For each outcome, a difference that single precision could make by itself."""
        known = [o.values.T[known_rows(self.study.data, o)] for o in self.study.outcomes]
        return [float(1e-5 * values.std() + 1e-12 * np.abs(values).max()) if len(values) else 0 for values in known]

    def split_spread(self, r: int, p: int) -> float:
        """The standard deviation over the splits of a policy's primary gain on an outcome. NaN with a single split."""
        gains = np.array([e.everyone.gain.value[r, p, 0] for e in self.evaluations])
        gains = gains[np.isfinite(gains)]
        return float(gains.std(ddof=1)) if len(gains) > 1 else np.nan

    def findings(self, assessment: Assessment, r: int, confidence: float) -> Findings:
        """From the assessment of one policy in one set of patients, on the outcome numbered `r`."""
        study, margins, outcome = self.study, assessment.margins(confidence), self.study.outcomes[r]
        low, high = bounds_of(outcome)
        return Findings(
            gain=float(assessment.gain.value),
            sampling=float(np.maximum(margins.sampling, self._rounding[r])),
            models=float(margins.models),
            positivity=float(margins.positivity),
            ess=tuple(assessment.ess.tolist()),
            unsupported_share=float(assessment.unsupported_share.clip(0, 1)),
            unsupported_patients=float(assessment.unsupported_patients.max()),
            patients=self.patients,
            needed=self.evaluations[0].patients_needed,
            better=outcome.better,
            reach=(low - high, high - low),
            in_sample=study.in_sample,
            doubtful_propensity=bool(study.adjustment and study.adjustment.doubtful),
        )
