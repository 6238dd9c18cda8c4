"""The tables about people and stays: who came, why, and what made their infection suspected."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from .csv_tables import labels, only, rows
from .exits import chances_after_the_record
from .physiology import MINUTES_PER_YEAR, Array
from .records import DAY, HOUR, Flaw, Records, midnight_before

COMORBIDITIES = (
    *("4280", "42731", "4241", "4160", "4439", "4019", "496", "25000"),
    *("2449", "5859", "5715", "2875", "27800", "2762", "311"),
)
"""ICD-9 codes, each in a different Elixhauser group."""
LISTED_ANTIBIOTICS = (
    ("CefePIME", "024095", "IV"),
    ("Piperacillin-Tazobactam Na", "040819", "IV"),
    ("Levofloxacin", "029927", "PO"),
    ("Ciprofloxacin HCl", "009510", "PO"),
)
"""Drug, GSN code and route. Both settings of `antibiotics` find these."""
SPECIMENS = {70012: "BLOOD CULTURE", 70079: "URINE", 70062: "SPUTUM"}
_MASKED_YEARS = 300  # the age that MIMIC-III gives a patient over 89


def admission_tables(records: Records, rng: np.random.Generator) -> Iterator[tuple[str, list[pa.Table]]]:
    endings = _endings(records, rng)
    yield "PATIENTS", [_patients(records, endings)]
    yield "ADMISSIONS", [_admissions(records, endings, rng)]
    yield "ICUSTAYS", [_icu_stays(records)]
    yield "DIAGNOSES_ICD", _diagnoses(records, rng)
    yield "PRESCRIPTIONS", _prescriptions(records, rng)
    yield "MICROBIOLOGYEVENTS", _cultures(records, rng)


class _Endings(NamedTuple):
    """How each stay's admission ends, and what follows it."""

    dies_in_hospital: Array
    dies: Array
    discharge: Array
    death_date: Array
    """It means nothing for those who live."""


def _endings(records: Records, rng: np.random.Generator) -> _Endings:
    stays = records.stays
    n = records.n_stays
    if records.deaths:
        dies_in_hospital = stays["died_in_hospital"]
        dies = stays["died_within_90_days"]
        goes_to_the_ward = ~stays["died"]
        longest_at_home = 55 * DAY  # which keeps every death within 90 days
    else:
        last_sofa = records.bins["SOFA"][np.cumsum(stays["n_bins"]) - 1]
        chances = np.array(chances_after_the_record(last_sofa, stays["is_last"]))
        dies_in_hospital, dies = rng.random(n) < chances
        goes_to_the_ward = ~dies_in_hospital | (rng.random(n) < 0.3)
        longest_at_home = 70 * DAY
    discharge = stays["outtime"] + goes_to_the_ward * rng.integers(DAY, 10 * DAY, n)
    time_at_home = ~dies_in_hospital * rng.integers(DAY, longest_at_home, n)
    return _Endings(dies_in_hospital, dies, discharge, midnight_before(discharge + time_at_home))


def _patients(records: Records, endings: _Endings) -> pa.Table:
    stays = records.stays
    first_intime = stays["intime"][stays["is_first"]][stays["person"]]
    masked_birth = midnight_before(first_intime - round(_MASKED_YEARS * MINUTES_PER_YEAR))
    return rows(
        stays["is_last"],
        stay=np.arange(records.n_stays),
        gender=labels(("F", "M"), stays["male"]),
        dob=np.where(stays["masked"], masked_birth, stays["birth"]),
        dod=only(endings.dies, endings.death_date),
        dod_hosp=only(endings.dies_in_hospital, endings.death_date),
        expire_flag=endings.dies.astype(int),
    )


def _admissions(records: Records, endings: _Endings, rng: np.random.Generator) -> pa.Table:
    first_event = np.minimum(records.stays["intime"], records.stays["culture"])
    return rows(
        stay=np.arange(records.n_stays),
        admittime=first_event - rng.integers(1, 6 * HOUR, records.n_stays),
        dischtime=endings.discharge,
        deathtime=only(endings.dies_in_hospital, endings.discharge),
        admission_type="EMERGENCY",
        diagnosis="SEPSIS",
        hospital_expire_flag=endings.dies_in_hospital.astype(int),
        has_chartevents_data=1,
    )


def _icu_stays(records: Records) -> pa.Table:
    stays = records.stays
    has_outtime = ~records.has(Flaw.NO_OUTTIME)
    days = (stays["outtime"] - stays["intime"]) / DAY
    return rows(
        stay=np.arange(records.n_stays),
        dbsource=labels(("carevue", "metavision"), stays["metavision"]),
        first_careunit="MICU",
        last_careunit="MICU",
        intime=stays["intime"],
        outtime=only(has_outtime, stays["outtime"]),
        los=np.where(has_outtime, days.round(4), np.nan),
    )


def _diagnoses(records: Records, rng: np.random.Generator) -> list[pa.Table]:
    """Septicaemia and severe sepsis, then as many comorbidities as the patient has."""
    stay = np.arange(records.n_stays)
    n_comorbidities = records.stays["elixhauser"]
    shuffled = rng.random((records.n_stays, len(COMORBIDITIES))).argsort(axis=1)
    diagnoses = [rows(stay=stay, seq_num=1, icd9_code="0389"), rows(stay=stay, seq_num=2, icd9_code="99592")]
    for k in range(n_comorbidities.max()):
        code = labels(COMORBIDITIES, shuffled[:, k])
        diagnoses.append(rows(n_comorbidities > k, stay=stay, seq_num=k + 3, icd9_code=code))
    return diagnoses


def _prescriptions(records: Records, rng: np.random.Generator) -> list[pa.Table]:
    n = records.n_stays
    treated = ~records.has(Flaw.NO_ANTIBIOTIC)
    vancomycin_alone = records.has(Flaw.UNLISTED_ANTIBIOTIC)
    choice = rng.integers(len(LISTED_ANTIBIOTICS), size=n)
    drug, gsn, route = (labels(column, choice) for column in zip(*LISTED_ANTIBIOTICS, strict=True))
    gets_vancomycin = vancomycin_alone | (rng.random(n) < 0.5)
    start = records.stays["antibiotic"]
    order = {"stay": np.arange(n), "startdate": start, "enddate": start + 5 * DAY, "drug_type": "MAIN"}
    return [
        rows(treated & ~vancomycin_alone, **order, drug=drug, gsn=gsn, route=route),
        rows(treated & gets_vancomycin, **order, drug="Vancomycin", gsn="043952", route="IV"),
        rows(**order, drug="Heparin", gsn="006549", route="SC"),
    ]


def _cultures(records: Records, rng: np.random.Generator) -> list[pa.Table]:
    n = records.n_stays
    cultured = ~records.has(Flaw.NO_CULTURE)
    specimen = rng.integers(len(SPECIMENS), size=n)
    sample = {
        "stay": np.arange(n),
        "spec_itemid": np.array(list(SPECIMENS))[specimen],
        "spec_type_desc": labels(list(SPECIMENS.values()), specimen),
    }
    taken_at = records.stays["culture"]
    day = midnight_before(taken_at)
    repeated_without_a_time = cultured & (rng.random(n) < 0.1)
    return [
        rows(cultured, **sample, chartdate=day, charttime=taken_at),
        rows(repeated_without_a_time, **sample, chartdate=day + 2 * DAY),
    ]
