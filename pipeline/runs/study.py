"""The steps of the main job, as plain functions. `flows` decides where each runs."""

import tempfile
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.errors import InputError
from pipeline.files import atomic_folder
from pipeline.runs.folder import COHORT, RunFolder, copy_files, set_privacy
from pipeline.runs.keys import code_version, digest, file_digest
from pipeline.runs.manifest import MANIFEST, Manifest, read_manifest, write_manifest
from pipeline.runs.pieces import Arrays, Pieces, keep_newest, pack_folder, unpack_folder
from pipeline.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

    from pipeline.mimic import Extraction
    from pipeline.study import Study
    from pipeline.synthetic import Hospital

POLICY = "policy"
RESULT_TABLES = ("summary", "values", "actions", "behaviour", "calibration", "weights")
RESULT_NAMES = (MANIFEST, POLICY, "report.html", "figures", *(f"{name}.parquet" for name in RESULT_TABLES))


@dataclass(frozen=True)
class Inputs:
    """The trajectories of a run, and what the manifest says about them."""

    table: Path
    identity: str
    """Changes whenever the trajectories may have."""
    source: dict[str, str]
    fingerprints: dict[str, str]
    cohort: Path | None = None
    hospital: "Hospital | None" = None
    attrition: list[dict[str, Any]] = field(default_factory=list)
    comparison: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def result_key(self, settings: Settings) -> str:
        shaping = settings.model_dump(mode="json", exclude={"resources"})
        return digest(self.identity, self.source, repr(self.hospital), shaping, code_version())


def table_inputs(table: Path) -> Inputs:
    try:
        fingerprint = file_digest(table)
    except PermissionError:
        raise InputError(f"{table} may not be read by this user. Change its permissions.") from None
    return Inputs(table, fingerprint, {"kind": "table", "name": table.name}, {table.name: fingerprint})


def cohort_inputs(folder: RunFolder, tables: Path, extraction: "Extraction") -> Inputs:
    from pipeline.synthetic import read_hospital

    hospital = read_hospital(tables)
    name = "synthetic hospital" if hospital else tables.resolve().name
    return Inputs(
        table=folder.work / COHORT / "trajectories.parquet",
        identity=extraction.key,
        source={"kind": "synthetic" if hospital else "mimic", "name": name},
        fingerprints=extraction.fingerprints,
        cohort=folder.work / COHORT,
        hospital=hospital,
        attrition=records(extraction.attrition),
        comparison=records(extraction.comparison),
        warnings=list(extraction.warnings),
    )


def prepare(folder: RunFolder, inputs: Inputs, settings: Settings) -> tuple[Path, list[str], list[str]]:
    """Do the work that all splits share, unless it is kept. Returns its folder, and the table's notes and warnings."""
    from pipeline.study import prepare_study, study_key
    from pipeline.tables import read_trajectories

    table = read_trajectories(inputs.table, table=settings.table, cohort=settings.cohort)
    key = study_key(table, settings, hospital=inputs.hospital)
    saved = folder.work / "study" / digest(key, code_version())
    if not saved.exists():
        study = prepare_study(table, settings, hospital=inputs.hospital)
        with atomic_folder(saved, private=True) as partial:
            study.save(partial)
    keep_newest(saved, 1)
    return saved, list(table.notes), list(table.warnings)


@lru_cache(maxsize=1)
def open_study(saved: Path) -> "Study":
    """Once per process. The arrays are memory-mapped, so all the workers of a machine share one copy."""
    from pipeline.study import Study

    return Study.open(saved)


def split_name(split: int) -> str:
    return f"split-{split}"


def split_piece(study: "Study | Path", split: int) -> Arrays:
    from pipeline.study import run_split

    return run_split(open_study(study) if isinstance(study, Path) else study, split)


def policy_piece(study: "Study | Path") -> Arrays:
    from pipeline.study import write_policy

    with tempfile.TemporaryDirectory() as scratch:
        write_policy(open_study(study) if isinstance(study, Path) else study, Path(scratch, POLICY))
        return pack_folder(Path(scratch, POLICY))


def summarise(saved: Path, kept: Pieces, settings: Settings, stage: Path) -> dict[str, Any]:
    """Write the tables and the policy into `stage`, and return the headline for the manifest."""
    from pipeline.study import headline, write_results

    summary = write_results(
        open_study(saved), [kept.load(split_name(split)) for split in range(settings.splits)], stage
    )
    unpack_folder(kept.load(POLICY), stage / POLICY)
    set_privacy(stage / POLICY, private=settings.private_files)
    table, conclusions = headline(summary)
    return {"headline": records(table), "conclusions": conclusions}


def add_report(stage: Path, manifest: Manifest) -> Manifest:
    """The report reads the manifest, and the manifest lists the report, so it is written twice."""
    from pipeline.report import write_report

    write_manifest(stage, manifest)
    write_report(stage)
    return write_manifest(stage, manifest)


def rebuild_report(path: Path) -> Path:
    """Draw the report of a finished run again, from its parquet files."""
    manifest = read_manifest(path)
    if manifest is None or manifest["command"] != "run":
        raise InputError(f"{path} holds no finished run: {MANIFEST} is missing or not from polar run. Run that first.")
    sources = [name for name in manifest["files"] if Path(name).parts[0] not in ("report.html", "figures")]
    for name in sources:
        if name.endswith(".parquet") and Path(name).parts[0] != COHORT and not (path / name).is_file():
            raise InputError(f"{path / name} is missing. Repeat the polar run command to write it again.")
    folder = RunFolder(path)
    with folder.locked(), folder.staging() as stage:
        copy_files(path, (name for name in sources if (path / name).is_file()), stage, link=True)
        add_report(stage, manifest)
        folder.publish(stage, spare=None if (stage / COHORT).exists() else COHORT)
    return path / "report.html"


def records(frame: "pd.DataFrame") -> list[dict[str, Any]]:
    return [{str(name): value for name, value in row.items()} for row in frame.to_dict("records")]
