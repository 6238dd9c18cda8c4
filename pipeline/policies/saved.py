"""A fitted policy with the names, labels and settings that give it meaning, and its folder on disk."""

import hashlib
import json
import os
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from polar_core import storage
from polar_core.data import Floats, Histories
from polar_core.formats import FORMAT_VERSION, LaterFormatError, check_format

from ..domains import domain_of
from ..errors import InputError
from ..io.atomic import atomic_folder
from ..tables.schema import Schema

if TYPE_CHECKING:
    from polar_core.polar.fitted import FittedPolicy

__all__ = ["SavedPolicy"]

DESCRIPTION_FILE = "policy.json"
_KIND = "polar-sepsis policy"
_MODEL_FILES = (storage.STRUCTURE_FILE, storage.ARRAYS_FILE)
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")  # left by file browsers
_SKETCH_SIZE = 256  # digests that a policy keeps, which tell a share to about 3 percentage points


@dataclass(frozen=True)
class SavedPolicy:
    """All that a policy's folder holds."""

    fitted: "FittedPolicy"
    schema: Schema
    settings: dict[str, Any]
    """Those that it was fitted with, as JSON."""
    fitted_on: tuple[str, ...] = ()
    """The `sketch` of its training histories."""
    notes: list[str] = field(default_factory=list, compare=False)
    """How the training table was read. Not saved."""
    method: str = "polar"
    """The method that learned it."""

    @property
    def c(self) -> float | None:
        """The pessimism multiplier. None for a method that does not rest on POLAR."""
        return None if self.fitted.c is None else float(self.fitted.c)

    def probabilities(self, histories: Histories) -> Floats:
        """Shape (n, A), for raw histories. Closed actions get 0, unless a modified policy keeps the clinicians'."""
        return self.fitted.probabilities(histories)

    def save(self, folder: str | os.PathLike[str], private: bool = True) -> None:
        """Write the folder, replacing an earlier policy. `private`: the model holds points close to patients' rows."""
        folder = Path(folder)
        check_replaceable(folder)
        with atomic_folder(folder.resolve(), private=private) as partial:
            storage.save(self.fitted, partial, {"schema": self.schema})
            content = {
                "kind": _KIND,
                "format_version": FORMAT_VERSION,
                "library_version": _library_version(),
                "method": self.method,
                "schema": self.schema.model_dump(mode="json"),
                "settings": json.loads(json.dumps(self.settings)),
                "fitted_on": list(self.fitted_on),
            }
            content["checksum"] = _checksum(content, partial)
            (partial / DESCRIPTION_FILE).write_text(json.dumps(content, indent=1, ensure_ascii=False), encoding="utf-8")

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Self:
        """Read a policy's folder, or the folder of the fit or run that holds it."""
        folder = _locate(Path(folder))
        damaged = f"{folder}: the policy is damaged ({{}}). Copy the whole folder again, or fit the policy again."
        try:
            content = json.loads((folder / DESCRIPTION_FILE).read_text(encoding="utf-8-sig"))
            check_format(content["format_version"], f"{folder}: the policy")
            intact = content.pop("checksum") == _checksum(content, folder)
        except LaterFormatError:
            raise
        except PermissionError:
            raise InputError(f"{folder}: only its owner may read the policy. Ask for a copy, or for access.") from None
        except OSError as error:
            raise InputError(damaged.replace("{}", f"{Path(error.filename or '').name} is missing", 1)) from None
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(damaged.replace("{}", f"{DESCRIPTION_FILE} cannot be read", 1)) from None
        if not intact:
            raise InputError(damaged.replace("{}", "its files have changed since they were saved", 1))
        try:
            schema = Schema.model_validate(content["schema"])
            domain_of(schema).comparators(schema)  # so that storage knows the classes of the domain's rules
            fitted = storage.load(folder, {"schema": schema})
            method = content.get("method", "polar")  # up to format 2 there was no other
            return cls(fitted, schema, content["settings"], tuple(content["fitted_on"]), method=method)
        except (ValueError, KeyError) as error:
            reason = error if isinstance(error, storage.StorageError) else f"{DESCRIPTION_FILE} has unknown content"
            raise InputError(
                f"{folder}: the policy cannot be loaded: {reason}. Upgrade polar-sepsis, or fit again."
            ) from None

    def share_seen(self, histories: Histories) -> float:
        """Roughly what share of these last-stage histories the policy was fitted to."""
        whole, rows = _digests(histories)
        if not self.fitted_on:
            return 0.0
        if whole == self.fitted_on[0]:
            return 1.0
        kept = set(self.fitted_on[1:])
        # A full sketch holds the training digests up to its last one, so only those in that range can be compared.
        sampled = rows if len(kept) < _SKETCH_SIZE else [row for row in rows if row <= self.fitted_on[-1]]
        return sum(row in kept for row in sampled) / max(1, len(sampled))


def sketch(histories: Histories) -> tuple[str, ...]:
    """A digest of all the histories, then the least few of their own digests. No id goes into either.

    Where patients often share a history, as with a few yes-or-no features, a match says nothing and none is kept.
    """
    whole, rows = _digests(histories)
    distinct = sorted(set(rows))
    return (whole, *(distinct[:_SKETCH_SIZE] if len(distinct) >= 0.99 * len(rows) else ()))


def check_replaceable(folder: Path) -> None:
    """Refuse a path that holds anything but a saved policy."""
    if not folder.exists():
        return
    if folder.is_dir():
        names = {entry.name for entry in folder.iterdir()} - set(_LITTER)
        if not names or (names <= {DESCRIPTION_FILE, *_MODEL_FILES} and _is_description(folder / DESCRIPTION_FILE)):
            return
    raise InputError(f"{folder}: it holds something other than a saved policy. Move it, or choose another --out.")


def _is_description(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _KIND.encode() in file.read(200)
    except OSError:
        return False


def _locate(path: Path) -> Path:
    if path.name in (DESCRIPTION_FILE, *_MODEL_FILES) and path.is_file():
        return path.parent
    for folder in (path, path / "policy"):
        try:
            if any((folder / name).exists() for name in (DESCRIPTION_FILE, *_MODEL_FILES)):
                return folder
        except PermissionError:
            return folder
    problem = "this is not a saved policy" if path.exists() else "there is no such folder"
    raise InputError(f"{path}: {problem}. Give the `policy` folder that `polar fit` or `polar run` wrote.")


def _checksum(content: dict[str, Any], folder: Path) -> str:
    """Over what the JSON says rather than its bytes, since Git and Windows change line endings."""
    structure = json.loads((folder / storage.STRUCTURE_FILE).read_text(encoding="utf-8-sig"))
    digest = hashlib.sha256(json.dumps([content, structure], sort_keys=True).encode())
    digest.update((folder / storage.ARRAYS_FILE).read_bytes())
    return digest.hexdigest()


def _digests(histories: Histories) -> tuple[str, list[str]]:
    # Single precision, so that a table is still known after a trip through a spreadsheet.
    values = np.nan_to_num(np.hstack([*histories.states, histories.actions]).astype("<f4") + 0.0, nan=np.inf)
    rows = [hashlib.blake2b(row.tobytes(), digest_size=6).hexdigest() for row in values]
    return hashlib.sha256("".join(sorted(rows)).encode()).hexdigest(), rows


def _library_version() -> str:
    try:
        return metadata.version("polar-sepsis")
    except metadata.PackageNotFoundError:
        return "unknown"
