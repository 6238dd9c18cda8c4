"""A private, in-memory DuckDB database that runs the files of `sql/`."""

import glob
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import duckdb

from ..errors import InputError, ResourceError
from ..sepsis.settings import CohortSettings
from .definitions import SourceTable, build_steps, data_tables
from .part import Part

Database = duckdb.DuckDBPyConnection

_DEFAULT_MEMORY_BYTES = 2 * 10**9  # leaves room within 4 GB for Python and for what DuckDB does not count
_MOST_DEFAULT_THREADS = 8  # one thread unpacks the text, and cannot keep more than these busy
_MEMORY_PER_THREAD = 250 * 10**6  # room for the buffers that each thread holds and cannot spill
_WANTED_ITEMS = "wanted_items"
_OUT_OF_MEMORY = re.compile(r"^Out of Memory|^TransactionContext.*(allocate|pin block)")
_DISK_FULL = re.compile(r"No space left|quota exceeded|File too large|max_temp_directory_size")

_Result = TypeVar("_Result")


@contextmanager
def open_database(spill: Path, *, threads: int | None, memory_limit: str | None) -> Iterator[Database]:
    """A database that stays within its memory by spilling to the folder `spill`, and never uses the network."""
    config: dict = {
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "preserve_insertion_order": False,
        "temp_directory": str(spill),
    }
    with duckdb.connect(config=config) as database:
        database.execute("SET enable_progress_bar = false")
        database.execute("SET pivot_filter_threshold = 1000")  # above it a pivot builds lists, which cannot spill
        _limit_resources(database, threads, memory_limit)
        try:
            yield database
        except duckdb.Error as error:
            raise _without_rows(error, spill) from None
        except OSError as error:
            if error.errno:
                raise
            raise _without_rows(error, spill) from None  # how Arrow passes on DuckDB's errors while rows stream
        except RuntimeError as error:
            if str(error) == "Query interrupted":  # how DuckDB passes on Ctrl-C
                raise KeyboardInterrupt from None
            raise


def setting(database: Database, name: str) -> str:
    return str(database.execute("SELECT current_setting(?)", [name]).fetchall()[0][0])


def _memory_bytes(database: Database) -> int:
    number, unit = setting(database, "memory_limit").split()
    bytes_per_unit = 1024 ** "BKMGTP".index(unit[0].upper())
    return int(float(number) * bytes_per_unit)


