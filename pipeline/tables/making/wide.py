"""The wide layout: a row for each patient, read through the mapping in `table.wide`."""

from dataclasses import replace

import numpy as np

from ..files.cells import Cells, Column
from ..files.sheet import Sheet
from ..names import count, fold, listing, quote, tidy
from ..schema import Schema
from ..settings import WideSettings
from .allowed import ALLOWED_CURE, action_codes, allowed_of, named_actions
from .panel import Panel, Stage, actions_of, numbered_rows, patients_of, refuse_repeats
from .rewards import rewards_of, settle_reward_per

_CURE = "Add it, or correct the mapping in table.wide."


def mapped_names(wide: WideSettings) -> list[str]:
    stages = [name for s in wide.stages for name in (*s.state, s.action, s.reward, s.propensity, s.allowed)]
    return [name for name in (wide.id, wide.patient_id, *stages, *wide.closing_state) if name]


def read_wide(sheet: Sheet, wide: WideSettings, *, policy: Schema | None, outcomes: bool) -> Panel:
    """Without `outcomes`, the columns of stages that nobody has reached may be absent."""
    _check_mapping(sheet, wide)
    cells = Cells(sheet)
    ids = numbered_rows(sheet)
    if wide.id:
        column = sheet.require(wide.id, _CURE)
        ids = cells.keys(column)
        refuse_repeats(sheet, ids, np.zeros_like(ids.codes), column, "id")
    order = np.argsort(ids.codes)
    not_state = {sheet.find(name) for name in (sheet.settings.weights, sheet.settings.cluster) if name}

    def find(name: str | None) -> str | None:
        return name and (sheet.require(name, _CURE) if outcomes else sheet.find(name))

    def state(names: tuple[str, ...]) -> dict[str, str]:
        return {tidy(name): column for name in names if (column := find(name)) and column not in not_state}

    stages = []
    for mapping in wide.stages:
        stage = Stage(order, state(mapping.state))
        if action := find(mapping.action):
            stage.action = actions_of(cells, action).take(order)
        if outcomes and (reward := find(mapping.reward)):
            stage.reward = rewards_of(cells, reward).take(order)
        if outcomes and (propensity := find(mapping.propensity)):
            stage.propensity = cells.numbers(propensity).take(order)
        if allowed := find(mapping.allowed):
            stage.allowed = allowed_of(cells, allowed).take(order)
        stages.append(stage)
    n_decisions = min(sheet.settings.stages or len(stages), len(stages))
    if outcomes:
        written = [(np.arange(len(order)), stage.reward) for stage in stages if stage.reward]
        settle_reward_per(sheet, stages, n_decisions, written)
        if sheet.settings.reward_per != "trajectory":  # that has put each outcome in its place
            _move_rewards_to_the_end(stages[:n_decisions])
    if sheet.settings.allowed:
        column = sheet.require(sheet.settings.allowed, ALLOWED_CURE)
        _share_allowed(sheet, allowed_of(cells, column).take(order), stages, policy)
    if wide.closing_state:
        stages.append(Stage(order, state(wide.closing_state)))
    _add_adjusters(sheet, stages)
    _mark_reached(sheet, stages, outcomes=outcomes)

    for number, (mapping, stage) in enumerate(zip(wide.stages, stages, strict=False), 1):
        if mapping.allowed and not stage.allowed and stage.reached.any():
            sheet.warnings.append(f"There is no column {quote(mapping.allowed)}, so stage {number} closes no action.")

    settings = sheet.settings
    named = (*mapped_names(wide), *settings.columns_beside_state, *settings.groups, *settings.adjust_only)
    used = set(map(sheet.find, named))
    unused = [name for name in sheet.columns if name not in used]
    sheet.notes.append(
        f"Read a row for each patient, as table.wide maps it to {count(len(wide.stages), 'stage')}."
        + (f" Left out: {listing(unused)}." if unused else "")
    )
    patients = patients_of(cells, find(wide.patient_id), ids) if outcomes else None
    return Panel(cells, ids.distinct, stages, n_decisions, patients, trajectory_of_row=ids.codes)


