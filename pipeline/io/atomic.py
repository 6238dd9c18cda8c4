"""Writing files so that a reader sees the old version or the whole new one, never a part."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL_PREFIX = ".partial-"


def _partial_name(path: Path) -> Path:
    return path.with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:12]}-{path.name}")


@contextmanager
def atomic_file(path: Path, *, private: bool = False) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` when the block succeeds. `private`: for its owner's eyes only."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = _partial_name(path)
    try:
        partial.touch(mode=0o600 if private else 0o666)
        yield partial
        if private:
            partial.chmod(0o600)  # some writers replace the file that they are given
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: Path, *, private: bool = False) -> Iterator[Path]:
    """Yield an empty temporary folder that replaces `path`, with all that it held, when the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = _partial_name(path)
    previous = _partial_name(path)  # a folder cannot replace another in one step, so the old one moves aside
    partial.mkdir(mode=0o700 if private else 0o777)
    try:
        yield partial
        if private:
            for entry in partial.rglob("*"):
                entry.chmod(0o700 if entry.is_dir() else 0o600)
        if path.exists():
            path.rename(previous)
        partial.rename(path)
    finally:
        if previous.exists() and not path.exists():
            previous.rename(path)
        shutil.rmtree(partial, ignore_errors=True)
        shutil.rmtree(previous, ignore_errors=True)
