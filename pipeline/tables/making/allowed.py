"""The actions that `table.allowed` leaves open at each decision."""

from collections.abc import Mapping, Sequence

import numpy as np

from polar_core.data import Bools, Ints

from ..files.cells import CELL_TEXT, Cells, Column
from ..files.numerals import is_number, number_text
from ..files.sheet import Sheet
from ..names import count, listing, match, quote, tidy
from ..schema import Label
from .panel import Panel, Stage

ALLOWED_CURE = "Add it, empty where all actions are open, or correct table.allowed."
_MAX_SETS = 20_000  # limits the cost; a column with more different cells is some other column


def allowed_of(cells: Cells, column: str) -> Column:
    return cells.labels(column, _MAX_SETS, "Write the open actions as their labels, joined by |.")


def add_allowed(panel: Panel) -> None:
    """For a layout with a row for each stage."""
    if name := panel.sheet.settings.allowed:
        column = allowed_of(panel.cells, panel.sheet.require(name, ALLOWED_CURE))
        for stage in panel.stages:
            stage.allowed = column.take(stage.index)


def action_codes(sheet: Sheet, stage: Stage) -> dict[str, str]:
    return sheet.value_labels.get(stage.action.name if stage.action else "", {})


def named_actions(cell: str, labels: Sequence[Label], codes: Mapping[str, str]) -> dict[str, str | None]:
    """Each part of a cell such as "drug|2.0", and which of the labels it is. `codes`: the actions' value labels."""
    texts = [str(label) for label in labels]
    parts = [cell] if match(cell, texts) else [part for part in map(tidy, cell.split("|")) if part]

    def find(part: str) -> str | None:
        number = part.replace(",", ".")
        number = number_text(float(number)) if is_number(number) else part
        return match(part, texts) or match(codes.get(number, number), texts)

    return {part: find(part) for part in parts}


def open_actions(panel: Panel, number: int, members: Ints, labels: Sequence[Label]) -> Bools | None:
    """Shape (members, labels) at one stage, or None if the table does not say. All are open where it is not reached."""
    stage = panel.stages[number]
    if stage.allowed is None:
        return None
    column = stage.allowed.take(np.where(stage.reached[members], members, -1))
    cells = column.labels or ()
    is_open = np.ones((len(cells) + 1, len(labels)), dtype=bool)
    codes = np.nan_to_num(column.values, nan=-1).astype(int)
    for code in np.unique(codes[codes >= 0]):
        named = set(named_actions(cells[code], labels, action_codes(panel.sheet, stage)).values())
        is_open[code] = [str(label) in named for label in labels]
    if (shut := ~is_open[codes].any(axis=1)).any():
        cell = column.first_label(shut)
        raise panel.sheet.error(
            f"{quote(cell, CELL_TEXT)} leaves none of the actions of stage {number + 1} open "
            f"({count(shut.sum(), 'row')} in all). Write labels among {listing(labels)}, joined by |.",
            column=column.name,
            row=column.first_row(shut),
        )
    return is_open[codes]


def warn_of_strange_labels(panel: Panel, labels: Sequence[Sequence[Label]]) -> None:
    """A misspelt label closes the action that it was meant to open."""
    known = list(dict.fromkeys(str(label) for stage in labels for label in stage))
    strange = set()
    for stage in panel.stages[: len(labels)]:
        if column := stage.allowed:
            parts = (named_actions(cell, known, action_codes(panel.sheet, stage)) for cell in column.seen())
            strange |= {(column.name, part) for found in parts for part, label in found.items() if not label}
    if strange:
        panel.sheet.warnings.append(
            f"The column {quote(min(strange)[0])} opens {listing(sorted({part for _, part in strange}))}, which is "
            f"not among the actions {listing(known)}. Check the spelling."
        )


def warn_of_closed_actions_taken(panel: Panel, keep: Ints, allowed: Sequence[Bools], actions: Ints) -> None:
    rows = [
        panel.sheet.rows[stage.index[keep][~is_open[np.arange(len(keep)), taken]]]
        for stage, is_open, taken in zip(panel.stages, allowed, actions.T, strict=False)
    ]
    if len(wrong := np.concatenate(rows)):
        panel.sheet.warnings.append(
            f"Row {wrong.min()}: the action taken is not among the allowed ones ({count(len(wrong), 'decision')} in "
            "all). It counts as care that was given, and stays closed to every policy."
        )
