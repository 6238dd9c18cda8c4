"""Trajectory tables, in the forms and layouts in which people have them.

`files` reads a file into a `Sheet` of cells, and `making` makes trajectories of those. `pipeline.reading` joins them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .settings import TableSettings

if TYPE_CHECKING:
    from .making.trajectories import TrajectoryTable
    from .schema import Schema

__all__ = ["Schema", "TableSettings", "TrajectoryTable"]

_HOMES = {"Schema": "schema", "TrajectoryTable": "making.trajectories"}


def __getattr__(name: str) -> Any:
    """Import pandas only when a table is read, not whenever the settings are."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
