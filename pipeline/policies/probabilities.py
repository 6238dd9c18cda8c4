"""Lining a policy's probabilities up with a table's trajectories, for off-policy evaluation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polar_core.data import Floats, Histories, Ints, Trajectories
from polar_core.protocols import AnyPolicy, ask

from ..settings import Settings
from ..tables.files.forms import Source
from ..tables.making.actions import with_actions
from ..tables.making.histories import histories_for
from ..tables.making.panel import Panel
from ..tables.making.trajectories import TrajectoryTable, allowed_actions, complete_trajectories
from ..tables.names import count, listing, match
from ..tables.schema import Label, Schema, StageSchema
from .asking import SEEN_SHARE, panel_for, share_seen
from .saved import SavedPolicy

Labels = Sequence[tuple[Label, ...]]
"""The actions of each stage."""


class Answers(NamedTuple):
    """A policy's probabilities for a table's trajectories, by its own actions."""

    labels: Labels
    values: Sequence[Floats]
    """For each stage, shape (n, A) or (n, A, A), with 0 for those who did not take that decision."""

    def in_order_of(self, table: TrajectoryTable) -> list[Floats]:
        """By the table's actions, which include the policy's. A clinician's choice that it does not know is kept."""
        matrices = []
        for stage, (labels, values) in enumerate(zip(self.labels, self.values, strict=True)):
            actions = [str(label) for label in table.schema.action_labels[stage]]
            places = np.array([actions.index(str(match(str(label), actions))) for label in labels])
            identity = np.eye(len(actions), dtype=values.dtype)
            matrix = values @ identity[places]
            if values.ndim == 3:
                changes = np.tile(identity, (len(values), 1, 1))
                changes[:, places] = matrix
                matrix = changes
            matrix[~table.data.at_risk(stage)] = 1
            matrices.append(matrix / matrix.sum(axis=-1, keepdims=True))
        return matrices


@dataclass(frozen=True)
class MatchedTable:
    """A table, and its histories as the policies of one schema see them. Holds patient rows."""

    table: TrajectoryTable
    """With all its own state columns, as any may be a confounder, and with the schema's actions added to its own."""
    histories: tuple[Histories, ...]
    """For each stage, the raw histories of those at risk."""
    labels: Labels
    """The schema's actions."""

    def probabilities(self, policy: AnyPolicy) -> list[Floats]:
        """For each stage, shape (n, A) or (n, A, A) in the order of `table`. `policy` takes raw histories."""
        return answers_of(policy, self.labels, self.histories, self.table.data).in_order_of(self.table)

    def decisions_taken(self) -> list[tuple[Histories, Ints]]:
        """For each stage, the histories and the actions of those whose action the schema knows."""
        data = self.table.data
        decisions = []
        for stage, histories in enumerate(self.histories):
            known = [str(label) for label in self.labels[stage]]
            found = (match(str(label), known) for label in self.table.schema.action_labels[stage])
            places = np.array([-1 if label is None else known.index(label) for label in found])
            taken = places[data.actions[data.at_risk(stage), stage]]
            decisions.append((histories.take(taken >= 0), taken[taken >= 0]))
        return decisions


def answers_of(policy: AnyPolicy, labels: Labels, histories: Sequence[Histories], data: Trajectories) -> Answers:
    """`histories`: for each stage, the raw histories of those at risk in `data`."""
    stages = []
    for stage, at_risk in enumerate(histories):
        answer = ask(policy, at_risk)
        # A modified policy's answer is A times as large.
        values = np.zeros((len(data), *answer.shape[1:]), dtype=np.float64 if answer.ndim == 2 else np.float32)
        values[data.at_risk(stage)] = answer
        stages.append(values)
    return Answers(labels, stages)


def match_table(source: Source, policy: SavedPolicy, settings: Settings) -> MatchedTable:
    """Uses the policy's schema, settings and sketch, and never its model."""
    schema = policy.schema
    panel = panel_for(policy, source, settings, outcomes=True)
    table, keep = complete_trajectories(panel)
    histories, seen = histories_of(panel, keep, policy, "the policy")
    table = widened(panel, keep, replace(table, in_sample=seen > SEEN_SHARE), schema.action_labels, schema)
    return MatchedTable(table, histories, schema.action_labels)


def histories_of(panel: Panel, keep: Ints, policy: SavedPolicy, who: str) -> tuple[tuple[Histories, ...], float]:
    """The trajectories `keep` as the policy sees them at each stage, and the share of them that it was fitted to."""
    n_stages = policy.schema.n_stages
    if panel.n_decisions != n_stages:
        cure = f"Set table.stages = {n_stages}." if panel.n_decisions > n_stages else "Give a table with all of them."
        raise panel.sheet.error(f"the table has {count(panel.n_decisions, 'stage')}, and {who} has {n_stages}. {cure}")
    stages = list(histories_for(panel, policy.schema, keep))
    if (seen := share_seen(policy, panel, stages)) > SEEN_SHARE:
        panel.sheet.warnings.append(in_sample_warning(who, "all" if seen == 1 else f"about {seen:.0%}"))
    return tuple(stage.histories for stage in stages), seen


def in_sample_warning(who: str, share: str) -> str:
    return (
        f"{who[0].upper()}{who[1:]} was fitted to {share} of these trajectories, so its value is likely to be too "
        "good. Evaluate it on other patients, or use `polar run`, which splits the table."
    )


def widened(panel: Panel, keep: Ints, table: TrajectoryTable, labels: Labels, policy: Schema | None) -> TrajectoryTable:
    """The table with the actions that only the policy has, after its own."""
    sheet = panel.sheet
    # Where few are left, a policy may well choose what only those at other stages got.
    ragged = table.data.lengths is not None
    elsewhere = {str(label) for stage in table.schema.action_labels for label in stage} if ragged else set()
    stages = []
    for number, (given, actions) in enumerate(zip(table.schema.stages, labels, strict=True)):
        stage = with_actions(given, actions, policy.stages[number] if policy else None)
        added = stage.actions[len(given.actions) :]
        if len(added) == len(actions) and not any(match(str(label), elsewhere) for label in added):
            raise sheet.error(
                f"at stage {number + 1} the policy chooses among {listing(added)}, and the table's actions are "
                f"{listing(given.actions)}. Use the same labels in both."
            )
        if added and panel.vocabulary.coordinates is not None:
            known = f"0 to {len(given.actions) - 1}"
            raise sheet.error(f"the policy's actions {listing(added)} are not among the table's {known}. Correct them.")
        stages.append(stage)
    notes = list(dict.fromkeys([*table.notes, *sheet.notes]))
    warnings = list(dict.fromkeys([*table.warnings, *sheet.warnings]))
    return replace(with_stages(panel, keep, table, stages), notes=notes, warnings=warnings)


def with_stages(panel: Panel, keep: Ints, table: TrajectoryTable, stages: Sequence[StageSchema]) -> TrajectoryTable:
    """The table under `stages`, each of which has the table's own actions first."""
    schema = table.schema.model_copy(update={"stages": tuple(stages)})
    coordinates = tuple(stage.action_coordinates() for stage in stages)
    data = replace(table.data, action_coordinates=coordinates, allowed=allowed_actions(panel, keep, schema))
    return replace(table, data=data, schema=schema)
