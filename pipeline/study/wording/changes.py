"""A change to usual care, and the patients whom it concerns, in words."""

from collections.abc import Sequence

import pandas as pd

from polar_core.data import Floats

from ...domain import Domain, Row
from ...tables.schema import Schema
from .names import listed
from .numbers import percent

Kind = str | tuple[int, ...]
"""The action that is given instead, or for each dose whether it falls (-1), stays or rises (1)."""

_LEVELS = {1: "one level", 2: "two levels", 3: "three levels", 4: "four levels"}
_NEARLY_WHOLE = 0.15  # a mean number of levels that is this near to a whole one needs no "about"


def change_in_words(kind: Kind, steps: Floats, schema: Schema, domain: Domain) -> str:
    """`steps` is the mean number of levels that each dose moves by."""
    if isinstance(kind, str):
        return f"“{kind}” in place of another action"
    drugs = {drug.coordinate: drug.name for drug in domain.drugs}
    parts = []
    for coordinate, direction, mean in zip(schema.stages[0].coordinate_names, kind, abs(steps), strict=True):
        if direction:
            whole = round(float(mean))
            size = _LEVELS.get(whole, f"{whole} levels")
            size = size if abs(mean - whole) < _NEARLY_WHOLE else f"about {size}"
            parts.append(f"{size} {'more' if direction > 0 else 'less'} {drugs.get(coordinate, coordinate)}")
    return listed(parts)


def patients_in_words(features: Sequence[Row], domain: Domain) -> list[tuple[str, str]]:
    """For the rows of one change in changed_patients.parquet: what sets its patients apart, and the figures."""
    found: list[tuple[str, str]] = []
    for row in features:
        if pd.isna(row["feature"]):
            return [("patients of all kinds", "")]
        name = domain.feature_titles.get(row["feature"], row["feature"])
        if pd.notna(row["category"]):
            words = f"{name} is {'' if row['shift'] > 0 else 'not '}{row['category']}"
            figures = f"{row['category']} in {percent(row['mean'])}, against {percent(row['overall_mean'])} overall"
        else:
            words = f"{name} is {'high' if row['shift'] > 0 else 'low'}"
            mean = f"{_rounded(row['mean'])} {domain.units.get(row['feature'], '')}".rstrip()
            figures = f"mean {mean}, against {_rounded(row['overall_mean'])} overall"
        found.append((words, figures))
    return found


def _rounded(value: float) -> str:
    """To three figures, without an exponent."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}" if abs(value) >= 1e-3 else f"{value:.6f}"
