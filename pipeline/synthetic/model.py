"""Which of the made-up hospitals is meant."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal

from ..errors import InputError


@dataclass(frozen=True)
class CaseMix:
    """Who is admitted."""

    age_shape: float = 2.55
    """Of the beta law of ages. Larger is older."""
    comorbidities: float = 1.2
    """Their mean number, before age adds to it."""
    weight_factor: float = 1.0
    severity: float = 0.0
    """The mean, in standard deviations."""
    ventilation_threshold: float = 0.05
    """Larger means that fewer are ventilated."""


@dataclass(frozen=True)
class Habits:
    """How the clinicians differ from those of the first population, in log odds of a dose and in log dose."""

    fluid_odds: float = 0.0
    fluid_dose: float = 0.0
    pressor_odds: float = 0.0
    """Of starting one."""
    pressor_dose: float = 0.0


POPULATIONS = {
    "first": (CaseMix(), Habits()),
    # Older, heavier and sicker patients who are ventilated less, given less fluid and a vasopressor sooner.
    "second": (
        CaseMix(age_shape=3.3, comorbidities=1.8, weight_factor=1.07, severity=0.3, ventilation_threshold=0.45),
        Habits(fluid_odds=-0.5, fluid_dose=-0.35, pressor_odds=0.9, pressor_dose=0.15),
    ),
}


@dataclass(frozen=True)
class Model:
    """The fields of a `Hospital`."""

    treatment_effect: float = 1.0
    """The share of each dose that reaches the patient. At 0 treatment does nothing, yet the sicker get more of it."""
    deaths: bool = False
    """Whether patients die, are discharged or are lost during the decisions, as under `eligibility = "time_zero"`."""
    population: Literal["first", "second"] = "first"
    """The case mix and the prescribing habits."""
    reversed_effect: bool = False
    """Whether a departure from the usual dose moves the patient the opposite way."""

    def __post_init__(self) -> None:
        effect = self.treatment_effect
        if isinstance(effect, bool) or not isinstance(effect, Real) or not 0 <= float(effect) <= 2:
            raise InputError(f"treatment_effect is {effect!r}. Give a number from 0 (no effect) to 2; 1 is usual.")
        object.__setattr__(self, "treatment_effect", float(effect))
        for name in ("deaths", "reversed_effect"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} is {getattr(self, name)!r}. Give True or False.")
        if self.population not in tuple(POPULATIONS):
            raise InputError(f"population is {self.population!r}. Give 'first' or 'second'.")

    @property
    def eligibility(self) -> Literal["paper", "time_zero"]:
        """The `cohort.eligibility` for which its tables are laid out, and its true values hold."""
        return "time_zero" if self.deaths else "paper"

    @property
    def case_mix(self) -> CaseMix:
        return POPULATIONS[self.population][0]

    @property
    def habits(self) -> Habits:
        return POPULATIONS[self.population][1]
