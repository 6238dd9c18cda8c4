"""The plain layout: a row for each trajectory and stage."""

import re

import numpy as np

from polar_core.data import Ints

from ..files.cells import Cells, Keys
from ..files.sheet import Sheet
from ..names import fold, listing, quote
from ..schema import Schema
from ..settings import MAX_STAGES
from .allowed import add_allowed
from .panel import Panel, Stage, actions_of, numbered_rows, patients_of, row_index
from .rewards import rewards_of, settle_reward_per
from .stages import stage_numbers
from .telling_names import sounds_like_id

_COORDINATE = re.compile(r"action[ ._-](?=.)")


def read_plain(sheet: Sheet, *, policy: Schema | None, outcomes: bool) -> Panel:
    """`outcomes`: whether rewards and propensities are wanted, or only the histories."""
    cells = Cells(sheet)
    roles = {
        role: _column_for(sheet, role, needed=outcomes and role in ("action", "reward"))
        for role in dict(sheet.settings.columns)
    }
    ids = _ids(cells, roles, outcomes=outcomes)
    stages, times = _stages(cells, roles["stage"], ids, policy)

    limit = policy.n_stages if policy and not outcomes else sheet.settings.stages
    n_rows = int(stages.max()) + 1
    if limit is None and n_rows > MAX_STAGES + 1:
        raise sheet.error(
            f"there are {n_rows:,} stages, and the limit is {MAX_STAGES}. Use longer intervals, or set table.stages.",
            column=roles["stage"],
            row=sheet.rows[stages.argmax()],
        )
    index = row_index(ids, stages, n_rows if limit is None else min(n_rows, limit + 1))

    ignored = set(filter(None, map(sheet.find, sheet.settings.ignore)))
    taken = {*roles.values(), *ignored, *map(sheet.find, sheet.settings.columns_beside_state)}
    rest = [name for name in sheet.columns if name not in taken]
    coordinates = [name for name in rest if _COORDINATE.match(fold(name))]
    state = {name: name for name in rest if name not in coordinates}
    panel = Panel(
        cells,
        ids.distinct,
        [Stage(rows, state) for rows in index],
        limit or 0,
        trajectory_of_row=ids.codes,
        times=times,
    )
    if roles["action"]:
        actions = actions_of(cells, roles["action"])
        for stage in panel.stages:
            stage.action = actions.take(stage.index)
        decided = int(stages[actions.known].max(initial=-1)) + 1
        panel.n_decisions = limit or decided
        if limit and decided > limit:
            sheet.notes.append(f"Used the first {limit} of the table's {decided} decisions.")
    if outcomes:
        panel.patients = patients_of(cells, roles["patient_id"], ids)
        _add_rewards(panel, str(roles["reward"]))
        _add_propensities_and_coordinates(panel, roles["propensity"], coordinates)
    if outcomes or sheet.settings.explains_ends:
        _leave_out_padding(panel)
    add_allowed(panel)
    if ignored:
        sheet.notes.append(f"Left out, as table.ignore asks: {listing(sorted(ignored))}.")
    return panel


def _column_for(sheet: Sheet, role: str, *, needed: bool) -> str | None:
    name = getattr(sheet.settings.columns, role)
    if needed:
        return sheet.require(name, f"Add it, or give its name as table.columns.{role}.")
    if sheet.find(name) in map(sheet.find, sheet.settings.ignore) and role not in ("id", "stage"):
        return None
    return sheet.find(name)


def _ids(cells: Cells, roles: dict[str, str | None], *, outcomes: bool) -> Keys:
    sheet = cells.sheet
    if roles["id"]:
        return cells.keys(roles["id"])
    lacking = f"There is no column {quote(sheet.settings.columns.id)}"
    if roles["patient_id"] and not sheet.is_empty(roles["patient_id"]):
        sheet.notes.append(f"{lacking}, so {quote(roles['patient_id'])} serves as the id.")
        return cells.keys(roles["patient_id"])
    numbered = f"{lacking}, so the rows are numbered from 1 as ids."
    # With outcomes, the screening names such a column.
    if not outcomes and (likely := next(filter(sounds_like_id, sheet.columns), None)):
        sheet.warnings.append(f"{numbered} To get those of {quote(likely)}, name it as table.columns.id.")
    else:
        sheet.notes.append(numbered)
    return numbered_rows(sheet)


def _stages(cells: Cells, column: str | None, ids: Keys, policy: Schema | None) -> tuple[Ints, tuple[str, ...]]:
    if column:
        return stage_numbers(cells, column, ids, policy)
    sheet = cells.sheet
    name = sheet.settings.columns.stage
    if len(ids.distinct) < len(sheet):
        sheet.require(name, "Some ids have several rows: number them, or name the column in table.columns.")
    sheet.notes.append(f"There is no column {quote(name)}, so each row is a trajectory's first decision.")
    return np.zeros(len(sheet), dtype=np.int64), ()


def _leave_out_padding(panel: Panel) -> None:
    """Some tables keep a row for every stage after a trajectory's end, without actions or rewards."""
    active = np.zeros(len(panel.ids), dtype=bool)
    for stage, before in zip(panel.stages[:0:-1], panel.stages[-2::-1], strict=True):
        active |= stage.acted | before.acted
        if stage.reward:
            active |= stage.reward.known
        stage.index = np.where(active, stage.index, -1)


def _add_rewards(panel: Panel, column: str) -> None:
    rewards = rewards_of(panel.cells, column)
    for stage in panel.stages:
        stage.reward = rewards.take(stage.index)
    settle_reward_per(panel.sheet, panel.stages, panel.n_decisions, [(panel.trajectory_of_row, rewards)])


def _add_propensities_and_coordinates(panel: Panel, propensity: str | None, coordinates: list[str]) -> None:
    cells = panel.cells
    propensities = cells.numbers(propensity) if propensity and not panel.sheet.is_empty(propensity) else None
    cure = "A column named 'action_...' places the action by a number. Rename it, or list it under table.ignore."
    places = {_COORDINATE.sub("action_", fold(name), count=1): cells.numbers(name, cure) for name in coordinates}
    for stage in panel.stages:
        stage.propensity = propensities.take(stage.index) if propensities else None
        stage.coordinates = {name: places[name].take(stage.index) for name in sorted(places)}
