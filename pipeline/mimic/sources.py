"""Telling MIMIC-III from MIMIC-IV by a folder's files, and checking its tables before the large ones are read."""

import os
import struct
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import InputError
from ..io.digests import checksum, digest, fingerprint
from .definitions import MIMIC_III, MIMIC_IV, SourceTable, source_tables
from .files import Partition, TableFiles, table_files
from .formats import is_gzip, is_parquet, open_bytes, read_header, reading
from .scan import SourceFile, scan

_COMPARED_WHOLE_BYTES = 256 << 20  # a checksum of more would be a noticeable wait
_COMPARED_START_BYTES = 1 << 20
# Columns that only one database has. A copy that went through a database may have gained a row_id, so that comes last.
_MARKS = (
    (MIMIC_III, {"icustay_id", "dob", "icd9_code", "startdate"}),
    (MIMIC_IV, {"stay_id", "anchor_age", "icd_code", "specimen_id", "microevent_id", "pharmacy_id"}),
    (MIMIC_IV, {"admit_provider_id", "labevent_id"}),
    (MIMIC_III, {"row_id"}),
)


@dataclass(frozen=True)
class Table:
    """A table as it was found. It has no parts if the stays are all of the other bedside system."""

    definition: SourceTable
    parts: tuple[SourceFile, ...]
    files: TableFiles

    @property
    def name(self) -> str:
        return self.definition.name

    @property
    def size(self) -> int:
        return sum(part.path.stat().st_size for part in self.parts)


def is_mimic_folder(path: Path) -> bool:
    """Whether this folder holds any MIMIC table. `check_sources` says what is wrong with one that is incomplete."""
    path = Path(path)
    return path.is_dir() and any(files.paths for files in table_files(path).values())


def check_sources(folder: Path) -> str:
    """The name of the folder's database. Raises InputError unless it has every table and column that is needed."""
    return find_sources(folder)[0]


def fingerprints_of(tables: Iterable[Table]) -> dict[str, str]:
    """A quick fingerprint of each table's files, by table name."""
    fingerprints = {}
    for table in tables:
        parts = []
        for part in table.parts:
            with reading(part.path):
                content = fingerprint(part.path)
            parts.append(digest(content, part.constants) if part.constants else content)
        fingerprints[table.name.upper()] = parts[0] if len(parts) == 1 else digest(parts)
    return fingerprints


def find_sources(folder: Path) -> tuple[str, list[Table]]:
    """The name of the database, and its tables."""
    folder = Path(folder).absolute()
    if not folder.is_dir():
        problem = "is not a folder" if folder.exists() else "does not exist"
        raise InputError(
            f"{folder} {problem}. Give the folder that holds MIMIC-III's tables, or MIMIC-IV's hosp and icu."
        )
    found = table_files(folder)
    database = _database(folder, found)
    definitions = source_tables(database).values()
    missing = [table for table in definitions if not found[table.name].paths]
    # One input table may be absent, if no stay is of its bedside system.
    may_be_absent = all(table.bedside_system and not found[table.name].unread for table in missing)
    if len(missing) > 1 or not may_be_absent:
        raise _lacks(folder, database, missing, found)
    tables = {table.name: _checked(database, table, found[table.name]) for table in definitions}
    if missing and missing[0].bedside_system in _bedside_systems(tables["icustays"]):
        raise _lacks(folder, database, missing, found)
    return database, list(tables.values())


def _database(folder: Path, found: dict[str, TableFiles]) -> str:
    """Which of the two the files are of, by their columns or, failing that, their names."""
    witnesses: dict[str, Path] = {}
    for table, files in found.items():
        having_table = [database for database in (MIMIC_III, MIMIC_IV) if table in source_tables(database)]
        for path in (*files.paths, *files.shadowed):
            columns = {*read_header(path), *files.partitions.get(path, {})}
            having_columns = [database for database, marks in _MARKS if columns & marks]
            if having_columns:
                witnesses.setdefault(having_columns[0], path)
            elif len(having_table) == 1:
                witnesses.setdefault(having_table[0], path)
    if len(witnesses) > 1:
        raise InputError(
            f"{folder} mixes the two databases: {witnesses[MIMIC_III]} is of {MIMIC_III}, and {witnesses[MIMIC_IV]} "
            f"of {MIMIC_IV}. Their ids cannot be linked. Keep each in a folder of its own, and give one of those."
        )
    return next(iter(witnesses), MIMIC_III)


