"""The folder of a schedule: every finished run in `runs/`, `latest` pointing to the newest, and their history."""

import os
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from polar_core.formats import check_format

from ..errors import InputError
from ..io.atomic import PARTIAL_PREFIX
from .folder import RunFolder
from .manifest import read_manifest

if TYPE_CHECKING:
    import pandas as pd

RUNS = "runs"
LATEST = "latest"
HISTORY = "history.parquet"


def check_history(folder: RunFolder) -> None:
    """Refuse a folder whose `latest`, `runs` or history is somebody else's."""
    latest = folder.path / LATEST
    runs = folder.path / RUNS
    if os.path.lexists(latest) and not (latest.is_symlink() and latest.readlink().parent == Path(RUNS)):
        raise InputError(f"{latest} exists and was not written by this command. Move it away, or choose another --out.")
    if os.path.lexists(runs) and not runs.is_dir():
        raise InputError(f"{runs} exists and is not a folder. Move it away, or choose another --out.")
    _read_history(folder.path / HISTORY)


def latest_run(folder: RunFolder) -> RunFolder:
    return RunFolder(folder.path / LATEST)


def add_run(folder: RunFolder, stage: Path) -> Path:
    """Move finished results into a folder named after the time in UTC, and point `latest` to it."""
    runs = folder.path / RUNS
    runs.mkdir(exist_ok=True)
    stamp = datetime.now(UTC).strftime("%Y%m%dT%H%M%SZ")
    names = (f"{stamp}-{n}" if n > 1 else stamp for n in count(1))
    run = stage.rename(next(runs / name for name in names if not os.path.lexists(runs / name)))
    link = folder.work / f"{PARTIAL_PREFIX}{LATEST}"
    link.symlink_to(Path(RUNS, run.name), target_is_directory=True)
    link.replace(folder.path / LATEST)
    _extend_history(folder)
    return run


def _read_history(path: Path) -> "pd.DataFrame | None":
    if not os.path.lexists(path):
        return None
    import pyarrow as pa

    from ..io.arrow import parquet_file
    from ..io.results import VERSION_KEY

    try:
        with path.open("rb") as file:
            table = parquet_file(file).read(use_threads=False)
        version = int((table.schema.metadata or {})[VERSION_KEY])
    except (OSError, KeyError, ValueError, pa.ArrowException):
        raise InputError(
            f"{path} is damaged, or was not written by this command. Move it away: it is made again from the runs."
        ) from None
    check_format(version, str(path))
    return table.to_pandas()


def _extend_history(folder: RunFolder) -> None:
    """Add the conclusions of every run that the history lacks. Those of runs that were deleted stay."""
    import pandas as pd

    from ..io.results import write_table
    from .drift import conclusions_in

    known = _read_history(folder.path / HISTORY)
    frames = [] if known is None else [known]
    for run in sorted((folder.path / RUNS).iterdir()):
        if known is not None and (known["run"] == run.name).any():
            continue
        if (manifest := read_manifest(run)) and (rows := conclusions_in(run)) is not None:
            facts: dict[str, Any] = {
                "run": run.name,
                "finished": pd.Timestamp(manifest["finished"]).as_unit("us"),
                "data_changed": bool(manifest.get("drift")),
                "trajectories": manifest.get("trajectories"),
            }
            frames.append(rows.assign(**facts).astype({"run": "string", "trajectories": "Int64"})[[*facts, *rows]])
    if frames:
        write_table(pd.concat(frames).sort_values("run", kind="stable"), folder.path / HISTORY)
