"""The `cohort/` folder: writing it whole, and recognising one that is complete and current."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from polar_core.formats import FORMAT_VERSION

from ..errors import InputError
from ..io.arrow import read_frame
from ..io.atomic import atomic_folder
from ..io.digests import checksum, digest
from ..sepsis.features import CONTEXT, FEATURES, features_of
from ..sepsis.settings import CohortSettings
from .coverage import shown_coverage
from .database import Database
from .definitions import MIMIC_III

RECORD = "cohort.json"
_METADATA_KEY = b"polar_sepsis"
_ROW_GROUP_ROWS = 1 << 16  # bounds the memory that writing the widest table takes
_LEFT_BY_FILE_BROWSERS = {".DS_Store", "Thumbs.db", "desktop.ini"}

_TABLES = ("attrition", "checks", "coverage", "stays", "bins", "rewards", "decisions", "trajectories")
_FILES = [f"{name}.parquet" for name in _TABLES]
_FIELDS_IN_METADATA = ("format_version", "dose_edges", "dose_medians", "settings")


@dataclass(frozen=True)
class Extraction:
    """What an extraction found. All of it is aggregate."""

    attrition: pd.DataFrame
    """step, label, stays."""
    comparison: pd.DataFrame
    """figure, ours, published, source: text to print beside the attrition. The last two are empty for MIMIC-IV."""
    warnings: list[str]
    """They begin with a sentence for each check that matters."""
    key: str
    """Changes with the inputs, the settings and the code."""
    fingerprints: dict[str, str]
    reused: bool
    """Whether the folder already held this cohort."""
    database: str
    """MIMIC-III or MIMIC-IV."""
    checks: pd.DataFrame
    """check, table, found, count, done, matters."""
    settings: CohortSettings
    """As they were applied, with the list of antibiotics named."""
    coverage: pd.DataFrame
    """As in coverage.parquet, with its small cells."""

    @property
    def shown_coverage(self) -> list[dict[str, Any]]:
        """stratum, label, share, is_gap: what a report may show."""
        return shown_coverage(self.coverage)

    @property
    def n_stays(self) -> int:
        return int(self.attrition["stays"].iloc[-1])


def _queries(mimic: str, settings: CohortSettings, *, has_part: bool) -> dict[str, str]:
    """The query behind each file that comes straight from the database."""
    base = _quoted(FEATURES)
    state = _quoted(features_of(settings.features))
    censored = "censored, " if settings.eligibility == "time_zero" else ""
    undated = "EXCLUDE (anchor_year_group, earliest_year)" if mimic == MIMIC_III else ""
    added_steps = 1 if has_part else 0
    return {
        "stays.parquet": (
            f"SELECT * {undated} REPLACE (excluded_at + {added_steps} AS excluded_at) FROM stays ORDER BY id"
        ),
        "bins.parquet": f"SELECT id, bin, {base}, * EXCLUDE (id, bin, {base}) FROM bins ORDER BY id, bin",
        "rewards.parquet": "FROM rewards ORDER BY id, stage",
        "decisions.parquet": f"SELECT id, stage, {', '.join(CONTEXT)} FROM decisions ORDER BY id, stage",
        "trajectories.parquet": (
            f"SELECT id, patient_id, stage, action, action_iv, action_vp, reward, {censored}{state} "
            "FROM trajectories ORDER BY id, stage"
        ),
    }


def _quoted(columns: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in columns)


def write_cohort(
    database: Database, out: Path, frames: dict[str, pd.DataFrame], record: dict[str, Any], *, private: bool
) -> None:
    record = {"format_version": FORMAT_VERSION, **record, "private": private}
    metadata = json.dumps({name: record[name] for name in _FIELDS_IN_METADATA})
    queries = _queries(record["database"], CohortSettings(**record["settings"]), has_part=bool(record["part"]))
    with atomic_folder(out, private=private) as partial:
        for name, frame in frames.items():
            table = pa.Table.from_pandas(frame, preserve_index=False)
            _write_parquet(table.to_reader(), partial / f"{name}.parquet", metadata)
        for name, query in queries.items():
            _write_parquet(database.sql(query).to_arrow_reader(_ROW_GROUP_ROWS), partial / name, metadata)
        record["crc32"] = {name: checksum(partial / name) for name in _FILES}
        sealed = record | {"digest": digest(record)}
        (partial / RECORD).write_text(json.dumps(sealed, indent=2), encoding="utf-8")


def _write_parquet(batches: pa.RecordBatchReader, path: Path, metadata: str) -> None:
    schema = pa.schema([_with_plain_text(field) for field in batches.schema], {_METADATA_KEY: metadata})
    with path.open("wb") as file, pq.ParquetWriter(file, schema) as writer:
        for batch in batches:
            writer.write_batch(batch.cast(schema))


def _with_plain_text(field: pa.Field) -> pa.Field:
    """DuckDB's enums and pandas' strings become the one type of text that every reader knows."""
    is_other_text = pa.types.is_dictionary(field.type) or field.type == pa.large_string()
    return field.with_type(pa.string()) if is_other_text else field


def holds_cohort(out: Path, key: str, *, private: bool) -> bool:
    """Whether `out` has this very cohort, undamaged."""
    try:
        record = json.loads((out / RECORD).read_bytes())
        return (
            record.pop("digest") == digest(record)
            and record["key"] == key
            and record["private"] == private
            and all(record["crc32"][name] == checksum(out / name) for name in _FILES)
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return False


def read_extraction(out: Path, *, reused: bool) -> Extraction:
    record = json.loads((out / RECORD).read_bytes())
    return Extraction(
        attrition=read_frame(out / "attrition.parquet"),
        comparison=pd.DataFrame(record["comparison"]),
        warnings=record["warnings"],
        key=record["key"],
        fingerprints=record["fingerprints"],
        reused=reused,
        database=record["database"],
        checks=read_frame(out / "checks.parquet"),
        settings=CohortSettings(**record["settings"]),
        coverage=read_frame(out / "coverage.parquet"),
    )


def refuse_foreign_files(out: Path) -> None:
    """Replacing the folder would delete whatever else is in it."""
    if not out.exists():
        return
    if not out.is_dir():
        raise InputError(f"{out} is a file, where the cohort's folder belongs. Move it, or choose another --out.")
    names = {path.name for path in out.iterdir()} - _LEFT_BY_FILE_BROWSERS
    # One file with our mark vouches for the damaged ones beside it.
    ours = {RECORD, *_FILES} if any(_has_our_mark(out / name) for name in _FILES) else set()
    if foreign := sorted(names - ours):
        raise InputError(
            f"{out} holds {foreign[0]}, which the extraction did not write and would delete. "
            "Move it away, or choose another --out."
        )


def _has_our_mark(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _METADATA_KEY in (pq.read_schema(file).metadata or {})
    except (OSError, pa.ArrowException):
        return False
