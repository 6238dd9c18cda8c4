"""A table as its file holds it, whatever the file's form: named columns of cells, and the number of each row."""

import re
import string
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from polar_core.data import Ints

from ...errors import InputError
from ..names import bare, fold, listing, match, quote, suggestion, tidy
from ..settings import MAX_STATE_VALUES, TableSettings

# Not "None" and not "Na": each is somebody's treatment.
MISSING: tuple[str, ...]
MISSING = ("", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "Null", ".", "\\N")
# SPSS's in a workbook, then Stata's .a to .z and SAS's ._ and .A to .Z.
MISSING += ("#NULL!", "._", *(f".{letter}" for letter in string.ascii_letters))
HEADER_SEARCH_ROWS = 50  # far more than a title above a table takes

_NAMELESS = re.compile(r"|unnamed: \d+(\.\d+)?|__index_level_\d+__|\.\.\.\d+|row\.?names")
_MAYBE_INDEX = re.compile(r"x|x\.\d|v1|column0|index|level_0|row|#")


@dataclass
class Sheet:
    """Text is trimmed and unknown cells are null. Nothing has been given a type that the file did not give it."""

    name: str
    columns: dict[str, pa.Array]
    rows: Ints
    """As a spreadsheet would number them; from 1 where the file has no header row."""
    settings: TableSettings
    path: Path | None = None
    semicolons: bool = False
    metadata: dict[bytes, bytes] = field(default_factory=dict)
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    """For a column of codes, what the file calls each."""
    level_orders: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For an ordered factor, its levels from the first to the last."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rows)

    def error(self, problem: str, *, column: str | None = None, row: int | np.integer[Any] | None = None) -> InputError:
        place = [self.name, *([f"column {quote(column)}"] if column else []), *([f"row {row}"] if row else [])]
        return InputError(f"{', '.join(place)}: {problem}")

    def find(self, name: str) -> str | None:
        """The column of that name, in any letter case, and failing that with any separator between its words."""
        if name in self.columns:
            return name
        if found := match(name, self.columns):
            return found
        alike = [other for other in self.columns if bare(other) == bare(name)]
        if len(alike) > 1:
            raise self.error(f"the columns {listing(alike)} could each be {quote(name)}. Rename all but one.")
        return alike[0] if alike else None

    def has(self, *names: str) -> bool:
        return all(self.find(name) for name in names)

    def require(self, name: str, cure: str) -> str:
        found = self.find(name)
        if found is None:
            raise self.error(f"there is no column {quote(name)}.{suggestion(name, self.columns)} {cure}")
        return found

    def is_empty(self, column: str) -> bool:
        return bool(self.columns[column].null_count == len(self))


def make_sheet(
    name: str, header: Sequence[str], arrays: Sequence[Any], rows: Ints, settings: TableSettings, **facts: Any
) -> Sheet:
    """Tidy the cells, and leave out empty rows and the index column that pandas or R added."""
    sheet = Sheet(name, {}, rows, settings, **facts)
    cells = [_tidy_cells(array, settings.missing) for array in arrays]
    filled = np.zeros(len(rows), dtype=bool)
    for place, (title, column) in enumerate(zip(map(tidy, header), cells, strict=True)):
        if _NAMELESS.fullmatch(title.casefold()):
            if column.null_count == len(column):
                continue
            if sheet.columns and not title.startswith("__index") and not _numbers_the_rows(column):
                raise sheet.error(f"column number {place + 1} has values but no name. Name it, or delete it.")
            sheet.notes.append("Left out a column of row names.")
        elif not sheet.columns and _is_named_index(title, column, settings):
            sheet.notes.append(f"Left out the column {quote(title)}, which only numbers the rows.")
        elif title in sheet.columns:
            raise sheet.error("two columns have this name. Rename or delete one.", column=title)
        else:
            sheet.columns[title] = column
            if order := _level_order(arrays[place]):
                sheet.level_orders[title] = order
            filled |= column.is_valid().to_numpy(zero_copy_only=False)
    if not filled.all():
        sheet.columns = {title: column.filter(filled) for title, column in sheet.columns.items()}
        sheet.rows = rows[filled]
    return sheet


def check_size(name: str, n_rows: int, n_columns: int) -> None:
    if n_rows * n_columns > MAX_STATE_VALUES:
        raise InputError(
            f"{name}: {n_rows:,} rows of {n_columns:,} columns pass the limit of {MAX_STATE_VALUES:,} cells. "
            "Keep only the rows and columns of the study."
        )


