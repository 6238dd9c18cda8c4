"""Delimited text, as spreadsheets, R and people write it."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import mode

import numpy as np
import pyarrow as pa
import pyarrow.csv

from polar_core.data import Ints

from ...errors import InputError
from ...io.arrow import copied
from ..names import count
from ..settings import TableSettings
from .sheet import (
    HEADER_SEARCH_ROWS,
    Sheet,
    check_size,
    find_header,
    make_sheet,
    refuse_values_as_header,
)

GZIP_MAGIC = b"\x1f\x8b"
_DELIMITERS = (",", ";", "\t", "|", " ")
_HEAD_BYTES = 1 << 20  # enough to find the header, without reading a wrong file of gigabytes
_CHUNK_ROWS = 20_000  # limits the memory of rows as Python objects
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class _Shape:
    delimiter: str
    header: list[str]
    header_row: int
    recognised: bool
    usual_width: int = 0
    """Of the rows below the header, which may all end in a spare delimiter."""


def read_text(path: Path, settings: TableSettings, expected: frozenset[str]) -> Sheet:
    head = _read_bytes(path, _HEAD_BYTES)
    encoding = _marked_encoding(head) or settings.encoding
    shape = _find_shape(head.decode(encoding or "utf-8", "replace"), expected)
    if not shape.recognised and len(head) == _HEAD_BYTES:  # some other table, and perhaps of many gigabytes
        _refuse_binary(path, head.decode(encoding or "utf-8", "replace"))
        refuse_values_as_header(path, shape.header)
        return make_sheet(str(path), shape.header, [pa.nulls(0)] * len(shape.header), np.arange(0), settings)

    content, warnings = _as_utf8(path, _read_bytes(path), encoding)
    start = content[:_HEAD_BYTES].decode("utf-8", "ignore")
    _refuse_binary(path, start)
    shape = _find_shape(start, expected)
    if not shape.header:
        raise InputError(f"{path}: the file is empty. Give a table with a header row.")
    if not shape.recognised:
        refuse_values_as_header(path, shape.header)
    check_size(str(path), content.count(b"\n"), len(shape.header))
    arrays, rows = _parse_quickly(content, shape) or _parse_strictly(path, content, shape)
    notes = [f"The header is in row {shape.header_row}; left out what is above it."] if shape.header_row > 1 else []
    facts = {"path": path, "semicolons": shape.delimiter == ";", "notes": notes, "warnings": warnings}
    return make_sheet(str(path), shape.header, arrays, rows, settings, **facts)


def _read_bytes(path: Path, size: int = -1) -> bytes:
    with path.open("rb") as file:
        compressed = file.read(2) == GZIP_MAGIC
        file.seek(0)
        try:
            return gzip.GzipFile(fileobj=file).read(size) if compressed else file.read(size)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{path}: the compressed file is cut off or damaged. Copy it again.") from None


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # UTF-16 without a mark: every other byte of Latin text is zero
    even = head[0:200:2]
    odd = head[1:200:2]
    if odd.count(0) > len(odd) / 2 and 0 not in even:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and 0 not in odd:
        return "utf-16-be"
    return None


def _as_utf8(path: Path, content: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    warnings = []
    if encoding is None and content.isascii():
        return content.rstrip(b"\x1a"), []
    try:
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            if encoding or not content[: error.start].isascii():  # UTF-8 so far: two files joined, or a damaged one
                raise
            text = content.decode("cp1252")
            warnings = [
                f"{path} is not UTF-8, so it was read as Windows-1252. If accents look wrong, set table.encoding."
            ]
    except UnicodeError as error:
        _refuse_binary(path, content[:_HEAD_BYTES].decode(encoding or "latin-1", "replace"))
        row = content[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"{path}, row {row}: the text is not {encoding or 'UTF-8 or Windows-1252'} throughout. "
            "Save the file as UTF-8, or set table.encoding."
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a").encode("utf-8", "replace"), warnings


def _refuse_binary(path: Path, text: str) -> None:
    if "\0" in text:
        raise InputError(f"{path}: this is not a table in a form that polar reads. Save it as CSV, parquet or .xlsx.")


def _records(stream: io.TextIOBase, delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    return csv.reader(stream, delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=strict)


def _find_shape(text: str, expected: frozenset[str]) -> _Shape:
    """The delimiter and the header are those that give the most of the expected names."""
    best = _Shape(",", [], 1, recognised=False)
    best_score = -1
    for delimiter in _DELIMITERS:
        records: list[list[str]] = []
        try:
            records.extend(islice(_records(io.StringIO(text, newline=""), delimiter, strict=False), HEADER_SEARCH_ROWS))
        except csv.Error:  # an unclosed quote, which parsing reports with its row
            records = records or [[]]
        if not any(records):
            continue
        place, score = find_header(records, expected)
        header = records[place]
        body = [record for record in records[place + 1 :] if any(record)]
        if body and all(len(record) == len(header) + 1 for record in body) and any(record[-1] for record in body):
            header = ["", *header]  # R's write.table gives the row names no heading
        if delimiter == " " and (not body or len(body[0]) != len(header) or score < max(2, best_score + 1)):
            continue  # words in a title, or spaces around the real delimiter
        if (score, len(header)) > (best_score, len(best.header)):
            usual_width = mode(map(len, body or [[]]))
            best = _Shape(delimiter, header, place + 1, score > 0, usual_width)
            best_score = score
    return best


def _parse_quickly(content: bytes, shape: _Shape) -> tuple[list[pa.ChunkedArray], Ints] | None:
    """Arrow's parser, for a regular file. It would let an unclosed quote swallow the rows after it."""
    if shape.header_row > 1 or shape.delimiter == " " or content.count(b'"') % 2:
        return None
    if f'{shape.delimiter} "'.encode() in content:
        return None
    names = [str(place) for place in range(len(shape.header))]
    try:
        table = pyarrow.csv.read_csv(
            copied(content),
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 24),
            pyarrow.csv.ParseOptions(delimiter=shape.delimiter, newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) < content.count(b"\n"):  # a line break inside quotes: meant, or two stray quotes?
        return None
    return table.slice(1).columns, np.arange(2, len(table) + 1)


