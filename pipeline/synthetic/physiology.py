"""The patient behind the chart, and how four hours of treatment change them.

Everything broadcasts, so the same code runs one future per patient or many futures for every dose. The numbers in
the equations are our choices: the directions follow clinical teaching, and the sizes give a cohort like the published.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .model import CaseMix

Array = NDArray[Any]
Noise = Mapping[str, Array]

MINUTES_PER_YEAR = 365.25 * 24 * 60
OLDEST_STATED_AGE = 89  # MIMIC-III hides any higher one
MASKED_AGE = 91.4  # what extraction puts in its place
REPEAT_SHARE = 0.15  # of stays, which are of the same person as the stay before

BODY_NOISE = ("severity", "deficit", "vasoplegia", "pressure", "kidney", "lung", "brain")
"""The standard normal draws that `advance` takes."""
QUIRKS = (
    *("pulse", "pulse_pressure", "breathing", "fever", "platelets", "liver", "enzymes", "clotting", "heparin"),
    *("albumin", "lactate", "acid", "carbon_dioxide", "urea", "calcium", "sodium", "potassium", "magnesium"),
    *("glucose", "haemoglobin", "white_cells"),
)
"""Lasting standard normal differences between patients, which shift what is measured."""
_LIMITS_WHEN_MIRRORED = {
    "deficit": (0.01, 5),
    "overload": (-1, np.inf),
    "pressure": (35, 135),
    "kidney": (-1.2, 2.6),
    "ischaemia": (-1, np.inf),
    "debt": (-1, np.inf),
    "strain": (-1, 1),
}


@dataclass(frozen=True)
class Patients:
    """One entry per stay."""

    person: Array
    """Equal for the stays of one person."""
    male: Array
    age_minutes: Array
    masked: Array
    """Over 89 at the first stay, so that MIMIC-III would hide the age."""
    weight: Array
    elixhauser: Array
    ventilated: Array
    quirks: Array

    severity: Array
    """Of the infection, in standard deviations at admission."""
    deficit: Array
    """Litres that the circulation lacks, for 80 kg of body weight."""
    overload: Array
    """Litres of earlier fluid that sit in the tissues, for 80 kg."""
    vasoplegia: Array
    """mmHg lost to slack vessels."""
    kidney: Array
    """Log creatinine in mg/dL."""
    lung: Array
    """Injury before any oedema, as the fall in log PaO2/FiO2."""
    brain: Array
    """GCS points lost to sedation and encephalopathy."""
    pressure: Array
    """Mean arterial pressure over the last bin."""
    ischaemia: Array
    """Lack of organ blood flow over the last bin; 1 is about 10 mmHg too little."""
    debt: Array
    """Ischaemia, smoothed over recent bins."""
    strain: Array
    """What a vasopressor asked of the heart over the last bin, from 0 towards 1."""

    def __len__(self) -> int:
        return len(self.person)

    def take(self, index: Any) -> "Patients":
        return Patients(**{field.name: getattr(self, field.name)[index] for field in fields(self)})

    def quirk(self, name: str) -> Array:
        return self.quirks[..., QUIRKS.index(name)]

    @property
    def age(self) -> Array:
        return np.where(self.masked, MASKED_AGE, self.age_minutes / MINUTES_PER_YEAR)

    @property
    def frailty(self) -> Array:
        """Of the heart, from age and chronic illness. About 1 on average."""
        return np.clip(0.9 + 0.012 * (self.age - 65) + 0.1 * (self.elixhauser - 4), 0.3, 2.0)

    @property
    def oxygenation(self) -> Array:
        """PaO2/FiO2. Frail hearts flood the lungs sooner, and each further litre costs more."""
        oedema = np.minimum(self.overload * (0.22 + 0.1 * self.overload), 1.2)
        return 430 * np.exp(-self.lung - self.frailty.astype(oedema.dtype) * oedema)


def admit(n: int, mix: CaseMix, rng: np.random.Generator) -> Patients:
    """Patients as they reach the unit. The stays of one person are neighbours, months apart."""
    index = np.arange(n)
    is_repeat = rng.random(n) < REPEAT_SHARE
    person = np.maximum.accumulate(np.where(is_repeat, 0, index))  # the place of the person's first stay
    first_age = (18.1 + 79 * rng.beta(mix.age_shape, 1.8, n))[person]
    years = np.cumsum(rng.uniform(0.25, 0.8, n))
    age = first_age + years - years[person]
    male = (rng.random(n) < 0.562)[person]
    weight = (mix.weight_factor * np.where(male, 84, 71) * np.exp(0.23 * rng.standard_normal(n)))[person]
    elixhauser = np.minimum(rng.poisson(mix.comorbidities + 0.042 * first_age), 13)[person]

    def normal() -> Array:
        return rng.standard_normal(n)

    severity = mix.severity + normal()
    ventilated = 0.5 * severity + normal() > mix.ventilation_threshold
    failing_kidneys = rng.random(n) < 0.03 + 0.015 * elixhauser
    kidney = -0.02 + 0.003 * (age - 65) + 0.03 * (elixhauser - 4) + 0.17 * severity + 0.38 * normal()
    return Patients(
        person=person,
        male=male,
        age_minutes=np.rint(age * MINUTES_PER_YEAR).astype(np.int64),
        masked=first_age > OLDEST_STATED_AGE,
        weight=np.clip(weight, 35, 220).round(1),
        elixhauser=elixhauser,
        ventilated=ventilated,
        quirks=rng.standard_normal((n, len(QUIRKS))),
        severity=severity,
        deficit=np.minimum(np.exp(-0.45 + 0.3 * severity + 0.7 * normal()), 3.5),
        overload=np.zeros(n),
        vasoplegia=7 + 5.5 * severity + 10 * normal(),
        kidney=kidney + failing_kidneys * rng.uniform(0.6, 1.6, n),
        lung=np.maximum(0.3 + 0.12 * severity + 0.2 * ventilated + 0.33 * normal(), -0.15),
        brain=np.where(ventilated, 4.3 + 0.6 * severity + 3 * normal(), 0.8 * np.exp(0.3 * severity + normal()) - 0.7),
        pressure=np.full(n, np.nan),
        ischaemia=np.zeros(n),
        debt=np.maximum(0.4 + 0.3 * severity, 0),
        strain=np.zeros(n),
    )


def advance(patients: Patients, fluid: Array, pressor: Array, noise: Noise) -> Patients:
    """The patients one bin later, after `fluid` mL and a vasopressor at `pressor` mcg/kg/min."""
    severity = 0.95 * patients.severity - 0.06 + 0.06 * patients.ischaemia + 0.12 * noise["severity"]

    # Fluid fills the deficit with diminishing returns. The rest, and some of what helped, ends up in the tissues.
    litres = fluid / 1000 * 80 / patients.weight
    needed = patients.deficit + np.maximum(0.1 + 0.06 * severity, 0.02)
    filled = needed * np.tanh(litres / needed)
    deficit = 0.88 * (needed - filled) * np.exp(0.12 * noise["deficit"])
    overload = 0.88 * patients.overload + litres - 0.8 * filled

    # A vasopressor saturates, and squeezes an empty circulation to less effect and more harm.
    vasoplegia = 0.94 * patients.vasoplegia + 0.45 + 0.33 * severity + 1.8 * noise["vasoplegia"]
    support = 26 * pressor / (pressor + 0.12) / (1 + 0.3 * deficit)
    pressure = np.clip(88 - vasoplegia - 18 * np.tanh(deficit / 2) + support + 2.5 * noise["pressure"], 35, 135)
    constriction = pressor / (pressor + 0.8) * (0.6 + 0.8 * deficit)
    ischaemia = low_pressure(pressure) + 0.3 * deficit + constriction

    kidney_harm = 0.06 * (ischaemia - 0.4) + 0.02 * overload
    return replace(
        patients,
        severity=severity,
        deficit=deficit,
        overload=overload,
        vasoplegia=vasoplegia,
        pressure=pressure,
        ischaemia=ischaemia,
        debt=0.6 * patients.debt + 0.4 * ischaemia,
        strain=pressor / (pressor + 0.3),
        kidney=np.clip(patients.kidney + kidney_harm + 0.03 * noise["kidney"], -1.2, 2.6),
        lung=np.maximum(0.97 * patients.lung + 0.015 * severity + 0.05 * noise["lung"], -0.15),
        brain=0.95 * patients.brain + 0.1 * patients.debt + 0.35 * noise["brain"],
    )


def mirrored(patients: Patients, centre: Patients) -> Patients:
    """The patients as far on the other side of `centre`, in all that treatment moves, as a body allows."""
    moved = {}
    for name, (low, high) in _LIMITS_WHEN_MIRRORED.items():
        reflected = 2 * getattr(centre, name) - getattr(patients, name)
        moved[name] = np.clip(reflected, low, high)
    return replace(patients, **moved)


def low_pressure(pressure: Array) -> Array:
    """Tens of mmHg below the limit of autoregulation, near 67, with a rounded corner."""
    shortfall = (67 - pressure) / 10
    return (shortfall + np.sqrt(shortfall * shortfall + 0.04)) / 2
