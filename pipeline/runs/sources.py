"""What a run starts from, checked before any work, and the cohort made from it."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from ..cohort_settings import CohortSettings
from ..errors import InputError
from ..io.atomic import atomic_folder
from ..io.digests import digest
from ..io.progress import progress_bar
from ..settings import Settings
from .checkpoints import keep_newest
from .folder import COHORT, RunFolder, copy_files, set_privacy
from .manifest import files_in, read_manifest
from .resources import available_cores, default_duckdb_memory
from .versions import code_version

if TYPE_CHECKING:
    import pandas as pd

    from ..mimic import Extraction

PAPER_STAYS = 16_265

Progress = Callable[[str, float], None]


@dataclass(frozen=True)
class CheckedSource:
    """A checked source. `path` is None for a synthetic hospital that has yet to be written."""

    kind: Literal["mimic", "table"]
    path: Path | None


def is_table(path: Path) -> bool:
    """A file, or a folder of one table's parquet parts."""
    if not path.is_dir():
        return True
    from ..mimic import is_mimic_folder
    from ..tables.files.parquet import parquet_parts

    try:
        return not is_mimic_folder(path) and bool(parquet_parts(path)) and not (path / "trajectories.parquet").exists()
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}). Check its permissions.") from None


def check_source(path: Path | None, hold_out: Literal["metavision", "since-2014"] | None = None) -> CheckedSource:
    if path is None:
        return CheckedSource("mimic", None)
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a folder of MIMIC tables, or a trajectory table.")
    if is_table(path):
        return CheckedSource("table", path)
    from ..mimic import Part, check_sources, is_mimic_folder

    for table in (path / "trajectories.parquet", path / COHORT / "trajectories.parquet"):
        if table.is_file() and not is_mimic_folder(path):
            raise InputError(f"{path} holds a cohort, not MIMIC tables. Give its trajectory table: {table}")
    database = check_sources(path)
    if hold_out:
        Part(hold_out=hold_out, held_out=True).check(path, database)
    return CheckedSource("mimic", path)


def synthetic_tables(folder: RunFolder, settings: Settings, *, stays: int, progress: Progress) -> Path:
    """The synthetic hospital of a run that was given no source, written once into the work folder."""
    from ..synthetic import Hospital, write_hospital

    hospital = Hospital(deaths=settings.cohort.eligibility == "time_zero")
    seed = settings.seed
    factors = settings.cohort.vasopressor_factors
    home = folder.work / "hospital" / digest(stays, seed, repr(hospital), factors, code_version())
    if not home.exists():
        with atomic_folder(home) as partial:
            write_hospital(
                partial / "tables",
                stays=stays,
                seed=seed,
                hospital=hospital,
                vasopressor_factors=factors,
                progress=progress,
            )
    keep_newest(home, 1)
    return home / "tables"


def as_extracted(table: "Path | pd.DataFrame", settings: Settings) -> Settings:
    """With the cohort settings that made `table`, if it says so: two databases compare only under the same ones."""
    import pyarrow as pa

    from ..io.arrow import parquet_file

    with suppress(OSError, KeyError, TypeError, ValueError, pa.ArrowException):
        if isinstance(table, Path):
            with table.open("rb") as file:
                used = json.loads(parquet_file(file).schema_arrow.metadata[b"polar_sepsis"])["settings"]
            return settings.model_copy(update={"cohort": CohortSettings.model_validate(used)})
    return settings


def cohort_folder(folder: RunFolder, *, other: bool = False) -> Path:
    return folder.work / (f"other-{COHORT}" if other else COHORT)


def extract_cohort(
    folder: RunFolder, tables: Path, settings: Settings, progress: Progress, *, other: bool = False
) -> "Extraction":
    """Build the cohort in the work folder, where it waits until the results that belong to it are ready.

    The `other` population has a place of its own. Held-out patients come from the same files, so they share the cache.
    """
    from ..mimic import Part, extract

    return extract(
        tables,
        cohort_folder(folder, other=other),
        settings.cohort,
        part=Part(hold_out=settings.hold_out, held_out=other) if settings.hold_out else None,
        cache=folder.work / ("other-sources" if other and not settings.hold_out else "sources"),
        threads=settings.resources.workers or available_cores(),
        memory_limit=settings.resources.duckdb_memory or default_duckdb_memory(),
        progress=progress,
    )


def stage_cohort(folder: RunFolder, stage: Path, *, private: bool) -> None:
    copy_files(folder.work / COHORT, files_in(folder.work / COHORT), stage / COHORT)
    set_privacy(stage / COHORT, private=private)


def check_extraction(source: Path, out: Path) -> RunFolder:
    """Refuse, before any work, tables that cannot be used or a folder that is somebody else's."""
    if source.is_file():
        raise InputError(f"{source} is a file. Give the folder that holds the MIMIC tables.")
    check_source(source)
    folder = RunFolder(out)
    folder.claim("extract", [COHORT])
    return folder


def extract_into(folder: RunFolder, source: Path, settings: Settings) -> "Extraction":
    """The cohort alone, into a locked folder."""
    with progress_bar() as update:
        extraction = extract_cohort(folder, source, settings, update)
    publish_cohort(folder, extraction, private=settings.private_files)
    return extraction


def publish_cohort(folder: RunFolder, extraction: "Extraction", *, private: bool) -> None:
    """What `polar extract` leaves. It never puts another cohort under the results of a finished run."""
    if read_manifest(folder.path):
        if (folder.cohort_record() or {}).get("key") != extraction.key:
            raise InputError(
                f"{folder.path} holds a finished run on other data or settings, and this cohort would not match its "
                "results. Choose another --out, or use polar run to renew them together."
            )
        return
    with folder.staging() as stage:
        stage_cohort(folder, stage, private=private)
        folder.publish(stage)
