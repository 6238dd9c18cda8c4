"""INPUTEVENTS_CV and INPUTEVENTS_MV: bags, boluses and drips that add up to the simulated doses."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from .csv_tables import rows
from .physiology import Array
from .records import BIN, HOUR, Records

SALINE, HALF_SALINE, DEXTROSE = (30018, 225158), (30015, 225159), (30013, 220949)
RINGERS, STRONG_ALBUMIN = (30021, 225828), (30009, 220862)
ORAL_INTAKE = (30056, 226452)
"""Item ids in CareVue and MetaVision."""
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
    carevue_rows.append(rows(untreated & ~metavision, **drink, itemid=ORAL_INTAKE[0], charttime=time))
    metavision_rows.append(
        rows(untreated & metavision, **drink, itemid=ORAL_INTAKE[1], starttime=time, endtime=time + 1)
    )
    yield "INPUTEVENTS_CV", carevue_rows
    yield "INPUTEVENTS_MV", metavision_rows


def _bags(fluid: Array, system: int, rng: np.random.Generator) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The item and mL of a slow bag and of a bolus, whose volumes corrected for tonicity sum to `fluid`."""
    n = len(fluid)
    slow = np.minimum(fluid, rng.choice([200, 300, 400, 500], n))
    bolus = fluid - slow
    weak, strong = rng.random(n) < 0.15, (bolus <= 500) & (rng.random(n) < 0.1)
    return (
        (np.where(weak, HALF_SALINE[system], SALINE[system]), np.where(weak, 2 * slow, slow)),
        (np.where(strong, STRONG_ALBUMIN[system], RINGERS[system]), np.where(strong, bolus / 5, bolus)),
    )


def _carevue_fluid(records: Records, here: Array, rng: np.random.Generator) -> Iterator[pa.Table]:
    at, n = records.at, len(here)
    common = {"stay": records.bins["stay"], "amountuom": "ml"}
    (slow_item, slow), (bolus_item, bolus) = _bags(records.bins["fluid"], 0, rng)
    for offset in (BIN // 2, BIN):
        yield rows(here & (slow > 0), **common, charttime=at(offset), itemid=slow_item, amount=slow / 2)
    time = at(rng.integers(1, BIN, n))
    yield rows(here & (bolus > 0), **common, charttime=time, itemid=bolus_item, amount=bolus)
    yield rows(here & (rng.random(n) < 0.2), **common, charttime=at(HOUR), itemid=DEXTROSE[0], amount=50.0)


def _metavision_fluid(records: Records, here: Array, rng: np.random.Generator) -> Iterator[pa.Table]:
    start, fluid, n = records.bins["start"], records.bins["fluid"], len(here)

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

    # Some bags run across a border, with 20 mL on either side.
    runs_on = (
        (fluid >= 40) & records.in_next_bin((fluid >= 40) & (records.bins["minutes"] == BIN)) & (rng.random(n) < 0.3)
    )
    yield given(runs_on, SALINE[1], 40.0, start + BIN - HOUR, 2 * HOUR, "ml")
    (slow_item, slow), (bolus_item, bolus) = _bags(fluid - 20 * runs_on - 20 * records.in_previous_bin(runs_on), 1, rng)
    yield given(slow > 0, slow_item, slow, start, records.bins["minutes"], "ml")
    time, in_litres = start + np.minimum(rng.integers(1, BIN - 1, n), records.bins["minutes"] - 1), bolus >= 1000
    yield given((bolus > 0) & ~in_litres, bolus_item, bolus, time, 1, "ml")
    yield given(in_litres, bolus_item, bolus / 1000, time, 1, "L")
    yield given(rng.random(n) < 0.2, DEXTROSE[1], 50.0, records.at(HOUR), records.bins["minutes"] // 4, "ml")
    yield given(rng.random(n) < 0.08, SALINE[1], 1000.0, time, HOUR, "ml", "Rewritten")


def _pressor_rates(records: Records, rng: np.random.Generator, for_any_factors: bool) -> dict[Drug, Array]:
    """Each drug's peak rate in each bin, in its own unit."""
    dose, weight = records.bins["pressor"], np.nan_to_num(records.bins["Weight_kg"], nan=80)
    habit = records.by_bin(rng.choice(4, len(records.stays["person"]), p=[0.55, 0.15, 0.2, 0.1]))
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
    return records.bins["start"] + is_new * rng.integers(0, HOUR, len(is_new)) * records.bins["minutes"] // BIN


def _carevue_drips(
    records: Records, here: Array, rates: dict[Drug, Array], rng: np.random.Generator
) -> Iterator[pa.Table]:
    at, first = records.at, _drip_start(records, rng)
    for drug, peak in rates.items():
        item, unit = drug.carevue
        running, common = here & (peak > 0), {"stay": records.bins["stay"], "itemid": item}
        yield rows(running, **common, charttime=first, rate=peak.round(6), rateuom=unit)
        for offset in range(HOUR, BIN, HOUR):
            rate = peak * _weaning(drug, len(peak), rng)
            yield rows(running, **common, charttime=at(offset), rate=rate.round(6), rateuom=unit)
        yield rows(running & ~records.in_next_bin(running), **common, charttime=at(BIN), stopped="Stopped")


def _metavision_drips(
    records: Records, here: Array, rates: dict[Drug, Array], rng: np.random.Generator
) -> Iterator[pa.Table]:
    first = _drip_start(records, rng)
    change = records.at(rng.integers(HOUR, BIN, len(first)))
    for drug, peak in rates.items():
        item, unit = drug.metavision
        running, common = here & (peak > 0), {"stay": records.bins["stay"], "itemid": item, "rateuom": unit}
        for keep, begin, end, rate, status in (
            (running, first, change, peak, "Changed"),
            (running, change, records.at(BIN), peak * _weaning(drug, len(peak), rng), FINISHED),
            (running & (rng.random(len(peak)) < 0.1), first, change, 2 * peak, "Rewritten"),
        ):
            yield rows(keep, **common, starttime=begin, endtime=end, rate=rate.round(6), statusdescription=status)


def _weaning(drug: Drug, n: int, rng: np.random.Generator) -> Array | float:
    """The share of the peak that runs later in the bin. Vasopressin is not titrated."""
    return 1.0 if drug is VASOPRESSIN else rng.choice([0.6, 0.8, 1.0], n)
