"""manifest.json: what a folder's results came from. It is written last, so it also says that they are whole."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pipeline.errors import InputError
from pipeline.files import atomic_file
from pipeline.runs.keys import DISTRIBUTION, versions

FORMAT_VERSION = 1
MANIFEST = "manifest.json"

Manifest = dict[str, Any]


def new_manifest(command: str, **fields: Any) -> Manifest:
    return {
        "format_version": FORMAT_VERSION,
        "program": DISTRIBUTION,
        "command": command,
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        **fields,
        "versions": versions(),
    }


def write_manifest(folder: Path, manifest: Manifest) -> Manifest:
    """Write `manifest` with the list of the files now in `folder`, and return what was written."""
    manifest = {**manifest, "files": sorted({*files_in(folder), MANIFEST})}
    with atomic_file(folder / MANIFEST) as partial:
        partial.write_text(json.dumps(manifest, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    return manifest


def read_manifest(folder: Path) -> Manifest | None:
    """None unless `folder` holds a manifest of ours."""
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    if not isinstance(manifest, dict) or manifest.get("program") != DISTRIBUTION:
        return None
    if manifest.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{folder / MANIFEST} has format {manifest.get('format_version')}, and this release reads format "
            f"{FORMAT_VERSION}. Upgrade {DISTRIBUTION}, or choose another folder."
        )
    return manifest


def files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if not path.is_dir())


class Timings(dict[str, float]):
    """Seconds on the clock for each step."""

    @contextmanager
    def of(self, step: str) -> Iterator[None]:
        start = time.monotonic()
        yield
        self[step] = round(time.monotonic() - start, 1)
