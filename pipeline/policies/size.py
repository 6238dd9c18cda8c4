"""The smallest table that a policy is fitted to, or judged on."""

from ..errors import InputError
from ..tables.making.trajectories import TrajectoryTable
from ..tables.names import count

MIN_PATIENTS = 10
"""Two for each of the evaluation's five folds."""


def check_enough(table: TrajectoryTable) -> None:
    n_patients = int(table.data.patient_numbers.max()) + 1
    if n_patients < MIN_PATIENTS:
        raise InputError(
            f"{table.name}: it has {count(n_patients, 'patient')}, and at least {MIN_PATIENTS} are needed. "
            "Give a larger table, or check the columns id and patient_id."
        )