def find_header(records: Sequence[Sequence[Any]], expected: frozenset[str]) -> tuple[int, int]:
    """The place of the header among a file's first records, and how many of the expected names it has."""
    cells = [[bare(str(cell)) for cell in record if cell is not None and str(cell).strip()] for record in records]
    scores = [len(expected.intersection(record)) for record in cells]
    if any(scores):
        return int(np.argmax(scores)), max(scores)
    usual = Counter(len(record) for record in cells if record).most_common(1)
    return next((place for place, record in enumerate(cells) if record and len(record) >= usual[0][0]), 0), 0


def refuse_values_as_header(path: Path, header: Sequence[str]) -> None:
    """Without a header row the "names" are a patient's values, which no message may show."""
    if any(re.fullmatch(r"[-+.,\d]*\d", name.strip()) for name in header):
        raise InputError(f"{path}: there seems to be no header. Name the columns in a row above the values.")


def cells_in(series: pd.Series) -> pa.Array:
    if series.dtype != object:
        try:
            return pa.array(series, from_pandas=True)
        except (pa.ArrowException, TypeError):
            pass
    return cells_of(series)


def cells_of(values: Iterable[Any]) -> pa.Array:
    """Python objects as one array: numbers if all are numbers, else their text."""
    cells = [None if pd.api.types.is_scalar(value) and pd.isna(value) else value for value in values]
    kinds = {type(cell) for cell in cells} - {type(None)}
    if len(kinds) <= 1 or kinds == {int, float}:
        try:
            return pa.array(cells)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    return pa.array([None if cell is None else str(cell).encode("utf-8", "replace") for cell in cells], pa.string())


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def _level_order(array: Any) -> tuple[str, ...]:
    if not (pa.types.is_dictionary(array.type) and array.type.ordered):
        return ()
    chunks = array.chunks if isinstance(array, pa.ChunkedArray) else [array]
    orders = [tuple(map(str, chunk.dictionary.to_pylist())) for chunk in chunks]
    longest = max(orders, key=len, default=())
    # The parts of a folder may each list only the levels that they hold, which leaves the order of all in doubt.
    agree = all(order == tuple(level for level in longest if level in order) for order in orders)
    return longest if agree else ()


def _tidy_cells(array: Any, missing: tuple[str, ...]) -> pa.Array:
    if pa.types.is_dictionary(array.type):  # a factor stays one, even if its levels are numbers
        plain = _tidy_cells(array.cast(array.type.value_type), missing)
        return plain if pa.types.is_null(plain.type) else plain.dictionary_encode()
    cells = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    if pa.types.is_decimal(cells.type) or pa.types.is_string_view(cells.type):
        cells = cells.cast(pa.string())  # a decimal's text gives the nearest float, and keeps a long id whole
    elif pa.types.is_binary(cells.type) or pa.types.is_large_binary(cells.type):
        cells = cells_of(cell and _text_of(cell) for cell in cells.to_pylist())
    if is_text(cells):
        cells = pc.utf8_trim_whitespace(cells)
        unknown = pc.is_in(cells, pa.array([*MISSING, *(text.strip() for text in missing)], cells.type))
    elif pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
        cells = cells.cast(pa.float64()) if pa.types.is_floating(cells.type) else cells
        values = cells.to_numpy(zero_copy_only=False)
        unknown = pa.array(np.isnan(values) | np.isin(values, missing_numbers(missing)))
    else:
        return cells
    return pc.if_else(unknown, pa.scalar(None, cells.type), cells) if unknown.true_count else cells


def missing_numbers(missing: tuple[str, ...]) -> list[float]:
    """The codes for an unknown value that are numbers, such as -999."""
    return [float(text) for text in missing if re.fullmatch(r"\s*-?[0-9]+(\.[0-9]*)?\s*", text)]


def _text_of(cell: bytes) -> str:
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.hex()  # a UUID, say


def _is_named_index(title: str, cells: pa.Array, settings: TableSettings) -> bool:
    if settings.wide is not None or fold(title) in map(fold, settings.columns.model_dump().values()):
        return False
    return bool(_MAYBE_INDEX.fullmatch(title.casefold())) and _numbers_the_rows(cells, gaps=title == "index")


def _numbers_the_rows(cells: pa.Array, *, gaps: bool = False) -> bool:
    try:
        numbers = np.sort(cells.drop_null().cast(pa.int64()).to_numpy())
    except pa.ArrowException:
        return False
    if len(numbers) < 3:
        return False
    steps = np.diff(numbers)
    return bool((steps > 0).all() if gaps else numbers[0] in (0, 1) and (steps == 1).all())
