"""The extraction from end to end: check the tables, read each once, run the SQL, write the cohort."""

import errno
import glob
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from ..errors import InputError
from ..io.atomic import PARTIAL_PREFIX
from ..io.digests import code_digest, digest
from ..io.locks import locked
from ..sepsis import features as sepsis
from ..sepsis.settings import CohortSettings
from . import database as db
from .cache import filtered_table
from .checks import known_release, run_checks
from .cohort_folder import Extraction, holds_cohort, read_extraction, refuse_foreign_files, write_cohort
from .coverage import coverage_of
from .definitions import MIMIC_III, build_order, data_files
from .findings import attrition_of, findings, refuse_empty_cohort
from .part import Part
from .sources import Table, find_sources, fingerprints_of

# Rough shares of the time on the full database, for the progress bar.
_READING_SHARE = 0.75
_BUILDING_SHARE = 0.22

Progress = Callable[[str, float], None]


def extract(
    folder: Path,
    out: Path,
    settings: CohortSettings,
    *,
    cache: Path,
    part: Part | None = None,
    threads: int | None = None,
    memory_limit: str | None = None,
    private: bool = True,
    progress: Progress | None = None,
) -> Extraction:
    """Build the sepsis cohort from the MIMIC-III or MIMIC-IV tables in `folder`, and replace the folder `out` with it.

    Returns at once if `out` already holds the cohort of these inputs, settings and code. `cache` keeps the filtered
    source tables, which no setting affects. `progress` gets the current step's name and the share of all work done.
    With `part`, the cohort and all its figures come from those patients alone.
    Raises InputError for bad tables, an empty cohort or a full disk, and leaves `out` as it was.
    """
    out = Path(out).resolve()
    cache = Path(cache).resolve()
    report = progress or (lambda step, share: None)
    mimic, tables = find_sources(folder)
    settings = settings.for_database(mimic)
    if part:
        part.check(folder, mimic)
    fingerprints = fingerprints_of(tables)
    record = {
        "database": mimic,
        "settings": settings.model_dump(),
        "part": asdict(part) if part else None,
        "fingerprints": fingerprints,
    }
    # Files that are not read change no row, but they change the warnings.
    left_aside = [([path.name for path in table.files.unread], table.files.missing_parts()) for table in tables]
    key = digest(record, left_aside, _code_digest(mimic))
    if holds_cohort(out, key, private=private):
        report("Reusing the cohort", 1.0)
        return read_extraction(out, reused=True)
    with _writing(out):
        refuse_foreign_files(out)

    with (
        _writing(cache),
        _workspace(cache, out, private=private) as spill,
        db.open_database(spill, threads=threads, memory_limit=memory_limit) as database,
    ):
        db.load_definitions(database, mimic, settings, part)
        n_rows = _read_tables(database, tables, fingerprints, cache, report, private=private)
        db.build_cohort(database, mimic, _stretch(report, "Building the cohort", _READING_SHARE, _BUILDING_SHARE))

        report("Checking the tables", _READING_SHARE + _BUILDING_SHARE)
        checks = db.within_memory(database, lambda: run_checks(database, mimic, tables, n_rows))
        attrition = attrition_of(database, part)
        refuse_empty_cohort(attrition, checks, folder, settings, part)
        coverage, gaps = coverage_of(database)

        report("Writing the cohort", _READING_SHARE + _BUILDING_SHARE)
        expected = mimic if _is_comparable(mimic, n_rows) else None
        frames = {"attrition": attrition, "checks": checks, "coverage": coverage}

        def write() -> None:
            found = findings(database, checks, gaps, settings, part, expected=expected)
            write_cohort(database, out, frames, {"key": key, **record, **found}, private=private)

        with _writing(out):
            db.within_memory(database, write)
    report("Writing the cohort", 1.0)
    return read_extraction(out, reused=False)


def _read_tables(
    database: db.Database,
    tables: list[Table],
    fingerprints: dict[str, str],
    cache: Path,
    report: Progress,
    *,
    private: bool,
) -> dict[str, int]:
    """Bring each table into the cache and attach it to the database. Returns the rows in each table's files."""
    share_per_byte = _READING_SHARE / sum(table.size for table in tables)
    bytes_read = 0
    n_rows = {}
    for table in tables:
        name = table.name.upper()
        progress = _stretch(report, f"Reading {name}", share_per_byte * bytes_read, share_per_byte * table.size)
        progress(0.0)
        path, n_rows[table.name] = filtered_table(
            table,
            fingerprints[name],
            db.wanted_ids(database, table.definition),
            cache,
            threads=int(db.setting(database, "threads")),
            private=private,
            progress=progress,
        )
        db.attach_source(database, table.name, path)
        bytes_read += table.size
    return n_rows


def _stretch(report: Progress, step: str, start: float, length: float) -> Callable[[float], None]:
    """Reports the share done of one step as a share of all the work."""
    return lambda share: report(step, start + length * share)


def _is_comparable(mimic: str, n_rows: dict[str, int]) -> bool:
    """Nothing is published for MIMIC-IV's cohort, so only a full release is held to what we expect."""
    if mimic == MIMIC_III:
        return True
    release = known_release(mimic, n_rows)
    return release is not None and "demo" not in release


def _code_digest(mimic: str) -> str:
    python = [*Path(__file__).parent.glob("[a-z]*.py"), Path(sepsis.__file__)]
    return code_digest([*python, *build_order(mimic), *data_files()])


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise db.disk_full(folder) from None
        if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST):
            raise InputError(f"{folder} cannot be written ({error.strerror}). Choose another --out.") from None
        raise


@contextmanager
def _workspace(cache: Path, out: Path, *, private: bool) -> Iterator[Path]:
    """Lock the cache, clear what a killed extraction left, and yield a private folder for DuckDB to spill to."""
    cache.mkdir(mode=0o700 if private else 0o777, parents=True, exist_ok=True)
    busy = f"Another extraction is using {cache}. Wait for it, or choose another --out."
    with locked(cache / ".extraction.lock", if_busy=busy):
        for leftover in cache.glob(f"{PARTIAL_PREFIX}*-filtered_*"):
            leftover.unlink()
        spill = cache / f"{PARTIAL_PREFIX}spill"
        for leftover in (spill, *out.parent.glob(f"{PARTIAL_PREFIX}*-{glob.escape(out.name)}")):
            shutil.rmtree(leftover, ignore_errors=True)
        spill.mkdir(mode=0o700)
        try:
            yield spill
        finally:
            shutil.rmtree(spill, ignore_errors=True)
