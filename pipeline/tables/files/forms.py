"""The one way in: any file form, or a DataFrame, as a `Sheet`. A file's form is told by its content, not its name."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...errors import InputError
from ...io.arrow import copied, parquet_file
from ...io.metadata import METADATA_KEY
from ..names import bare
from ..settings import TableSettings
from .packages import MAGIC_BYTES, package_format, read_package
from .sheet import Sheet, cells_in, check_size, make_sheet
from .text import read_text

Source = str | os.PathLike[str] | pd.DataFrame

COHORT_KEY = b"polar_sepsis"
FRAME_NAME = "the DataFrame"
_PATH_KEY = "polar_sepsis_path"
_OTHER_FORMS = {
    ".rds": "an R file",
    ".rda": "an R file",
    ".rdata": "an R file",
    ".mat": "a MATLAB file",
    ".sas7bcat": "a SAS catalog of formats",
    ".pkl": "a pickle",
    ".pickle": "a pickle",
    ".json": "JSON",
    ".ods": "an OpenDocument spreadsheet",
}


def open_sheet(source: Source, settings: TableSettings, expected: Iterable[str]) -> Sheet:
    """`expected`: names by which to tell the header from a title above it."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, settings)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table cannot be a {type(source).__name__}. Give a pandas DataFrame, or a file's path.")
    path = Path(source)
    try:
        return _from_file(path, settings, frozenset(map(bare, expected)))
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from None


def _from_file(path: Path, settings: TableSettings, expected: frozenset[str]) -> Sheet:
    if path.is_dir():
        inside = [
            file for file in (path / "trajectories.parquet", path / "cohort" / "trajectories.parquet") if file.is_file()
        ]
        cure = f"Give {inside[0]}." if inside else "Give one file; `polar extract` makes it from a MIMIC-III folder."
        raise InputError(f"{path}: this is a folder, not a table. {cure}")
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: this is a pipe or a device, not a file. Save the table to a file first.")
    with path.open("rb") as file:
        magic = file.read(MAGIC_BYTES)
    if magic.startswith((b"PAR1", b"ARROW1")):
        return _from_arrow(path, settings, parquet=magic.startswith(b"PAR1"))
    if form := package_format(magic):
        return read_package(path, form, settings)
    if magic.startswith(b"**COMPRESSED**"):
        raise InputError(f"{path}: this is a SAS CPORT file, which only SAS reads. Save it as .sas7bdat or as XPORT.")
    other = (
        "an old or encrypted Excel file"
        if magic.startswith(b"\xd0\xcf\x11\xe0")
        else _OTHER_FORMS.get(path.suffix.lower())
    )
    if other:
        raise InputError(f"{path}: this is {other}, which polar does not read. Save it as CSV, parquet or .xlsx.")
    if magic.startswith(b"PK\x03\x04"):
        from .workbook import read_workbook  # openpyxl is slow to import

        return read_workbook(path, settings, expected)
    return read_text(path, settings, expected)


def _from_arrow(path: Path, settings: TableSettings, *, parquet: bool) -> Sheet:
    with path.open("rb") as file:
        try:
            if parquet:
                reader = parquet_file(file)
                check_size(str(path), reader.metadata.num_rows, reader.metadata.num_columns)
                table, metadata = reader.read(use_threads=False), reader.metadata.metadata
            else:
                table = pa.ipc.open_file(copied(file.read())).read_all()
                metadata = table.schema.metadata
            table.validate(full=True)
            header = table.column_names
        except (pa.ArrowException, OSError, UnicodeError):
            raise InputError(f"{path}: the file is cut off or damaged. Copy or write it again.") from None
    rows = np.arange(1, len(table) + 1)
    metadata = dict(metadata or {})
    with suppress(KeyError, ValueError, RecursionError):  # where pandas saves a DataFrame's attrs
        metadata = _carried(json.loads(metadata[b"PANDAS_ATTRS"])) | metadata
    return make_sheet(str(path), header, table.columns, rows, settings, path=path, metadata=metadata)


def frame_of(path: Path) -> pd.DataFrame:
    """A parquet file of ours, with what it says about itself in `attrs`, so that it is read like the file."""
    with path.open("rb") as file:
        table = parquet_file(file).read(use_threads=False)
    frame = table.to_pandas()
    if facts := (table.schema.metadata or {}).get(COHORT_KEY):
        frame.attrs = {COHORT_KEY.decode(): facts.decode(), _PATH_KEY: str(path.absolute())}
    return frame


def _carried(attrs: Any) -> dict[bytes, bytes]:
    """The metadata that `frame_of` or `recommend` put into a DataFrame's `attrs`."""
    texts = {key: attrs.get(key.decode()) for key in (COHORT_KEY, METADATA_KEY)} if isinstance(attrs, dict) else {}
    return {key: text.encode() for key, text in texts.items() if isinstance(text, str)}


def _from_frame(frame: pd.DataFrame, settings: TableSettings) -> Sheet:
    metadata, origin = _carried(frame.attrs), frame.attrs.get(_PATH_KEY)
    path = Path(origin) if isinstance(origin, str) else None
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    arrays = [cells_in(frame.iloc[:, place]) for place in range(frame.shape[1])]
    header, rows = list(map(str, frame.columns)), np.arange(1, len(frame) + 1)
    return make_sheet(FRAME_NAME, header, arrays, rows, settings, path=path, metadata=metadata)
