"""The one way in: any file form, or a DataFrame, as a `Sheet`. A file's form is told by its content, not its name."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from ...errors import InputError
from ...io.arrow import copied, parquet_file
from ...io.metadata import METADATA_KEY
from ..names import bare, count
from ..settings import TableSettings
from .packages import MAGIC_BYTES, package_format, read_package
from .parquet import PARQUET_MAGIC, parquet_parts, read_parquet, read_parts, refusing_damage
from .sheet import Sheet, cells_in, make_sheet
from .text import read_text


class ArrowTable(Protocol):
    """Anything with Arrow's interface, such as a polars frame or a DuckDB relation."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Source = str | os.PathLike[str] | pd.DataFrame | ArrowTable

COHORT_KEY = b"polar_sepsis"
FRAME_NAME = "the DataFrame"
_FRAME_METHODS = ("__arrow_c_stream__", "__arrow_c_array__", "collect_schema")  # the last is a lazy polars frame's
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


def is_frame(source: object) -> bool:
    """Whether it is a table in memory: pandas', or anything with Arrow's interface, or that collects into such."""
    return not isinstance(source, type) and any(hasattr(type(source), method) for method in _FRAME_METHODS)


def as_frame(source: Any) -> pd.DataFrame:
    """A table in memory as pandas holds it, with Arrow's types. A stream can be read only once, so keep the result."""
    if isinstance(source, pd.DataFrame):
        return source
    kind = type(source).__name__
    try:
        table = pa.table(source.collect() if hasattr(type(source), "collect") else source)
    except (pa.ArrowException, TypeError, ValueError) as error:  # its message may quote a patient's value
        raise InputError(
            f"This {kind} does not give a table through Arrow's interface ({type(error).__name__}). "
            "Give one with named columns, or save it as parquet."
        ) from None
    frame = pd.DataFrame(
        {place: pd.arrays.ArrowExtensionArray(cells) for place, cells in enumerate(map(_plain, table.columns))}
    )
    frame.columns = pd.Index(table.column_names)
    carried = _with_attrs(table.schema.metadata)
    frame.attrs = {key.decode(): carried[key].decode() for key in (COHORT_KEY, METADATA_KEY) if key in carried}
    return frame


def _plain(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Polars gives text as views, which pandas and most of Arrow's functions do not take."""
    kind = cells.type
    if pa.types.is_dictionary(kind) and pa.types.is_string_view(kind.value_type):
        chunks = [
            pa.DictionaryArray.from_arrays(
                chunk.indices.cast(pa.int32()), chunk.dictionary.cast(pa.string()), ordered=kind.ordered
            )
            for chunk in cells.chunks
        ]
        return pa.chunked_array(chunks, pa.dictionary(pa.int32(), pa.string(), kind.ordered))
    if pa.types.is_string_view(kind):
        return cells.cast(pa.large_string())
    return cells.cast(pa.large_binary()) if pa.types.is_binary_view(kind) else cells


def open_sheet(source: Source, settings: TableSettings, expected: Iterable[str]) -> Sheet:
    """`expected`: names by which to tell the header from a title above it."""
    if is_frame(source):
        return _from_frame(as_frame(source), settings)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A table cannot be a {type(source).__name__}. Give a file's path, a DataFrame of pandas or polars, or "
            "anything else with Arrow's interface."
        )
    path = Path(source)
    try:
        return _from_file(path, settings, frozenset(map(bare, expected)))
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from None


def _from_file(path: Path, settings: TableSettings, expected: frozenset[str]) -> Sheet:
    if path.is_dir():
        return _from_folder(path, settings)
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: this is a pipe or a device, not a file. Save the table to a file first.")
    with path.open("rb") as file:
        magic = file.read(MAGIC_BYTES)
    if magic.startswith(PARQUET_MAGIC):
        return _from_arrow(path, read_parquet(path), settings)
    if magic.startswith(b"ARROW1"):
        return _from_arrow(path, _read_feather(path), settings)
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


def _from_folder(folder: Path, settings: TableSettings) -> Sheet:
    for cohort in (folder / "trajectories.parquet", folder / "cohort" / "trajectories.parquet"):
        if cohort.is_file():
            raise InputError(f"{folder}: this is a folder, not a table. Give {cohort}.")
    if not (parts := parquet_parts(folder)):
        raise InputError(
            f"{folder}: this is a folder, not a table. Give one file, or a folder of parquet parts and nothing else; "
            "`polar extract` makes a table from a MIMIC folder."
        )
    sheet = _from_arrow(folder, read_parts(folder, parts), settings)
    sheet.notes.append(f"Read {count(len(parts), 'parquet part')} as one table.")
    return sheet


def _read_feather(path: Path) -> pa.Table:
    with path.open("rb") as file, refusing_damage(path):
        table = pa.ipc.open_file(copied(file.read())).read_all()
        table.validate(full=True)
        table.schema.names  # noqa: B018 (raises here if a name is not UTF-8)
    return table


def _from_arrow(path: Path, table: pa.Table, settings: TableSettings) -> Sheet:
    rows = np.arange(1, len(table) + 1)
    metadata = _with_attrs(table.schema.metadata)
    columns = [_plain(cells) for cells in table.columns]
    return make_sheet(str(path), table.column_names, columns, rows, settings, path=path, metadata=metadata)


def _with_attrs(stored: dict[bytes, bytes] | None) -> dict[bytes, bytes]:
    metadata = dict(stored or {})
    with suppress(KeyError, ValueError, RecursionError):  # where pandas saves a DataFrame's attrs
        metadata = _carried(json.loads(metadata[b"PANDAS_ATTRS"])) | metadata
    return metadata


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
    metadata = _carried(frame.attrs)
    origin = frame.attrs.get(_PATH_KEY)
    path = Path(origin) if isinstance(origin, str) else None
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    arrays = [cells_in(frame.iloc[:, place]) for place in range(frame.shape[1])]
    header = list(map(str, frame.columns))
    rows = np.arange(1, len(frame) + 1)
    return make_sheet(FRAME_NAME, header, arrays, rows, settings, path=path, metadata=metadata)
