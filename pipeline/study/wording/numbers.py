"""Numbers as the terminal, the report and the notebook all write them."""

import math

import pandas as pd

from ...domain import Band, Row

_MOST_DIGITS = 15


def digits_for(low: float, high: float, *others: float) -> int:
    """Decimals that show two figures of an interval's width, whatever the unit; without a width, of the `others`."""
    sizes = [size for size in (high - low, *map(abs, others)) if 0 < size < math.inf]
    return min(max(1 - math.floor(math.log10(sizes[0])), 0), _MOST_DIGITS) if sizes else 2


def is_risk(row: Row) -> bool:
    return bool(row["unit"] == "risk")


def difference(row: Row, *, named: bool = False, with_level: bool = False, digits: int | None = None) -> str:
    """A row's difference from the clinicians with its interval; that of a risk in percentage points.

    >>> row = {"difference": 0.00012, "difference_low": -0.00003, "difference_high": 0.00027, "unit": ""}
    >>> difference(row)
    '+0.00012 (-0.00003 to +0.00027)'
    """
    scale, unit = (100, " percentage points") if is_risk(row) else (1, "")
    value, low, high = (scale * row[name] for name in ("difference", "difference_low", "difference_high"))
    if pd.isna(value):
        return "no estimate"
    form = f"+z.{max(digits_for(low, high, value), 1 if unit else 2) if digits is None else digits}f"
    limits = "no interval" if pd.isna(low) else f"{low:{form}} to {high:{form}}"
    if (named or with_level) and pd.notna(low):
        limits = f"{100 * row['confidence']:g}% interval {limits}"
    return f"{value:{form}}{unit}, {limits}" if named else f"{value:{form}}{unit} ({limits})"


def amount(size: float, row: Row) -> str:
    """A difference without its sign, in the unit and with the digits of a row's interval."""
    scale = 100 if is_risk(row) else 1
    unit = "percentage points" if is_risk(row) else row["unit"]
    digits = digits_for(scale * row["difference_low"], scale * row["difference_high"], scale * size)
    return f"{scale * size:.{max(digits, 1 if is_risk(row) else 2)}f} {unit}".rstrip()


def percent(share: float) -> str:
    """With a decimal near 0 and 100%, so that "never" and "always" are not rounded into being."""
    if 0 < share < 0.0005 or 0.9995 <= share < 1:
        return "<0.1%" if share < 0.5 else ">99.9%"
    return f"{share:.0%}" if share in (0, 1) or 0.095 <= share < 0.99 else f"{share:.1%}"


def band_label(band: Band) -> str:
    """An edge just above a whole number stands for that number, which then belongs to the band below."""
    if math.isnan(band.low):
        return "unknown"
    if math.isinf(band.high):
        return f"{band.low:g} or more" if band.low == round(band.low) else f"over {band.low:g}"
    if math.isinf(band.low):
        return f"under {band.high:g}"
    return f"{band.low:g} to {'under ' * (band.high == round(band.high))}{band.high:g}"
