"""Opening a table's file, whichever form it has, and naming what is wrong with one that cannot be read."""

import codecs
import csv
import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq
from isal import igzip, isal_zlib

from ..errors import InputError

_LONGEST_HEADER = 1 << 16  # bytes; keeps a file without line ends from being read whole
_GZIP_MAGIC = b"\x1f\x8b"
SAVE_AS_CSV = "Use the file as it was published, or save it as UTF-8 CSV with commas."


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"


def is_gzip(path: Path) -> bool:
    """By content, since browsers unpack a download and keep its name."""
    with path.open("rb") as file:
        return file.read(2) == _GZIP_MAGIC


@contextmanager
def open_bytes(path: Path, raw: IO[bytes] | None = None) -> Iterator[IO[bytes]]:
    """The text of a CSV file, unpacked by ISA-L. Pass the opened file as `raw` to follow its position."""
    with raw or path.open("rb") as file:
        if is_gzip(path):
            with igzip.open(file, "rb") as unpacked:
                yield unpacked
        else:
            yield file


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure to read `path` into one message. A library's own text can quote rows, so it is left out."""
    try:
        yield
    except EOFError:
        raise InputError(f"{path} is cut off: the gzip data end too early. Download or copy it again.") from None
    except (gzip.BadGzipFile, isal_zlib.error):  # type: ignore[misc]  # its stub calls the class an instance
        raise InputError(f"{path} is damaged: it fails gzip's checks. Download or copy it again.") from None
    except MemoryError:
        raise
    except (OSError, pa.ArrowException) as error:
        if isinstance(error, OSError) and error.errno:
            cure = "Check that it is there and that you may read it."
            raise InputError(f"{path} cannot be read ({error.strerror}). {cure}") from None
        raise InputError(f"{path} is cut off or damaged. Download, copy or convert it again.") from None


def read_header(path: Path) -> tuple[str, ...]:
    """The names of all columns, trimmed and in lower case."""
    with reading(path):
        if is_parquet(path):
            with path.open("rb") as file:
                names = pq.read_schema(file).names
        else:
            with open_bytes(path) as text:
                names = _split_header(path, header_line(text))
    return tuple(name.strip().lower() for name in names)


def header_line(text: IO[bytes]) -> bytes:
    """Read past the first line that is not blank, and return it."""
    while line := text.readline(_LONGEST_HEADER):
        content = line.removeprefix(codecs.BOM_UTF8).strip()
        if content:
            return content
    return b""


def _split_header(path: Path, line: bytes) -> list[str]:
    if not line:
        raise InputError(f"{path} is empty. Download or copy it again.")
    if line.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in line:
        raise InputError(f"{path} is UTF-16 or not text at all. {SAVE_AS_CSV}")
    if b"\r" in line:
        raise InputError(f"{path} ends its lines with a carriage return alone. {SAVE_AS_CSV}")
    if line.startswith(b"<"):
        raise InputError(f"{path} is a web page, as a download without a login gives. Download it again.")
    for separator, name in ((b";", "semicolons"), (b"\t", "tabs"), (b"|", "bars")):
        if line.count(separator) > line.count(b","):
            raise InputError(f"{path} separates its columns with {name}. {SAVE_AS_CSV}")
    return next(csv.reader([line.decode(errors="replace")], skipinitialspace=True))
