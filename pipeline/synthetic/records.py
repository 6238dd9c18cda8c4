"""Simulated stays put on the calendar, and stays spoiled so that they fail an inclusion step."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

import numpy as np
import pyarrow as pa

from ..sepsis.outcomes import DEATHS
from .course import Course
from .physiology import MINUTES_PER_YEAR, Array

HOUR = 60
BIN = 4 * HOUR
DAY = 24 * HOUR
_FIRST_ADMISSION = int(np.datetime64("2101-01-01", "m").astype(np.int64))  # MIMIC's shifted years start so
_CALENDAR_YEARS = 95
_LONGEST_EXTRA_DAYS = 20  # in the ICU after the record ends
_HEALTHY = {
    "MeanBP": 85,
    "SysBP": 120,
    "DiaBP": 68,
    "GCS": 15,
    "Creatinine": 0.8,
    "Platelets_count": 250,
    "Total_bili": 0.5,
    "output_4hourly": 300,
    "pressor": 0,
}
"""Values that score no SOFA points."""


class Flaw(Enum):
    """Why a stay is not in the cohort."""

    CHILD = 1
    NO_OUTTIME = 2
    NO_CULTURE = 3
    NO_ANTIBIOTIC = 4
    UNLISTED_ANTIBIOTIC = 5
    """Only vancomycin, which the `gsn` list misses and `names` finds."""
    SHORT = 6
    NO_HEART_RATE = 7
    TOO_MUCH_URINE = 8
    TOO_MUCH_FLUID = 9
    HEALTHY = 10


FLAWS_UNDER_ANY_SETTING = np.array([flaw.value for flaw in Flaw if flaw is not Flaw.UNLISTED_ANTIBIOTIC])


@dataclass(frozen=True)
class Records:
    """Columns by name. Times are minutes since 1970."""

    stays: dict[str, Array]
    bins: dict[str, Array]
    """In the order of stay and bin. `stay` is the row in `stays`."""
    measured: dict[str, Array]
    """For each panel and bin."""
    deaths: bool
    """That of the hospital."""

    @property
    def n_stays(self) -> int:
        return len(self.stays["person"])

    @property
    def n_bins(self) -> int:
        """Of all stays together."""
        return len(self.bins["stay"])

    def at(self, minutes: Array | int) -> Array:
        """The time so far into each bin. A bin that an exit cuts short holds all its rows, closer together."""
        rounded_up = -(-minutes * self.bins["minutes"] // BIN)
        return self.bins["start"] + rounded_up

    def has(self, flaw: Flaw) -> Array:
        return self.stays["flaw"] == flaw.value

    def by_bin(self, of_stays: Array) -> Array:
        return of_stays[self.bins["stay"]]

    def first_bins_of_stays_without(self, tables: Iterable[pa.Table]) -> Array:
        """A mask of the first bin of each stay that has no row in these tables."""
        with_rows = np.concatenate([table["stay"].to_numpy() for table in tables])
        return (self.bins["bin"] == 0) & ~np.isin(self.bins["stay"], with_rows)

    def in_previous_bin(self, flags: Array) -> Array:
        return np.roll(flags, 1) & (self.bins["bin"] > 0)

    def in_next_bin(self, flags: Array) -> Array:
        return np.roll(flags & (self.bins["bin"] > 0), -1)


def make_records(course: Course, flaws: Array, rng: np.random.Generator, *, repeats: bool = True) -> Records:
    """`flaws` holds the value of a `Flaw` for each stay, or 0. Without `repeats` every stay is a person of its own."""
    stays = _stays(course, flaws, rng, repeats)
    bins, measured = _bins(course, stays)
    records = Records(stays, bins, measured, course.bins[0].model.deaths)
    _spoil_bins(records)
    return records


def _stays(course: Course, flaws: Array, rng: np.random.Generator, repeats: bool) -> dict[str, Array]:
    n = len(course)
    patients = course.bins[0].patients
    fates = course.fates
    deaths = course.bins[0].model.deaths
    child = flaws == Flaw.CHILD.value
    short = flaws == Flaw.SHORT.value

    too_few_bins = 1 if deaths else rng.integers(1, 4, n)
    n_bins = np.where(short, too_few_bins, course.n_bins)
    _, first_stay, person = np.unique(fates.person if repeats else np.arange(n), return_index=True, return_inverse=True)
    childs_age = (rng.uniform(14, 17.9, n) * MINUTES_PER_YEAR).astype(np.int64)
    age = np.where(child, childs_age, patients.age_minutes)
    admitted_at = _FIRST_ADMISSION + rng.integers(0, _CALENDAR_YEARS * 365 * DAY, n)
    birth = midnight_before(admitted_at - age)[first_stay][person]
    stays = {
        "flaw": flaws,
        "person": person,
        "is_first": first_stay[person] == np.arange(n),
        "is_last": np.append(np.diff(person) > 0, True),
        "male": patients.male,
        "birth": birth,
        "masked": patients.masked & ~child,
        "ventilated": patients.ventilated,
        "elixhauser": patients.elixhauser,
        "metavision": (rng.random(n) < 0.5)[first_stay][person],
        "n_bins": n_bins,
        "intime": birth + age,
    }
    if deaths:
        stays |= {name: getattr(fates, name) for name in ("died", "lost_at", *DEATHS)}
        stays |= _time_zero(stays["intime"], n_bins, fates.died | fates.discharged | short, rng)
    else:
        stays |= _window(stays["intime"], n_bins, rng)
    return stays


def _bins(course: Course, stays: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    """The columns of `Records.bins` and of `Records.measured`. A course holds them by bin, and they go by stay."""
    stay = np.concatenate([np.flatnonzero(course.n_bins > k) for k in range(len(course.bins))])
    index = np.concatenate([np.full(len(bin_.fluid), k) for k, bin_ in enumerate(course.bins)])
    order = np.lexsort((index, stay))
    is_on_record = index[order] < stays["n_bins"][stay[order]]
    order = order[is_on_record]

    def column(parts: list[Array]) -> Array:
        return np.concatenate(parts)[order]

    charts = [bin_.chart for bin_ in course.bins]
    measured = {name: column([chart.measured[name] for chart in charts]) for name in charts[0].measured}
    bins = {name: column([chart.values[name] for chart in charts]) for name in charts[0].values}
    bins["fluid"] = column([bin_.fluid for bin_ in course.bins])
    bins["pressor"] = column([bin_.pressor for bin_ in course.bins])
    bins["stay"] = stay[order]
    bins["bin"] = index[order]
    bins["start"] = stays["t0"][bins["stay"]] + BIN * bins["bin"]
    bins["minutes"] = np.minimum(stays["outtime"][bins["stay"]] - bins["start"], BIN)
    bins["fluid"] *= bins["minutes"] / BIN  # extraction scales a short bin's fluid back up
    return bins, measured


def midnight_before(time: Array) -> Array:
    return time // DAY * DAY


def _window(intime: Array, n_bins: Array, rng: np.random.Generator) -> dict[str, Array]:
    """An onset and a discharge that leave exactly `n_bins` whole bins."""
    n = len(intime)
    late = n_bins == 18  # only an onset a day or more into the stay gives the whole 72 hours
    t0 = intime + late * rng.integers(0, 6 * HOUR, n)
    last_border = t0 + BIN * n_bins
    discharged = (n_bins < 8) | ((n_bins < 12) & (rng.random(n) < 0.6))
    earliest = np.where(discharged, t0 + rng.integers(-4 * HOUR, HOUR, n), last_border - 2 * DAY)
    # A prescription has a date and no time, so only an onset at midnight can be the antibiotic's.
    midnight = midnight_before(earliest + DAY - 1)
    antibiotic_first = ~late & (midnight < earliest + BIN)
    onset = np.where(antibiotic_first, midnight, earliest + ~late * rng.integers(0, BIN, n))
    staying_on = _time_after_the_record(n, rng)
    return {
        "t0": t0,
        "culture": onset + antibiotic_first * rng.integers(1, 20 * HOUR, n),
        "antibiotic": midnight_before(onset + DAY - 1),
        "outtime": last_border + np.where(discharged, rng.integers(1, BIN, n), staying_on),
    }


def _time_after_the_record(n: int, rng: np.random.Generator) -> Array:
    """For those who stay on: at least a bin, and mostly a day or two."""
    days = np.minimum(rng.lognormal(0.5, 1, n), _LONGEST_EXTRA_DAYS)
    return BIN + (days * DAY).astype(int)


def _time_zero(intime: Array, n_bins: Array, exits: Array, rng: np.random.Generator) -> dict[str, Array]:
    """An infection that is known on admission or some hours later, and an exit during the last bin or days after it."""
    n = len(intime)
    late = rng.random(n) < 0.3
    t0 = intime + late * rng.integers(1, 6 * HOUR, n)
    staying_on = _time_after_the_record(n, rng)
    # On the hour, so that scaling the last bin's fluid to 4 hours gives the simulated dose exactly.
    after_the_record = np.where(exits, -HOUR * rng.integers(1, 4, n), staying_on)
    return {
        "t0": t0,
        "culture": t0 - ~late * rng.integers(0, BIN, n),
        "antibiotic": midnight_before(t0),
        "outtime": t0 + BIN * n_bins + after_the_record,
    }


def _spoil_bins(records: Records) -> None:
    """Each flaw goes into a bin by which its eligibility judges a stay."""
    bins = records.bins

    def spoiled(flaw: Flaw) -> Array:
        return records.by_bin(records.has(flaw)) & (bins["bin"] == (0 if records.deaths else 1))

    if records.deaths:
        bins["HR"][bins["bin"] == records.by_bin(records.stays["lost_at"])] = np.nan
    bins["HR"][spoiled(Flaw.NO_HEART_RATE)] = np.nan
    bins["output_4hourly"][spoiled(Flaw.TOO_MUCH_URINE)] = 13_000
    bins["fluid"][spoiled(Flaw.TOO_MUCH_FLUID)] = 11_000

    healthy = records.by_bin(records.has(Flaw.HEALTHY))
    for name, value in _HEALTHY.items():
        bins[name][healthy] = value
    records.measured["gas"][healthy] = False
