"""The earlier or the later patients of a database, for testing a policy on a period that it was not learned from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ..errors import InputError
from .definitions import MIMIC_III, MIMIC_IV

_DATABASES = {"metavision": MIMIC_III, "since-2014": MIMIC_IV}
_LABELS = {
    ("metavision", False): "Charted in CareVue",
    ("metavision", True): "Of patients charted in MetaVision alone",
    ("since-2014", False): "Of patients whose anchor years are before 2014, and not certainly later",
    ("since-2014", True): "Of patients whose anchor years are from 2014",
}


@dataclass(frozen=True)
class Part:
    """One side of a division in time. No patient is on both. sql/windows/demographics.sql has the rule."""

    hold_out: Literal["metavision", "since-2014"]
    held_out: bool
    """The later side, else the earlier."""

    def __post_init__(self) -> None:
        if self.hold_out not in _DATABASES:
            raise InputError(f"--hold-out cannot be {self.hold_out!r}. Give {' or '.join(_DATABASES)}.")

    @property
    def label(self) -> str:
        """Its step in the attrition."""
        return _LABELS[self.hold_out, self.held_out]

    def check(self, folder: Path, database: str) -> None:
        """Raise InputError unless this database can be divided so."""
        if _DATABASES[self.hold_out] != database:
            (other,) = (hold_out for hold_out, divided in _DATABASES.items() if divided == database)
            raise InputError(
                f"--hold-out {self.hold_out} divides {_DATABASES[self.hold_out]}, and {folder} holds {database}. "
                f"Use --hold-out {other}."
            )
