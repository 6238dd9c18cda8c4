"""What comes before any question to a saved policy: reading the table as the policy sees it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from polar_core.data import Floats, Histories, Ints, Rows

from ..domains import domain_of
from ..reading import read_panel
from ..settings import Settings
from ..tables.files.forms import Source
from ..tables.making.allowed import warn_of_strange_labels
from ..tables.making.histories import StageHistories, histories_for, padded_histories
from ..tables.making.panel import Panel
from ..tables.making.states import places_in
from ..tables.names import count
from ..tables.settings import TableSettings
from .saved import SavedPolicy

SEEN_SHARE = 0.02  # of a table's trajectories in the training data, from which an evaluation is no longer held out


@dataclass(frozen=True)
class Question:
    """A policy, and the decisions that it is asked about. Notes and warnings gather in `panel.sheet`."""

    policy: SavedPolicy
    panel: Panel
    stages: list[StageHistories]

    @classmethod
    def about(cls, policy: SavedPolicy, source: Source, settings: Settings) -> "Question":
        panel = panel_for(policy, source, settings, outcomes=False)
        return cls(policy, panel, _stages_for(policy, panel, settings))

    @property
    def extent(self) -> str:
        """Such as "12 decisions of 4 trajectories"."""
        n_decisions = sum(len(stage.members) for stage in self.stages)
        return f"{count(n_decisions, 'decision')} of {count(len(self.stages[0].members), 'trajectory')}"

    def labels(self, stage: int, actions: Ints) -> Any:
        """A column of the labels of `actions`, with null for -1."""
        labels = self.policy.schema.label_array(stage)
        return pd.array(labels, "Int64" if labels.dtype.kind == "i" else "str").take(actions, allow_fill=True)

    def proposals(self, stage: StageHistories) -> Ints:
        """Each row's action among the policy's, or -1 where it has none that the policy knows."""
        number = stage.histories.stage
        action = self.panel.stages[number].action
        if action is None:
            return np.full(len(stage.members), -1)
        places = places_in(action.take(stage.members), self.policy.schema.action_labels[number])
        if n_unknown := int((places < -1).sum()):
            self.panel.sheet.warnings.append(
                f"At stage {number + 1}, the policy does not know the action of {count(n_unknown, 'row')}, so a "
                "model of the clinicians proposes in its place. Check the labels."
            )
        return np.maximum(places, -1)

    def rows(self, of_stage: Callable[["Question", StageHistories], pd.DataFrame]) -> pd.DataFrame:
        """The answers of all stages, by trajectory. `of_stage` gives as `id` each one's place in the panel."""
        frame = pd.concat([of_stage(self, stage) for stage in self.stages], ignore_index=True)
        frame = frame.sort_values("id", kind="stable", ignore_index=True)
        frame["id"] = self.panel.ids[frame["id"].to_numpy()]
        return frame


def panel_for(policy: SavedPolicy, source: Source, settings: Settings, *, outcomes: bool) -> Panel:
    """Read a table as the policy's own was read, except where the settings say otherwise."""
    schema = policy.schema
    made = {"alignment": schema.alignment, "reward": schema.reward}
    inherited = {name: value for name, value in made.items() if value and name not in settings.cohort.model_fields_set}
    try:
        saved = TableSettings.model_validate(policy.settings.get("table", {}))
    except ValidationError:  # settings that a later release added; the schema is what matters
        saved = None
    cohort = settings.cohort.model_copy(update=inherited)
    return read_panel(source, settings.table, cohort, policy=schema, saved=saved, outcomes=outcomes)


def open_to(
    policy: SavedPolicy, histories: Histories, context: Mapping[str, Floats], rows: Rows, settings: Settings | None
) -> Histories:
    """Raw histories with the hazardous actions closed, if its fit or the settings ask. They are `rows` of `context`."""
    if not (policy.settings.get("avoid_hazards") or (settings and settings.avoid_hazards)):
        return histories
    theirs = {name: values[rows] for name, values in context.items()}
    return domain_of(policy.schema).close_hazards(histories, policy.schema, theirs)


def _stages_for(policy: SavedPolicy, panel: Panel, settings: Settings) -> list[StageHistories]:
    """What the policy is asked at each stage, with all closed actions marked."""
    stages = [
        replace(stage, histories=open_to(policy, stage.histories, panel.context, stage.members, settings))
        for stage in histories_for(panel, policy.schema)
    ]
    if not stages:
        raise panel.sheet.error("no trajectory has a first stage. Give each one its first row.")
    warn_of_strange_labels(panel, policy.schema.action_labels)
    return stages


def share_seen(policy: SavedPolicy, panel: Panel, stages: list[StageHistories]) -> float:
    """Roughly what share of these trajectories the policy was fitted to, however they end."""
    seen = policy.share_seen(stages[-1].histories)
    if len(stages[-1].members) < len(stages[0].members):
        padded = policy.share_seen(padded_histories(panel, policy.schema, stages))
        return padded if padded > SEEN_SHARE else seen
    return seen
