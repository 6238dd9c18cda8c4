"""Lining a policy's probabilities up with a table's trajectories, for off-policy evaluation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polar_core.data import Floats, Histories, Ints
from polar_core.protocols import AnyPolicy, ask, given_choice, restricted

from ..domains import domain_of
from ..reading import read_panel
from ..settings import Settings
from ..tables.files.forms import Source
from ..tables.making.actions import with_actions
from ..tables.making.histories import histories_for
from ..tables.making.panel import Panel
from ..tables.making.probabilities import (
    marked_in_sample,
    open_probabilities,
    read_probabilities,
)
from ..tables.making.trajectories import TrajectoryTable, allowed_actions, complete_trajectories
from ..tables.names import count, listing, match
from ..tables.schema import Label, Schema
from .asking import SEEN_SHARE, open_to, panel_for, share_seen
from .saved import SavedPolicy

_NOTABLE_MASS = 0.005
_IN_SAMPLE = (
    "The policy was fitted to {} of these trajectories, so its value is likely to be too high. "
    "Evaluate it on other patients, or use `polar run`, which splits the table."
)


@dataclass(frozen=True)
class MatchedTable:
    """A table, and its histories as the policies of one schema see them. Holds patient rows."""

    table: TrajectoryTable
    """With all its own state columns, as any may be a confounder, and with the schema's actions added to its own."""
    histories: tuple[Histories, ...]
    """For each stage, the raw histories of those at risk."""
    labels: tuple[tuple[Label, ...], ...]
    """The schema's actions."""
    n_taken: tuple[int, ...]
    """How many of each stage's actions are the table's own. They come first."""

    def probabilities(self, policy: AnyPolicy) -> list[Floats]:
        """For each stage, shape (n, A) or (n, A, A) in the order of `table`. `policy` takes raw histories."""
        data = self.table.data
        matrices = []
        for stage, (labels, histories) in enumerate(zip(self.labels, self.histories, strict=True)):
            answer = ask(policy, histories)
            values = np.zeros((len(data), *answer.shape[1:]))
            values[data.at_risk(stage)] = answer
            matrices.append(_in_order(self.table, stage, labels, values))
        return matrices


def match_table(source: Source, policy: SavedPolicy, settings: Settings) -> MatchedTable:
    """Uses the policy's schema, settings and sketch, and never its model."""
    panel, schema = panel_for(policy, source, settings, outcomes=True), policy.schema
    table, keep = complete_trajectories(panel)
    if table.data.n_stages != schema.n_stages:
        more = table.data.n_stages > schema.n_stages
        raise panel.sheet.error(
            f"the table has {count(table.data.n_stages, 'stage')}, and the policy has {schema.n_stages}. "
            + (f"Set table.stages = {schema.n_stages}." if more else "Give a table with all of them.")
        )
    stages = list(histories_for(panel, schema, keep))
    if (seen := share_seen(policy, panel, stages)) > SEEN_SHARE:
        panel.sheet.warnings.append(_IN_SAMPLE.format("all" if seen == 1 else f"about {seen:.0%}"))
    widened = _widened(panel, keep, replace(table, in_sample=seen > SEEN_SHARE), schema.action_labels, schema)
    return MatchedTable(widened, tuple(s.histories for s in stages), schema.action_labels, table.data.n_actions)


def saved_policy_on(source: Source, policy: SavedPolicy, settings: Settings) -> tuple[TrajectoryTable, list[Floats]]:
    matched = match_table(source, policy, settings)
    table, data, far = matched.table, matched.table.data, 0
    for stage, histories in enumerate(matched.histories):
        if (ending := ~data.continues(stage)[data.at_risk(stage)]).any():
            far += int(policy.fitted.unfamiliar(histories.take(ending)).sum())
    if far:
        table.notes.append(f"{far:,} of {count(len(data), 'trajectory')} end far from the policy's training data.")
    closed = (
        open_to(policy, histories, table.context, data.at_risk(stage), settings)
        for stage, histories in enumerate(matched.histories)
    )
    probabilities = replace(matched, histories=tuple(closed)).probabilities(policy.fitted.on_raw)
    _warn_of_untried(table, probabilities, matched.n_taken)
    return table, probabilities


