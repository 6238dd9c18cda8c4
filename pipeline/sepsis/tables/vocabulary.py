"""The names, units and actions that every sepsis table is read in."""

import numpy as np

from ...tables.files.cells import Column
from ...tables.files.sheet import Sheet
from ...tables.making.panel import Panel, Vocabulary
from ...tables.names import quote
from .. import features

_DAYS_PER_YEAR = 365.25
_FEWEST_DAYS = 1000  # no age in years comes near it, and no adult's age in days


def mark_as_sepsis(panel: Panel) -> None:
    panel.domain = features.DOMAIN
    panel.vocabulary = Vocabulary(
        features=features.EXTENDED_FEATURES,
        coordinate_names=features.COORDINATE_NAMES,
        coordinates=features.ACTION_COORDINATES,
        convert=_age_in_years,
    )


def _age_in_years(column: Column, sheet: Sheet) -> Column:
    """The AI Clinician's code and its ports give age in days."""
    if column.name.casefold() not in ("age", "o:age") or column.labels or not column.known.any():
        return column
    if np.median(column.values[column.known]) < _FEWEST_DAYS:
        return column
    sheet.notes.append(f"Turned {quote(column.name)} from days into years.")
    return Column(column.name, column.values / _DAYS_PER_YEAR, column.rows)