def _lacks(folder: Path, database: str, missing: list[SourceTable], found: dict[str, TableFiles]) -> InputError:
    tables = source_tables(database).values()
    names = ", ".join(table.name.upper() for table in missing)
    if len(missing) == len(tables) and not any(files.unread for files in found.values()):
        return InputError(
            f"{folder} lacks the MIMIC-III tables {names}, and those of MIMIC-IV. Give the folder that holds them as "
            ".csv.gz, .csv or .parquet, itself or one folder down, as in MIMIC-IV's hosp and icu."
        )
    for module in sorted({table.module for table in missing if table.module}):
        if all(table in missing for table in tables if table.module == module):
            return InputError(
                f"{folder} lacks the {module} module of {database}, with the tables {names}. "
                "Download it too, and give the folder that holds both hosp and icu."
            )
    noun = "tables" if len(missing) > 1 else "table"
    others = " and the others" if len(missing) > 1 else ""
    message = (
        f"{folder} lacks the {database} {noun} {names}. "
        f"Put {missing[0].name.upper()}.csv.gz, .csv or .parquet{others} there or one folder down."
    )
    unread = [path.name for table in missing for path in found[table.name].unread]
    if unread:
        message += f" {unread[0]} is not read: unpack or rename it, and number parts as in NAME_2.csv."
    return InputError(message)


def _bedside_systems(stays: Table) -> set[str]:
    systems = set()
    for part in stays.parts:
        for _, block in scan(part, {}, threads=1, progress=lambda share: None):
            systems |= {str(system).strip().lower() for system in block["dbsource"].unique().to_pylist()}
    return systems


def _only_one(table: str, paths: list[Path]) -> Path:
    chosen, *others = sorted(paths, key=lambda path: path.suffix.lower() == ".gz")  # an unpacked copy reads faster
    for other in others:
        with reading(other):
            if not _evidently_same(chosen, other):
                raise _ambiguous(table, chosen, other)
    return chosen


def _ambiguous(table: str, one: Path, other: Path) -> InputError:
    return InputError(
        f"Both {one} and {other} could be the table {table.upper()}, and they do not look the same. "
        "Move one of them away, or give the folder that holds only the one that you mean."
    )


def _evidently_same(plain: Path, other: Path) -> bool:
    """One file under two names, equal copies, or a gzip file and what it unpacks to."""
    if plain.samefile(other) or fingerprint(plain) == fingerprint(other):
        return True
    if is_gzip(plain) or not is_gzip(other):
        return False
    with other.open("rb") as file:
        file.seek(-8, os.SEEK_END)  # gzip ends with the CRC-32 and the length of its content, modulo 2^32
        crc, length = struct.unpack("<II", file.read(8))
    size = plain.stat().st_size
    if size % 2**32 != length:
        return False
    if size <= _COMPARED_WHOLE_BYTES:
        return checksum(plain) == crc
    with open_bytes(plain) as first, open_bytes(other) as second:
        return first.read(_COMPARED_START_BYTES) == second.read(_COMPARED_START_BYTES)


def _checked(database: str, table: SourceTable, files: TableFiles) -> Table:
    if files.partitions and files.by_number:
        raise _ambiguous(table.name, files.paths[0], files.paths[-1].parent)
    parts = [
        _source(database, table, path, read_header(path), partition) for path, partition in files.partitions.items()
    ]
    for number in sorted(files.by_number, key=lambda number: -1 if number is None else number):
        path = _only_one(table.name, files.by_number[number])
        header = read_header(path)
        if parts and _goes_on_without_header(path, header, parts[0]):
            parts.append(replace(parts[0], path=path, has_header=False))
        else:
            parts.append(_source(database, table, path, header, {}))
    return Table(table, tuple(parts), files)


def _goes_on_without_header(path: Path, first_line: tuple[str, ...], first_part: SourceFile) -> bool:
    names_a_column = bool(set(first_line) & set(first_part.kinds))
    return not is_parquet(path) and len(first_line) == len(first_part.header) and not names_a_column


def _source(database: str, table: SourceTable, path: Path, header: tuple[str, ...], partition: Partition) -> SourceFile:
    """Raises InputError unless the file has each needed column once. A column in the file comes before its folder."""
    missing = [column for column in table.kinds if column not in {*header, *partition, *table.optional}]
    if missing:
        noun = "columns" if len(missing) > 1 else "column"
        raise InputError(
            f"{path} lacks the {noun} {', '.join(missing)}. "
            f"Use the table {table.name.upper()} of {database} with its column names in the first line."
        )
    repeated = [column for column in table.kinds if header.count(column) > 1]
    if repeated:
        raise InputError(f"{path} has the column {repeated[0]} more than once. Keep one of them.")
    kinds = {column: kind for column, kind in table.kinds.items() if column in header}
    constants = {
        column: (kind, partition[column])
        for column, kind in table.kinds.items()
        if column in partition and column not in header
    }
    return SourceFile(table.name, path, header, kinds, constants=constants)
