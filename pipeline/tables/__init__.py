"""Trajectory tables, in the forms and layouts in which people have them.

A file becomes a `Sheet` of cells (`forms`), a layout arranges those as a `Panel` (`plain`, `wide`, or a domain's),
and the panel becomes arrays: complete `trajectories`, or the `histories` that a saved policy is asked about.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .settings import TableSettings

if TYPE_CHECKING:
    from .schema import Schema
    from .trajectories import TrajectoryTable

__all__ = ["Schema", "TableSettings", "TrajectoryTable"]

_HOMES = {"Schema": "schema", "TrajectoryTable": "trajectories"}


def __getattr__(name: str) -> Any:
    """Import pandas only when a table is read, not whenever the settings are."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
