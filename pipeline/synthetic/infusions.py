"""INPUTEVENTS_CV and INPUTEVENTS_MV: bags, boluses and drips that add up to the simulated doses."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from .csv_tables import rows
from .physiology import Array
from .records import BIN, HOUR, Records


class Fluid(NamedTuple):
    """Its item id in each bedside system."""

    carevue: int
    metavision: int


SALINE = Fluid(30018, 225158)
HALF_SALINE = Fluid(30015, 225159)
DEXTROSE = Fluid(30013, 220949)
RINGERS = Fluid(30021, 225828)
STRONG_ALBUMIN = Fluid(30009, 220862)
ORAL_INTAKE = Fluid(30056, 226452)
FINISHED = "FinishedRunning"


@dataclass(frozen=True)
class Drug:
    """A vasopressor's item id and unit of rate in each bedside system."""

    carevue: tuple[int, str]
    metavision: tuple[int, str]


NOREPINEPHRINE = Drug((30120, "mcgkgmin"), (221906, "mcg/kg/min"))
NOREPINEPHRINE_PER_MINUTE = Drug((30047, "mcgmin"), (221906, "mcg/min"))
EPINEPHRINE = Drug((30119, "mcgkgmin"), (221289, "mcg/kg/min"))
PHENYLEPHRINE = Drug((30128, "mcgkgmin"), (221749, "mcg/kg/min"))
DOPAMINE = Drug((30043, "mcgkgmin"), (221662, "mcg/kg/min"))
VASOPRESSIN = Drug((30051, "Umin"), (222315, "units/hour"))
"""Its rates are per hour in both systems: CareVue's label is wrong, as it often is in the real data."""


def infusion_tables(
    records: Records, rng: np.random.Generator, *, for_any_factors: bool
) -> Iterator[tuple[str, list[pa.Table]]]:
    """With `for_any_factors`, only vasopressors are charted that weigh the same in both sets of factors."""
    metavision = records.by_bin(records.stays["metavision"])
    rates = _pressor_rates(records, rng, for_any_factors)
    carevue_rows = [*_carevue_fluid(records, ~metavision, rng), *_carevue_drips(records, ~metavision, rates, rng)]
    metavision_rows = [
        *_metavision_fluid(records, metavision, rng),
        *_metavision_drips(records, metavision, rates, rng),
    ]

    # Extraction takes a stay without any row for one whose record is missing, so the untreated have a drink.
    untreated = records.first_bins_of_stays_without([*carevue_rows, *metavision_rows])
    time = records.at(HOUR)
    drink = {"stay": records.bins["stay"], "amount": 120.0, "amountuom": "ml"}
    carevue_rows.append(rows(untreated & ~metavision, **drink, itemid=ORAL_INTAKE.carevue, charttime=time))
    metavision_rows.append(
        rows(untreated & metavision, **drink, itemid=ORAL_INTAKE.metavision, starttime=time, endtime=time + 1)
    )
    yield "INPUTEVENTS_CV", carevue_rows
    yield "INPUTEVENTS_MV", metavision_rows


class _Bag(NamedTuple):
    item: Array
    millilitres: Array


def _bags(fluid: Array, system: str, rng: np.random.Generator) -> tuple[_Bag, _Bag]:
    """A slow bag and a bolus, whose volumes corrected for tonicity sum to `fluid`."""

    def item(where: Array, special: Fluid, usual: Fluid) -> Array:
        return np.where(where, getattr(special, system), getattr(usual, system))

    n = len(fluid)
    slow = np.minimum(fluid, rng.choice([200, 300, 400, 500], n))
    bolus = fluid - slow
    is_weak = rng.random(n) < 0.15
    is_strong = (bolus <= 500) & (rng.random(n) < 0.1)
    return (
        _Bag(item(is_weak, HALF_SALINE, SALINE), np.where(is_weak, 2 * slow, slow)),
        _Bag(item(is_strong, STRONG_ALBUMIN, RINGERS), np.where(is_strong, bolus / 5, bolus)),
    )