def _limit_resources(database: Database, threads: int | None, memory_limit: str | None) -> None:
    """DuckDB's own defaults respect a container's limits, so ours start from them."""
    if threads is not None and threads < 1:
        raise InputError(f"The number of threads is {threads}. Give 1 or more.")
    default = f"{min(_DEFAULT_MEMORY_BYTES, _memory_bytes(database) // 2)}B"
    try:
        database.execute("SET memory_limit = ?", [memory_limit or default])
        affordable = max(1, _memory_bytes(database) // _MEMORY_PER_THREAD)
    except (duckdb.Error, ValueError):
        raise InputError(f"DuckDB's memory limit {memory_limit!r} is not a size. Give one such as '2GB'.") from None
    wanted = threads or min(_MOST_DEFAULT_THREADS, int(setting(database, "threads")))
    database.execute("SET threads = ?", [min(wanted, affordable)])


def _without_rows(error: Exception, spill: Path) -> BaseException:
    """DuckDB's messages can quote patient rows, so only the kind of failure is passed on."""
    if isinstance(error, duckdb.InterruptException) or str(error).startswith("INTERRUPT"):
        return KeyboardInterrupt()
    if _DISK_FULL.search(str(error)):
        return disk_full(spill.parent)
    if _is_out_of_memory(error):
        return ResourceError("The extraction ran out of memory, even with one thread. Raise --duckdb-memory.")
    if str(error).startswith("IO Error"):
        return ResourceError(
            f"The extraction could not use its files in {spill.parent}. Check that disk and run again."
        )
    place = getattr(error, "__notes__", ["outside the files of sql/"])[-1]
    return RuntimeError(
        f"A query of the extraction failed with {type(error).__name__} {place}. "
        "DuckDB's own message is left out, because it can quote patient rows. Please report this."
    )


def disk_full(folder: Path) -> ResourceError:
    return ResourceError(
        f"The disk that holds {folder} is full. Free some space and run the same command: finished work is kept."
    )


def load_definitions(database: Database, mimic: str, settings: CohortSettings, part: Part | None) -> None:
    """Load the data tables, rules and settings, and run the SQL that needs no source table."""
    for name, table in data_tables(mimic).items():
        database.register("incoming", table)
        database.execute(f"CREATE TABLE {name} AS FROM incoming")
    database.unregister("incoming")
    rules = dict(database.execute("SELECT rule, value FROM rules").fetchall())
    division = {"hold_out": part.hold_out if part else "", "held_out": bool(part and part.held_out)}
    for name, value in (rules | settings.model_dump() | division).items():
        database.execute(f"SET VARIABLE {name} = ?", [value])
    before_sources, _ = _split_build_order(mimic)
    for step in before_sources:
        _run(database, step)


def wanted_ids(database: Database, table: SourceTable) -> dict[str, list[int | None]]:
    """By column, the ids of the rows that are worth keeping."""
    wanted: dict[str, list[int | None]] = {}
    rows = database.execute(f"SELECT itemid FROM {_WANTED_ITEMS} WHERE source_table = ? ORDER BY 1", [table.name])
    items = [itemid for (itemid,) in rows.fetchall()]
    if items and not table.keeps_every_item:
        wanted["itemid"] = items
    # Most of MIMIC-IV's hosp module is of patients who were never in the ICU. Rows without an id stay, to be counted.
    link = table.linked_by
    if table.module == "hosp" and table.kinds[link] != "key":
        rows = database.execute(f"SELECT DISTINCT {link} FROM icustays WHERE {link} IS NOT NULL ORDER BY 1")
        wanted[link] = [None, *(linked for (linked,) in rows.fetchall())]
    return wanted


def within_memory(database: Database, work: Callable[[], _Result]) -> _Result:
    """Do `work`, and again with half the threads whenever memory runs out: each holds buffers that cannot spill."""
    while True:
        try:
            return work()
        except (duckdb.Error, OSError) as error:
            if not _is_out_of_memory(error):
                raise
            threads = int(setting(database, "threads"))
            if threads == 1:
                raise
            database.execute("SET threads = ?", [threads // 2])


def _is_out_of_memory(error: Exception) -> bool:
    """DuckDB also calls it so when the disk that it spills to is full."""
    text = str(error)
    return bool(_OUT_OF_MEMORY.search(text)) and not _DISK_FULL.search(text)


def attach_source(database: Database, table: str, path: Path) -> None:
    pattern = glob.escape(str(path)).replace("'", "''")  # a view takes no parameters
    database.execute(f"CREATE VIEW {table} AS FROM read_parquet('{pattern}', hive_partitioning = false)")


def build_cohort(database: Database, mimic: str, progress: Callable[[float], None]) -> None:
    _, steps = _split_build_order(mimic)
    for n_done, step in enumerate(steps):
        progress(n_done / len(steps))
        _run(database, step)


def _split_build_order(mimic: str) -> tuple[list[Path | str], list[Path | str]]:
    """The steps that need no source table, and the rest."""
    steps = build_steps(mimic)
    n_before = [Path(step).stem for step in steps].index(_WANTED_ITEMS) + 1
    return steps[:n_before], steps[n_before:]


def _run(database: Database, step: Path | str) -> None:
    """Run a file, or drop the table of this name."""
    if isinstance(step, str):
        database.execute(f"DROP TABLE {step}")
        return
    try:
        within_memory(database, lambda: database.execute(step.read_text(encoding="utf-8")))
    except duckdb.Error as error:
        error.add_note(f"in {step.parent.name}/{step.name}")
        raise
