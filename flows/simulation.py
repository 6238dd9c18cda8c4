"""The paper's simulation study as a Prefect flow."""

from pathlib import Path

from prefect import flow

from flows.display import say
from flows.faults import details_kept
from flows.tasks import Piece, compute, step
from pipeline.runs.folder import RunFolder
from pipeline.runs.keys import code_version
from pipeline.runs.manifest import Manifest, Timings, new_manifest, write_manifest
from pipeline.runs.pieces import Pieces
from pipeline.runs.simulation import job_piece
from pipeline.runs.study import records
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
    folder, timings = RunFolder(out), Timings()
    with folder.locked(), details_kept(folder.work / "error.log"), folder.staging() as stage:
        kept = Pieces(folder.work / "simulation", code_version(), keep=1)
        pieces = [Piece(job.key, "Simulate", f"Simulate {job.name}", job_piece, (job,)) for job in jobs(settings)]
        missing = set(kept.missing(piece.name for piece in pieces))
        say(f"Simulations: {len(missing):,} to compute, {len(pieces) - len(missing):,} kept from an earlier run.")
        with timings.of("simulation"):
            todo = [piece for piece in pieces if piece.name in missing]
            compute(todo, kept, label="Simulating", shared=None, workers=workers, dask=dask)
        with timings.of("summary"):
            results = [kept.load(piece.name) for piece in pieces]
            table = step("Summarise and draw", write_simulation, settings, results, stage)
        manifest = new_manifest(
            "simulate", settings=settings.model_dump(mode="json"), timings=timings, headline=records(table)
        )
        manifest = write_manifest(stage, manifest)
        folder.publish(stage)
    return manifest
