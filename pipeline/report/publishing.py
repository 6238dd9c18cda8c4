"""Adding the report to a run's results."""

from pathlib import Path

from ..errors import InputError
from ..runs.folder import COHORT, RunFolder, copy_files
from ..runs.manifest import MANIFEST, Manifest, read_manifest, write_manifest


def add_report(stage: Path, manifest: Manifest) -> Manifest:
    """The report reads the manifest, and the manifest lists the report, so it is written twice."""
    from .page import write_page  # matplotlib is slow to import

    write_manifest(stage, manifest)
    write_page(stage)
    return write_manifest(stage, manifest)


def rebuild_report(path: Path) -> Path:
    """Draw the report of a finished run again, from its parquet files."""
    manifest = read_manifest(path)
    if manifest is None or manifest["command"] != "run":
        raise InputError(f"{path} holds no finished run: {MANIFEST} is missing or not from polar run. Run that first.")
    if manifest.get("interim"):
        raise InputError(
            f"{path} holds interim results, which the run itself renews. Give the folder of a finished run."
        )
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
