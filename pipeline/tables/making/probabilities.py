"""Anyone's policy, given as a probability for each trajectory, stage and action."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from polar_core.data import Floats, Ints

from ...io.metadata import IN_SAMPLE, facts_in
from ...io.spreadsheets import as_written
from ..files.cells import Cells, Column, Keys
from ..files.forms import Source, open_sheet
from ..files.sheet import Sheet, is_text
from ..files.stray_rows import refuse_stray_rows
from ..names import count
from ..schema import Label
from ..settings import TableSettings
from .allowed import action_codes
from .panel import Panel, actions_of, refuse_repeats
from .stages import stages_at
from .value_labels import labelled, prefer_codes

COLUMNS = ("id", "stage", "action", "probability")
_TOLERANCE = 1.5e-3  # 25 probabilities, each rounded to four decimals


@dataclass(frozen=True)
class StageProbabilities:
    """A policy's choices at one stage, for each trajectory of a table."""

    actions: tuple[Label, ...]
    values: Floats
    """Shape (trajectories, actions), and 0 for those who did not take this decision."""


def open_probabilities(source: Source, panel: Panel) -> Sheet:
    table = panel.sheet.settings
    kept_apart = ("action",) if panel.cells.declared_categorical(table.columns.action) else ()
    return open_sheet(source, TableSettings(encoding=table.encoding, categorical=kept_apart), COLUMNS)


def read_probabilities(sheet: Sheet, panel: Panel, keep: Ints) -> list[StageProbabilities]:
    """The probabilities for the panel's trajectories `keep`. Actions left out have probability 0."""
    cure = "A policy is a saved folder, or a table with the columns id, stage, action and probability."
    id_column = sheet.require("id", cure)
    action_column = sheet.require("action", cure)
    probability_column = sheet.require("probability", cure)
    stage_column = sheet.find("stage") if panel.n_decisions == 1 else sheet.require("stage", cure)
    if not len(sheet):
        raise sheet.error("the table has no rows below its header. Give one with data.")
    refuse_stray_rows(sheet, id_column)
    if (proposed := sheet.find("proposed")) and not sheet.is_empty(proposed):
        raise sheet.error(
            "these probabilities answer the actions that the clinicians proposed. Judging such a policy needs its "
            "answers to all other proposals too, so give the policy itself.",
            column=proposed,
        )
    written_by_recommend = sheet.has("unfamiliar", "closed")
    if written_by_recommend and sheet.path and sheet.path.suffix.lower() == ".csv":
        _restore_text(sheet, id_column)
        _restore_text(sheet, action_column)
    given_actions = {label for stage in panel.stages if stage.action for label in stage.action.labels or ()}
    prefer_codes(sheet, action_column, given_actions)
    cells = Cells(sheet)
    ids = cells.keys(id_column)
    stages = stages_at(cells, stage_column, panel.times) if stage_column else np.zeros(len(sheet), dtype=np.int64)
    actions = actions_of(cells, action_column)
    if not actions.known.all():
        raise sheet.error(
            "the cell is empty. Name the action.", column=action_column, row=actions.first_row(~actions.known)
        )
    codes = actions.values.astype(np.int64)
    stage_codes = np.unique(stages, return_inverse=True)[1]
    decisions = Keys(*np.unique(ids.codes * len(sheet) + stage_codes, return_inverse=True))
    refuse_repeats(sheet, decisions, codes, action_column, "id, stage and action")
    values = _normalised(sheet, cells.numbers(probability_column, "Write a number from 0 to 1."), decisions.codes)

    # Each row's place among the table's trajectories, or -1. Ids are matched as text.
    table_ids = pd.Index(panel.ids[keep].astype(str))
    trajectory = table_ids.get_indexer(pd.Index(ids.distinct.astype(str)))[ids.codes]
    if spare := int(((trajectory < 0) | (stages >= panel.n_decisions)).sum()):
        sheet.notes.append(
            f"Left out {count(spare, 'probability')} for trajectories or stages that are not in the table."
        )
    result = []
    for number, stage in enumerate(panel.stages[: panel.n_decisions]):
        at_risk = stage.reached[keep]
        rows = (trajectory >= 0) & at_risk[trajectory] & (stages == number) & (values > 0)
        used, places = np.unique(codes[rows], return_inverse=True)
        matrix = np.zeros((len(keep), len(used)))
        matrix[trajectory[rows], places] = values[rows]
        if (lacking := at_risk & ~matrix.any(axis=1)).any():
            raise sheet.error(
                f"there are no probabilities at stage {number + 1} for {count(lacking.sum(), 'trajectory')}, the first "
                f"in row {panel.sheet.rows[stage.index[keep][lacking]].min()} of {panel.sheet.name}. "
                "Give them for every decision that was taken.",
                column=id_column,
            )
        labels = (labelled((actions.labels or ())[code], action_codes(panel.sheet, stage)) for code in used)
        result.append(StageProbabilities(tuple(labels), matrix))
    return result


def marked_in_sample(sheet: Sheet) -> bool:
    """Whether `recommend` found that the policy was fitted to these patients."""
    column = sheet.find(IN_SAMPLE)
    return bool(
        facts_in(sheet.metadata).get(IN_SAMPLE) or (column and (Cells(sheet).numbers_or_unknown(column) == 1).any())
    )


def _restore_text(sheet: Sheet, column: str) -> None:
    """Take off the apostrophes with which `recommend` keeps a spreadsheet from running text."""
    cells = sheet.columns[column]
    if is_text(cells) and pc.any(pc.starts_with(cells, "'")).as_py():
        sheet.columns[column] = pa.array([text and as_written(text) for text in cells.to_pylist()], pa.string())


def _normalised(sheet: Sheet, column: Column, decisions: Ints) -> Floats:
    wrong = ~((column.values >= 0) & (column.values <= 1 + _TOLERANCE))
    if wrong.any():
        value = column.values[wrong][0]
        problem = "the probability is missing" if np.isnan(value) else f"{value:g} is not a probability"
        raise sheet.error(f"{problem}. Write a number from 0 to 1.", column=column.name, row=column.first_row(wrong))
    totals = np.bincount(decisions, column.values)[decisions]
    wrong = np.abs(totals - 1) > _TOLERANCE
    if wrong.any():
        raise sheet.error(
            f"the probabilities of this row's id and stage sum to {totals[wrong][0]:.4g}, not 1 "
            f"({count(len(np.unique(decisions[wrong])), 'decision')} in all). Add missing actions, or rescale.",
            column=column.name,
            row=column.first_row(wrong),
        )
    return column.values / totals
