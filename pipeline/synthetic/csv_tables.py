"""Rows into gzipped CSV files with the columns and header style of the full MIMIC-III release."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np
import pyarrow as pa
from isal import igzip
from pyarrow import csv

from .physiology import Array

_STAY = "row_id subject_id hadm_id icustay_id"
COLUMNS = {
    "PATIENTS": "row_id subject_id gender dob dod dod_hosp dod_ssn expire_flag",
    "ADMISSIONS": "row_id subject_id hadm_id admittime dischtime deathtime admission_type admission_location "
    "discharge_location insurance language religion marital_status ethnicity edregtime edouttime diagnosis "
    "hospital_expire_flag has_chartevents_data",
    "ICUSTAYS": f"{_STAY} dbsource first_careunit last_careunit first_wardid last_wardid intime outtime los",
    "DIAGNOSES_ICD": "row_id subject_id hadm_id seq_num icd9_code",
    "PRESCRIPTIONS": f"{_STAY} startdate enddate drug_type drug drug_name_poe drug_name_generic formulary_drug_cd gsn "
    "ndc prod_strength dose_val_rx dose_unit_rx form_val_disp form_unit_disp route",
    "MICROBIOLOGYEVENTS": "row_id subject_id hadm_id chartdate charttime spec_itemid spec_type_desc org_itemid "
    "org_name isolate_num ab_itemid ab_name dilution_text dilution_comparison dilution_value interpretation",
    "CHARTEVENTS": f"{_STAY} itemid charttime storetime cgid value valuenum valueuom warning error resultstatus "
    "stopped",
    "LABEVENTS": "row_id subject_id hadm_id itemid charttime value valuenum valueuom flag",
    "INPUTEVENTS_CV": f"{_STAY} charttime itemid amount amountuom rate rateuom storetime cgid orderid linkorderid "
    "stopped newbottle originalamount originalamountuom originalroute originalrate originalrateuom originalsite",
    "INPUTEVENTS_MV": f"{_STAY} starttime endtime itemid amount amountuom rate rateuom storetime cgid orderid "
    "linkorderid ordercategoryname secondaryordercategoryname ordercomponenttypedescription ordercategorydescription "
    "patientweight totalamount totalamountuom isopenbag continueinnextdept cancelreason statusdescription "
    "comments_editedby comments_canceledby comments_date originalamount originalrate",
    "OUTPUTEVENTS": f"{_STAY} charttime itemid value valueuom storetime cgid stopped newbottle iserror",
}
FILE_NAMES = {table: f"{table}.csv.gz" for table in COLUMNS}
# As in MIMIC-III.
_FIRST_ADMISSION_ID = 100_001
_FIRST_STAY_ID = 200_001
_CSV = csv.WriteOptions(include_header=False, batch_size=16384)  # larger batches than the default write faster


def rows(keep: Array | bool = True, /, **columns: Any) -> pa.Table:
    """The rows where `keep` holds. Single values repeat; NaN and masked entries are empty.

    `stay`, the row in `Records.stays`, is required, and becomes the ids. Columns named like times hold minutes.
    """
    index = np.flatnonzero(np.broadcast_to(keep, columns["stay"].shape))
    arrays = {}
    for name, values in columns.items():
        if isinstance(values, pa.Array):
            array = values.take(index)
        elif isinstance(values, np.ndarray):
            array = pa.array(values[index], from_pandas=True)
        else:
            array = pa.repeat(values, len(index))
        is_time = name.endswith(("time", "date")) or name.startswith(("dob", "dod"))
        arrays[name] = _timestamps(array) if is_time else array
    return pa.table(arrays)


def _timestamps(minutes: pa.Array) -> pa.Array:
    seconds = minutes.fill_null(0).to_numpy() * 60
    return pa.array(seconds, pa.timestamp("s"), mask=minutes.is_null().to_numpy(zero_copy_only=False))


def only(present: Array, values: Array) -> Array:
    """Whole numbers or times that are empty unless `present`."""
    return np.ma.masked_array(values, ~present)


def labels(choices: Sequence[str | None], index: Array) -> pa.Array:
    return pa.array(choices, pa.string()).take(index.astype(np.int64))


class TableWriter:
    """Appends to every table, and numbers the rows, stays and people."""

    def __init__(self, streams: dict[str, BinaryIO]) -> None:
        self._streams = streams
        self.n_rows = dict.fromkeys(COLUMNS, 0)
        self._n_stays = 0
        self._n_people = 0

    def append(self, person: Array, tables: Iterable[tuple[str, list[pa.Table]]]) -> None:
        """Write the tables of one block of stays. `person` numbers the block's people from 0."""
        for name, parts in tables:
            table = pa.concat_tables(parts, promote_options="permissive")
            order = [column for column in ("stay", "charttime", "starttime") if column in table.column_names]
            table = table.sort_by([(column, "ascending") for column in order])
            stay = table["stay"].to_numpy()
            known = dict(zip(table.column_names, table.columns, strict=True))
            # A sample from outside an admission has no hadm_id.
            outside = known["outside"].fill_null(False).to_numpy() if "outside" in known else None
            known |= {
                "row_id": self.n_rows[name] + 1 + np.arange(len(stay)),
                "subject_id": self._n_people + 1 + person[stay],
                "hadm_id": pa.array(self._n_stays + _FIRST_ADMISSION_ID + stay, mask=outside),
                "icustay_id": self._n_stays + _FIRST_STAY_ID + stay,
            }
            empty = pa.nulls(len(stay), pa.string())
            whole = pa.table({column: known.get(column, empty) for column in COLUMNS[name].split()})
            csv.write_csv(whole, self._streams[name], _CSV)
            self.n_rows[name] += len(stay)
        self._n_stays += len(person)
        self._n_people += int(person.max()) + 1


@contextmanager
def open_tables(folder: Path) -> Iterator[TableWriter]:
    with ExitStack() as stack:
        streams = {}
        for table, columns in COLUMNS.items():
            file = stack.enter_context((folder / FILE_NAMES[table]).open("wb"))
            # Without a name and a time in the gzip header, equal rows give equal bytes.
            stream = stack.enter_context(igzip.IGzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0))
            header = ",".join(f'"{column}"' for column in columns.upper().split())
            stream.write(f"{header}\n".encode())
            streams[table] = cast(BinaryIO, stream)
        yield TableWriter(streams)
