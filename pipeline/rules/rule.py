"""A rule as its user states it. Imports nothing heavy, so that a command can check the settings at once."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

from ..errors import InputError

__all__ = ["Rule"]

ACTION = "action"
DOSE_PREFIX = "action_"

Formula = str | Callable[[Any], Any]
"""An SQL expression, or a function of a DataFrame."""


class Rule:
    """A treatment rule: `Rule(action="CASE WHEN marker > 0 THEN 'treat' ELSE 'wait' END")`.

    A rule sees one decision at a time, in the table's own units: the state, `stage`, `previous_action` and
    `previous_action_<name>`, and the clinician's `action` and `action_<name>`.

    Args:
        action: An SQL expression for the action, or a function that gets the decisions as a DataFrame and returns an
            action for each row.
        doses: In place of `action`, the same for each `action_<name>` that the rule sets. The others stay as the
            clinician chose them.
    """

    def __init__(self, action: Formula | None = None, **doses: Formula) -> None:
        self.formulas: dict[str, Formula] = doses if action is None else {ACTION: action, **doses}
        if problem := problem_with(self.formulas):
            raise InputError(f"This rule cannot be used. {problem}")

    @classmethod
    def always(cls, action: str | int | float | bool) -> "Rule":
        """The rule that takes this action at every decision."""
        if isinstance(action, str):
            return cls("'" + action.replace("'", "''") + "'")
        if isinstance(action, Real) or str(action) in ("True", "False"):  # NumPy's booleans are no numbers
            return cls(str(action))
        raise InputError(f"An action cannot be a {type(action).__name__}. Give its label, as the table spells it.")

    @property
    def expressions(self) -> dict[str, str] | None:
        """The rule as a settings file states it, or None if it holds a function."""
        texts = {column: formula for column, formula in self.formulas.items() if isinstance(formula, str)}
        return texts if len(texts) == len(self.formulas) else None

    def __repr__(self) -> str:
        return f"Rule({', '.join(f'{column}={formula!r}' for column, formula in self.formulas.items())})"


def problem_with(formulas: Mapping[str, object]) -> str | None:
    """What is wrong with a rule whatever the table, with the cure."""
    if not formulas:
        return "It sets nothing. Give it an expression for `action`."
    for column, formula in formulas.items():
        if column != ACTION and not column.startswith(DOSE_PREFIX):
            return f"It sets {column!r}. A rule sets `action`, or doses named `action_<name>`."
        if not (isinstance(formula, str) or callable(formula)):
            return f'Its {column} is no SQL expression. Put it in quotation marks, as in {column} = "{formula}".'
    if ACTION in formulas and len(formulas) > 1:
        return "It sets both `action` and a dose. Keep one of the two."
    return None


def checked_formulas(formulas: dict[str, str]) -> dict[str, str]:
    """For a rule in the settings."""
    if problem := problem_with(formulas):
        raise ValueError(problem)
    return formulas


def as_expressions(rule: object) -> object:
    """A rule of the settings may be one expression alone, and an expression may be a bare number or truth value."""
    if isinstance(rule, Rule):
        return rule.expressions or rule
    formulas = {ACTION: rule} if isinstance(rule, str | Real) else rule
    if isinstance(formulas, Mapping):
        return {column: str(formula) if isinstance(formula, Real) else formula for column, formula in formulas.items()}
    return formulas


def problem_with_name(name: object, taken: tuple[str, ...]) -> str | None:
    """What is wrong with the name of a user's rule or policy. `taken`: the names of our own methods."""
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        return f"A policy cannot be named {name!r}. Give a short line of text."
    if name in taken:
        return f"The name {name!r} belongs to one of our methods. Choose another."
    return None
