"""The files of Stata, SPSS and SAS, through ReadStat. Every kind of missing value that they declare is unknown."""

import mmap
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...errors import InputError
from ..names import fold, quote, tidy
from ..settings import TableSettings
from .numerals import number_text
from .sheet import Sheet, cells_in, check_size, make_sheet

MAGIC_BYTES = 512  # the signature of an SPSS portable file ends at byte 478
_SIGNATURES = {
    "dta": re.compile(rb"<stata_dta>|[\x68\x69\x6c\x6e-\x73][\x01\x02]\x01"),
    "sav": re.compile(rb"\$FL[23]@\(#\)"),
    "por": re.compile(rb".{456,470}SPSSPORT", re.DOTALL),
    "sas7bdat": re.compile(rb"\x00{12}\xc2\xea\x81\x60"),
    "xport": re.compile(rb"HEADER RECORD\*{7}LIB"),
}
_PACKAGES = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
_SHORT_NAME = 8  # of the older portable formats
_XPORT_RECORD = 80  # bytes, by the format
_XPORT_HEADER = b"HEADER RECORD*******"


def package_format(start: bytes) -> str | None:
    """Which of these formats a file's first bytes show."""
    return next((name for name, signature in _SIGNATURES.items() if signature.match(start)), None)


def read_package(path: Path, form: str, settings: TableSettings) -> Sheet:
    import pyreadstat

    name = str(path)
    package = _PACKAGES[form]
    damaged = f"{path}: this {package} file is cut off, damaged or of an unknown version. Copy or save it again."
    reader = getattr(pyreadstat, f"read_{form}")
    options = {"encoding": settings.encoding} if settings.encoding and form != "por" else {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _, meta = reader(name, metadataonly=True, **options)
            check_size(name, meta.number_rows or 0, meta.number_columns)
            if form == "xport":
                _check_transport_file(path, sum(meta.variable_storage_width.values()), damaged)
            frame, meta = reader(name, **options)
    except InputError:
        raise
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            raise InputError(
                f"{path}: its text is in another encoding than the file says. Set table.encoding, or save the file "
                "as Unicode."
            ) from None
        raise InputError(damaged) from None

    header = [_full_name(title, settings) if form in ("xport", "por") else title for title in meta.column_names]
    arrays = [_cells(frame[title], meta.readstat_variable_types[title]) for title in meta.column_names]
    notes = [f"Read {quote(a)} as {quote(b)}." for a, b in zip(meta.column_names, header, strict=True) if a != b]
    sheet = make_sheet(name, header, arrays, np.arange(1, len(frame) + 1), settings, path=path, notes=notes)
    labels = _catalog_labels(path, meta, sheet) if package == "SAS" else meta.variable_value_labels
    for title, column in zip(meta.column_names, header, strict=True):
        if labels.get(title) and column in sheet.columns:
            sheet.value_labels[column] = _distinct_labels(labels[title])
    return sheet


def _check_transport_file(path: Path, row_bytes: int, damaged: str) -> None:
    """The format counts no rows, so the reader would take a part for the whole, or a second table for more rows."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(_XPORT_HEADER + b"OBS") + _XPORT_RECORD
        if content.find(_XPORT_HEADER + b"MEMB", start) >= 0:
            raise InputError(f"{path}: this SAS file holds several data sets. Save the table in a file of its own.")
        spare = (len(content) - start) % max(row_bytes, 1)
        if len(content) % _XPORT_RECORD or content[len(content) - spare :].strip(b" \0"):
            raise InputError(damaged)


def _full_name(title: str, settings: TableSettings) -> str:
    """PROPENSI would otherwise become state."""
    roles = [name for _, name in settings.columns if len(title) == _SHORT_NAME < len(name)]
    return next((name for name in roles if fold(name).startswith(fold(title))), title)


def _cells(series: pd.Series, kind: str) -> pa.Array:
    if kind == "float" and series.dtype.kind == "f":  # Stata's default type, in which 0.1 is 0.10000000149
        return pa.array(series.to_numpy(dtype=np.float32)).cast(pa.string()).cast(pa.float64())
    return cells_in(series)


def _catalog_labels(path: Path, meta: Any, sheet: Sheet) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a file of their own."""
    import pyreadstat

    catalog = next(filter(Path.is_file, (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))), None)
    if catalog is None:
        return {}
    try:
        defined = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError):
        sheet.warnings.append(f"{catalog} cannot be read, so coded columns have no value labels.")
        return {}
    formats = {name.upper().rstrip("."): labels for name, labels in defined.items()}
    used = {title: (form or "").upper().rstrip(".") for title, form in meta.original_variable_types.items()}
    # A column's format may end in a width, as in ARM8.
    return {title: formats.get(form) or formats.get(form.rstrip("0123456789."), {}) for title, form in used.items()}


def _distinct_labels(labels: dict[Any, str]) -> dict[str, str]:
    """By each code's text. Codes that share a label stay apart."""
    texts = {
        tidy(code) if isinstance(code, str) else number_text(code): tidy(str(label))
        for code, label in labels.items()
        if not pd.isna(code) and tidy(str(label))
    }
    shared = pd.Series([fold(label) for label in texts.values()], dtype=object).duplicated(keep=False)
    return {
        code: f"{text} ({code})" if twice else text for (code, text), twice in zip(texts.items(), shared, strict=True)
    }
