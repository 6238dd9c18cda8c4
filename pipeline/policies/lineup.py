"""Several policies of any kind on one table, each as its probabilities there."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from polar_core.data import Floats, Ints
from polar_core.protocols import given_choice, restricted

from ..domains import domain_of
from ..errors import InputError
from ..reading import read_panel
from ..rules.binding import decisions_taken
from ..rules.rule import Rule
from ..settings import Settings
from ..tables.files.forms import Source
from ..tables.files.sheet import Sheet
from ..tables.making.panel import Panel
from ..tables.making.probabilities import marked_in_sample, open_probabilities, read_probabilities
from ..tables.making.trajectories import TrajectoryTable, complete_trajectories
from ..tables.names import count, listing, quote
from ..tables.settings import TableSettings
from .asking import SEEN_SHARE, open_to, panel_for
from .dependent_tables import as_changes
from .probabilities import Answers, answers_of, histories_of, in_sample_warning, widened
from .saved import SavedPolicy
from .stated import ready_for_rules, rule_policies, stated_rules

Given = SavedPolicy | Rule | Source
"""A table here is one of probabilities."""

_NOTABLE_MASS = 0.005  # less would be printed as 0%


class LineUp(NamedTuple):
    """Holds patient rows."""

    table: TrajectoryTable
    probabilities: dict[str, list[Floats]]
    """By policy and stage: (n, A), or (n, A, A) for one that sees the clinician's choice."""
    in_sample: list[str]
    """The policies that were fitted to some of these trajectories."""
    rules: dict[str, Rule]
    read_with: TableSettings
    """With what a saved policy handed on."""
    tabulated: dict[str, str]
    """The policies that came as tables of probabilities, with what a message calls them."""


def line_up(source: Source, policies: Mapping[str, Given], settings: Settings) -> LineUp:
    """The table is read as the first saved policy's own was. Without `policies`, the preset's rules are judged."""
    # 1. Read the table, with actions that mean what the policies' do.
    saved = {name: policy for name, policy in policies.items() if isinstance(policy, SavedPolicy)}
    if saved:
        panel = panel_for(next(iter(saved.values())), source, settings, outcomes=True)
    else:
        panel = read_panel(source, settings.table, settings.cohort)
    files = {
        name: open_probabilities(policy, panel)
        for name, policy in policies.items()
        if not isinstance(policy, SavedPolicy | Rule)
    }
    _match_definitions(panel, saved, files)
    table, keep = complete_trajectories(panel)
    n_taken = table.data.n_actions
    rules = {name: policy for name, policy in policies.items() if isinstance(policy, Rule)}
    if not policies and not (rules := stated_rules(settings, table.schema)):
        raise InputError(
            "There is no policy to evaluate. Give --policy, or state a rule in the settings, under [rules.NAME]."
        )

    # 2. Ask the fitted policies and read the files, each in its own labels, and give the table their actions.
    answers: dict[str, Answers] = {}
    in_sample = []
    who = {name: "the policy" if len(policies) == 1 else f"the policy {quote(name)}" for name in policies}
    for name in (*saved, *files):
        if name in saved:
            answers[name], seen = _ask_saved(panel, keep, table, saved[name], settings, who[name])
        else:
            answers[name], seen = _read_file(panel, keep, files[name], who[name])
        in_sample += [name] * seen
        table = widened(panel, keep, table, answers[name].labels, saved[name].schema if name in saved else None)

    # 3. Rules speak the table's labels.
    table = ready_for_rules(panel, keep, table, rules)
    histories = [histories for histories, _ in decisions_taken(table.data)]
    for name, policy in rule_policies(rules, table).items():
        answers[name] = answers_of(policy, table.schema.action_labels, histories, table.data)

    # 4. Put all in the table's order.
    probabilities = {name: answers[name].in_order_of(table) for name in policies or rules}
    for name in files:
        probabilities[name] = _close(table, probabilities[name], who[name])
        probabilities[name] = as_changes(probabilities[name], table.data)
        if probabilities[name][0].ndim == 3:
            table.notes.append(
                f"The probabilities of {who[name]} follow from the action taken, so it changes usual care."
            )
    for name in (*saved, *files):
        _warn_of_untried(table, probabilities[name], n_taken, who[name])
    return LineUp(table, probabilities, in_sample, rules, panel.sheet.settings, {name: who[name] for name in files})


