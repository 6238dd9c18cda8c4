"""Numbers written as text: decimal points and commas, and the marks between thousands."""

import re
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from polar_core.data import Bools, Floats

# Between thousands, these are never a decimal mark.
_SPACES_AND_APOSTROPHES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_NO_EVIDENCE = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}|[^.,]*"  # 1,234 and 1.234 can be read either way


def number_text(value: float) -> str:
    """One spelling for each number, so that the actions 1 and 1.0 are the same."""
    return str(int(value)) if float(value).is_integer() and abs(value) < 1e18 else repr(float(value))


def is_number(text: str) -> bool:
    return re.fullmatch(_plain_pattern("."), text) is not None


def matches(cells: pa.Array, pattern: str) -> Bools:
    """Whether each whole cell does. An empty one does not."""
    return pc.match_substring_regex(cells, f"^(?:{pattern})$").fill_null(False).to_numpy(zero_copy_only=False)


def is_known(cells: pa.Array) -> Bools:
    return cells.is_valid().to_numpy(zero_copy_only=False)


def decimal_evidence(cells: pa.Array) -> tuple[int, int]:
    """How many cells are numbers only with a decimal point, and how many only with a decimal comma."""
    clear = ~matches(cells, _NO_EVIDENCE)
    points = matches(cells, f"{_plain_pattern('.')}|{_grouped_pattern('.', ',')}")
    commas = matches(cells, f"{_plain_pattern(',')}|{_grouped_pattern(',', '.')}")
    return int((clear & points).sum()), int((clear & commas).sum())


def parse_numbers(cells: pa.Array, mark: str, *, stated: bool) -> Floats:
    """NaN where a cell is no number. `stated`: the decimal `mark` is from the settings, and no guess."""
    if mark == ".":
        with suppress(pa.ArrowInvalid):  # the quick way, for a clean column
            return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    other_mark = "," if mark == "." else "."
    cells = pc.replace_substring(cells, "\N{MINUS SIGN}", "-")
    valid = matches(cells, f"{_plain_pattern(mark)}|[+-]?(?i:inf|infinity)")
    if (is_known(cells) & ~valid).any():
        # 1,234 is a thousand only if the settings say so, or the column also has a 1,234.5 or a 1,234,567.
        separators = _SPACES_AND_APOSTROPHES
        beyond_doubt = matches(cells, _grouped_pattern(mark, other_mark)) & matches(cells, ".*[.,].*[.,].*")
        if stated or beyond_doubt.any():
            separators += other_mark
        valid = valid | matches(cells, _grouped_pattern(mark, separators))
        cells = pc.replace_substring_regex(cells, f"[{separators}]", "")
    with_points = pc.replace_substring(cells, ",", ".")
    numbers = pc.if_else(valid, with_points, pa.scalar(None, cells.type))
    return numbers.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _plain_pattern(mark: str) -> str:
    return rf"[+-]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"


def _grouped_pattern(mark: str, separators: str) -> str:
    return rf"[+-]?[1-9][0-9]{{0,2}}(?:[{separators}][0-9]{{3}})+(?:[{mark}][0-9]*)?"
