"""The main job as Prefect flows: once into a folder, or again and again into a folder of runs."""

import multiprocessing
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger
from prefect.artifacts import create_table_artifact

from flows.display import progress_bar, say
from flows.faults import details_kept
from flows.tasks import Piece, compute, step
from pipeline.runs import history, sources, study
from pipeline.runs.folder import COHORT, RunFolder, copy_files
from pipeline.runs.manifest import MANIFEST, Manifest, Timings, new_manifest, write_manifest
from pipeline.runs.pieces import Pieces
from pipeline.runs.sources import PAPER_STAYS
from pipeline.runs.study import Inputs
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
        source: A folder of MIMIC-III tables, or a trajectory table. Without one, a synthetic hospital.
        settings: Everything that shapes the study.
        stays: The size of the synthetic hospital.
        dask: The address of a Dask scheduler. Without one, this machine does the work.
    """
    folder, settings, timings = RunFolder(out), _with_preset(settings), Timings()
    with folder.locked(), details_kept(folder.work / "error.log"):
        inputs = _inputs(folder, source, settings, stays, timings)
        manifest = folder.finished(inputs.result_key(settings))
        if manifest:
            _tell("Input and settings are unchanged, so the results in this folder stand.")
        else:
            from_own_cohort = inputs.table.resolve().is_relative_to((out / COHORT).resolve())
            with folder.staging() as stage:
                manifest = _build(folder, inputs, settings, dask, timings, stage)
                folder.publish(stage, spare=COHORT if from_own_cohort else None)
        _post_artifacts(manifest)
    return manifest


@flow(name="polar-scheduled-run", persist_result=False)
def scheduled_study(source: Path, out: Path, settings: Settings = DEFAULTS, dask: str | None = None) -> str:
    """Learn treatment policies and compare each with the clinicians, in a new folder under OUT/runs.

    Args:
        source: A folder of MIMIC-III tables, or a trajectory table.
        out: The folder of all runs. OUT/latest points to the newest finished one.
        settings: Everything that shapes the study.
        dask: The address of a Dask scheduler. Without one, this machine does the work.
    """
    _exit_with_parent()
    folder, settings, timings = RunFolder(out), _with_preset(settings), Timings()
    with folder.locked(), details_kept(folder.work / "error.log"), folder.staging() as stage:
        history.check_history(folder)
        inputs = _inputs(folder, source, settings, PAPER_STAYS, timings)
        latest = history.latest_run(folder)
        manifest = latest.finished(inputs.result_key(settings))
        if manifest:
            previous = latest.path.resolve().name
            _tell(f"Input and settings are unchanged, so the results of {previous} are used again.")
            copy_files(latest.path, set(manifest["files"]) - {MANIFEST}, stage, link=True)
            write_manifest(stage, {**manifest, "same_as": manifest.get("same_as", previous)})
        else:
            manifest = _build(folder, inputs, settings, dask, timings, stage)
        _post_artifacts(manifest)
        run = history.add_run(folder, stage)
    _tell(f"The results are in {run}.")
    return str(run)


def _inputs(folder: RunFolder, path: Path | None, settings: Settings, stays: int, timings: Timings) -> Inputs:
    source = step("Check the input", sources.check_source, path)
    if source.kind == "table" and source.path:
        return step("Fingerprint the table", study.table_inputs, source.path)
    tables = source.path
    if tables is None:
        with timings.of("hospital"), progress_bar() as update:
            title = "Write the synthetic hospital"
            tables = step(title, sources.synthetic_tables, folder, stays=stays, seed=settings.seed, progress=update)
    with timings.of("extraction"), progress_bar() as update:
        extraction = step("Extract the cohort", sources.extract_cohort, folder, tables, settings, update)
    _tell(f"The cohort has {extraction.n_stays:,} stays{' (kept from an earlier run)' * extraction.reused}.")
    return study.cohort_inputs(folder, tables, extraction)


def _build(
    folder: RunFolder, inputs: Inputs, settings: Settings, dask: str | None, timings: Timings, stage: Path
) -> Manifest:
    """Write all the results into `stage`."""
    with timings.of("preparation"):
        saved, notes, warnings = _announced("Prepare what all splits share", study.prepare, folder, inputs, settings)
    kept = Pieces(folder.work / "splits", saved.name)
    pieces = [Piece(study.POLICY, "Fit the policy", "Fit the policy on all the data", study.policy_piece)] + [
        Piece(
            study.split_name(split),
            "Learn and evaluate",
            f"Learn and evaluate split {split}",
            study.split_piece,
            (split,),
        )
        for split in range(settings.splits)
    ]
    missing = set(kept.missing(piece.name for piece in pieces))
    computed = len(missing - {study.POLICY})
    _tell(f"Splits: {computed:,} to compute, {settings.splits - computed:,} kept from an earlier run.")
    with timings.of("splits"):
        compute(
            [piece for piece in pieces if piece.name in missing],
            kept,
            label="Learning and evaluating",
            shared=study.open_study(saved) if dask else saved,
            workers=settings.resources.workers,
            dask=dask,
        )
    with timings.of("summary"):
        headline = _announced("Summarise the splits", study.summarise, saved, kept, settings, stage)
    if inputs.cohort:
        sources.stage_cohort(folder, stage, private=settings.private_files)
    manifest = new_manifest(
        "run",
        key=inputs.result_key(settings),
        settings=settings.model_dump(mode="json"),
        source=inputs.source,
        inputs=inputs.fingerprints,
        timings=timings,
        splits_computed=computed,
        notes=notes,
        warnings=inputs.warnings + warnings,
        attrition=inputs.attrition,
        comparison=inputs.comparison,
        **headline,
    )
    return _announced("Write the report", study.add_report, stage, manifest)


def _post_artifacts(manifest: Manifest) -> None:
    """Aggregates only. Notes and warnings stay out, since they may quote a table's own words."""
    findings = [{"finding": line} for line in manifest["conclusions"]]
    for key, rows, description in (
        ("polar-attrition", manifest["attrition"], "ICU stays left after each inclusion step"),
        (
            "polar-verdicts",
            manifest["headline"],
            "Each method's estimated value, and its verdict against the clinicians",
        ),
        ("polar-conclusions", findings, "What can be concluded, in plain words"),
    ):
        if rows:
            create_table_artifact(rows, key=key, description=description)


def _with_preset(settings: Settings) -> Settings:
    """Settings from a deployment or the UI name a preset without having had it applied."""
    return load_settings(overrides=settings.model_dump(exclude_unset=True))


def _announced(title: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with progress_bar() as update:
        update(title, 0)
        return step(title, function, *arguments)


def _tell(message: str) -> None:
    get_run_logger().info(message)
    say(message)


def _exit_with_parent() -> None:
    """`polar serve` runs each flow in a child process, which must not go on alone after a kill -9."""
    parent = multiprocessing.parent_process()

    def watch() -> None:
        assert parent
        parent.join()
        os._exit(1)

    if parent and os.environ.get("POLAR_SERVING") == str(parent.pid):
        threading.Thread(target=watch, daemon=True).start()