def _check_mapping(sheet: Sheet, wide: WideSettings) -> None:
    """An action or a reward in its own or an earlier state would let the policy see the future."""
    if not any(stage.reward for stage in wide.stages):
        raise sheet.error("table.wide names no reward. Give the outcome as the last stage's `reward`.")

    def column(name: str) -> str:
        return sheet.find(name) or fold(name)

    known: dict[str, int] = {}
    for number, stage in enumerate(wide.stages, 1):
        known = dict.fromkeys(map(column, stage.state), number) | known
        for role, name in (("action", stage.action), ("reward", stage.reward)):
            if name and column(name) in known:
                raise sheet.error(
                    f"table.wide makes {quote(name)} the {role} of stage {number}, and also state at stage "
                    f"{known[column(name)]}, before it is known. Take it out of that state."
                )
    decided = {column(name) for stage in wide.stages for name in (stage.action, stage.reward) if name}
    for name in filter(None, (sheet.settings.weights, sheet.settings.cluster, *sheet.settings.adjust_only)):
        if column(name) in decided:
            raise sheet.error(
                f"table.wide makes {quote(name)} an action or a reward, so it cannot be a weight, a cluster or a "
                "column to adjust for. Correct the settings."
            )
    later = {column(name) for name in mapped_names(wide)} - {column(name) for name in wide.stages[0].state}
    for name in sheet.settings.groups:
        if column(name) in later:
            raise sheet.error(
                f"table.groups names {quote(name)}, which table.wide does not know at the first decision. Groups "
                "must not depend on the treatment: choose another column."
            )
    for name in filter(None, (sheet.settings.censored, *sheet.settings.outcomes)):
        if column(name) in known:
            raise sheet.error(
                f"table.wide makes {quote(name)} state at stage {known[column(name)]}, before this outcome or loss "
                "is known. Take it out of that state."
            )


def _add_adjusters(sheet: Sheet, stages: list[Stage]) -> None:
    """A column of `table.adjust_only` that the mapping does not place is a baseline value."""
    placed = {column for stage in stages for column in stage.state.values()}
    for name in sheet.settings.adjust_only:
        if (column := sheet.find(name)) and column not in placed:
            stages[0].state[column] = column
            sheet.notes.append(f"The column {quote(column)} counts as known at the first decision.")


def _move_rewards_to_the_end(stages: list[Stage]) -> None:
    """The study's final outcome has one column, also for those who ended early. It follows their last action."""
    final = stages[-1].reward
    if final is None:
        return
    early = final.known & ~stages[-1].acted
    moved = np.zeros_like(early)
    for stage in stages[-2::-1]:
        ending = early & ~moved & stage.acted
        if ending.any():
            reward = stage.reward or Column(final.name, np.full(len(early), np.nan), final.rows)
            earned = reward.values if reward.known.any() else 0.0
            stage.reward = replace(reward, values=np.where(ending, earned + final.values, reward.values))
        moved |= ending
    stages[-1].reward = replace(final, values=np.where(moved, np.nan, final.values))


def _share_allowed(sheet: Sheet, column: Column, stages: list[Stage], policy: Schema | None) -> None:
    """One column for the whole patient applies to every stage whose actions it names."""
    served = []
    for number, stage in enumerate(stages):
        known = policy.action_labels[number] if policy and number < policy.n_stages else ()
        labels = list(dict.fromkeys([*map(str, known), *(stage.action.seen() if stage.action else ())]))
        names_any = [any(named_actions(cell, labels, action_codes(sheet, stage)).values()) for cell in column.seen()]
        if not stage.allowed and any(names_any):
            stage.allowed = column
            served.append(str(number + 1))
    if served:
        sheet.notes.append(f"The column {quote(column.name)} gives the open actions of stage {', '.join(served)}.")
    elif column.known.any():
        problem = "it names no action of any stage. Write the open actions as their labels, joined by |."
        raise sheet.error(problem, column=column.name, row=column.first_row(column.known))


def _mark_reached(sheet: Sheet, stages: list[Stage], *, outcomes: bool) -> None:
    """A patient is at a stage once its action is given, or the action before it and something newly known."""
    order = stages[0].index
    measured = []  # for each stage, who has a value in a column that no earlier stage has
    earlier: set[str] = set()
    for stage in stages:
        new = [
            sheet.columns[name].is_valid().to_numpy(zero_copy_only=False)
            for name in set(stage.state.values()) - earlier
        ]
        if new:
            measured.append(np.any(new, axis=0)[order])
        else:
            measured.append(np.full(len(order), not stage.state or not outcomes))
        earlier |= set(stage.state.values())
    reached = np.zeros(len(order), dtype=bool)
    for number in range(len(stages) - 1, 0, -1):
        stage = stages[number]
        reached = reached | stage.acted | (measured[number] & stages[number - 1].acted)
        if stage.reward is not None:
            reached = reached | stage.reward.known
        stage.index = np.where(reached, order, -1)
