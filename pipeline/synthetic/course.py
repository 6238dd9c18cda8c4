"""Stays under the clinicians' care, bin by bin."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ..sepsis.features import EXTENDED_UNITS, N_STAGES
from . import exits
from .chart import CHART_NOISE, Chart, observe
from .clinicians import DoseLaw, dose_laws
from .model import Model
from .physiology import BODY_NOISE, Array, Noise, Patients, admit, advance, mirrored

BLOCK = 2048
"""Stays are drawn this many at a time, so that memory is bounded and a small hospital is the start of a larger one."""
NOISE = (*BODY_NOISE, *CHART_NOISE, "iv", "vp", "action")

MAX_BINS = 18
"""No record is longer than these 72 hours."""
_BIN_COUNTS = np.arange(N_STAGES + 1, MAX_BINS + 1)
# How often a record has each of those lengths, in the hospital without deaths.
_BIN_WEIGHTS = np.array([6, 8, 8, 8, 8, 9, 11, 14, 12, 4, 2, 2, 1, 1, 6]) / 100


class Stream(IntEnum):
    """Independent random streams of one seed."""

    COHORT = 0
    TRUTH = 1
    EXCLUDED = 2
    CHARTING = 3


def generator(seed: int, stream: Stream, block: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, block)))


def draw_noise(n: int, rng: np.random.Generator) -> Noise:
    return dict(zip(NOISE, rng.standard_normal((len(NOISE), n)), strict=True))


@dataclass(frozen=True)
class Bin:
    """Patients at the end of a bin, with its chart and the doses given during it."""

    model: Model
    patients: Patients
    chart: Chart
    fluid: Array
    pressor: Array
    fluid_total: Array
    """In this bin and all earlier ones."""
    index: int = 0

    def take(self, rows: Any) -> "Bin":
        return replace(
            self,
            patients=self.patients.take(rows),
            chart=self.chart.take(rows),
            fluid=self.fluid[rows],
            pressor=self.pressor[rows],
            fluid_total=self.fluid_total[rows],
        )

    def extras(self) -> dict[str, Array]:
        """What is known beside the 43 features."""
        doses = {"iv_dose": self.fluid, "vp_dose": self.pressor, "iv_total": self.fluid_total}
        charted_peep = self.patients.ventilated & self.model.deaths  # the other hospital charts no ventilator
        return doses | {"female": 1.0 - self.patients.male, "ventilated": 1.0 * charted_peep}

    def state(self, features: str) -> Array:
        """Shape (n, 43), or (n, 47) for `extended`."""
        if features == "paper":
            return self.chart.matrix()
        extras = self.extras()
        return np.column_stack([self.chart.matrix(), *(extras[name] for name in EXTENDED_UNITS)])

    def dose_laws(self) -> tuple[DoseLaw, DoseLaw]:
        # The first bin's fluid is neither one of the 43 nor an action. Acting on it would be hidden confounding.
        had_fluid = self.fluid > 0 if self.index else 0.5
        return dose_laws(self.chart.values, had_fluid, self.model.habits)

    def respond(self, fluid: Array, pressor: Array, noise: Noise) -> Patients:
        """The patients one bin later."""
        effect = self.model.treatment_effect
        patients = advance(self.patients, effect * fluid, effect * pressor, noise)
        if not self.model.reversed_effect:
            return patients
        fluid_law, pressor_law = self.dose_laws()
        after_usual_doses = advance(self.patients, effect * fluid_law.typical, effect * pressor_law.typical, noise)
        return mirrored(patients, after_usual_doses)

    def treat(self, fluid: Array, pressor: Array, noise: Noise) -> "Bin":
        patients = self.respond(fluid, pressor, noise)
        chart = observe(patients, pressor, self.chart, noise)
        return Bin(self.model, patients, chart, fluid, pressor, self.fluid_total + fluid, self.index + 1)

    def usual_care(self, noise: Noise) -> "Bin":
        fluid, pressor = self.dose_laws()
        return self.treat(fluid.draw(noise["iv"]), pressor.draw(noise["vp"]), noise)


def first_bin(n: int, model: Model, rng: np.random.Generator) -> Bin:
    """n stays with a SOFA of at least 2 in their first bin, so that no later event decides who is in the cohort."""
    candidates = n + n // 3 + 32  # nearly always enough at the first try
    while True:
        drawn = _arrive(candidates, model, rng)
        septic = np.flatnonzero(drawn.chart.values["SOFA"] >= 2)
        if len(septic) >= n:
            return drawn.take(septic[:n])
        candidates *= 2


def _arrive(n: int, model: Model, rng: np.random.Generator) -> Bin:
    """The first doses follow an assessment on arrival that is not charted."""
    nothing = np.zeros(n)
    noise = draw_noise(n, rng)
    patients = advance(admit(n, model.case_mix, rng), nothing, nothing, noise)
    assessment = observe(patients, nothing, None, noise).values
    fluid_law, pressor_law = dose_laws(assessment, 0.5, model.habits)
    # Many in shock come with an infusion already running.
    chance = expit((58 - assessment["MeanBP"]) / 6 + model.habits.pressor_odds)
    pressor_law = replace(pressor_law, chance=chance, log_median=pressor_law.log_median + 0.4)
    fluid = fluid_law.draw(noise["iv"])
    pressor = pressor_law.draw(noise["vp"])

    noise = draw_noise(n, rng)
    patients = advance(patients, model.treatment_effect * fluid, model.treatment_effect * pressor, noise)
    return Bin(model, patients, observe(patients, pressor, None, noise), fluid, pressor, fluid)


class Fates(NamedTuple):
    """One entry per stay."""

    person: Array
    """Equal for the stays of one person, which are neighbours."""
    n_bins: Array
    """The length of the record."""
    died: Array
    """During its last bin."""
    discharged: Array
    """Likewise."""
    lost_at: Array
    """The bin without a heart rate, counted from 0, or `MAX_BINS`."""
    died_in_hospital: Array
    died_within_90_days: Array


@dataclass(frozen=True)
class Course:
    """Whole stays. `bins[k]` holds those with more than k bins, in order."""

    fates: Fates
    bins: tuple[Bin, ...]

    def __len__(self) -> int:
        return len(self.n_bins)

    @property
    def n_bins(self) -> Array:
        return self.fates.n_bins

    def select(self, keep: Array) -> "Course":
        """The stays of a mask."""
        if keep.all():
            return self
        bins = (self.bins[k].take(keep[self.n_bins > k]) for k in range(self.n_bins[keep].max(initial=1)))
        return Course(Fates(*(column[keep] for column in self.fates)), tuple(bins))

    def by_bin(self, read: Callable[[Bin], Array], count: int) -> Array:
        """Shape (n, count, ...): something of each of the first bins, and NaN after a record's end."""
        parts = [read(bin_) for bin_ in self.bins[:count]]
        values = np.full((len(self), count, *parts[0].shape[1:]), np.nan)
        for k, part in enumerate(parts):
            values[self.n_bins > k, k] = part
        return values


