"""`interim/` in a run's folder: the report and the tables of the splits so far, until the run ends."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..io.atomic import PARTIAL_PREFIX
from .folder import RunFolder
from .manifest import files_in, read_manifest

INTERIM = "interim"

# Writing one costs about as much as a split does, so they are few, and come only while most of the run is ahead.
_AFTER_SPLITS = (2, 10, 50)
_LARGEST_SHARE = 0.25


def is_due(written: int, finished: int, most: int) -> bool:
    """Whether `finished` of `most` splits call for a newer interim report than that of `written` splits."""
    return any(written < count <= finished and count <= _LARGEST_SHARE * most for count in _AFTER_SPLITS)


def is_free(folder: RunFolder) -> bool:
    """Whether `interim/` is absent, or holds nothing but our own files."""
    path = folder.path / INTERIM
    if not os.path.lexists(path):
        return True
    manifest = read_manifest(path)
    if path.is_symlink() or not manifest or not manifest.get("interim"):
        return False
    # File browsers leave hidden files in a folder that was opened.
    return all(name in manifest["files"] or Path(name).name.startswith(".") for name in files_in(path))


@contextmanager
def replacing(folder: RunFolder) -> Iterator[Path]:
    """Yield an empty folder that becomes `interim/`. A kill leaves the old one, the new one or none, never a part."""
    partial = _hidden(folder)
    partial.mkdir()
    try:
        yield partial
        remove(folder)
        if not os.path.lexists(folder.path / INTERIM):
            partial.rename(folder.path / INTERIM)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def remove(folder: RunFolder) -> None:
    """Somebody else's `interim/` stays."""
    if (folder.path / INTERIM).exists() and is_free(folder):
        shutil.rmtree((folder.path / INTERIM).rename(_hidden(folder)), ignore_errors=True)


def _hidden(folder: RunFolder) -> Path:
    """A name that the next run sweeps away."""
    return folder.work / f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:12]}-{INTERIM}"
