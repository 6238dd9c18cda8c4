"""The paper's simulation study: independent jobs, and the table and figures made from their results."""

from pipeline.simulation.output import write_simulation
from pipeline.simulation.work import Job, jobs, run_job

__all__ = ["Job", "jobs", "run_job", "write_simulation"]
