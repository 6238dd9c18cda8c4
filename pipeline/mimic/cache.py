"""The source tables, cut down to our columns and items, kept as parquet so that each file is read only once."""

import json
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from polar_core.formats import FORMAT_VERSION

from ..errors import InputError
from ..io.arrow import parquet_file
from ..io.atomic import atomic_file
from ..io.digests import checksum, code_digest, digest
from .columns import TYPES
from .scan import scan
from .sources import Table, fingerprints_of

_ROW_GROUP_ROWS = 1 << 18  # DuckDB gives each thread whole groups, and a scanned block alone would be too small
_READER_CODE = [Path(__file__).with_name(f"{name}.py") for name in ("cache", "columns", "formats", "scan")]


def filtered_table(
    table: Table,
    fingerprint: str,
    wanted: dict[str, list[int | None]],
    folder: Path,
    *,
    threads: int,
    private: bool,
    progress: Callable[[float], None],
) -> tuple[Path, int]:
    """The table's one entry in `folder`, made anew if it is missing, stale or damaged, and the rows of its files."""
    path = folder / f"filtered_{table.name}.parquet"
    record = path.with_suffix(".json")
    key = digest(fingerprint, table.definition.kinds, wanted, code_digest(_READER_CODE))
    n_rows = _rows_if_current(path, record, key)
    if n_rows is not None:
        if private:
            path.chmod(0o600)
        return path, n_rows

    schema = pa.schema({name: TYPES[kind] for name, kind in table.definition.kinds.items()})
    rows_per_part = [0] * len(table.parts)

    def blocks() -> Generator[pa.Table, None, None]:
        bytes_in_all = table.size
        bytes_read = 0
        for index, part in enumerate(table.parts):
            size = part.path.stat().st_size

            def advance(share: float, start: int = bytes_read, size: int = size) -> None:
                progress((start + share * size) / bytes_in_all)

            with closing(scan(part, wanted, threads=threads, progress=advance)) as scanned:
                for n_read, block in scanned:
                    rows_per_part[index] += n_read
                    yield _completed(block, schema)
            bytes_read += size

    with atomic_file(path, private=private) as partial:
        with closing(blocks()) as kept:
            _write(kept, schema, partial)
        _check_keys(table, partial, rows_per_part)
        if fingerprint not in fingerprints_of([table]).values():
            raise InputError(f"{table.parts[0].path} changed while it was being read. Run again once it is complete.")
        n_rows = sum(rows_per_part)
        content = {"format_version": FORMAT_VERSION, "key": key, "crc32": checksum(partial), "rows": n_rows}
    with atomic_file(record, private=private) as partial:
        partial.write_text(json.dumps(content), encoding="utf-8")
    return path, n_rows


def _rows_if_current(path: Path, record: Path, key: str) -> int | None:
    try:
        content = json.loads(record.read_bytes())
        is_current = content["key"] == key and content["crc32"] == checksum(path)
        return int(content["rows"]) if is_current else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _completed(block: pa.Table, schema: pa.Schema) -> pa.Table:
    """With the optional columns that its file lacks, empty, and all in the order of `schema`."""
    if block.column_names == schema.names:
        return block
    for field in schema:
        if field.name not in block.column_names:
            block = block.append_column(field, pa.nulls(len(block), field.type))
    return block.select(schema.names)


def _write(blocks: Iterable[pa.Table], schema: pa.Schema, path: Path) -> None:
    # Building dictionaries and statistics would take longer than all the rest of the writing.
    with (
        path.open("wb") as file,
        pq.ParquetWriter(file, schema, compression="snappy", use_dictionary=False, write_statistics=False) as writer,
    ):
        for group in _row_groups(blocks):
            writer.write_table(group)


def _row_groups(blocks: Iterable[pa.Table]) -> Iterator[pa.Table]:
    group: list[pa.Table] = []
    n_rows = 0
    for block in blocks:
        group.append(block)
        n_rows += len(block)
        if n_rows >= _ROW_GROUP_ROWS:
            yield pa.concat_tables(group)
            group = []
            n_rows = 0
    if group:
        yield pa.concat_tables(group)


def _check_keys(table: Table, path: Path, rows_per_part: list[int]) -> None:
    """Rows that share a key would silently multiply a stay's rows in every join. Exact repeats are dropped later."""
    key_columns = [name for name, kind in table.definition.kinds.items() if kind == "key"]
    for column in key_columns:
        with path.open("rb") as file:
            rows = parquet_file(file).read(use_threads=False).to_pandas()
        faults = {
            "is empty": rows[column].isna(),
            "repeats that of an earlier row with other values": rows[column].duplicated() & ~rows.duplicated(),
        }
        for problem, is_faulty in faults.items():
            if is_faulty.any():
                place = _place(table, int(is_faulty.argmax()), rows_per_part)
                raise InputError(f"{place}: column {column} {problem}. Keep exactly one row for each {column}.")


def _place(table: Table, row: int, rows_per_part: list[int]) -> str:
    """The file and the row within it, for a row of the whole table counted from 0."""
    index = int(np.searchsorted(np.cumsum(rows_per_part), row, side="right"))
    row_in_part = row - sum(rows_per_part[:index])
    return f"{table.parts[index].path}, data row {row_in_part + 1:,}"
