"""The main job as Prefect flows: once into a folder, or again and again into a folder of runs."""

import multiprocessing
import os
import threading
from collections.abc import Sequence
from pathlib import Path

from prefect import flow
from prefect.artifacts import create_table_artifact

from flows.runtime.faults import details_kept
from flows.tasks import PrefectRunner
from pipeline import job
from pipeline.io.progress import say
from pipeline.runs.folder import RunFolder
from pipeline.runs.manifest import Manifest
from pipeline.runs.sources import PAPER_STAYS
from pipeline.settings import Settings, load_settings

DEFAULTS = Settings()


@flow(name="polar-run", flow_run_name="Study into {out.name}", persist_result=False)
def run_study(
    out: Path,
    source: Path | None = None,
    settings: Settings = DEFAULTS,
    stays: int = PAPER_STAYS,
    dask: str | None = None,
) -> Manifest:
    """Learn treatment policies and compare each with the clinicians.

    Args:
        out: The folder for the results.
        source: A folder of MIMIC tables, or a trajectory table. Without one, a synthetic hospital.
        settings: Everything that shapes the study.
        stays: The size of the synthetic hospital.
        dask: The address of a Dask scheduler. Without one, this machine does the work.
    """
    folder = RunFolder(out)
    with folder.locked(), details_kept(folder.work / "error.log"):
        manifest = job.run_into(PrefectRunner(dask), folder, source, _with_preset(settings), stays=stays)
        _post_artifacts(manifest)
    return manifest


@flow(name="polar-scheduled-run", persist_result=False)
def scheduled_study(source: Path, out: Path, settings: Settings = DEFAULTS, dask: str | None = None) -> str:
    """Learn treatment policies and compare each with the clinicians, in a new folder under OUT/runs.

    Args:
        source: A folder of MIMIC tables, or a trajectory table.
        out: The folder of all runs. OUT/latest points to the newest finished one.
        settings: Everything that shapes the study.
        dask: The address of a Dask scheduler. Without one, this machine does the work.
    """
    _exit_with_parent()
    runner = PrefectRunner(dask)
    folder = RunFolder(out)
    with folder.locked(), details_kept(folder.work / "error.log"):
        run, manifest = job.run_on_schedule(runner, folder, source, _with_preset(settings))
        _post_artifacts(manifest)
    for line in (manifest.get("drift") or {}).get("lines", ()):
        say(line)
    runner.tell(f"The results are in {run}.")
    return str(run)


def _post_artifacts(manifest: Manifest) -> None:
    """Aggregates only. Notes and warnings stay out, since they may quote a table's own words."""

    def findings(lines: Sequence[str]) -> list[dict[str, str]]:
        return [{"finding": line} for line in lines]

    drift, transport = (manifest.get(name) or {} for name in ("drift", "transport"))
    for key, rows, description in (
        ("polar-attrition", manifest["attrition"], "ICU stays left after each inclusion step"),
        (
            "polar-verdicts",
            manifest["headline"],
            "Each method's estimated value, and its verdict against the clinicians",
        ),
        ("polar-conclusions", findings(manifest["conclusions"]), "What can be concluded, in plain words"),
        ("polar-transport", findings(transport.get("lines", ())), "Which conclusions held for other patients"),
        ("polar-drift", findings(drift.get("lines", ())), "What changed since the last run"),
    ):
        if rows:
            create_table_artifact(rows, key=key, description=description)


def _with_preset(settings: Settings) -> Settings:
    """Settings from a deployment or the UI name a preset without having had it applied."""
    return load_settings(overrides=settings.model_dump(exclude_unset=True))


def _exit_with_parent() -> None:
    """`polar serve` runs each flow in a child process, which must not go on alone after a kill -9."""
    parent = multiprocessing.parent_process()

    def watch() -> None:
        assert parent
        parent.join()
        os._exit(1)

    if parent and os.environ.get("POLAR_SERVING") == str(parent.pid):
        threading.Thread(target=watch, daemon=True).start()
