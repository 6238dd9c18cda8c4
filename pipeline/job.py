"""The main job from source to report, in the one order that `polar run`, `polar serve` and Python all follow."""

import uuid
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from .building import Build
from .errors import InputError
from .io.progress import progress_bar
from .report.publishing import add_report
from .runs import history, interim, sources, study
from .runs.folder import COHORT, RunFolder, copy_files
from .runs.manifest import MANIFEST, Manifest, Timings, write_manifest
from .runs.runner import Runner
from .runs.study import Inputs
from .settings import Settings

if TYPE_CHECKING:
    import pandas as pd

    from .study.methods import Plugins


def check_run(folder: RunFolder, source: "Path | pd.DataFrame | None", settings: Settings, stays: int | None) -> None:
    """Refuse, before any work, a source that cannot be used or a folder that is somebody else's."""
    if source is not None and stays:
        raise InputError("--stays sets the size of the synthetic hospital. Leave out either --stays or SOURCE.")
    folder.claim("run", (*study.RESULT_NAMES, *[COHORT] * check_sources(source, settings)))


def check_sources(
    source: "Path | pd.DataFrame | None", settings: Settings, test_on: "pd.DataFrame | None" = None
) -> bool:
    """Refuse a source or another population that cannot be used. Returns whether the source is MIMIC tables."""
    if settings.rules:
        from .policies.stated import check_rules

        check_rules(settings)
    extracts = isinstance(source, Path | None) and sources.check_source(source, settings.hold_out).kind == "mimic"
    if settings.hold_out and (settings.test_on or test_on is not None):
        raise InputError("A run is tested on one other population. Leave out either --test-on or --hold-out.")
    if settings.hold_out and not extracts:
        raise InputError(
            "--hold-out divides the patients of a MIMIC folder, and the source is a table. "
            "Put the later patients in a table of their own, and give it as --test-on."
        )
    if settings.test_on:
        sources.check_source(other := Path(settings.test_on))
        if isinstance(source, Path) and other.samefile(source):
            raise InputError(f"--test-on {other} is the source itself. Give other patients, or use --hold-out.")
    return extracts


def run_into(
    runner: Runner,
    folder: RunFolder,
    source: "Path | pd.DataFrame | None",
    settings: Settings,
    *,
    stays: int,
    plugins: "Plugins | None" = None,
    test_on: "pd.DataFrame | None" = None,
    report: bool = True,
) -> Manifest:
    """Bring the results in a locked folder up to date. `test_on` is the setting of that name, for a DataFrame."""
    timings = Timings()
    inputs = gather_inputs(runner, folder, source, settings, timings, stays=stays, test_on=test_on)
    if plugins:
        inputs = replace(inputs, plugins=plugins, nonce=uuid.uuid4().hex)
    if manifest := folder.finished(inputs.result_key(settings)):
        runner.tell("Input and settings are unchanged, so the results in this folder stand.")
        interim.remove(folder)
        return manifest
    from_this_folder = isinstance(source, Path) and source.resolve().is_relative_to((folder.path / COHORT).resolve())
    with folder.staging() as stage:
        manifest = Build(runner, folder, inputs, settings, timings, report).results(stage, previous=folder.path)
        folder.publish(stage, spare=COHORT if from_this_folder else None)
    interim.remove(folder)
    return manifest


def run_on_schedule(runner: Runner, folder: RunFolder, source: Path, settings: Settings) -> tuple[Path, Manifest]:
    """Add a run to the history in a locked folder. Returns the run's own folder, and its manifest."""
    history.check_history(folder)
    timings = Timings()
    latest = history.latest_run(folder)
    inputs = gather_inputs(runner, folder, source, settings, timings)
    with folder.staging() as stage:
        if manifest := latest.finished(inputs.result_key(settings)):
            previous = latest.path.resolve().name
            runner.tell(f"Input and settings are unchanged, so the results of {previous} are used again.")
            copy_files(latest.path, set(manifest["files"]) - {MANIFEST}, stage, link=True)
            # What had changed before the last run is no news in this one's report.
            finish = add_report if manifest.get("drift") else write_manifest
            manifest = finish(stage, {**manifest, "same_as": manifest.get("same_as", previous), "drift": None})
        else:
            manifest = Build(runner, folder, inputs, settings, timings).results(stage, previous=latest.path)
        run = history.add_run(folder, stage)
    interim.remove(folder)
    return run, manifest


def gather_inputs(
    runner: Runner,
    folder: RunFolder,
    source: "Path | pd.DataFrame | None",
    settings: Settings,
    timings: Timings,
    *,
    stays: int = sources.PAPER_STAYS,
    test_on: "pd.DataFrame | None" = None,
) -> Inputs:
    """Check the source and any other population, and extract those that are not trajectory tables already."""
    runner.step("Check the input", check_sources, source, settings, test_on)
    if source is None:
        with timings.of("hospital"), progress_bar() as update:
            title = "Write the synthetic hospital"
            source = runner.step(title, sources.synthetic_tables, folder, settings, stays=stays, progress=update)
    with timings.of("extraction"):
        inputs = _population(runner, folder, source, settings, other=False)
    other = source if settings.hold_out else Path(settings.test_on) if settings.test_on else test_on
    if other is None:
        return inputs
    with timings.of("other_extraction"):
        found = _population(runner, folder, other, sources.as_extracted(inputs.table, settings), other=True)
    if settings.hold_out:
        found = replace(found, source=found.source | {"name": f"the held-out part ({settings.hold_out})"})
    return replace(inputs, other=found)


def _population(
    runner: Runner, folder: RunFolder, source: "Path | pd.DataFrame", settings: Settings, *, other: bool
) -> Inputs:
    if not isinstance(source, Path) or sources.is_table(source):
        return runner.step(f"Fingerprint the {'other ' * other}table", study.table_inputs, source)
    cohort = f"{'other ' * other}cohort"
    with progress_bar() as update:
        extraction = runner.step(
            f"Extract the {cohort}", sources.extract_cohort, folder, source, settings, update, other=other
        )
    runner.tell(f"The {cohort} has {extraction.n_stays:,} stays{' (kept from an earlier run)' * extraction.reused}.")
    return study.cohort_inputs(sources.cohort_folder(folder, other=other), source, extraction)
