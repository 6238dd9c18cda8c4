"""The choices that define the sepsis trajectories."""

from typing import Literal, Self

from pydantic import Field, ValidationInfo, field_validator

from polar_core.settings import FrozenSettings


class CohortSettings(FrozenSettings):
    """How MIMIC becomes trajectories."""

    eligibility: Literal["paper", "time_zero"] = "paper"
    """`paper`: stays that last through all the decisions. `time_zero`: nothing after the first decides who is in."""
    stages: int = Field(default=3, ge=1, le=17)
    """Decisions, 4 hours apart."""
    features: Literal["paper", "extended"] = "paper"
    """`paper`: the 43. `extended`: also the bin's fluid and vasopressor doses, the fluid so far, and sex."""
    antibiotics: Literal["auto", "gsn", "names"] = "auto"
    """`gsn`: the AI Clinician's code list. `names`: a complete list. `auto`: `gsn` on MIMIC-III, `names` on IV."""
    action_edges: Literal["quartiles", "published"] = "quartiles"
    """Dose levels from the cohort's own quartiles, or the published edges."""
    vasopressor_factors: Literal["paper", "modern"] = "paper"
    """Norepinephrine per unit of phenylephrine and vasopressin. `paper`: 0.45 and 5. `modern`: 0.1 and 2.5."""
    alignment: Literal["causal", "same_bin"] = "causal"
    """Whether the action comes from the bin after the state, or from the same one."""
    reward: Literal["next_sofa", "next_sofa_no_pressor", "next_sofa_five_organs", "current_sofa"] = "next_sofa"
    """Which SOFA, negated, is the reward."""

    def for_database(self, database: str) -> Self:
        """These settings with `auto` resolved for "MIMIC-III" or "MIMIC-IV", where there is no cohort to reproduce."""
        if self.antibiotics != "auto":
            return self
        return self.model_copy(update={"antibiotics": "names" if database == "MIMIC-IV" else "gsn"})

    @field_validator("alignment")
    @classmethod
    def _causal_from_time_zero(cls, alignment: str, info: ValidationInfo) -> str:
        if alignment != "causal" and info.data.get("eligibility") == "time_zero":
            raise ValueError("It should be 'causal' under time_zero eligibility, where a decision follows its state")
        return alignment
