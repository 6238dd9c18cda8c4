"""Which files of a folder belong to which table, going by their names alone."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from .definitions import DATABASES, source_tables
from .formats import reading

_SUFFIX = r"(?:\.csv|\.csv\.gz|(?:\.(?:snappy|zstd|gz))?\.parquet)"
# As in chartevents_2, chartevents000000000000, chartevents.part1 and chartevents-00001-of-00004.
_NUMBER = r"[-_. ]*(?:(?:part|chunk|shard|data)[-_. ]*)?(?P<number>\d+)(?:[-_ ]of[-_ ](?P<total>\d+))?"
_PART = re.compile(rf"{_NUMBER}{_SUFFIX}?")
# Spark and Arrow add ids of their own to the files in a table's folder.
_PART_IN_FOLDER = re.compile(rf"{_NUMBER}(?:-[-\w]*)?{_SUFFIX}?")
_DATA_FILE = re.compile(r"[^.]*|.*\.(csv|tsv|parquet|gz|zip|bz2|xz|zst|\d+)(?!.*\.(md5|sha\d*|crc)$)([-_.].*)?")
_PARTITION = re.compile(r"(?P<column>[^=._][^=]*)=(?P<value>.*)")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"

Partition = dict[str, str]
"""The columns that a file's `key=value` folders stand for. An unknown value is empty."""


@dataclass
class TableFiles:
    """The files that may hold one table."""

    by_number: dict[int | None, list[Path]] = field(default_factory=lambda: defaultdict(list))
    """By the number of the part, and under None those that have the table's bare name."""
    partitions: dict[Path, Partition] = field(default_factory=dict)
    """Those in `key=value` folders below the table's folder. Their names mean nothing."""
    stated_parts: int = 0
    """As in 1-of-4."""
    shadowed: list[Path] = field(default_factory=list)
    """Whole copies one folder down, which those in the folder itself come before."""
    unread: list[Path] = field(default_factory=list)
    """Others that are named like the table."""

    @property
    def paths(self) -> list[Path]:
        numbered = [path for paths in self.by_number.values() for path in paths]
        return [*numbered, *self.partitions]

    def missing_parts(self) -> int:
        """Numbers start at 0 or 1, and a file without one can stand for the first."""
        numbers = [number for number in self.by_number if number is not None]
        if not numbers:
            return 0
        latest_first_number = 2 if None in self.by_number else 1
        first = min(*numbers, latest_first_number)
        n_skipped = max(numbers) - first + 1 - len(numbers)
        n_short_of_stated = self.stated_parts - len(self.by_number)
        return max(n_skipped, n_short_of_stated)


@dataclass(frozen=True)
class _NamedFile:
    """A file that is named after a table, or lies in its folder."""

    table: str
    path: Path
    is_readable: bool
    """Whether it is the whole table, a numbered part or a partition."""
    number: int | None = None
    stated_parts: int = 0
    partition: Partition = field(default_factory=dict)


def table_files(folder: Path) -> dict[str, TableFiles]:
    """Each table's files in the folder itself or, failing that, one folder down. Any table of either database."""
    with reading(folder):
        entries = sorted(folder.iterdir())
    below = [path for entry in entries if not _table_of_folder(entry) for path in _entries(entry)]
    found: dict[str, TableFiles] = defaultdict(TableFiles)
    for level in (entries, below):
        found_above = {table for table, files in found.items() if files.paths}
        for entry in level:
            for file in _named_files(entry):
                _file_away(file, found[file.table], is_shadowed=file.table in found_above)
    return found


def _file_away(file: _NamedFile, files: TableFiles, *, is_shadowed: bool) -> None:
    is_whole = file.number is None and not file.partition
    if not file.is_readable or (is_shadowed and not is_whole):
        files.unread.append(file.path)
    elif is_shadowed:
        files.shadowed.append(file.path)
    elif file.partition:
        files.partitions[file.path] = file.partition
    else:
        files.by_number[file.number].append(file.path)
        files.stated_parts = max(files.stated_parts, file.stated_parts)


def _entries(folder: Path) -> list[Path]:
    if not folder.is_dir() or folder.name.startswith("."):
        return []
    try:
        return sorted(folder.iterdir())
    except PermissionError:  # such as lost+found; a table in there is reported as missing
        return []


def _table_names() -> list[str]:
    """The longest first, since inputevents begins inputevents_cv."""
    names = {name for database in DATABASES for name in source_tables(database)}
    return sorted(names, key=len, reverse=True)


def _table_of_folder(path: Path) -> str | None:
    name = re.sub(f"{_SUFFIX}$", "", path.name.lower())
    return name if name in _table_names() and path.is_dir() else None


def _named_files(path: Path) -> Iterator[_NamedFile]:
    """This file, or those of this folder if it is named after a table."""
    if table := _table_of_folder(path):
        yield from _files_in_folder(path, table)
    elif _is_data_file(path) and (file := _by_file_name(path)):
        yield file


def _files_in_folder(folder: Path, table: str) -> Iterator[_NamedFile]:
    for path in _entries(folder):
        if path.is_dir():
            yield from _partitioned_files(path, table, {})
        elif _is_data_file(path):
            yield _by_file_name(path) or _part(table, path, _PART_IN_FOLDER.fullmatch(path.name.lower()))


def _partitioned_files(folder: Path, table: str, outer: Partition) -> Iterator[_NamedFile]:
    """The files at any depth of `key=value` folders, as Spark, Arrow, DuckDB and polars write them."""
    name = _PARTITION.fullmatch(folder.name)
    if not name:
        return
    value = "" if name["value"] == _NULL_PARTITION else unquote(name["value"])
    partition = outer | {unquote(name["column"]).strip().lower(): value}
    for path in _entries(folder):
        if path.is_dir():
            yield from _partitioned_files(path, table, partition)
        elif _is_data_file(path):
            is_readable = bool(re.search(f"{_SUFFIX}$", path.name.lower()))
            yield _NamedFile(table, path, is_readable, partition=partition)


def _is_data_file(path: Path) -> bool:
    name = path.name.lower()
    return not path.is_dir() and not name.startswith((".", "_")) and bool(_DATA_FILE.fullmatch(name))


def _by_file_name(path: Path) -> _NamedFile | None:
    name = path.name.lower()
    for table in _table_names():
        if re.search(rf"(?<![a-z]){table}(?![a-z])", name) or name.startswith(f"{table}part"):
            rest = name.removeprefix(table)
            if re.fullmatch(_SUFFIX, rest):
                return _NamedFile(table, path, is_readable=True)
            return _part(table, path, _PART.fullmatch(rest))
    return None


def _part(table: str, path: Path, numbering: re.Match[str] | None) -> _NamedFile:
    if numbering is None:
        return _NamedFile(table, path, is_readable=False)
    stated_parts = int(numbering["total"] or 0)
    return _NamedFile(table, path, is_readable=True, number=int(numbering["number"]), stated_parts=stated_parts)
