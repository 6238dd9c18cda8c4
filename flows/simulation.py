"""The paper's simulation study as a Prefect flow."""

from pathlib import Path

from prefect import flow

from flows.runtime.faults import details_kept
from flows.tasks import PrefectRunner
from pipeline.io.progress import progress_bar, say
from pipeline.runs.checkpoints import Checkpoints
from pipeline.runs.folder import RunFolder
from pipeline.runs.manifest import Manifest, Timings, new_manifest, write_manifest
from pipeline.runs.runner import WorkUnit
from pipeline.runs.simulation import job_arrays
from pipeline.runs.study import records
from pipeline.runs.versions import code_version
from pipeline.simulation import jobs, write_simulation
from pipeline.simulation.settings import SimulationSettings


@flow(name="polar-simulate", flow_run_name="Simulation into {out.name}", persist_result=False)
def run_simulation(
    out: Path, settings: SimulationSettings, workers: int | None = None, dask: str | None = None
) -> Manifest:
    """Run every method in the paper's three-stage world, where a policy's true value is known.

    Args:
        out: The folder for the results.
        settings: The grid, the methods and the repetitions.
        workers: Worker processes. By default, one per core.
        dask: The address of a Dask scheduler. Without one, this machine does the work.
    """
    runner = PrefectRunner(dask)
    folder = RunFolder(out)
    timings = Timings()
    with folder.locked(), details_kept(folder.work / "error.log"), folder.staging() as stage:
        checkpoints = Checkpoints(folder.work / "simulation", code_version(), keep=1)
        units = [WorkUnit(job.key, "Simulate", f"Simulate {job.name}", job_arrays, (job,)) for job in jobs(settings)]
        missing = set(checkpoints.missing(unit.name for unit in units))
        say(f"Simulations: {len(missing):,} to compute, {len(units) - len(missing):,} kept from an earlier run.")
        todo = [unit for unit in units if unit.name in missing]
        computing = runner.computing(todo, checkpoints, shared=None, workers=workers)
        with timings.of("simulation"), computing as finished, progress_bar() as update:
            update("Simulating", 0)
            for done, _ in enumerate(finished, 1):
                update("Simulating", done / len(todo))
        with timings.of("summary"):
            results = [checkpoints.load(unit.name) for unit in units]
            table = runner.step("Summarise and draw", write_simulation, settings, results, stage)
        manifest = new_manifest(
            "simulate", settings=settings.model_dump(mode="json"), timings=timings, headline=records(table)
        )
        manifest = write_manifest(stage, manifest)
        folder.publish(stage)
    return manifest
