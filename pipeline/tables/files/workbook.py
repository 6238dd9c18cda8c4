"""Excel workbooks."""

import re
import warnings
import zipfile
from contextlib import closing
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl

from ...errors import InputError
from ..names import listing, match, quote
from ..settings import TableSettings
from .sheet import HEADER_SEARCH_ROWS, Sheet, cells_of, find_header, make_sheet, refuse_values_as_header

_FORMULA_WITHOUT_VALUE = re.compile(rb"(?:</f>|<f [^>]*/>)(?:<v\s*/>|<v></v>)?</c>")


def read_workbook(path: Path, settings: TableSettings, expected: frozenset[str]) -> Sheet:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            title, n_sheets, records = _read_records(path, settings, expected)
            uncomputed = _first_uncomputed_formula(path, title)
    except (InputError, MemoryError):
        raise
    except Exception:  # zip, XML and openpyxl each report damage in several ways
        raise InputError(
            f"{path}: this is a damaged workbook, or another kind of archive. Save the table as .xlsx, CSV or parquet."
        ) from None
    if uncomputed:
        raise InputError(
            f"{path}, row {uncomputed}: a formula has no stored result. Open the workbook in a spreadsheet and save it."
        )
    if not any(cell is not None for record in records for cell in record):
        raise InputError(f"{path}: the sheet {quote(title)} is empty. Give a table with a header row.")

    place, recognised = find_header(records[:HEADER_SEARCH_ROWS], expected)
    columns = list(zip_longest(*records[place:]))
    header = ["" if column[0] is None else str(column[0]) for column in columns]
    if not recognised:
        refuse_values_as_header(path, header)
    notes = [f"Read the sheet {quote(title)}."] if n_sheets > 1 else []
    notes += [f"The header is in row {place + 1}; left out what is above it."] if place else []
    rows = np.arange(place + 2, len(records) + 1)
    return make_sheet(str(path), header, [cells_of(c[1:]) for c in columns], rows, settings, path=path, notes=notes)


def _rows(worksheet: Any) -> Any:
    worksheet.reset_dimensions()  # some writers state a wrong extent, which would cut the table short
    return worksheet.iter_rows(values_only=True)


def _read_records(path: Path, settings: TableSettings, expected: frozenset[str]) -> tuple[str, int, list[Any]]:
    with path.open("rb") as file, closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
        titles = [worksheet.title for worksheet in book.worksheets]
        if settings.sheet is not None:
            chosen = [title for title in titles if match(settings.sheet, [title])]
            if not chosen:
                raise InputError(
                    f"{path}: there is no sheet {quote(settings.sheet)}. Set table.sheet to one of {listing(titles)}."
                )
        else:
            scores = [find_header(list(islice(_rows(book[t]), HEADER_SEARCH_ROWS)), expected)[1] for t in titles]
            chosen = [title for title, score in zip(titles, scores, strict=True) if score == max(scores)]
            if len(chosen) > 1 and max(scores):
                raise InputError(f"{path}: the sheets {listing(chosen)} could each be the table. Set table.sheet.")
        return chosen[0], len(titles), list(_rows(book[chosen[0]]))


def _first_uncomputed_formula(path: Path, title: str) -> int | None:
    """A formula that no spreadsheet has computed would otherwise pass for an unknown value."""
    with zipfile.ZipFile(path) as archive:
        parts = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
        if not any(_FORMULA_WITHOUT_VALUE.search(part) for part in parts):
            return None
    with (
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True)) as formulas,
        path.open("rb") as again,
        closing(openpyxl.load_workbook(again, read_only=True, data_only=True)) as results,
    ):
        results[title].reset_dimensions()
        for row, (written, cells) in enumerate(zip(_rows(formulas[title]), results[title].rows, strict=False), 1):
            for formula, cell in zip(written, cells, strict=False):
                if formula is not None and cell.value is None and cell.data_type not in ("s", "str"):  # not ""
                    return row
    return None
