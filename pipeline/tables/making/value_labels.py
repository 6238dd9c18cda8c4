"""Codes and their labels. A policy serves a table that has either."""

from collections.abc import Iterable, Mapping

from ..files.sheet import Sheet
from ..names import fold, match
from ..schema import Schema


def spell_like(sheet: Sheet, policy: Schema) -> None:
    """Label the codes that the policy knows by their labels, and leave bare those that it knows as codes."""
    settings = sheet.settings
    for name, labels in policy.value_labels.items():
        if (column := sheet.find(name)) and column not in sheet.value_labels:
            sheet.value_labels[column] = labels
    known: dict[str, set[str]] = {}
    for variable in (variable for state in policy.variables for variable in state if variable.categories):
        known.setdefault(variable.name, set()).update(variable.categories or ())
    actions = [s.action for s in settings.wide.stages] if settings.wide else [settings.columns.action] * policy.n_stages
    for name, taken in zip(actions, policy.action_labels, strict=False):
        known.setdefault(name, set()).update(map(str, taken))
    for name, values in known.items():
        prefer_codes(sheet, sheet.find(name), values)


def prefer_codes(sheet: Sheet, column: str | None, known: Iterable[str]) -> None:
    """Drop a column's value labels if more of its codes are among the `known`."""
    labels = sheet.value_labels.get(column or "", {})
    folded = set(map(fold, known))
    if column and len(folded & set(map(fold, labels))) > len(folded & set(map(fold, labels.values()))):
        del sheet.value_labels[column]


def labelled(text: str, labels: Mapping[str, str]) -> str:
    """The label of a code; anything else as it is."""
    return text if match(text, labels.values()) else labels.get(text, text)
