"""Checks on the columns that the settings name: each exists, and has one role."""

from ..files.sheet import Sheet
from ..names import quote, suggestion, tidy
from ..settings import ColumnNames, TableSettings


def refuse_empty_names(sheet: Sheet, settings: TableSettings) -> None:
    """An empty id would number the patients afresh, and other files would then speak of other patients."""
    names = {f"table.columns.{role}": getattr(settings.columns, role) for role in ("id", "stage", "action", "reward")}
    if settings.wide:
        names["table.wide.id"] = settings.wide.id
        names |= {f"the action of stage {k} in table.wide": s.action for k, s in enumerate(settings.wide.stages, 1)}
    for setting, name in names.items():
        if name is not None and not tidy(name):
            numbered = ", or delete that line to number the patients from 1" if setting == "table.wide.id" else ""
            raise sheet.error(f"in the settings, {setting} is empty. Give the name of its column{numbered}.")


def check_named_columns(sheet: Sheet, settings: TableSettings, prefix: str) -> None:
    """A misspelt name would let a column into the state that was meant to stay out."""
    usual = ColumnNames()
    lists = ("ignore", "categorical", "adjust_only", "known_before")
    named = {f"table.{setting}": getattr(settings, setting) for setting in lists}
    if not sheet.settings.wide:
        named["table.columns"] = tuple(name for role, name in settings.columns if name != getattr(usual, role))
    for setting, names in named.items():
        for name in names:
            if not sheet.has(name) and not sheet.has(prefix + name):
                raise sheet.error(
                    f"{setting} names {quote(name)}, which is no column.{suggestion(name, sheet.columns)} "
                    "Correct the setting."
                )


def check_roles(sheet: Sheet) -> None:
    """No column may have two roles that contradict each other."""
    settings = sheet.settings
    roles = [] if settings.wide else [(name, f"the {role}") for role, name in settings.columns if role != "patient_id"]
    roles += [
        (name, f"table.{role}") for role in ("censored", "allowed", "weights") if (name := getattr(settings, role))
    ]
    roles += [(name, "one of table.outcomes") for name in settings.outcomes]
    cluster = [(settings.cluster, "table.cluster")] if settings.cluster else []
    adjusted = [(name, "one of table.adjust_only") for name in settings.adjust_only]
    # Subgroups may be made of clusters or of adjusters, and each patient may be a cluster.
    _refuse_two_roles(sheet, roles + [(name, "one of table.groups") for name in settings.groups])
    _refuse_two_roles(sheet, [pair for pair in roles if pair[1] != "the id"] + cluster + adjusted)
    _refuse_two_roles(sheet, [(name, "one of table.ignore") for name in settings.ignore] + adjusted)
    if "reward" in settings.outcomes:
        raise sheet.error("the results call the reward 'reward', so no further outcome can be. Rename the column.")


def _refuse_two_roles(sheet: Sheet, roles: list[tuple[str, str]]) -> None:
    first: dict[str, str] = {}
    for name, role in roles:
        if (column := sheet.find(name)) and first.setdefault(column, role) != role:
            raise sheet.error(f"it is both {first[column]} and {role}. Correct the settings.", column=column)