def _parse_strictly(path: Path, content: bytes, shape: _Shape) -> tuple[list[pa.ChunkedArray], Ints]:
    width = len(shape.header)
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    rows: list[int] = []
    records = _full_records(path, content, shape)
    while batch := list(islice(records, _CHUNK_ROWS)):
        rows.extend(row for row, _ in batch)
        for column, cells in zip(chunks, zip(*(record for _, record in batch), strict=True), strict=True):
            column.append(pa.array(cells, pa.string()))
    return [pa.chunked_array(column, pa.string()) for column in chunks], np.array(rows, dtype=np.int64)


def _full_records(path: Path, content: bytes, shape: _Shape) -> Iterator[tuple[int, list[str]]]:
    width = len(shape.header)
    named = max((place + 1 for place, name in enumerate(shape.header) if name.strip()), default=0)
    if shape.delimiter != " " and b'" ' in content:  # the strict parser refuses a space after a closing quote
        content = re.sub(rb'("[^"]*")(?: +(?=[,;\t|\r\n]|$))?', rb"\1", content)
    stream = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
    row = len(list(islice(_records(stream, shape.delimiter, strict=False), shape.header_row)))
    try:
        for record in _records(stream, shape.delimiter, strict=True):
            row += 1
            if not any(cell.strip() for cell in record):
                continue
            spare = len(record) > width and (len(record) != shape.usual_width or any(map(str.strip, record[width:])))
            if spare or len(record) < named:
                cure = (
                    "Put quotes around text that holds the delimiter."
                    if len(record) > width
                    else "Complete it, or delete it if it is a footnote. A short last row may mean a cut-off file."
                )
                raise InputError(
                    f"{path}, row {row}: it has {count(len(record), 'cell')}, and the header has {width}. {cure}"
                )
            yield row, record[:width] + [""] * (width - len(record))
    except csv.Error:
        raise InputError(
            f'{path}, row {row + 1}: a quotation mark is not closed where its cell ends. Close it, or write it as "".'
        ) from None
