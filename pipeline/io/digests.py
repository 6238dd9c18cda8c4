"""Short digests that tell whether inputs, code or stored results have changed."""

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from isal import isal_zlib

if TYPE_CHECKING:
    from numpy.typing import NDArray

# Both limit cost: a source of many gigabytes is fingerprinted at the start of every run.
_SAMPLE_BYTES = 1 << 20
_HASHED_WHOLE_BYTES = 32 << 20


def digest(*parts: object) -> str:
    """A digest of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def file_digest(path: Path) -> str:
    """The SHA-256 of a whole file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def array_digest(array: "NDArray[Any]") -> str:
    return digest(array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest())


def code_digest(paths: Iterable[Path]) -> str:
    return digest({path.name: path.read_text(encoding="utf-8") for path in paths})


def fingerprint(path: Path) -> str:
    """A small file's content. A large file's size, time of change, beginning and end, which is quick to get."""
    status = path.stat()
    if status.st_size <= _HASHED_WHOLE_BYTES:
        return file_digest(path)[:32]
    with path.open("rb") as file:
        head = file.read(_SAMPLE_BYTES)
        file.seek(-_SAMPLE_BYTES, os.SEEK_END)
        tail = file.read()
    return digest(status.st_size, status.st_mtime_ns, hashlib.sha256(head + tail).hexdigest())


def checksum(path: Path) -> int:
    """The CRC-32 of a whole file."""
    crc = 0
    with path.open("rb") as file:
        while block := file.read(_SAMPLE_BYTES):
            crc = isal_zlib.crc32(block, crc)
    return crc
