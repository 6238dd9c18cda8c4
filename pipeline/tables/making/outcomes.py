"""The columns that `table.outcomes` and `table.groups` name."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from polar_core.data import Floats, Ints, Outcome

from ..files.cells import Column, too_many
from ..files.numerals import is_number
from ..names import count, quote
from ..settings import MAX_CATEGORIES
from .endings import Endings
from .panel import Panel
from .rewards import one_value_each

UNKNOWN_LEVEL = "unknown"
_MAX_NUMERIC_LEVELS = 20  # more numbers than this are a measurement, and no codes


def read_outcomes(panel: Panel, endings: Endings) -> tuple[Outcome, ...]:
    sheet = panel.sheet
    outcomes = []
    for name, kind in sheet.settings.outcomes.items():
        source = sheet.require(name, "Add it, or correct table.outcomes.")
        column = panel.cells.quantities(source, "Write each outcome as a number, such as 1 for yes and 0 for no.")
        if kind.per == "stage" and not sheet.settings.wide:
            outcomes.append(Outcome(name, _by_stage(panel, endings, column), better=kind.better))
            continue
        values = _by_trajectory(panel, endings, column)
        of_lost = values[endings.censored]
        # Nothing but zeros is as likely to mean "not seen to happen". Taking them for unknown is valid either way.
        known_if_censored = bool(np.isfinite(of_lost).all() and of_lost.any())
        if len(of_lost):
            sheet.notes.append(
                f"For those lost to follow-up, {quote(source)} counts as {'known' if known_if_censored else 'unknown'}."
            )
        values = np.where(endings.censored & (not known_if_censored), 0.0, values)
        risk = bool(np.isin(values, (0, 1)).all())
        spread = endings.at_last_decision(values, panel.n_decisions)
        outcomes.append(
            Outcome(name, spread, "risk" if risk else "", kind.better, (0.0, 1.0) if risk else None, known_if_censored)
        )
    return tuple(outcomes)


def trajectory_values(panel: Panel, column: Column) -> tuple[Floats, Ints]:
    """Each trajectory's one value, be it on one row, on all, or after zeros; and the rows that contradict it."""
    rows = np.flatnonzero(column.known & (panel.trajectory_of_row >= 0))
    values, contrary = one_value_each(len(panel.ids), panel.trajectory_of_row[rows], column.values[rows])
    return values, rows[contrary]


def _by_trajectory(panel: Panel, endings: Endings, column: Column) -> Floats:
    sheet = panel.sheet
    values, contrary = trajectory_values(panel, column)
    if len(contrary):
        raise sheet.error(
            'the outcome differs between the rows of this trajectory. Give it one value, or set per = "stage" under '
            "table.outcomes to add the rows up.",
            column=column.name,
            row=sheet.rows[contrary].min(),
        )
    if (lacking := np.isnan(values[endings.keep]) & ~endings.censored).any():
        _refuse_unknown(panel, column, panel.stages[0].index[endings.keep[lacking]])
    return values[endings.keep]


def _by_stage(panel: Panel, endings: Endings, column: Column) -> Floats:
    n_stages = panel.n_decisions
    index = np.column_stack([stage.index[endings.keep] for stage in panel.stages[:n_stages]])
    values = column.take(index).values
    observed = endings.observed(n_stages)
    given = (observed & ~np.isnan(values)).any(axis=0)
    if (lacking := observed & np.isnan(values) & (given | ~given.any())).any():
        _refuse_unknown(panel, column, index[lacking])
    after = np.zeros(len(index))  # on the row that closes a trajectory, and has no decision of its own
    for stage in panel.stages[1 : n_stages + 1]:
        after += np.nan_to_num(column.take(np.where(stage.acted, -1, stage.index)[endings.keep]).values)
    return np.where(observed, np.nan_to_num(values) + endings.at_last_decision(after, n_stages), 0.0)


def _refuse_unknown(panel: Panel, column: Column, index: Ints) -> None:
    raise panel.sheet.error(
        f"the outcome is missing, though the patient was followed to the end ({count(len(index), 'value')} in all). "
        "Give what was recorded, or move the column from table.outcomes to table.ignore.",
        column=column.name,
        row=panel.sheet.rows[index].min(),
    )


def read_groups(panel: Panel, keep: Ints) -> dict[str, NDArray[np.str_]]:
    sheet = panel.sheet
    groups = {}
    for name in sheet.settings.groups:
        source = panel.stages[0].state.get(name) or sheet.require(name, "Add it, or correct table.groups.")
        column = panel.cells.labels(source).take(panel.stages[0].index[keep])
        seen = column.seen()
        if not seen:
            raise sheet.error("it is empty at the first stage. Groups must be known by then.", column=source)
        if len(seen) > _MAX_NUMERIC_LEVELS and all(map(is_number, seen)) and not panel.cells.categorical(source):
            column = _quartiles(panel.cells.numbers(source).take(panel.stages[0].index[keep]))
            sheet.notes.append(
                f"The groups of {quote(source)} are its quartiles. If its numbers are codes, list it under "
                "table.categorical."
            )
        elif too_many(len(seen), len(keep), MAX_CATEGORIES):
            problem = f"it has {len(seen):,} different values, too many for table.groups. Merge them into a few."
            raise sheet.error(problem, column=source)
        levels = np.array([*(column.labels or ()), UNKNOWN_LEVEL])
        groups[name] = levels[np.nan_to_num(column.values, nan=-1).astype(int)]
    return groups


def _quartiles(column: Column) -> Column:
    edges = sorted({float(f"{edge:.4g}") for edge in np.nanpercentile(column.values, [25, 50, 75])})
    between = (f"{low:g} to under {high:g}" for low, high in pairwise(edges))
    labels = (f"under {edges[0]:g}", *between, f"{edges[-1]:g} or more")
    places = np.where(column.known, np.searchsorted(edges, column.values, side="right"), np.nan)
    return Column(column.name, places, column.rows, labels)
