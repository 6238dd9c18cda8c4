"""Binding a rule to a table: finding its columns, trying it on every decision, and telling which kind it is."""

from collections.abc import Iterable, Iterator

import numpy as np

from polar_core.data import Histories, Ints, Trajectories

from ..tables.names import bare, count, listing, quote, suggestion
from ..tables.schema import Schema
from .decisions import TRUTH_LABELS, Decisions
from .expressions import Expression, ExpressionError, checked_expression
from .policies import BoundRule, ModifyingRule, RulePolicy, rule_error, unknown_column
from .rule import ACTION, Formula, Rule

__all__ = ["StatedPolicy", "bind", "decisions_taken", "parsed", "rule_warnings"]

StatedPolicy = RulePolicy | ModifyingRule


def bind(name: str, rule: Rule, schema: Schema, data: Trajectories) -> StatedPolicy:
    """The rule as a policy on raw histories of this schema. `data` shows what a function depends on."""
    decisions = Decisions(schema)
    formulas: dict[str, Expression | Formula] = {}
    reads: set[str] = set()
    for column, formula in rule.formulas.items():
        target = _target(name, column, decisions)
        if isinstance(formula, str):
            formulas[target] = expression = _expression(name, formula, decisions)
            reads |= {str(_column(read, decisions)) for read in expression.columns}
        else:
            formulas[target] = formula
            reads |= set(decisions.columns)
    bound = BoundRule(name, decisions, formulas, frozenset(reads))

    sets_everything = ACTION in formulas or all(
        stage.coordinate_names and set(stage.coordinate_names) <= set(formulas) for stage in schema.stages
    )
    if not sets_everything:
        return ModifyingRule(bound)
    if rule.expressions is not None:
        return RulePolicy(bound) if reads.isdisjoint(decisions.proposal_columns) else ModifyingRule(bound)
    answers = (bound.for_every_proposal(histories) for histories, _ in decisions_taken(data))
    return RulePolicy(bound) if all((chosen == chosen[:, :1]).all() for chosen in answers) else ModifyingRule(bound)


def rule_warnings(policy: StatedPolicy, taken: Iterable[tuple[Histories, Ints]]) -> list[str]:
    """Try the rule on each stage's histories and actions `taken`. Raises `InputError` if it fails at any of them."""
    rule = policy.rule
    expressions = [formula for formula in rule.formulas.values() if isinstance(formula, Expression)]
    unguarded = _unguarded_columns(expressions, rule.decisions)
    unknown = dict.fromkeys(unguarded, 0)
    closed = 0
    for histories, actions in taken:
        chosen = rule.actions(histories, actions)
        if len(expressions) < len(rule.formulas):
            _check_one_row_at_a_time(rule, histories, actions, chosen)
        rows = rule.decisions.rows(histories, actions, unguarded)
        for column in unguarded:
            if rows[column].null_count < len(rows):  # else it belongs to a later stage
                unknown[column] += rows[column].null_count
        if histories.allowed is not None:
            is_closed = ~histories.allowed[np.arange(len(chosen)), chosen]
            closed += int((is_closed if isinstance(policy, RulePolicy) else is_closed & (chosen != actions)).sum())

    warnings = []
    if gaps := [f"{quote(column)} at {count(number, 'decision')}" for column, number in unknown.items() if number]:
        warnings.append(
            f"The rule {quote(rule.name)} meets an unknown value of {', and of '.join(gaps)}. A comparison with it "
            "is not true, so ELSE applies. To say so, or to choose otherwise, use IS NULL or coalesce()."
        )
    if closed:
        instead = "takes any open action at random" if isinstance(policy, RulePolicy) else "keeps the clinician's"
        warnings.append(
            f"At {count(closed, 'decision')} the rule {quote(rule.name)} chooses an action that the table closes. "
            f"The rule judged here {instead} instead."
        )
    return warnings


def decisions_taken(data: Trajectories) -> Iterator[tuple[Histories, Ints]]:
    """For each stage, the histories of those at risk and their actions."""
    for stage in range(data.n_stages):
        at_risk = data.at_risk(stage)
        yield data.histories(stage).take(at_risk), data.actions[at_risk, stage]


def parsed(name: str, text: str) -> Expression:
    """One of the expressions of the rule `name`."""
    try:
        return checked_expression(text)
    except ExpressionError as error:
        raise rule_error(name, str(error)) from None


def _column(name: str, decisions: Decisions) -> str | None:
    """As DuckDB finds it: in any letter case."""
    return next((column for column in decisions.columns if column.lower() == name.lower()), None)


def _target(name: str, column: str, decisions: Decisions) -> str:
    for known in decisions.settable:
        if bare(known) == bare(column):
            return known
    raise rule_error(
        name,
        f"it sets {quote(column)}, which the table lacks.{suggestion(column, decisions.doses)} "
        f"Set one of {listing(decisions.settable)}.",
    )


def _expression(name: str, text: str, decisions: Decisions) -> Expression:
    expression = parsed(name, text)
    for read in expression.columns:
        if _column(read, decisions) is None:
            raise rule_error(name, unknown_column(read, decisions))
        if len(alike := [column for column in decisions.columns if column.lower() == read.lower()]) > 1:
            raise rule_error(name, f"SQL cannot tell the columns {listing(alike)} apart. Rename one of them.")
    for read, value in expression.compared:
        labels = decisions.labels.get(str(_column(read, decisions)))
        if labels and value not in labels and not set(labels) <= TRUTH_LABELS:
            raise rule_error(
                name,
                f"it compares {quote(read)} with {quote(value)}, which that column never holds."
                f"{suggestion(value, labels)} Use one of {listing(labels)}.",
            )
    return expression


def _unguarded_columns(expressions: list[Expression], decisions: Decisions) -> list[str]:
    """The state columns that are read without a test for an unknown value."""
    read = (name for expression in expressions for name in expression.columns if name not in expression.guarded)
    columns = dict.fromkeys(_column(name, decisions) for name in read)
    return [column for column in decisions.state_columns if column in columns]


def _check_one_row_at_a_time(rule: BoundRule, histories: Histories, actions: Ints, chosen: Ints) -> None:
    """A function that draws lots, or takes the median of its rows, would be another rule in each split."""
    for members in (np.flatnonzero(chosen == chosen[:1])[::-1], np.arange(len(chosen))[1::2]):
        if (rule.actions(histories.take(members), actions[members], strict=False) != chosen[members]).any():
            raise rule.error(
                "its function answers differently when it is asked about fewer rows. Let each row's action depend on "
                "that row alone: write a threshold as a number, and give a random policy as a table of probabilities."
            )
