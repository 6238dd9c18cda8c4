"""A made-up hospital: data for users without credentials, and the true value of any policy."""

from pipeline.synthetic.folder import read_hospital, write_hospital
from pipeline.synthetic.hospital import Hospital, SyntheticCohort

__all__ = ["Hospital", "SyntheticCohort", "read_hospital", "write_hospital"]
