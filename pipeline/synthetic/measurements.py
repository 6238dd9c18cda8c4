"""CHARTEVENTS, LABEVENTS and OUTPUTEVENTS: scattered rows whose means and sums are the simulated bins.

Pairs of item ids are (CareVue, MetaVision).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ..sepsis.features import UNITS
from .chart import LADDER_FIO2, OXYGEN_LADDER, PANEL_OF
from .csv_tables import labels, only, rows
from .physiology import Array
from .records import BIN, Records

HEART_RATE = (211, 220045)
RESPIRATORY_RATE = (618, 220210)
SATURATION = (646, 220277)
RHYTHM = (212, 220048)
ADMISSION_WEIGHT = (762, 226512)
CELSIUS = (676, 223762)
FAHRENHEIT = (678, 223761)
GCS_EYE = (184, 220739)
GCS_VERBAL = (723, 223900)
GCS_MOTOR = (454, 223901)
GCS_TOTAL = (198, 198)  # charted in CareVue alone
FIO2 = (190, 223835)
PEEP = (506, 220339)
OXYGEN_DEVICE = (467, 226732)
OXYGEN_FLOW = (470, 223834)
CATHETER = (40055, 226559)
OUTPUT_BEFORE_ADMISSION = (40060, 226633)
STOOL = (40053, 226579)
ARTERIAL_LINE = {"SysBP": (51, 220050), "DiaBP": (8368, 220051), "MeanBP": (52, 220052)}
CUFF = {"SysBP": (455, 220179), "DiaBP": (8441, 220180), "MeanBP": (456, 220181)}
LAB_ITEMS = {
    "Sodium": 50983,
    "Potassium": 50971,
    "Chloride": 50902,
    "Glucose": 50931,
    "BUN": 51006,
    "Creatinine": 50912,
    "HCO3": 50882,
    "Calcium": 50893,
    "Magnesium": 50960,
    "Hb": 51222,
    "WBC_count": 51301,
    "Platelets_count": 51265,
    "PT": 51274,
    "PTT": 51275,
    "INR": 51237,
    "SGOT": 50878,
    "SGPT": 50861,
    "Total_bili": 50885,
    "Albumin": 50862,
    "Arterial_pH": 50820,
    "paO2": 50821,
    "paCO2": 50818,
    "Arterial_BE": 50802,
    "CO2_mEqL": 50804,
    "Arterial_lactate": 50813,
    "Ionised_Ca": 50808,
}
CHARTED_COPIES = {"Creatinine": (791, 220615), "Platelets_count": (828, 227457), "Arterial_lactate": (818, 225668)}
SPECIMEN_TYPE = 50800
_MOST_READINGS = 4  # of a vital sign or of urine in one bin


def measurement_tables(records: Records, rng: np.random.Generator) -> Iterator[tuple[str, list[pa.Table]]]:
    bins = records.bins
    # Many first results come from the emergency department, before the first bin.
    early = (bins["bin"] == 0) & _chance(records, 0.4, rng)
    drawn = records.at(5 * rng.integers(1, 47, len(early))) - BIN * early
    yield "LABEVENTS", list(_laboratory(records, drawn, early, rng))
    copies = [
        _charted(records, records.measured[PANEL_OF[name]] & ~early, items, drawn, bins[name], UNITS[name])
        for name, items in CHARTED_COPIES.items()
    ]
    yield "CHARTEVENTS", [*_vital_signs(records, rng), *_nursing_rounds(records, rng), *copies]

    # Extraction takes the urine of a stay without any output row for unknown, so those have a row of stool.
    urine = list(_urine(records, rng))
    without_urine = records.first_bins_of_stays_without(urine)
    stool = rows(without_urine, stay=bins["stay"], itemid=_item(records, STOOL), charttime=records.at(1), value=100.0)
    yield "OUTPUTEVENTS", [*urine, stool]


def _chance(records: Records, chance: float, rng: np.random.Generator) -> Array:
    return rng.random(records.n_bins) < chance


def _habit(records: Records, chance: float, rng: np.random.Generator) -> Array:
    """Like `_chance`, but the same throughout a stay."""
    return records.by_bin(rng.random(records.n_stays) < chance)


def _metavision(records: Records) -> Array:
    return records.by_bin(records.stays["metavision"])


def _item(records: Records, items: tuple[int, int]) -> Array:
    return np.where(_metavision(records), items[1], items[0])


def _with_text(table: pa.Table) -> pa.Table:
    return table.append_column("value", table["valuenum"].cast(pa.string()))


def _charted(
    records: Records, keep: Array, items: tuple[int, int], time: Array, value: Any, unit: str | None, error: int = 0
) -> pa.Table:
    """`value` is numbers, or text as an Arrow array. CareVue leaves the error flag empty."""
    is_text = isinstance(value, pa.Array)
    table = rows(
        keep if is_text else keep & ~np.isnan(value),
        stay=records.bins["stay"],
        itemid=_item(records, items),
        charttime=time,
        valueuom=unit,
        error=only(_metavision(records), np.full(len(time), error)),
        **{"value" if is_text else "valuenum": value},
    )
    return table if is_text else _with_text(table)


def _vital_signs(records: Records, rng: np.random.Generator) -> Iterator[pa.Table]:
    bins = records.bins
    n = records.n_bins
    n_readings = rng.integers(2, _MOST_READINGS + 1, n)
    has_line = _habit(records, 0.45, rng)
    reach = {"HR": 8, "pressure": 6, "RR": 4, "SpO2": np.minimum(100 - bins["SpO2"], 2)[:, None]}
    wander = {name: np.rint(limit * rng.random((n, _MOST_READINGS))) for name, limit in reach.items()}
    for k in range(_MOST_READINGS):
        taken = k < n_readings
        time = records.at(BIN * (k + 1) // n_readings - 5 * rng.integers(0, 10, n))
        # Differences around a ring sum to zero, which leaves the bin's mean as it was simulated.
        following = (k + 1) % n_readings
        off = {name: level[:, k] - level[np.arange(n), following] for name, level in wander.items()}
        yield _charted(records, taken, HEART_RATE, time, bins["HR"] + off["HR"], "bpm")
        yield _charted(records, taken, RESPIRATORY_RATE, time, bins["RR"] + off["RR"], "insp/min")
        yield _charted(records, taken, SATURATION, time, bins["SpO2"] + off["SpO2"], "%")
        for name in CUFF:
            value = bins[name] + off["pressure"]
            yield _charted(records, taken & has_line, ARTERIAL_LINE[name], time, value, "mmHg")
            yield _charted(records, taken & ~has_line, CUFF[name], time, value, "mmHg")

    # Rows that extraction must not use.
    time = records.at(rng.integers(1, BIN, n))
    mistaken = _chance(records, 0.01, rng) & _metavision(records)
    yield _charted(records, mistaken, HEART_RATE, time, np.full(n, 222.0), "bpm", error=1)
    flushed = _chance(records, 0.02, rng) & has_line
    yield _charted(records, flushed, ARTERIAL_LINE["SysBP"], time, np.zeros(n), "mmHg")
    rhythm = labels(("Normal Sinus", "SR (Sinus Rhythm)"), _metavision(records))
    yield _charted(records, _chance(records, 0.5, rng), RHYTHM, time, rhythm, None)


def _nursing_rounds(records: Records, rng: np.random.Generator) -> Iterator[pa.Table]:
    """One reading a bin at most, so that a held value equals the previous bin's."""
    bins = records.bins
    metavision = _metavision(records)
    time = records.at(5 * rng.integers(1, BIN // 5 + 1, len(metavision)))
    ventilated = records.by_bin(records.stays["ventilated"])

    yield _charted(records, bins["bin"] == 0, ADMISSION_WEIGHT, time, bins["Weight_kg"], "kg")

    taken = records.measured["temperature"]
    fahrenheit = _habit(records, 0.75, rng)
    yield _charted(records, taken & ~fahrenheit, CELSIUS, time, bins["Temp_C"], "Deg. C")
    yield _charted(records, taken & fahrenheit, FAHRENHEIT, time, (1.8 * bins["Temp_C"] + 32).round(2), "Deg. F")

    taken = records.measured["neurology"]
    total = bins["GCS"]
    verbal = np.where(ventilated & (total <= 11), 1, np.floor(total / 3))
    eye = np.rint(0.4 * (total - verbal))
    motor = total - verbal - eye
    for items, part in ((GCS_EYE, eye), (GCS_VERBAL, verbal), (GCS_MOTOR, motor)):
        yield _charted(records, taken, items, time, part, None)
    yield _charted(records, taken & ~metavision, GCS_TOTAL, time, total, "points")

    fio2 = bins["FiO2_1"]
    yield _charted(records, ventilated, FIO2, time, np.where(metavision, np.rint(100 * fio2), fio2), None)
    if records.deaths:
        yield _charted(records, ventilated, PEEP, time, np.where(fio2 > 0.5, 10.0, 5.0), "cmH2O")
    rung = np.where(ventilated, 0, np.searchsorted(LADDER_FIO2, fio2))
    devices, flows, _ = zip(*OXYGEN_LADDER, strict=True)
    carevue_names = [device.title() for device in devices]
    device = labels([*carevue_names, *devices], rung + len(devices) * metavision)
    yield _charted(records, ~ventilated, OXYGEN_DEVICE, time, device, None)
    yield _charted(records, ~ventilated, OXYGEN_FLOW, time, np.array(flows, dtype=float)[rung], "L/min")


def _laboratory(records: Records, drawn: Array, early: Array, rng: np.random.Generator) -> Iterator[pa.Table]:
    bins = records.bins
    sample = {"stay": bins["stay"], "charttime": drawn, "outside": early & _chance(records, 0.3, rng)}
    for name, item in LAB_ITEMS.items():
        taken = records.measured[PANEL_OF[name]]
        yield _with_text(rows(taken, **sample, itemid=item, valuenum=bins[name], valueuom=UNITS[name]))
    is_labelled = records.measured["gas"] & _chance(records, 0.8, rng)
    yield rows(is_labelled, **sample, itemid=SPECIMEN_TYPE, value="ART")

    venous = _chance(records, 0.03, rng)
    sample["charttime"] = drawn + 7  # in MIMIC-III the time tells one specimen from another
    yield rows(venous, **sample, itemid=SPECIMEN_TYPE, value="VEN")
    oxygen = rng.integers(30, 55, len(drawn)).astype(float)
    yield _with_text(rows(venous, **sample, itemid=LAB_ITEMS["paO2"], valuenum=oxygen, valueuom="mm Hg"))


def _urine(records: Records, rng: np.random.Generator) -> Iterator[pa.Table]:
    bins = records.bins
    total = bins["output_4hourly"]
    n = records.n_bins
    catheter = {"stay": bins["stay"], "itemid": _item(records, CATHETER), "valueuom": "mL"}
    # Each row holds at least 1 mL, and no more than extraction takes for plausible.
    n_rows = np.minimum(rng.integers(1, _MOST_READINGS + 1, n), np.maximum(total, 1))
    n_rows = np.where(total > 1000, _MOST_READINGS, n_rows).astype(np.int64)
    for k in range(_MOST_READINGS):
        time = records.at(BIN * (k + 1) // n_rows - 5 * rng.integers(0, 6, n))
        yield rows((total > 0) & (k < n_rows), **catheter, charttime=time, value=(total + k) // n_rows)
    yield rows(_chance(records, 0.003, rng), **catheter, charttime=bins["start"] + 33, value=900.0, iserror=1)

    earlier = bins["output_total"] - total
    catheter["itemid"] = _item(records, OUTPUT_BEFORE_ADMISSION)
    yield rows((bins["bin"] == 0) & (earlier > 0), **catheter, charttime=bins["start"] + 1, value=earlier)