def _match_definitions(panel: Panel, saved: Mapping[str, SavedPolicy], files: Mapping[str, Sheet]) -> None:
    wanted = {name: domain_of(policy.schema).definitions(policy.schema) for name, policy in saved.items()}
    wanted |= {name: domain_of(panel).definitions_in(sheet) for name, sheet in files.items()}
    first = None
    for name, definitions in wanted.items():
        before = panel.dose_edges
        domain_of(panel).match_definitions(panel, definitions)
        if first and panel.dose_edges != before:
            raise InputError(
                f"The policies {quote(first)} and {quote(name)} cut the doses at different edges, so one action means "
                "two things. Evaluate them apart, or fit both with the same edges."
            )
        first = first or (name if definitions.get("dose_edges") else None)


def _ask_saved(
    panel: Panel, keep: Ints, table: TrajectoryTable, policy: SavedPolicy, settings: Settings, who: str
) -> tuple[Answers, bool]:
    """Also whether it was fitted to these patients."""
    data = table.data
    sheet = panel.sheet
    stages, seen = histories_of(panel, keep, policy, who)
    if policy.schema.reward_better != table.schema.reward_better:
        sheet.warnings.append(
            f"Here a {table.schema.reward_better} reward counts as better, and {who} was fitted to make its own "
            f"{policy.schema.reward_better}. Check table.reward_better."
        )
    far = 0
    for stage, histories in enumerate(stages):
        if (ending := ~data.continues(stage)[data.at_risk(stage)]).any():
            far += int(policy.fitted.unfamiliar(histories.take(ending)).sum())
    if far:
        sheet.notes.append(f"{far:,} of {count(len(data), 'trajectory')} end far from the training data of {who}.")
    closed = [
        open_to(policy, histories, table.context, data.at_risk(stage), settings)
        for stage, histories in enumerate(stages)
    ]
    return answers_of(policy.fitted.on_raw, policy.schema.action_labels, closed, data), seen > SEEN_SHARE


def _read_file(panel: Panel, keep: Ints, sheet: Sheet, who: str) -> tuple[Answers, bool]:
    """Also whether `recommend` marked it as fitted to these patients."""
    stages = read_probabilities(sheet, panel, keep)
    if in_sample := marked_in_sample(sheet):
        panel.sheet.warnings.append(in_sample_warning(who, "some or all"))
    panel.sheet.notes.extend(f"{sheet.name}: {note}" for note in sheet.notes)
    panel.sheet.warnings.extend(sheet.warnings)
    return Answers([stage.actions for stage in stages], [stage.values for stage in stages]), in_sample


def _close(table: TrajectoryTable, matrices: list[Floats], who: str) -> list[Floats]:
    if not table.data.allowed:
        return matrices
    pairs = list(zip(matrices, table.data.allowed, strict=True))
    if moved := sum(int(((matrix * ~is_open).sum(axis=1) > _NOTABLE_MASS).sum()) for matrix, is_open in pairs):
        table.warnings.append(
            f"At {count(moved, 'decision')} {who} chooses an action that the table closes. The policy judged here "
            "gives that probability to the open actions instead: in proportion, or equally where they had none."
        )
    return [restricted(matrix, is_open) for matrix, is_open in pairs]


def _warn_of_untried(table: TrajectoryTable, matrices: list[Floats], n_taken: tuple[int, ...], who: str) -> None:
    """`n_taken`: how many of each stage's actions were given to somebody. They come first."""
    for stage, matrix in enumerate(matrices):
        chances = given_choice(matrix, table.data.actions[:, stage])[table.data.at_risk(stage)]
        masses = chances[:, n_taken[stage] :].mean(axis=0)
        if masses.sum() > _NOTABLE_MASS:
            untried = np.array(table.schema.action_labels[stage][n_taken[stage] :])[masses > 0].tolist()
            table.warnings.append(
                f"At stage {stage + 1} {who} puts {masses.sum():.0%} of its probability on {listing(untried)}, which "
                "nobody in the table received. No estimator can tell what follows such an action; check the labels."
            )
