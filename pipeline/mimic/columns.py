"""Giving a source column its declared type, or finding the first value that does not fit."""

import re
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

TYPES = {
    "key": pa.int32(),
    "integer": pa.int32(),
    "id": pa.int64(),
    "number": pa.float64(),
    "time": pa.timestamp("us"),
    "text": pa.string(),
    "code": pa.string(),
}
# Empty is MIMIC's own; R and database exports write the others. `None` is a real oxygen device.
MISSING = ["", "NA", "NULL", "\\N"]

_EXPECTED = {
    "key": "a whole number",
    "integer": "a whole number",
    "id": "a whole number",
    "number": "a finite number with a decimal point",
    "time": "a time written as YYYY-MM-DD HH:MM:SS",
    "text": "text",
    "code": "text, which keeps the leading zeros of a code",
}
_CONVERSION_ERRORS = (ValueError, pa.ArrowNotImplementedError)
_UTC = r"(?i:Z|UTC|GMT|(?:UTC|GMT)?[+-]00(?::?00)?)"
_OTHER_ZONE = re.compile(rf":\d\d(\.\d+)? ?(?!{_UTC}$|[AP]M$)((UTC|GMT)?[+-]\d\d?(:?\d\d)?|[A-Z]{{3,5}}|\w+/\w+)$")
_ZONE_CURE = (
    "MIMIC's times have no zone, and one that was added may have moved them. "
    "Export the table again without a zone, or in UTC."
)


class BadRowError(Exception):
    """A fault in the row with this index within its block. The text never quotes a value."""

    def __init__(self, index: int, problem: str, cure: str | None = None) -> None:
        super().__init__(problem)
        self.index = index
        self.problem = problem
        self.cure = cure or "Correct that row or, if you have not changed the file, download or copy it again."


def typed(table: pa.Table, kinds: dict[str, str]) -> pa.Table:
    """The columns named in `kinds`, each in the type of its kind."""
    return pa.table({name: _typed_column(table[name], name, kind) for name, kind in kinds.items()})


def _typed_column(column: pa.ChunkedArray, name: str, kind: str) -> pa.ChunkedArray:
    zone = getattr(column.type, "tz", None)
    if zone and not re.fullmatch(rf"(Etc/)?{_UTC}", zone):
        raise BadRowError(0, f"column {name} has a time zone other than UTC", _ZONE_CURE)
    with suppress(*_CONVERSION_ERRORS):
        return _convert(column, kind)

    row = _first_bad_row(column, kind)
    value = column[row].as_py()
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    if kind == "time" and _OTHER_ZONE.search(text):
        raise BadRowError(row, f"column {name} has a time zone or an offset other than UTC", _ZONE_CURE)
    raise BadRowError(row, f"column {name} does not hold {_EXPECTED[kind]}")


def _first_bad_row(column: pa.ChunkedArray, kind: str) -> int:
    """By bisection, since Arrow does not say where a conversion failed."""
    n_good = 0  # so many values at the start convert
    n_bad = len(column)  # and so many do not
    while n_bad - n_good > 1:
        middle = (n_good + n_bad) // 2
        try:
            _convert(column[n_good:middle], kind)
            n_good = middle
        except _CONVERSION_ERRORS:
            n_bad = middle
    return n_good


def _convert(column: pa.ChunkedArray, kind: str) -> pa.ChunkedArray:
    target = TYPES[kind]
    if column.type == target and (kind != "number" or pc.all(pc.is_finite(column)).as_py()):
        return column
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_binary(column.type):
        column = _decoded(column)
    if _is_text(column.type) and target != pa.string():
        column = _parsed(column, kind)
    if pa.types.is_floating(column.type):
        if pc.any(pc.is_inf(column)).as_py():
            raise ValueError("infinite")
        is_nan = pc.is_nan(column)
        if pc.any(is_nan).as_py():
            column = pc.if_else(is_nan, None, column)
    if column.null_count == len(column):  # a program that guessed types had nothing to go by
        return pa.chunked_array([pa.nulls(len(column), target)])
    mixes_times_and_numbers = (kind == "time") != pa.types.is_temporal(column.type)
    has_lost_zeros = kind == "code" and not _is_text(column.type)
    if mixes_times_and_numbers or has_lost_zeros:
        raise ValueError("a cast would succeed and change the meaning")
    return column.cast(target)


def _is_text(data_type: pa.DataType) -> bool:
    return data_type in (pa.string(), pa.large_string(), pa.string_view())


def _decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        return column.cast(pa.string())
    except pa.ArrowInvalid:  # some code page; only ASCII text is ever compared, so which one does not matter
        values = [None if value is None else value.decode(errors="replace") for value in column.to_pylist()]
        return pa.chunked_array([values], pa.string())


def _parsed(column: pa.ChunkedArray, kind: str) -> pa.ChunkedArray:
    """Through a dictionary, since times and ids repeat from row to row."""
    encoded = column.cast(pa.string()).combine_chunks().dictionary_encode()
    values = pc.utf8_trim_whitespace(encoded.dictionary)
    values = pc.if_else(pc.is_in(values, pa.array(MISSING)), None, values)
    if kind == "time":  # BigQuery and PostgreSQL add a zone, and SQL Server more digits than a microsecond has
        values = pc.replace_substring_regex(values, rf"(:\d\d(?:\.\d{{1,6}})?)0*(?: ?{_UTC})?$", r"\1")
    # pandas writes the id 7 as 7.0 when its column has gaps
    parsed = values.cast(TYPES[kind] if kind == "time" else pa.float64())
    return pa.chunked_array([parsed.take(encoded.indices)])
