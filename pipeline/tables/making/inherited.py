"""The settings that a saved policy hands on to a new table, and what becomes of those that do not fit it."""

from typing import Any

from ..files.sheet import Sheet
from ..names import listing, quote
from ..settings import ColumnNames, TableSettings

# These describe a study, so a saved policy supplies them. The other settings describe one file.
_INHERITED = (
    *("wide", "columns", "stages", "ignore", "categorical", "missing"),
    *("early_end", "censored", "allowed", "outcomes", "groups"),
    *("weights", "cluster", "adjust_only", "known_before", "reward_better", "reward_per", "stage_order", "randomised"),
)
# What a table loses if it lacks a column that the policy's own table had.
_WITHOUT = {
    "allowed": ("the open actions", "it closes no action"),
    "weights": ("sampling weights", "all its patients count equally"),
    "cluster": ("clusters", "all its patients count as independent"),
}


def handed_on(saved: TableSettings, given: TableSettings) -> dict[str, Any]:
    """Those of `saved` that the user has not `given`."""
    return {name: getattr(saved, name) for name in _INHERITED if name not in given.model_fields_set}


def drop_mappings_that_do_not_apply(sheet: Sheet, *, inherited_names: bool) -> None:
    """A policy fitted on a mapped table also serves a plain one."""
    wide = sheet.settings.wide
    names = sheet.settings.columns
    if inherited_names:
        present = {role: name for role, name in names if sheet.has(name)}
        if {"id", "stage"} <= present.keys() or sheet.has("id", "stage"):
            names = ColumnNames(**present)
        elif "id" not in present and sheet.has("id"):  # else the rows would be numbered, beside their ids
            names = names.model_copy(update={"id": "id"})
    if wide and not sheet.has(wide.stages[0].action) and sheet.has(names.id, names.stage):
        sheet.notes.append("The table has a row for each stage, so table.wide does not apply.")
        wide = None
    sheet.settings = sheet.settings.model_copy(update={"wide": wide, "columns": names})


def drop_absent_columns(sheet: Sheet, inherited: set[str], prefix: str, *, outcomes: bool) -> None:
    """A policy also serves tables without the further columns of its own."""
    settings = sheet.settings
    changes: dict[str, object] = {}

    def present(name: str) -> bool:
        return sheet.has(name) or sheet.has(prefix + name)

    for setting in ("censored", *_WITHOUT):
        name = getattr(settings, setting)
        if setting in inherited and name and not sheet.has(name):
            changes[setting] = None
            if setting == "allowed" or (outcomes and setting in _WITHOUT):
                what, consequence = _WITHOUT[setting]
                sheet.warnings.append(
                    f"The policy's table had {what} in a column {quote(name)}. This one has none, so {consequence}."
                )
    if "outcomes" in inherited:
        changes["outcomes"] = {name: kind for name, kind in settings.outcomes.items() if sheet.has(name)}
    for setting in inherited & {"groups", "adjust_only"}:
        changes[setting] = tuple(filter(present, getattr(settings, setting)))
    lacking = [name for name in settings.adjust_only if not present(name)]
    if outcomes and "adjust_only" in inherited and lacking:
        sheet.warnings.append(
            f"The policy's fit adjusted for {listing(lacking)}, which this table lacks. The policy can do without, but "
            "its estimated value is biased if that guided treatment."
        )
    if outcomes and "randomised" in inherited and settings.randomised:
        sheet.notes.append(
            "The actions count as assigned at random, as in the policy's own table. If they were not, set "
            "table.randomised = false."
        )
    sheet.settings = settings.model_copy(update=changes)