def _carevue_fluid(records: Records, here: Array, rng: np.random.Generator) -> Iterator[pa.Table]:
    def given(keep: Array, item: Array | int, amount: Array | float, time: Array) -> pa.Table:
        return rows(here & keep, stay=records.bins["stay"], charttime=time, itemid=item, amount=amount, amountuom="ml")

    n = records.n_bins
    slow, bolus = _bags(records.bins["fluid"], "carevue", rng)
    for offset in (BIN // 2, BIN):
        yield given(slow.millilitres > 0, slow.item, slow.millilitres / 2, records.at(offset))
    yield given(bolus.millilitres > 0, bolus.item, bolus.millilitres, records.at(rng.integers(1, BIN, n)))
    yield given(rng.random(n) < 0.2, DEXTROSE.carevue, 50.0, records.at(HOUR))


def _metavision_fluid(records: Records, here: Array, rng: np.random.Generator) -> Iterator[pa.Table]:
    def given(
        keep: Array,
        item: Array | int,
        amount: Array | float,
        at: Array,
        minutes: Array | int,
        unit: str,
        status: str = FINISHED,
    ) -> pa.Table:
        return rows(
            here & keep,
            stay=records.bins["stay"],
            starttime=at,
            endtime=at + minutes,
            itemid=item,
            amount=amount,
            amountuom=unit,
            statusdescription=status,
        )

    n = records.n_bins
    start = records.bins["start"]
    fluid = records.bins["fluid"]
    bin_minutes = records.bins["minutes"]

    # Some bags run across a border, with 20 mL on either side.
    next_has_room = records.in_next_bin((fluid >= 40) & (bin_minutes == BIN))
    runs_on = (fluid >= 40) & next_has_room & (rng.random(n) < 0.3)
    yield given(runs_on, SALINE.metavision, 40.0, start + BIN - HOUR, 2 * HOUR, "ml")

    remaining = fluid - 20 * runs_on - 20 * records.in_previous_bin(runs_on)
    slow, bolus = _bags(remaining, "metavision", rng)
    yield given(slow.millilitres > 0, slow.item, slow.millilitres, start, bin_minutes, "ml")
    time = start + np.minimum(rng.integers(1, BIN - 1, n), bin_minutes - 1)
    in_litres = bolus.millilitres >= 1000
    yield given((bolus.millilitres > 0) & ~in_litres, bolus.item, bolus.millilitres, time, 1, "ml")
    yield given(in_litres, bolus.item, bolus.millilitres / 1000, time, 1, "L")

    # Rows that extraction must not count.
    yield given(rng.random(n) < 0.2, DEXTROSE.metavision, 50.0, records.at(HOUR), bin_minutes // 4, "ml")
    yield given(rng.random(n) < 0.08, SALINE.metavision, 1000.0, time, HOUR, "ml", "Rewritten")


def _pressor_rates(records: Records, rng: np.random.Generator, for_any_factors: bool) -> dict[Drug, Array]:
    """Each drug's peak rate in each bin, in its own unit."""
    dose = records.bins["pressor"]
    weight = np.nan_to_num(records.bins["Weight_kg"], nan=80)  # as extraction does for the unweighed
    # Each stay keeps to one of the first four entries below. The divisors are the paper's factors.
    habit = records.by_bin(rng.choice(4, records.n_stays, p=[0.55, 0.15, 0.2, 0.1]))
    habit[(habit == 3) & (dose > 0.2)] = 0  # more dopamine than anybody gives
    if for_any_factors:
        return {
            NOREPINEPHRINE: (habit == 0) * dose,
            NOREPINEPHRINE_PER_MINUTE: (habit == 1) * dose * weight,
            EPINEPHRINE: (habit == 2) * dose,
            DOPAMINE: (habit == 3) * dose / 0.01,
        }
    vasopressin = dose > 0.45
    rest = dose - 0.2 * vasopressin  # 2.4 units an hour are worth 0.2
    return {
        NOREPINEPHRINE: (habit == 0) * rest,
        NOREPINEPHRINE_PER_MINUTE: (habit == 1) * rest * weight,
        PHENYLEPHRINE: (habit == 2) * rest / 0.45,
        DOPAMINE: (habit == 3) * rest / 0.01,
        VASOPRESSIN: 2.4 * vasopressin,
    }


def _drip_start(records: Records, rng: np.random.Generator) -> Array:
    """A running drip changes rate at the border, and a new one starts within the hour."""
    is_new = ~records.in_previous_bin(records.bins["pressor"] > 0)
    delay = is_new * rng.integers(0, HOUR, records.n_bins)
    return records.bins["start"] + delay * records.bins["minutes"] // BIN


def _carevue_drips(
    records: Records, here: Array, rates: dict[Drug, Array], rng: np.random.Generator
) -> Iterator[pa.Table]:
    first = _drip_start(records, rng)
    for drug, peak in rates.items():
        item, unit = drug.carevue
        running = here & (peak > 0)
        common = {"stay": records.bins["stay"], "itemid": item}
        yield rows(running, **common, charttime=first, rate=peak.round(6), rateuom=unit)
        for offset in range(HOUR, BIN, HOUR):
            rate = peak * _weaning(drug, len(peak), rng)
            yield rows(running, **common, charttime=records.at(offset), rate=rate.round(6), rateuom=unit)
        stops = running & ~records.in_next_bin(running)
        yield rows(stops, **common, charttime=records.at(BIN), stopped="Stopped")


def _metavision_drips(
    records: Records, here: Array, rates: dict[Drug, Array], rng: np.random.Generator
) -> Iterator[pa.Table]:
    first = _drip_start(records, rng)
    change = records.at(rng.integers(HOUR, BIN, len(first)))
    for drug, peak in rates.items():
        item, unit = drug.metavision
        running = here & (peak > 0)
        common = {"stay": records.bins["stay"], "itemid": item, "rateuom": unit}
        weaned = peak * _weaning(drug, len(peak), rng)
        is_rewritten = rng.random(len(peak)) < 0.1
        for keep, begin, end, rate, status in (
            (running, first, change, peak, "Changed"),
            (running, change, records.at(BIN), weaned, FINISHED),
            (running & is_rewritten, first, change, 2 * peak, "Rewritten"),
        ):
            yield rows(keep, **common, starttime=begin, endtime=end, rate=rate.round(6), statusdescription=status)


def _weaning(drug: Drug, n: int, rng: np.random.Generator) -> Array | float:
    """The share of the peak that runs later in the bin. Vasopressin is not titrated."""
    return 1.0 if drug is VASOPRESSIN else rng.choice([0.6, 0.8, 1.0], n)
