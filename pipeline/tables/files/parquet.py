"""Parquet: one file, or a folder of parts as Spark, DuckDB, Arrow and polars write it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from ...errors import InputError
from ...io.arrow import parquet_file
from ..names import listing, natural_order
from .sheet import check_size

PARQUET_MAGIC = b"PAR1"
_NULL_PARTITIONS = ("__HIVE_DEFAULT_PARTITION__", "NULL")
_LITTER = ("Thumbs.db", "desktop.ini")
_UNREADABLE = {
    "_delta_log": "this is a Delta table, whose folder may hold rows that were deleted. Export it as plain parquet.",
    "_temporary": "the job that writes these parts has not finished. Wait for it, or write the table again.",
}


def parquet_parts(folder: Path) -> list[Path]:
    """The parts in order, also those in `key=value` subfolders. Empty if the folder holds anything else."""
    parts = []
    for parent, subfolders, files in os.walk(folder, onerror=_raise, followlinks=True):
        # By Hadoop's custom, what starts with . or _ holds no rows.
        subfolders[:] = [name for name in subfolders if "=" in name or not name.startswith((".", "_"))]
        if not all("=" in name for name in subfolders):
            return []
        for name in files:
            if name.startswith((".", "_")) or name in _LITTER:
                continue
            if not _is_parquet(part := Path(parent, name)):
                return []
            parts.append(part)
    return sorted(parts, key=lambda part: natural_order(part.as_posix()))


def read_parts(folder: Path, parts: list[Path]) -> pa.Table:
    """As one table, with a column for each `key` of the subfolders."""
    for name, problem in _UNREADABLE.items():
        if (folder / name).exists():
            raise InputError(f"{folder}: {problem}")
    tables: list[pa.Table] = []
    n_cells = 0
    for part in parts:
        table = read_parquet(part, cells_so_far=n_cells)
        n_cells += table.num_rows * table.num_columns
        for key, _, value in (name.partition("=") for name in part.relative_to(folder).parent.parts):
            if unquote(key) not in table.column_names:
                cell = pa.scalar(None if value in _NULL_PARTITIONS else unquote(value), pa.string())
                table = table.append_column(unquote(key), pa.repeat(cell, len(table)))
        if tables and (odd := sorted(set(table.column_names) ^ set(tables[0].column_names))):
            raise InputError(
                f"{folder}: {parts[0].name} and {part.name} are no parts of one table, as only one of them has "
                f"{listing(odd)}. Give one file, or a folder that holds one table's parts alone."
            )
        tables.append(table)
    try:
        return pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException:
        raise InputError(f"{folder}: a column has different types in different parts. Write the table again.") from None


def read_parquet(path: Path, *, cells_so_far: int = 0) -> pa.Table:
    """One file, with its metadata. `cells_so_far`: those of the table's earlier parts."""
    with path.open("rb") as file, refusing_damage(path):
        reader = parquet_file(file)
        n_columns = reader.metadata.num_columns
        check_size(str(path), reader.metadata.num_rows + cells_so_far // max(n_columns, 1), n_columns)
        table = reader.read(use_threads=False)
        table.validate(full=True)
        table.schema.names  # noqa: B018 (raises here if a name is not UTF-8)
        return table.replace_schema_metadata(reader.metadata.metadata)


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError):
        raise InputError(f"{path}: the file is cut off or damaged. Copy or write it again.") from None


def _is_parquet(path: Path) -> bool:
    """By its name, so that a damaged part is reported as such, or else by its content: Hive's have no suffix."""
    if not path.is_file():
        return False
    if path.suffix.lower() in (".parquet", ".parq", ".pq"):
        return True
    with path.open("rb") as file:
        return file.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC


def _raise(error: OSError) -> None:
    """A subfolder that cannot be read would otherwise be skipped, with its patients."""
    raise error
