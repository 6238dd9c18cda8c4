"""The reward: yes and no as numbers, whether it counts at each stage or once, and which way is good."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polar_core.data import Floats, Ints

from ..files.cells import Cells, Column
from ..files.sheet import Sheet
from ..names import count, quote
from .panel import Stage

_CURE = "Write each reward as a number, or as yes and no."
_REWARD_PER = (
    'If it is one final outcome, set table.reward_per = "trajectory". If each stage earned it, set '
    'table.reward_per = "stage".'
)
_FEWEST_REPEATS = 5  # fewer trajectories may repeat a reward by chance
# A table in which this share of trajectories repeat a many-valued reward has one outcome and a few slips.
_NEARLY_ALL = 0.9
_MANY_VALUES = 20


def rewards_of(cells: Cells, column: str) -> Column:
    rewards = cells.quantities(column, _CURE)
    if cells.holds_yes_and_no(column):
        cells.sheet.notes.append(f"In the reward {quote(column)}, yes is 1 and no is 0.")
    return rewards


def settle_reward_per(
    sheet: Sheet, stages: Sequence[Stage], n_decisions: int, written: Sequence[tuple[Ints, Column]]
) -> None:
    """Apply `table.reward_per` to the rewards of `stages`, or refuse a table that needs it.

    `written` has each column of rewards whole, after the trajectory of each of its cells.
    """
    if not written:
        return
    trajectories = np.concatenate([trajectories for trajectories, _ in written])
    values = np.concatenate([column.values for _, column in written])
    rows = np.concatenate([column.rows for _, column in written])
    known = ~np.isnan(values)
    n_trajectories = len(stages[0].index)
    cells = Column(written[-1][1].name, values[known], rows[known])
    if sheet.settings.reward_per == "trajectory":
        _count_once(
            sheet, stages[:n_decisions], _outcomes(sheet, n_trajectories, trajectories[known], cells), cells.name
        )
        for closing in stages[n_decisions:]:
            closing.reward = None
    elif sheet.settings.reward_per is None:
        _refuse_repeated(sheet, n_trajectories, trajectories[known], cells)


def _refuse_repeated(sheet: Sheet, n_trajectories: int, trajectories: Ints, cells: Column) -> None:
    """Summed, an outcome that stands on every row would reward a long stay, and count the others several times."""
    lowest = np.full(n_trajectories, np.inf)
    highest = np.full(n_trajectories, -np.inf)
    np.minimum.at(lowest, trajectories, cells.values)
    np.maximum.at(highest, trajectories, cells.values)
    # Zeros add up to the same either way, and one reward for everybody can only be a reward for each stage.
    several = (np.bincount(trajectories, minlength=n_trajectories) > 1) & ((lowest != 0) | (highest != 0))
    if several.sum() < _FEWEST_REPEATS or cells.values.min() == cells.values.max():
        return
    repeated = several & (lowest == highest)
    if repeated.sum() == several.sum():
        raise sheet.error(
            "the reward is the same on all rows of every trajectory, so it is unclear whether to add them up. "
            f"{_REWARD_PER}",
            column=cells.name,
        )
    if repeated.sum() >= _NEARLY_ALL * several.sum() and len(np.unique(lowest[repeated])) >= _MANY_VALUES:
        sheet.warnings.append(
            f"The column {quote(cells.name)} is the same on all rows of {count(repeated.sum(), 'trajectory')}, and "
            f"was summed over them. {_REWARD_PER}"
        )


def _outcomes(sheet: Sheet, n_trajectories: int, trajectories: Ints, cells: Column) -> Floats:
    outcomes, contrary = one_value_each(n_trajectories, trajectories, cells.values)
    if len(contrary):
        raise sheet.error(
            'the reward differs between the rows of this trajectory, though table.reward_per is "trajectory". Give it '
            'one value, or set table.reward_per = "stage" to add the rows up.',
            column=cells.name,
            row=cells.rows[contrary].min(),
        )
    return outcomes


def _count_once(sheet: Sheet, stages: Sequence[Stage], outcomes: Floats, column: str) -> None:
    """Give each trajectory's outcome to its last decision, and 0 to those before."""
    goes_on = np.zeros(len(outcomes), dtype=bool)
    for stage in reversed(stages):
        values = np.where(stage.acted, np.where(goes_on, 0.0, outcomes), np.nan)
        rows = np.where(stage.reached, sheet.rows[stage.index], 0)
        stage.reward = replace(stage.reward, values=values) if stage.reward else Column(column, values, rows)
        goes_on = goes_on | stage.acted
    sheet.notes.append("The reward counts once for each trajectory, after its last decision.")


def one_value_each(n_trajectories: int, trajectories: Ints, values: Floats) -> tuple[Floats, Ints]:
    """Each trajectory's one value, be it on one row, on all, or after zeros; and the places that contradict it."""
    zeros_first = np.argsort(values != 0, kind="stable")
    result = np.full(n_trajectories, np.nan)
    result[trajectories[zeros_first]] = values[zeros_first]
    return result, np.flatnonzero((values != 0) & (values != result[trajectories]))