def simulate(n: int, model: Model, rng: np.random.Generator) -> Course:
    """Without `deaths` the length of a record is drawn at admission, whatever happens later."""
    n_bins = np.full(n, MAX_BINS) if model.deaths else rng.choice(_BIN_COUNTS, n, p=_BIN_WEIGHTS)
    died = np.zeros(n, dtype=bool)
    discharged = np.zeros(n, dtype=bool)
    lost_at = np.full(n, MAX_BINS)
    later_risks = np.empty((2, n))  # of death in hospital and within 90 days, as of each stay's latest bin
    last_sofa = np.empty(n)

    bins = [first_bin(n, model, rng)]
    rows = np.arange(n)  # the stays that are in the latest bin
    while (staying := n_bins[rows] > len(bins)).any():
        before = bins[-1] if staying.all() else bins[-1].take(np.flatnonzero(staying))
        rows = rows[staying]
        now = before.usual_care(draw_noise(len(rows), rng))
        bins.append(now)
        last_sofa[rows] = now.chart.values["SOFA"]
        if model.deaths:
            death_draw, discharge_draw, loss_draw = rng.random((3, len(rows)))
            died[rows] = death_draw < exits.death_chance(now.patients)
            discharged[rows] = ~died[rows] & (discharge_draw < exits.discharge_chance(now.patients, now.index))
            leaving = rows[died[rows] | discharged[rows]]
            n_bins[leaving] = len(bins)
            lost = rows[loss_draw < exits.loss_chance(before.chart.values)]
            lost_at[lost] = np.minimum(lost_at[lost], now.index)
            later_risks[:, rows] = exits.later_death_chances(now.patients)

    is_last_stay = np.append(np.diff(bins[0].patients.person) > 0, True)
    if not model.deaths:
        later_risks[:] = exits.chances_after_the_record(last_sofa, is_last_stay)
    in_hospital, within_90_days = died | (rng.random(n) < later_risks)
    # The dead have no later stays: those go to somebody just like them.
    person = np.append(0, np.cumsum(is_last_stay | within_90_days)[:-1])
    return Course(Fates(person, n_bins, died, discharged, lost_at, in_hospital, within_90_days), tuple(bins))


def cohort_blocks(n: int, model: Model, seed: int) -> Iterator[Course]:
    """The first n stays of the hospital with this seed."""
    for block, start in enumerate(range(0, n, BLOCK)):
        course = simulate(BLOCK, model, generator(seed, Stream.COHORT, block))
        yield course.select(start + np.arange(BLOCK) < n)
