"""A made-up hospital: data for users without credentials, and the true value of any policy."""

from .cohort import SyntheticCohort
from .folder import gives_true_doses, read_hospital, write_hospital
from .hospital import Hospital

__all__ = ["Hospital", "SyntheticCohort", "gives_true_doses", "read_hospital", "write_hospital"]
