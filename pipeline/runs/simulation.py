"""The simulation study's work for a worker."""

from typing import TYPE_CHECKING

from pipeline.runs.manifest import MANIFEST
from pipeline.runs.pieces import Arrays

if TYPE_CHECKING:
    from pipeline.simulation import Job

RESULT_NAMES = (MANIFEST, "values.parquet", "summary.parquet", "value-by-iteration.png", "value-by-n.png")


def job_piece(shared: None, job: "Job") -> Arrays:
    """Jobs share nothing: each draws its own data."""
    from pipeline.simulation import run_job

    return run_job(job)