def probabilities_on(source: Source, probabilities: Source, settings: Settings) -> tuple[TrajectoryTable, list[Floats]]:
    panel = read_panel(source, settings.table, settings.cohort)
    sheet = open_probabilities(probabilities, panel)
    domain = domain_of(panel)
    domain.match_definitions(panel, domain.definitions_in(sheet))
    own, keep = complete_trajectories(panel)
    chosen = read_probabilities(sheet, panel, keep)
    if in_sample := marked_in_sample(sheet):
        panel.sheet.warnings.append(_IN_SAMPLE.format("some or all"))
    panel.sheet.notes.extend(f"{sheet.name}: {note}" for note in sheet.notes)
    panel.sheet.warnings.extend(sheet.warnings)
    table = _widened(panel, keep, replace(own, in_sample=in_sample), [choice.actions for choice in chosen], None)
    matrices = _close(table, [_in_order(table, k, each.actions, each.values) for k, each in enumerate(chosen)])
    _warn_of_untried(table, matrices, own.data.n_actions)
    return table, matrices


def _widened(
    panel: Panel, keep: Ints, table: TrajectoryTable, labels: Sequence[tuple[Label, ...]], policy: Schema | None
) -> TrajectoryTable:
    """The table with the actions that only the policy has, after its own."""
    sheet, stages = panel.sheet, []
    # Where few are left, a policy may well choose what only those at other stages got.
    ragged = table.data.lengths is not None
    elsewhere = {str(label) for stage in table.schema.action_labels for label in stage} if ragged else set()
    for number, (own, actions) in enumerate(zip(table.schema.stages, labels, strict=True)):
        stage = with_actions(own, actions, policy.stages[number] if policy else None)
        added = stage.actions[len(own.actions) :]
        if len(added) == len(actions) and not any(match(str(label), elsewhere) for label in added):
            raise sheet.error(
                f"at stage {number + 1} the policy chooses among {listing(added)}, and the table's actions are "
                f"{listing(own.actions)}. Use the same labels in both."
            )
        if added and panel.vocabulary.coordinates is not None:
            known = f"0 to {len(own.actions) - 1}"
            raise sheet.error(f"the policy's actions {listing(added)} are not among the table's {known}. Correct them.")
        stages.append(stage)
    schema = table.schema.model_copy(update={"stages": tuple(stages)})
    coordinates = tuple(stage.action_coordinates() for stage in stages)
    data = replace(table.data, action_coordinates=coordinates, allowed=allowed_actions(panel, keep, schema))
    notes = list(dict.fromkeys([*table.notes, *sheet.notes]))
    return replace(table, data=data, schema=schema, notes=notes, warnings=list(dict.fromkeys(sheet.warnings)))


def _in_order(table: TrajectoryTable, stage: int, labels: tuple[Label, ...], values: Floats) -> Floats:
    """A policy's answer for the actions `labels`, as one for the table's. A choice that it does not know is kept."""
    actions = [str(label) for label in table.schema.action_labels[stage]]
    places = np.array([actions.index(str(match(str(label), actions))) for label in labels])
    identity = np.eye(len(actions))
    matrix = values @ identity[places]
    if values.ndim == 3:
        changes = np.tile(identity, (len(values), 1, 1))
        changes[:, places] = matrix
        matrix = changes
    matrix[~table.data.at_risk(stage)] = 1
    return matrix / matrix.sum(axis=-1, keepdims=True)


def _close(table: TrajectoryTable, matrices: list[Floats]) -> list[Floats]:
    if not table.data.allowed:
        return matrices
    pairs = list(zip(matrices, table.data.allowed, strict=True))
    if moved := sum(int(((matrix * ~is_open).sum(axis=1) > _NOTABLE_MASS).sum()) for matrix, is_open in pairs):
        table.warnings.append(
            f"At {count(moved, 'decision')} the policy chooses an action that the table closes. The policy judged here "
            "gives that probability to the open actions instead: in proportion, or equally where they had none."
        )
    return [restricted(matrix, is_open) for matrix, is_open in pairs]


def _warn_of_untried(table: TrajectoryTable, matrices: list[Floats], n_taken: Sequence[int]) -> None:
    for stage, (matrix, n_own) in enumerate(zip(matrices, n_taken, strict=True)):
        chances = given_choice(matrix, table.data.actions[:, stage])
        if (mass := chances[table.data.at_risk(stage), n_own:].sum(axis=1).mean()) > _NOTABLE_MASS:
            table.warnings.append(
                f"At stage {stage + 1} the policy puts {mass:.0%} of its probability on "
                f"{listing(table.schema.action_labels[stage][n_own:])}, which nobody in the table received. No "
                "estimator can tell what follows such an action; check the labels."
            )
