"""A table's histories as a saved policy sees them, however far each patient has come."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from polar_core.data import Bools, Histories, Ints

from ..files.cells import CELL_TEXT
from ..names import count, listing, quote
from ..schema import Schema
from .allowed import open_actions
from .panel import Panel
from .states import States, places_in
from .trajectories import check_actions


@dataclass(frozen=True)
class StageHistories:
    """The trajectories that have reached one stage."""

    members: Ints
    """Their places in the panel."""
    histories: Histories
    novel: Bools
    """Whether the history holds a category or an action that the policy has never seen."""


def histories_for(panel: Panel, schema: Schema, members: Ints | None = None) -> Iterator[StageHistories]:
    """Stage by stage, until nobody is left. What had to be replaced goes into the sheet's warnings."""
    sheet = panel.sheet
    states = States(panel)
    check_actions(panel, schema.n_stages - 1)
    members = np.arange(len(panel.ids)) if members is None else members
    histories = Histories((), np.empty((len(members), 0), dtype=np.int64))
    novel = np.zeros(len(members), dtype=bool)
    for number, (stage, known) in enumerate(zip(panel.stages, schema.stages, strict=False)):
        reached = stage.reached[members]
        if not reached.any():
            return
        members = members[reached]
        histories = histories.take(reached)
        novel = novel[reached]
        state, unseen = states.encode_for(schema, number, members)
        unseen = {name: rows for name, rows in unseen.items() if name not in schema.adjust_only}
        for name, rows in unseen.items():
            novel = novel | rows
            sheet.warnings.append(
                f"At stage {number + 1}, the column {quote(name)} has a category that the policy has never seen in "
                f"{count(rows.sum(), 'row')}, first in row {sheet.rows[stage.index[members[rows]]].min()}. "
                "It counts as unknown."
            )
        names = [variable.name for variable in known.variables for _ in variable.features]
        unknown_throughout = {names[place] for place in np.flatnonzero(np.isnan(state).all(axis=0))}
        if blank := sorted(unknown_throughout - {*unseen, *schema.adjust_only}):
            sheet.warnings.append(f"At stage {number + 1}, no row gives {listing(blank)}, which the policy uses.")
        if number == 0:
            histories = Histories((state,), histories.actions)
        else:
            actions, strange = _earlier_actions(panel, schema, number - 1, members)
            histories = histories.extend(actions, state)
            novel = novel | strange
        histories = replace(histories, allowed=open_actions(panel, number, members, known.actions))
        yield StageHistories(members, histories, novel)


def padded_histories(panel: Panel, schema: Schema, stages: list[StageHistories]) -> Histories:
    """Last-stage histories with the padding of a policy's training data, of all who took a decision."""
    everyone = stages[0].members[panel.stages[0].acted[stages[0].members]]
    states = [np.full((len(everyone), len(names)), np.nan) for names in schema.features[: schema.n_stages]]
    actions = np.zeros((len(everyone), schema.n_stages), dtype=np.int64)
    for number, (stage, cells) in enumerate(zip(stages, panel.stages, strict=False)):
        acted = cells.acted[stage.members]
        if cells.action is not None:
            rows = np.searchsorted(everyone, stage.members[acted])
            labels = schema.action_labels[number]
            states[number][rows] = stage.histories.states[-1][acted]
            actions[rows, number] = places_in(cells.action.take(stage.members[acted]), labels)
    return Histories(tuple(states), actions[:, :-1])


def _earlier_actions(panel: Panel, schema: Schema, number: int, members: Ints) -> tuple[Ints, Bools]:
    known = schema.stages[number]
    action = panel.stages[number].action
    if action is None:
        raise ValueError(f"stage {number} has no actions")
    column = action.take(members)
    places = places_in(column, known.actions)
    strange = places < 0
    if strange.any():
        label = column.first_label(strange)
        problem = f"the policy does not know the action {quote(label, CELL_TEXT)} at stage {number + 1}"
        if strange.all():
            cure = f"Use its labels: {listing(known.actions)}."
            raise panel.sheet.error(f"{problem}. {cure}", column=column.name, row=column.first_row(strange))
        panel.sheet.warnings.append(
            f"Row {column.first_row(strange)}: {problem} ({count(strange.sum(), 'row')} with unknown actions in all). "
            f"Later stages take it for the usual one, {quote(known.actions[known.usual_action])}."
        )
    return np.where(strange, known.usual_action, places), strange
