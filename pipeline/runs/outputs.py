"""Where `fit`, `recommend` and `evaluate` may write: over their own earlier results, and over nothing else."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from polar_core.formats import FORMAT_VERSION

from ..domains import DOMAINS
from ..errors import InputError
from ..io.atomic import atomic_file
from ..io.metadata import IN_SAMPLE, METADATA_KEY, facts_in
from ..io.spreadsheets import without_formulas
from ..policies.explanations import EXPLANATION_COLUMNS
from ..policies.recommendations import MARK_COLUMNS, PROPOSED, RECOMMENDATION_COLUMNS
from ..policies.saved import DESCRIPTION_FILE
from .manifest import read_manifest

_CSV_HEADERS = {
    "recommend": [
        (*RECOMMENDATION_COLUMNS, *doses, *marks, *in_sample)
        for doses in ((), *([drug.name for drug in domain.drugs] for domain in DOMAINS))
        for marks in ((), MARK_COLUMNS, (*MARK_COLUMNS, PROPOSED))  # release 0.1 had none
        for in_sample in ((), (IN_SAMPLE,))
    ],
    "explain": [EXPLANATION_COLUMNS],
}


def check_folder(folder: Path) -> None:
    """Refuse, before any work, a folder that cannot take results, or that they would spoil."""
    _check_writable(folder)
    manifest = read_manifest(folder)
    if manifest and manifest.get("command") != "extract":
        raise InputError(f"{folder} holds the results of polar {manifest.get('command')}. Choose another --out.")


def check_file(path: Path, command: str) -> None:
    """Refuse, before any work, to replace a file that `command` did not write."""
    _check_writable(path.parent)
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
        raise InputError(f"{path} is a folder. Give --out a file's name, such as {path / 'actions.csv'}.")
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path}: the name does not say which form to write. End it in .csv or .parquet.")
    if os.path.lexists(path) and not _written_by(path, command):
        raise InputError(
            f"{path} exists and was not written by polar {command}. Move it away, or choose another --out."
        )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another --out.") from None


def write_frame(frame: pd.DataFrame, path: Path, command: str, *, private: bool, **facts: Any) -> None:
    check_file(path, command)  # again, as the work may have taken minutes
    with writing(path), atomic_file(path.resolve(), private=private) as partial, partial.open("wb") as file:
        if path.suffix.lower() == ".csv":
            if facts.get(IN_SAMPLE):  # a CSV file has no other place for it
                frame = frame.assign(**{IN_SAMPLE: True})
            without_formulas(frame).to_csv(file, index=False, encoding="utf-8", lineterminator="\n")
            return
        table = pa.Table.from_pandas(frame, preserve_index=False)
        mark = json.dumps({"format_version": FORMAT_VERSION, "command": command, **facts})
        pq.write_table(table.replace_schema_metadata({METADATA_KEY: mark}), file)


def _written_by(path: Path, command: str) -> bool:
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            if path.suffix.lower() == ".csv":
                return tuple(file.readline(200).decode().rstrip("\n").split(",")) in _CSV_HEADERS.get(command, ())
            return facts_in(pq.read_schema(file).metadata).get("command") == command
    except (OSError, ValueError, pa.ArrowException):
        return False


def _check_writable(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, where a folder is needed. Choose another --out.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {existing}: permission denied. Choose another --out.")
    if (existing / DESCRIPTION_FILE).exists() and (existing / "arrays.npz").exists():
        raise InputError(f"{existing} is a saved policy, and holds nothing else. Choose an --out outside it.")
