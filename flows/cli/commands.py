"""What the commands that fill a run folder do, once their flags are read. Everything cheap is checked first."""

import importlib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import httpx

from flows.cli.display import show, show_folder, show_notes, show_results, show_table
from flows.runtime.cluster import check_cluster
from flows.runtime.faults import details_kept
from flows.runtime.session import Server, flush_prefect, prefect_session
from pipeline import job
from pipeline.errors import InputError
from pipeline.idle_settings import idle_settings
from pipeline.io.progress import progress_bar, say
from pipeline.runs import history, simulation, sources
from pipeline.runs.folder import COHORT, RunFolder
from pipeline.runs.study import records
from pipeline.settings import Settings

if TYPE_CHECKING:
    from pipeline.simulation.settings import SimulationSettings

ATTRITION_TITLE = "ICU stays left after each inclusion step"
COMPARISON_TITLE = "Beside the figures published for the full database"
_SLOW_IMPORTS = ("flows.study", "pipeline.study", "pipeline.report.page", "sklearn.linear_model")
"""What a run will need. They load while Prefect's server starts."""


def run(
    source: Path | None, out: Path, settings: Settings, *, stays: int | None, dask: str | None, verbose: bool = False
) -> None:
    folder = RunFolder(out)
    job.check_run(folder, source, settings, stays)
    if dask:
        check_cluster(dask)
    if source is None:
        say("No SOURCE was given, so the data are a synthetic hospital's.")
    _warn_of_idle(settings)
    with folder.locked(), _prefect(folder.work / "prefect", meanwhile=_SLOW_IMPORTS):
        from flows.study import run_study

        manifest = run_study(out, source, settings, stays or sources.PAPER_STAYS, dask)
    transport = manifest.get("transport") or {"lines": [], "warnings": []}
    warnings = [*manifest["warnings"], *transport["warnings"]]
    if verbose:
        show_table(ATTRITION_TITLE, manifest["attrition"])
        show_notes(manifest["notes"])
        show_results(manifest["headline"], manifest["conclusions"], warnings)
    else:
        show_notes([manifest["overview"]])
        show_results(manifest["brief"]["table"], manifest["brief"]["paragraphs"], warnings)
    if transport["lines"]:
        show_notes([f"On {transport['name']}:", *transport["lines" if verbose else "brief"]])
    show_notes((manifest.get("drift") or {}).get("lines", ()))
    if verbose:
        show_folder(out, manifest["files"])
    else:
        show(f"\nOpen the report: {out / 'report.html'} (--verbose prints more)")


def extract(source: Path, out: Path, settings: Settings) -> None:
    folder = sources.check_extraction(source, out)
    with folder.locked(), details_kept(folder.work / "error.log"):
        extraction = sources.extract_into(folder, source, settings)
    show_table(ATTRITION_TITLE, records(extraction.attrition))
    if extraction.comparison["published"].any():
        show_table(COMPARISON_TITLE, records(extraction.comparison))
    else:
        show_table("The cohort", records(extraction.comparison[["figure", "ours"]]))
    show_notes(
        ["Input and settings are unchanged, so the kept cohort was used."] * extraction.reused, extraction.warnings
    )
    show_folder(out, [COHORT])


def simulate(out: Path, settings: "SimulationSettings", *, workers: int | None, dask: str | None) -> None:
    folder = RunFolder(out)
    folder.claim("simulate", simulation.RESULT_NAMES)
    if dask:
        check_cluster(dask)
    with folder.locked(), _prefect(folder.work / "prefect"):
        from flows.simulation import run_simulation

        manifest = run_simulation(out, settings, workers, dask)
    show_table("Mean true value of each policy", manifest["headline"])
    show_folder(out, manifest["files"])


def serve(
    source: Path,
    out: Path,
    settings: Settings,
    *,
    cron: str,
    timezone: str,
    name: str | None,
    port: int,
    dask: str | None,
) -> None:
    name = re.sub(r"[/%&><]", "-", name or out.resolve().name or "polar")  # Prefect bars these from names
    _check_schedule(cron, timezone)
    job.check_sources(source, settings)
    folder = RunFolder(out)
    history.check_history(folder)
    if dask:
        check_cluster(dask)
    _warn_of_idle(settings)
    with folder.locked("serve"), _prefect(folder.work / "server", ui_port=port) as server:
        from flows.schedule import serve

        serve(server, name=name, source=source, out=out, settings=settings, cron=cron, timezone=timezone, dask=dask)


@contextmanager
def _prefect(home: Path, *, ui_port: int | None = None, meanwhile: Sequence[str] = ()) -> Iterator[Server]:
    with details_kept(home.with_name("error.log")), prefect_session(home, ui_port=ui_port) as server:
        with progress_bar() as update:
            update("Starting Prefect", 0)
            for module in meanwhile if server.process else ():
                importlib.import_module(module)
            server.wait_until_ready()
        try:
            yield server
        except httpx.HTTPError:
            raise server.failure("failed or stopped answering") from None
        finally:
            flush_prefect()


def _warn_of_idle(settings: Settings) -> None:
    """At once, as the work may take an hour."""
    for message in idle_settings(settings):
        say(f"Warning: {message}")


def _check_schedule(cron: str, timezone: str) -> None:
    from cronsim import CronSim, CronSimError

    try:
        zone = ZoneInfo(timezone)
    except (KeyError, ValueError, OSError):
        raise InputError(f'--timezone: "{timezone}" is not a time zone. Give a name such as Europe/London.') from None
    try:
        if len(cron.split()) != 5:
            raise CronSimError("it needs five fields")
        next(CronSim(cron, datetime.now(zone)))
    except (CronSimError, StopIteration) as error:
        raise InputError(
            f'--cron: "{cron}" is not a schedule ({str(error).lower() or "it never comes round"}). Give minute, hour, '
            'day, month and weekday: "0 2 * * 1" is Mondays at 02:00.'
        ) from None
