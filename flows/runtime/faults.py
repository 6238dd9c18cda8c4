"""Which faults are tried again, and what Prefect may learn about them."""

import errno
import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pipeline.errors import InputError, ResourceError

RESUME = "Finished work is kept: the same command goes on from there."
DISK_FULL = f"The disk is full. Free some space. {RESUME}"
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class RunError(RuntimeError):
    """A failure that is not the input's fault. Its message is safe to show and to log."""

    details = ""
    """The original traceback. It may quote patient data, so it goes only to an owner-only file."""


class TransientError(RunError):
    """A failure that may not happen again: a killed worker, a network disk that did not answer."""


@contextmanager
def safe_errors() -> Iterator[None]:
    """Let only our own messages through. A library's message may quote the value that it stumbled on."""
    try:
        yield
    except InputError as error:
        if _is_disk_full(error.__context__):
            raise RunError(str(error)) from None
        kind = ResourceError if isinstance(error, ResourceError) else InputError
        raise kind(str(error)) from None
    except RunError:
        raise
    except Exception as error:
        safe = _describe(error)
        safe.details = traceback.format_exc()
        raise safe from None


@contextmanager
def details_kept(log: Path) -> Iterator[None]:
    """As `safe_errors`, writing the original traceback to `log`."""
    try:
        with safe_errors():
            yield
    except RunError as error:
        if error.details:
            with suppress(OSError):
                log.touch(mode=0o600)
                log.write_text(error.details, encoding="utf-8")
                raise RunError(f"{error} The details are in {log}; they may quote patient data.") from None
        raise


def _is_disk_full(error: BaseException | None) -> bool:
    """DuckDB and Arrow say so in words alone."""
    return getattr(error, "errno", None) in _NO_SPACE or any(os.strerror(code) in str(error) for code in _NO_SPACE)


def _describe(error: Exception) -> RunError:
    number = getattr(error, "errno", None)
    if _is_disk_full(error):
        return RunError(DISK_FULL)
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryException":
        return TransientError(f"Memory ran out. Lower --workers, or raise --duckdb-memory for the extraction. {RESUME}")
    if isinstance(error, OSError) and isinstance(number, int):
        kind = RunError if isinstance(error, PermissionError) else TransientError
        return kind(f"{error.filename or 'A file or connection'}: {os.strerror(number)}. {RESUME}")
    if type(error).__name__ == "IOException":
        return TransientError(f"DuckDB could not read or write a file. {RESUME}")
    return RunError(f"An unexpected {type(error).__name__} stopped the run. {RESUME}")
