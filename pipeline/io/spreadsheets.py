"""Text in a CSV file that a spreadsheet would run as a formula."""

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

# The signs that start a formula, in their full-width forms too. Leading apostrophes count, so that ours can be undone.
_FORMULA = re.compile(r"'*\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|'*[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def as_text(cell: object) -> object:
    """With an apostrophe in front if a spreadsheet would run it.

    >>> [as_text(cell) for cell in ("=1+1", "-1", "-1 mg", "drug")]
    ["'=1+1", '-1', "'-1 mg", 'drug']
    """
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def as_written(cell: str) -> str:
    """Undoes `as_text`."""
    return cell[1:] if cell.startswith("'") and as_text(cell[1:]) == cell else cell


def without_formulas(frame: "pd.DataFrame") -> "pd.DataFrame":
    """With `as_text` applied to every cell of text."""
    changed = {}
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        distinct = frame[name].dropna().unique()
        risky = {cell: as_text(cell) for cell in distinct if as_text(cell) != cell}
        if risky:
            changed[str(name)] = frame[name].astype(object).map(lambda cell, risky=risky: risky.get(cell, cell))
    return frame.assign(**changed)
