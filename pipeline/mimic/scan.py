"""Reading a source table once, block by block, keeping our columns and our items.

A gzip stream cannot be split, but its text can. One thread unpacks it with ISA-L and cuts it between rows, and the
others parse the blocks with Arrow. Both release Python's lock. Memory stays at a few blocks per thread.
"""

import re
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..errors import InputError
from ..io.arrow import copied, parquet_file
from .columns import MISSING, TYPES, BadRowError, typed
from .formats import header_line, is_parquet, open_bytes, reading

BLOCK_BYTES = 1 << 20  # larger blocks fall out of the processor's cache, and parse more slowly
_LONGEST_ROW = 1 << 20  # far beyond any real one
_PARQUET_BLOCK_ROWS = 1 << 17  # a few megabytes of our columns
_MOST_HASHED_IDS = 1000  # Arrow hashes them anew for every block
_ZONE = re.compile(rb"\d( UTC|Z|\+00)")
_ZONE_SAMPLE_BYTES = 500  # the first row or two of a block

Block = Callable[[], pa.Table]


@dataclass(frozen=True)
class SourceFile:
    """A file of a table. `header` has every column's name in lower case, and `kinds` the columns that we read."""

    table: str
    path: Path
    header: tuple[str, ...]
    kinds: dict[str, str]
    has_header: bool = True
    """A later part may go on without one."""
    constants: dict[str, tuple[str, str]] = field(default_factory=dict)
    """The kind and the value of each column that we read, and that the file's `key=value` folders stand for."""


def scan(
    source: SourceFile, wanted: Mapping[str, list[int | None]], *, threads: int, progress: Callable[[float], None]
) -> Generator[tuple[int, pa.Table], None, None]:
    """Yield, in file order, each block's number of rows, and those typed rows whose columns have `wanted` ids."""
    tests = {column: _membership(ids) for column, ids in wanted.items()}
    constants = _typed_constants(source)

    def load(block: Block) -> tuple[int, pa.Table]:
        table = typed(block(), source.kinds)
        n_read = len(table)
        for column, value in constants.items():
            table = table.append_column(column, pa.repeat(value, n_read))
        for column, is_wanted in tests.items():
            table = table.filter(is_wanted(table[column]))
        return n_read, table

    blocks = _parquet_blocks if is_parquet(source.path) else _csv_blocks
    n_rows = 0
    try:
        with reading(source.path):
            for n_read, kept in _in_order(load, blocks(source, progress), threads):
                n_rows += n_read
                yield n_read, kept
    except BadRowError as error:
        place = f"{source.path}, data row {n_rows + error.index + 1:,}"
        raise InputError(f"{place}: {error.problem}. {error.cure}") from None


def _typed_constants(source: SourceFile) -> dict[str, pa.Scalar]:
    constants = {}
    for column, (kind, text) in source.constants.items():
        cell = pa.table({column: pa.array([None if text in MISSING else text], pa.string())})
        try:
            constants[column] = typed(cell, {column: kind})[column][0]
        except BadRowError as error:
            cure = "Rename the folder, or write the table again."
            raise InputError(f"{source.path}: in the name of its folder, {error.problem}. {cure}") from None
    return constants


def _membership(ids: list[int | None]) -> Callable[[pa.ChunkedArray], pa.Array | pa.ChunkedArray]:
    if len(ids) <= _MOST_HASHED_IDS:
        return partial(pc.is_in, value_set=pa.array(ids, pa.int32()))
    ordered = np.sort(pa.array(ids, pa.int32()).fill_null(-1).to_numpy())

    def search(column: pa.ChunkedArray) -> pa.Array:
        values = column.fill_null(-1).to_numpy()
        places = np.searchsorted(ordered, values) % len(ordered)  # an id beyond the last is compared with the first
        return pa.array(ordered[places] == values)

    return search


