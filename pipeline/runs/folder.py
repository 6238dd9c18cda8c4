"""The folder given as --out: who may write there, and how results appear in it.

All work happens in a hidden, owner-only subfolder. Results are built there and moved out at the very end, so a run
that fails leaves the previous results as they were.
"""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from polar_core.formats import FORMAT_VERSION

from ..errors import InputError, ResourceError
from ..io.atomic import PARTIAL_PREFIX, atomic_file
from ..io.locks import locked
from .manifest import MANIFEST, Manifest, files_in, read_manifest

WORK_FOLDER = ".polar"
COHORT = "cohort"
COHORT_RECORD = "cohort.json"


class RunFolder:
    """A folder for results. Everything but reading needs `locked`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.work = path / WORK_FOLDER
        self._ledger = self.work / "published.json"

    @contextmanager
    def locked(self, name: str = "run") -> Iterator[None]:
        """Keep other processes out."""
        created = not self.path.exists()
        busy = f"{self.path} is in use by another polar command. Wait until it ends, or choose another --out."
        with ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                self.work.mkdir(mode=0o700, exist_ok=True)
                outermost = stack.enter_context(locked(self.work / f"{name}.lock", if_busy=busy))
            except (FileExistsError, NotADirectoryError):
                raise InputError(
                    f"{self.path} cannot be a folder, as a file is in its way. Choose another --out."
                ) from None
            except OSError as error:
                raise InputError(f"Cannot write to {self.path}: {error.strerror}. Choose another --out.") from None
            if name == "run" and outermost:
                self._sweep()
            try:
                yield
            except InputError as error:
                has_results = not created or list(self.path.iterdir()) != [self.work]
                if not has_results and not isinstance(error, ResourceError):
                    shutil.rmtree(self.path, ignore_errors=True)
                raise

    def claim(self, command: str, names: Iterable[str]) -> None:
        """Refuse, before any work, a folder in which `command` would replace something that is not its own."""
        manifest = read_manifest(self.path)
        if manifest and {manifest["command"], command} in ({"run", "simulate"}, {"extract", "simulate"}):
            raise InputError(f"{self.path} holds the results of polar {manifest['command']}. Choose another --out.")
        ours = self._ours()
        our_folders = {PurePosixPath(name).parts[0] for name in ours}
        self._refuse_strangers(name for name in names if name not in our_folders)

    def finished(self, key: str) -> Manifest | None:
        """The manifest, if the folder holds all the results of exactly this input, settings and code."""
        manifest = read_manifest(self.path)
        if manifest and manifest.get("key") == key and all((self.path / name).is_file() for name in manifest["files"]):
            return manifest
        return None

    def cohort_record(self) -> dict[str, Any] | None:
        """What the extraction noted about the cohort in this folder, if there is one of ours."""
        with suppress(OSError, ValueError):
            record = json.loads((self.path / COHORT / COHORT_RECORD).read_bytes())
            if isinstance(record, dict) and {"key", "crc32"} <= record.keys():
                return record
        return None

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty folder in which to build results."""
        stage = self.work / "staging"
        shutil.rmtree(stage, ignore_errors=True)
        stage.mkdir()
        try:
            yield stage
        finally:
            shutil.rmtree(stage, ignore_errors=True)

    def publish(self, stage: Path, *, spare: str | None = None) -> None:
        """Replace the files that we put here earlier, but for the subfolder `spare`, with those in `stage`.

        The old manifest goes first and the new one comes last. All the old files go before any new one comes.
        """
        ours = self._ours()
        new = files_in(stage)
        self._refuse_strangers(name for name in new if name not in ours)
        spared = {name for name in ours if PurePosixPath(name).parts[0] == spare}
        self._record(ours | set(new))
        for name in sorted(ours - spared, key=lambda name: name != MANIFEST):
            (self.path / name).unlink(missing_ok=True)
            for parent in PurePosixPath(name).parents[:-1]:
                with suppress(OSError):  # the user's own files keep it
                    (self.path / parent).rmdir()
        for folder in sorted(path for path in stage.rglob("*") if path.is_dir()):
            (self.path / folder.relative_to(stage)).mkdir(mode=folder.stat().st_mode & 0o777, exist_ok=True)
        for name in sorted(new, key=lambda name: name == MANIFEST):
            (stage / name).replace(self.path / name)
        self._record(spared | set(new))

    def _ours(self) -> set[str]:
        """Our files, by the ledger and by the manifest: users may delete the work folder, or copy results alone."""
        names = set((read_manifest(self.path) or {}).get("files", ()))
        with suppress(OSError, ValueError, KeyError):
            names |= set(json.loads(self._ledger.read_text(encoding="utf-8"))["files"])
        if record := self.cohort_record():
            names |= {f"{COHORT}/{name}" for name in (COHORT_RECORD, *record["crc32"])}
        return {name for name in names if is_inside(name)}

    def _record(self, names: set[str]) -> None:
        with atomic_file(self._ledger) as partial:
            partial.write_text(json.dumps({"format_version": FORMAT_VERSION, "files": sorted(names)}), encoding="utf-8")

    def _refuse_strangers(self, names: Iterable[str]) -> None:
        for name in names:
            path = self.path / name
            if os.path.lexists(path) and not (path.is_dir() and not any(path.iterdir())):
                raise InputError(
                    f"{path} exists and was not written by this command. Move it away, or choose another --out."
                )

    def _sweep(self) -> None:
        """Remove what a killed run left half-written."""
        for path in list(self.work.rglob(f"{PARTIAL_PREFIX}*")):
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)


def is_inside(name: str) -> bool:
    """Whether a name from a manifest, which may have come from somebody else, stays within its folder."""
    path = Path(name)
    return bool(path.parts) and not path.anchor and ".." not in path.parts


def copy_files(source: Path, names: Iterable[str], target: Path, *, link: bool = False) -> None:
    """Copy files, and their folders, with their permissions. `link`: share the disk space where the system can."""
    for name in filter(is_inside, names):
        for parent in reversed(PurePosixPath(name).parents):
            (target / parent).mkdir(mode=(source / parent).stat().st_mode & 0o777 | 0o700, exist_ok=True)
        if link:
            with suppress(OSError):
                (target / name).hardlink_to(source / name)
                continue
        shutil.copy2(source / name, target / name)


def set_privacy(folder: Path, *, private: bool) -> None:
    """Make a staged folder of patient rows its owner's alone, or as open as the user's umask allows."""
    usual = 0o700 if private else folder.parent.stat().st_mode & 0o777
    for path in (folder, *folder.rglob("*")):
        path.chmod(usual if path.is_dir() else usual & 0o666)
