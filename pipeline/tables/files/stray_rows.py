"""Rows that are no patient's: units, totals, remarks and a second header. Left in, each shows as some other fault."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..names import fold
from .cells import Cells
from .numerals import is_number
from .sheet import Sheet, is_text

_TOTALS = (
    r"(?i)^(.* )?((grand |sub-?)?total[se]?|sum|summe|gesamt\pL*|totaal|somme|mean|average|mittelwert|moyenne|"
    r"median|overall|合計|合计|总计|итого):?$"
)
_EDGE = 3  # rows at either end, where such rows stand
_SAMPLE = 40  # rows that tell whether a column holds numbers; this and the next limit the cost
_SUMMED_COLUMNS = 16
_ROUNDING = 1e-3  # of a total as a spreadsheet shows it


def refuse_stray_rows(sheet: Sheet, id_column: str | None) -> None:
    if id_column and is_text(ids := sheet.columns[id_column]):
        _refuse_by_id(sheet, id_column, ids)
    if len(sheet) <= _EDGE:
        return
    edges = sorted({*range(_EDGE), *range(len(sheet) - _EDGE, len(sheet))})
    sample = np.linspace(1, len(sheet) - 2, min(_SAMPLE, len(sheet) - 2)).astype(int)
    columns = {name: cells for name, cells in sheet.columns.items() if not pa.types.is_temporal(cells.type)}
    numeric = [name for name, cells in columns.items() if _mostly_numbers(cells.take(sample).to_pylist())]
    for place in edges:
        row = {name: cell for name, cells in columns.items() if (cell := cells[place].as_py()) is not None}
        words = sum(not _numeric(row[name]) for name in numeric if name in row)
        numbers = sum(name in row for name in numeric) - words
        if _is_remark(row, len(columns)):
            problem = "this seems to be a remark, as one cell alone is filled. Delete it."
            raise sheet.error(problem, row=sheet.rows[place])
        mostly_words = words > 2 * numbers and (words > 1 or id_column not in row)
        if place < _EDGE and mostly_words and not _has_id(row, id_column):
            raise sheet.error(
                "this seems to be a row of units or descriptions, as it has text where the others have numbers. "
                "Delete it, so that the values start right below the names.",
                row=sheet.rows[place],
            )
    for place in (len(sheet) - 1, 0):
        if _adds_up(sheet, [name for name in numeric if name != id_column][:_SUMMED_COLUMNS], place):
            raise sheet.error(
                "this seems to be a row of totals, as its numbers are the sums or means of the other rows. Delete it.",
                row=sheet.rows[place],
            )


def _refuse_by_id(sheet: Sheet, id_column: str, ids: pa.Array) -> None:
    distinct = ids.drop_null().unique()
    totals = distinct.filter(pc.match_substring_regex(distinct, _TOTALS))
    if len(totals):
        place = pc.index(pc.is_in(ids, totals), True).as_py()
        problem = "by its id, this is a row of totals or other summaries. Delete it, and any others like it."
        raise sheet.error(problem, column=id_column, row=sheet.rows[place])
    place = pc.index(ids, id_column).as_py()
    if place >= 0 and sum(fold(str(cells[place])) == fold(name) for name, cells in sheet.columns.items()) > 1:
        raise sheet.error("this row repeats the header, as where files were joined. Delete it.", row=sheet.rows[place])


def _is_remark(row: dict[str, object], n_columns: int) -> bool:
    """Whether a row's one filled cell holds several words."""
    if len(row) != 1 or n_columns <= 2:
        return False
    [text] = row.values()
    return not _numeric(text) and " " in str(text)


def _has_id(row: dict[str, object], id_column: str | None) -> bool:
    return bool(re.search("[0-9]", str(row.get(id_column or "", ""))))


def _numeric(cell: object) -> bool:
    return not isinstance(cell, str) or is_number(re.sub(r"[.,'\s]", "", cell.replace("\N{MINUS SIGN}", "-")))


def _mostly_numbers(cells: Sequence[object]) -> bool:
    known = [cell for cell in cells if cell is not None]
    return bool(known) and sum(map(_numeric, known)) > 0.6 * len(known)


def _adds_up(sheet: Sheet, names: list[str], place: int) -> bool:
    """Whether most of the row's numbers are the sums, or the means, of their columns."""
    cells = Cells(Sheet(sheet.name, sheet.columns, sheet.rows, sheet.settings, semicolons=sheet.semicolons))
    names = [name for name in names if sheet.columns[name][place].is_valid]
    sums = 0
    means = 0
    for done, name in enumerate(names):
        if max(sums, means) + len(names) - done <= len(names) / 2:
            return False
        values = cells.numbers_or_unknown(name)
        candidate = values[place]
        others = np.delete(values, place)
        others = others[~np.isnan(others)]
        if len(others) > _EDGE and candidate not in others:
            sums += bool(np.isclose(candidate, others.sum(), rtol=_ROUNDING, atol=0))
            means += bool(abs(candidate - others.mean()) < _ROUNDING * others.std())
    return max(sums, means) > max(1, len(names) / 2)