def _in_order(
    load: Callable[[Block], tuple[int, pa.Table]], blocks: Iterable[Block], threads: int
) -> Iterator[tuple[int, pa.Table]]:
    """Like Executor.map, which would read the whole file ahead."""
    if threads == 1:
        yield from map(load, blocks)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[tuple[int, pa.Table]]] = deque()
        for block in blocks:
            pending.append(pool.submit(load, block))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _parquet_blocks(source: SourceFile, progress: Callable[[float], None]) -> Iterator[Block]:
    with source.path.open("rb") as raw, parquet_file(raw, page_checksum_verification=True) as file:
        names = [file.schema_arrow.names[source.header.index(column)] for column in source.kinds]
        n_rows = 0
        for batch in file.iter_batches(_PARQUET_BLOCK_ROWS, columns=names, use_threads=False):
            yield partial(pa.table, batch.select(names).columns, names=list(source.kinds))
            n_rows += len(batch)
            progress(n_rows / max(1, file.metadata.num_rows))


def _csv_blocks(source: SourceFile, progress: Callable[[float], None]) -> Iterator[Block]:
    size = source.path.stat().st_size
    with source.path.open("rb") as raw, open_bytes(source.path, raw) as text:
        if source.has_header:
            header_line(text)
        while block := _whole_rows(text):
            yield partial(_parse, source, *block)
            progress(raw.tell() / size)


def _whole_rows(text: IO[bytes]) -> tuple[bytes, bool] | None:
    """The next block, up to a line end outside quotes, and whether it leaves a quotation mark open after all."""
    parts = [text.read(BLOCK_BYTES), text.readline(_LONGEST_ROW)]
    if not parts[0]:
        return None
    is_quote = np.frombuffer(parts[0], np.uint8) == ord('"')  # faster than bytes.count on a whole block
    n_quotes = np.count_nonzero(is_quote) + parts[1].count(b'"')
    allowance = _LONGEST_ROW
    while n_quotes % 2 and allowance > 0 and (line := text.readline(allowance)):
        parts.append(line)
        n_quotes += line.count(b'"')
        allowance -= len(line)
    return b"".join(parts), bool(n_quotes % 2)


def _parse(source: SourceFile, block: bytes, has_open_quote: bool) -> pa.Table:
    if has_open_quote:
        raise BadRowError(_row_of_open_quote(block), "a quotation mark is not closed")
    types = {name: TYPES[kind] for name, kind in source.kinds.items()}
    if _ZONE.search(block, 0, _ZONE_SAMPLE_BYTES):  # spares a database's export a failed try at every block
        types |= {name: pa.string() for name, kind in source.kinds.items() if kind == "time"}
    with suppress(pa.ArrowInvalid):
        return _read_csv(source, block, types)
    without_blank_rows = re.sub(rb"(?m)^[ \t]+\r?$", b"", block)
    try:  # as bytes, for `typed` to convert more leniently or to find the fault
        return _read_csv(source, without_blank_rows, dict.fromkeys(source.kinds, pa.binary()))
    except pa.ArrowInvalid as error:
        row = re.search(r"Row #(\d+)", str(error))
        problem = f"it does not have the {len(source.header)} fields of the header, so the file may be cut off"
        raise BadRowError(int(row[1]) - 1 if row else 0, problem) from None


def _row_of_open_quote(block: bytes) -> int:
    return next((index for index, line in enumerate(block.split(b"\n")) if line.count(b'"') % 2), 0)


def _read_csv(source: SourceFile, block: bytes, types: dict[str, pa.DataType]) -> pa.Table:
    return pyarrow.csv.read_csv(
        copied(block),
        pyarrow.csv.ReadOptions(column_names=source.header, use_threads=False, block_size=len(block) + 1),
        pyarrow.csv.ParseOptions(delimiter=",", quote_char='"', escape_char=False, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(
            include_columns=list(types), column_types=types, null_values=MISSING, strings_can_be_null=True
        ),
    )
