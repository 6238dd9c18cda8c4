"""The stated rules of a study or an evaluation, and a table that is ready for them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from polar_core.data import Ints

from ..domains import domain_of
from ..reading import read_panel
from ..rules.binding import StatedPolicy, bind, decisions_taken, parsed, rule_warnings
from ..rules.policies import NO_ACTION, rule_error
from ..rules.rule import Rule, problem_with_name
from ..settings import METHODS, Settings
from ..tables.files.forms import Source
from ..tables.making.actions import with_actions
from ..tables.making.panel import Panel
from ..tables.making.trajectories import TrajectoryTable, complete_trajectories
from ..tables.names import count, listing, quote
from ..tables.schema import Schema
from .probabilities import with_stages


def rules_in(settings: Settings) -> dict[str, Rule]:
    return {name: Rule(**formulas) for name, formulas in settings.rules.items()}


def stated_rules(settings: Settings, schema: Schema, given: Mapping[str, Rule] | None = None) -> dict[str, Rule]:
    """The domain's, those of the settings, and those `given` from Python. A later one replaces its namesake."""
    return {**domain_of(schema).rules(schema, settings.preset), **rules_in(settings), **(given or {})}


def check_rules(settings: Settings) -> None:
    """For a study: refuse what is wrong with a rule whatever the table, before any work."""
    for name, formulas in settings.rules.items():
        if problem := problem_with_name(name, METHODS):
            raise rule_error(name, problem[0].lower() + problem[1:])
        for text in formulas.values():
            parsed(name, text)


def read_with_rules(source: Source, settings: Settings, given: Mapping[str, Rule] | None = None) -> TrajectoryTable:
    """The table of a study."""
    panel = read_panel(source, settings.table, settings.cohort)
    table, keep = complete_trajectories(panel)
    return ready_for_rules(panel, keep, table, stated_rules(settings, table.schema, given))


def rule_policies(rules: Mapping[str, Rule], table: TrajectoryTable) -> dict[str, StatedPolicy]:
    return {name: bind(name, rule, table.schema, table.data) for name, rule in rules.items()}


def ready_for_rules(panel: Panel, keep: Ints, table: TrajectoryTable, rules: Mapping[str, Rule]) -> TrajectoryTable:
    """Try each rule on every decision. The table comes back with their warnings, and with the actions they need."""
    for name, rule in rules.items():
        table = _with_actions_of_other_stages(panel, keep, table, name, rule)
    warnings = []
    for policy in rule_policies(rules, table).values():
        warnings += rule_warnings(policy, decisions_taken(table.data))
    return replace(table, warnings=[*table.warnings, *warnings])


def _with_actions_of_other_stages(
    panel: Panel, keep: Ints, table: TrajectoryTable, name: str, rule: Rule
) -> TrajectoryTable:
    """A stage may lack an action by chance: where few patients are left, or where doses have many combinations."""
    schema = table.schema
    by_chance = table.data.lengths is not None or any(stage.coordinates for stage in schema.stages)
    if not by_chance or len({frozenset(labels) for labels in schema.action_labels}) == 1:
        return table
    pooled = []
    for stage in schema.stages:
        for other in schema.stages:
            if other.coordinate_names == stage.coordinate_names:
                stage = with_actions(stage, other.actions, other)
        pooled.append(stage)
    trial = with_stages(panel, keep, table, pooled)
    bound = bind(name, rule, trial.schema, trial.data).rule

    stages = []
    warnings = []
    for number, (histories, taken) in enumerate(decisions_taken(trial.data)):
        chosen = bound.actions(histories, taken, strict=False)
        untried = chosen[(chosen != NO_ACTION) & (chosen >= len(schema.stages[number].actions))]
        labels = tuple(pooled[number].actions[place] for place in np.unique(untried))
        stages.append(with_actions(schema.stages[number], labels, pooled[number]))
        if labels:
            warnings.append(
                f"At {count(len(untried), 'decision')} of stage {number + 1} the rule {quote(name)} chooses "
                f"{listing(labels)}, which nobody received at that stage. No estimator can tell what follows there."
            )
    return replace(with_stages(panel, keep, table, stages), warnings=[*table.warnings, *warnings])
