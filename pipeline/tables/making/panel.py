"""Where every layout ends up: for each trajectory and stage, the cells that hold its state, action and reward."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polar_core.data import Bools, Floats, Ints

from ..files.cells import Cells, Column, Keys
from ..files.sheet import Sheet
from ..settings import MAX_ACTIONS, MAX_STAGES

ACTION_CURE = (
    f"A stage may have up to {MAX_ACTIONS} actions, and they must recur. "
    "If these are doses, group them into a few levels."
)


@dataclass
class Stage:
    """Every array has one entry for each trajectory."""

    index: Ints
    """The sheet's row that holds the state; -1 where the trajectory does not reach this stage."""
    state: dict[str, str]
    """The sheet's column for each state variable."""
    action: Column | None = None
    reward: Column | None = None
    propensity: Column | None = None
    coordinates: dict[str, Column] = field(default_factory=dict)
    allowed: Column | None = None
    """Each label names the open actions, joined by `|`."""

    @property
    def reached(self) -> Bools:
        return self.index >= 0

    @property
    def acted(self) -> Bools:
        return np.zeros(len(self.index), dtype=bool) if self.action is None else self.action.known


@dataclass(frozen=True)
class Vocabulary:
    """What a domain knows of its tables beforehand. A plain table's is empty."""

    features: tuple[str, ...] = ()
    """Their spelling and their order. With these, every stage has the same columns."""
    coordinate_names: tuple[str, ...] = ()
    coordinates: Floats | None = None
    """A row for each of the actions 0, 1, ..., whether or not anybody took it."""
    convert: Callable[[Column, Sheet], Column] | None = None
    """Brings a state column into the domain's units."""


@dataclass
class Panel:
    """Trajectories in the order of their ids. A trajectory that reaches a stage has reached all before it."""

    cells: Cells
    ids: NDArray[Any]
    stages: list[Stage]
    n_decisions: int
    """A stage beyond these is the closing state."""
    patients: Ints | None = None
    trajectory_of_row: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """For each of the sheet's rows; -1 for a row that belongs to none."""
    lost: Bools | None = None
    """Who was lost to follow-up after their last action, where the layout can tell without a column."""
    times: tuple[str, ...] = ()
    domain: str = ""
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    dose_edges: dict[str, tuple[float, ...]] | None = None
    alignment: str | None = None
    reward: str | None = None
    eligibility: str | None = None
    cohort: dict[str, Any] | None = None
    dose_medians: dict[str, tuple[float, ...]] | None = None
    extra_rewards: dict[str, Floats] = field(default_factory=dict)
    """Each of shape (trajectories, decisions), as is the context."""
    deaths: dict[str, Floats] = field(default_factory=dict)
    """0 or 1 for each trajectory."""
    context: dict[str, Floats] = field(default_factory=dict)
    ends_priced: bool = False
    """Whether the last reward of a trajectory that ends early already stands for the stages that it misses."""
    shortfall: str = "end early"
    """What is wrong with an incomplete trajectory, in the layout's terms."""
    first_rows: Ints | None = None
    """Where to point for a trajectory that lacks even its first stage."""

    @property
    def sheet(self) -> Sheet:
        return self.cells.sheet

    @property
    def lengths(self) -> Ints:
        """How many of the study's decisions each trajectory took."""
        lengths = np.zeros(len(self.ids), dtype=np.int64)
        for stage in self.stages[: self.n_decisions]:
            lengths += stage.reached & stage.acted
        return lengths


def numbered_rows(sheet: Sheet) -> Keys:
    """Ids from 1 in the order of the file, for a table that has none."""
    rows = np.arange(len(sheet))
    return Keys(rows + 1, rows)


def refuse_repeats(sheet: Sheet, ids: Keys, stages: Ints, column: str, what: str) -> None:
    order = np.lexsort((stages, ids.codes))
    repeats = np.flatnonzero((np.diff(ids.codes[order]) == 0) & (np.diff(stages[order]) == 0))
    if len(repeats):
        first = repeats[np.argmin(order[repeats + 1])]
        others = f" So do {len(repeats) - 1:,} more rows." if len(repeats) > 1 else ""
        raise sheet.error(
            f"it repeats the {what} of row {sheet.rows[order[first]]}.{others} "
            "Delete the duplicate, or give each trajectory its own id.",
            column=column,
            row=sheet.rows[order[first + 1]],
        )


def row_index(ids: Keys, stages: Ints, n_stages: int) -> Ints:
    """Shape (n_stages, trajectories): the row of each, or -1. `stages` counts from 0; others are left out."""
    index = np.full((n_stages, len(ids.distinct)), -1)
    inside = np.flatnonzero((stages >= 0) & (stages < n_stages))
    index[stages[inside], ids.codes[inside]] = inside
    return index


def patients_of(cells: Cells, column: str | None, ids: Keys) -> Ints | None:
    """The patient of each trajectory, numbered from 0."""
    if column is None or cells.sheet.is_empty(column):
        return None
    codes = cells.keys(column).codes
    patients = codes[np.unique(ids.codes, return_index=True)[1]]
    differs = patients[ids.codes] != codes
    if differs.any():
        raise cells.sheet.error(
            "the patient differs from that of the trajectory's first row. Give each trajectory one patient.",
            column=column,
            row=cells.sheet.rows[differs][0],
        )
    return patients


def actions_of(cells: Cells, column: str) -> Column:
    return cells.labels(column, MAX_ACTIONS * MAX_STAGES, ACTION_CURE)
