"""Made-up tables of either database, written a stay at a time.

A test file admits all its stays to one Ward and extracts it once. Times are hours after admission to the ICU. Unless a
stay says otherwise it is in the cohort with t0 at admission and six bins, so bin k covers hours (4k - 4, 4k].
"""

import csv
import json
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Self

import pandas as pd

from pipeline.mimic import Part, extract
from pipeline.mimic.definitions import MIMIC_III, source_tables
from pipeline.sepsis.settings import CohortSettings

ADMISSION = datetime(2150, 3, 10)
HEART_RATE, BILIRUBIN, LISTED_GSN = 211, 50885, "008880"
ORAL_INTAKE = 226452
STOOL = 226579


def at(hours: float | None) -> datetime | None:
    return None if hours is None else ADMISSION + timedelta(seconds=round(hours * 3600))


class Ward:
    def __init__(self, database: str = MIMIC_III) -> None:
        self.database = database
        self.rows: dict[str, list[dict[str, Any]]] = {table: [] for table in source_tables(MIMIC_III)}

    def admit(
        self,
        *,
        leaves: float | None = 24,
        dies: float | None = None,
        age: float = 60,
        infected: bool = True,
        monitored: bool = True,
        jaundiced: bool = True,
        system: str = "carevue",
        has_inputs: bool = True,
        has_outputs: bool = True,
        **patient: Any,
    ) -> "Stay":
        """`jaundiced` gives the 2 SOFA points that inclusion needs, from the liver alone.

        `has_inputs` and `has_outputs` each give a row of an item that the cohort does not use.
        """
        stay = Stay(self, len(self.rows["icustays"]) + 1)
        anchors = {"anchor_age": int(age), "anchor_year": ADMISSION.year, "anchor_year_group": "2011 - 2013"}
        born = ADMISSION - timedelta(days=age * 365.25)
        stay.add("patients", gender="F", dob=born, **{"dod": at(dies)} | anchors | patient)
        stay.add("admissions", deathtime=at(dies), hospital_expire_flag=int(dies is not None))
        stay.add("icustays", dbsource=system, intime=at(0), outtime=at(leaves))
        if infected:
            stay.antibiotic(0).culture(0)
        if has_inputs:
            stay.metavision(ORAL_INTAKE, 1, 1, amount=120, amountuom="ml")
        if has_outputs:
            stay.output(STOOL, 1, 100)
        for hour in (1, 5, 9, 13) if monitored else ():
            stay.chart(HEART_RATE, hour, 80)
        return stay.lab(BILIRUBIN, -1, 2.5) if jaundiced else stay

    def write(self, folder: Path, *, reverse: bool = False) -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        for table, definition in source_tables(self.database).items():
            rows = self.rows["inputevents_mv" if table == "inputevents" else table]
            if self.database != MIMIC_III:
                rows = [_in_mimic_iv(row) for row in rows]
            with (folder / f"{table.upper()}.csv").open("w", newline="", encoding="utf-8") as file:
                writer = csv.DictWriter(file, list(definition.kinds), extrasaction="ignore", lineterminator="\n")
                writer.writeheader()
                writer.writerows(rows[:: -1 if reverse else 1])
        return folder

    def extract(self, folder: Path, **settings: Any) -> "Cohort":
        return Cohort(self.write(folder / "tables"), folder, **settings)


def _in_mimic_iv(row: dict[str, Any]) -> dict[str, Any]:
    names = {"icustay_id": "stay_id", "startdate": "starttime", "icd9_code": "icd_code"}
    ids = dict.fromkeys(("specimen_id", "labevent_id", "microevent_id", "pharmacy_id", "orderid"), row["row_id"])
    return {"icd_version": 9, **ids} | {names.get(column, column): value for column, value in row.items()}


class Stay:
    def __init__(self, ward: Ward, number: int) -> None:
        self.ward, self.id = ward, 900_000 + number
        self.keys = {"subject_id": 700_000 + number, "hadm_id": 800_000 + number, "icustay_id": self.id}

    def add(self, table: str, **values: Any) -> Self:
        rows = self.ward.rows[table]
        rows.append({"row_id": len(rows) + 1, **self.keys, **values})
        return self

    def chart(self, item: int, hour: float, value: float | str, **more: Any) -> Self:
        number = None if isinstance(value, str) else value
        return self.add("chartevents", itemid=item, charttime=at(hour), value=value, valuenum=number, **more)

    def lab(self, item: int, hour: float, value: float | str | None, **more: Any) -> Self:
        number = None if isinstance(value, str) else value
        return self.add("labevents", itemid=item, charttime=at(hour), value=value, valuenum=number, **more)

    def output(self, item: int, hour: float, volume: float, **more: Any) -> Self:
        return self.add("outputevents", itemid=item, charttime=at(hour), value=volume, **more)

    def carevue(self, item: int, hour: float, **values: Any) -> Self:
        return self.add("inputevents_cv", itemid=item, charttime=at(hour), **values)

    def metavision(self, item: int, start: float, end: float, **values: Any) -> Self:
        return self.add("inputevents_mv", itemid=item, starttime=at(start), endtime=at(end), **values)

    def antibiotic(self, hour: float | None, **values: Any) -> Self:
        order = {"drug": "Penicillin G", "drug_type": "MAIN", "gsn": LISTED_GSN, "route": "IV"} | values
        return self.add("prescriptions", startdate=at(hour), **order)

    def culture(self, hour: float, **more: Any) -> Self:
        return self.add("microbiologyevents", charttime=at(hour), **more)

    def diagnoses(self, *codes: str, **more: Any) -> Self:
        for position, code in enumerate(codes, 1):
            self.add("diagnoses_icd", seq_num=position, icd9_code=code, **more)
        return self


class Cohort:
    """An extraction and its files."""

    def __init__(
        self, tables: Path, folder: Path, *, threads: int = 1, part: Part | None = None, **settings: Any
    ) -> None:
        self.out = folder / "cohort"
        self.result = extract(
            tables, self.out, CohortSettings(**settings), cache=folder / "cache", threads=threads, part=part
        )
        self.record = json.loads((self.out / "cohort.json").read_text())
        self.files = {path.stem: pd.read_parquet(path) for path in self.out.glob("*.parquet")}

    def values(self, stay: Stay, column: str, file: str = "bins") -> list[Any]:
        """The stay's column from bin to bin, with None where it is unknown."""
        table = self.files[file]
        return [None if pd.isna(value) else value for value in table.loc[table["id"] == stay.id, column]]

    def count(self, check: str, table: str) -> int:
        return self.result.checks.set_index(["check", "table"]).loc[(check, table), "count"]

    def fact(self, stay: Stay, column: str) -> Any:
        (value,) = self.values(stay, column, "stays")
        return value
