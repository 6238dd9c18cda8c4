"""True values, where the data come from the synthetic hospital."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Literal, NamedTuple

import numpy as np

from polar_core.data import Floats, Outcome
from polar_core.protocols import AnyPolicy

from ..sepsis.features import EXTENDED_FEATURES, FEATURES
from ..sepsis.outcomes import REWARD_OF_OUTCOME
from ..sepsis.settings import CohortSettings
from ..settings import Settings
from ..tables.schema import Schema
from .hospital import Hospital

_FEATURE_SETS = {FEATURES: "paper", EXTENDED_FEATURES: "extended"}
_PATIENTS_FOR_CLINICIANS = 100_000  # drawn once, for a standard error of a few hundredths of a point
_PATIENTS_PER_SPLIT = 1000  # few are enough, since a gain compares the same patients with the same luck


class Truth(NamedTuple):
    """What it takes to try a policy on new patients."""

    hospital: dict[str, Any]
    """Its fields. A Truth is stored as JSON."""
    cohort: dict[str, Any]
    """The cohort settings that say what a policy sees, and for how long."""
    edges: dict[str, list[float]]
    rewards: list[str | None]
    """The hospital's name for each outcome."""
    clinician_values: list[float]

    @classmethod
    def of(cls, hospital: Hospital, schema: Schema, settings: Settings, outcomes: Sequence[Outcome]) -> "Truth | None":
        """None where the table is not what the hospital simulates, or a policy could not be carried out.

        A policy cannot be where its state already holds its action.
        """
        cohort = settings.cohort
        if schema.alignment != "causal" or settings.scaling.rewards or not schema.dose_edges or not schema.reward:
            return None
        features = _FEATURE_SETS.get(schema.features[0])
        if cohort.eligibility != hospital.eligibility or not features or len(set(schema.features)) > 1:
            return None
        if hospital.deaths and schema.n_stages != cohort.stages:  # the reward of an exit counts the stages left
            return None
        if hospital.deaths and settings.table.drop_incomplete:  # then the cohort is those who stayed
            return None
        seen = {"eligibility": cohort.eligibility, "stages": schema.n_stages, "features": features}
        edges = {dose: list(three) for dose, three in schema.dose_edges.items()}
        rewards = [REWARD_OF_OUTCOME.get(outcome.name) for outcome in outcomes]
        truth = cls(asdict(hospital), seen, edges, rewards, clinician_values=[])
        # With deaths each patient is followed for 72 hours, which takes six times as long.
        n = _PATIENTS_FOR_CLINICIANS // 2 if hospital.deaths else _PATIENTS_FOR_CLINICIANS
        return truth._replace(clinician_values=truth.values("clinician", n=n, seed=0).tolist())

    def values(self, policy: AnyPolicy | Literal["clinician", "greedy"], *, n: int, seed: int) -> Floats:
        """The mean of each outcome in n new patients, NaN where the hospital has none. `policy` takes raw histories."""
        target = self.rewards[0] or "next_sofa"
        returns = Hospital(**self.hospital).true_values(
            policy, edges=self.edges, n=n, seed=seed, greedy_reward=target, settings=CohortSettings(**self.cohort)
        )
        return np.array([returns[reward].mean() if reward in returns else np.nan for reward in self.rewards])

    def gains(self, policies: Sequence[AnyPolicy], *, seed: int, n: int = _PATIENTS_PER_SPLIT) -> Floats:
        """Each policy's value minus the clinicians', (R, P), on the same patients with the same luck."""
        usual = self.values("clinician", n=n, seed=seed)
        gains = np.array([self.values(policy, n=n, seed=seed) - usual for policy in policies])
        return gains.reshape(-1, len(usual)).T
