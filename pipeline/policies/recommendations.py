"""Asking a saved policy about a table."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from polar_core.data import Floats, Histories, Rows

from ..domains import domain_of
from ..io.metadata import IN_SAMPLE, METADATA_KEY
from ..reading import read_panel
from ..settings import Settings
from ..tables.files.forms import Source
from ..tables.making.allowed import warn_of_strange_labels
from ..tables.making.histories import StageHistories, histories_for, padded_histories
from ..tables.making.panel import Panel
from ..tables.names import count
from ..tables.settings import TableSettings
from .saved import SavedPolicy

RECOMMENDATION_COLUMNS = ("id", "stage", "action", "probability", "uncertainty", "unfamiliar")
MARK_COLUMNS = ("closed", "unsupported")
SEEN_SHARE = 0.02  # of a table's trajectories in the training data, from which an evaluation is no longer held out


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


def stages_for(policy: SavedPolicy, panel: Panel, settings: Settings | None = None) -> list[StageHistories]:
    """What the policy is asked at each stage, with all closed actions marked."""
    stages = [
        replace(stage, histories=open_to(policy, stage.histories, panel.context, stage.members, settings))
        for stage in histories_for(panel, policy.schema)
    ]
    if not stages:
        raise panel.sheet.error("no trajectory has a first stage. Give each one its first row.")
    warn_of_strange_labels(panel, policy.schema.action_labels)
    return stages


def recommendations(policy: SavedPolicy, panel: Panel, settings: Settings | None = None) -> tuple[pd.DataFrame, bool]:
    """A row for each trajectory, stage that it has reached, and action; and whether the policy was fitted to them."""
    stages = stages_for(policy, panel, settings)
    parts = [_stage_rows(policy, stage) for stage in stages]
    frame = pd.concat(parts, ignore_index=True).sort_values("id", kind="stable", ignore_index=True)
    decisions = frame.drop_duplicates(["id", "stage"])
    panel.sheet.notes.append(
        f"Recommended for {count(len(decisions), 'decision')} of {count(frame['id'].nunique(), 'trajectory')}."
    )
    if far := int(decisions["unfamiliar"].sum()):
        panel.sheet.warnings.append(
            f"{far:,} of {count(len(decisions), 'history')} lie far from the policy's training data, so their "
            "probabilities are guesses; the column `unfamiliar` marks them. If there are many, check the units."
        )
    if domain_of(policy.schema).drugs and not policy.schema.dose_edges:
        panel.sheet.notes.append("The policy's table gave no dose edges, so doses are shown as levels.")
    frame["id"] = panel.ids[frame["id"].to_numpy()]
    in_sample = share_seen(policy, panel, stages) > SEEN_SHARE
    frame.attrs[METADATA_KEY.decode()] = json.dumps(facts_of(policy, in_sample=in_sample))
    return frame, in_sample


def facts_of(policy: SavedPolicy, *, in_sample: bool) -> dict[str, Any]:
    """What recommendations record about themselves, for whoever evaluates them."""
    return domain_of(policy.schema).definitions(policy.schema) | {IN_SAMPLE: in_sample}


def share_seen(policy: SavedPolicy, panel: Panel, stages: list[StageHistories]) -> float:
    """Roughly what share of these trajectories the policy was fitted to, however they end."""
    seen = policy.share_seen(stages[-1].histories)
    if len(stages[-1].members) < len(stages[0].members):
        padded = policy.share_seen(padded_histories(panel, policy.schema, stages))
        return padded if padded > SEEN_SHARE else seen
    return seen


def _stage_rows(policy: SavedPolicy, stage: StageHistories) -> pd.DataFrame:
    histories, schema = stage.histories, policy.schema
    labels = schema.label_array(histories.stage)
    columns: dict[str, Any] = {
        "id": np.repeat(stage.members, len(labels)),
        "stage": histories.stage + 1,
        "action": np.tile(labels, len(histories)),
        "probability": policy.probabilities(histories).ravel(),
        "uncertainty": np.asarray(policy.fitted.uncertainty(histories), dtype=np.float64).ravel(),
        "unfamiliar": np.repeat(policy.fitted.unfamiliar(histories) | stage.novel, len(labels)),
    }
    for name, entries in domain_of(schema).action_columns(schema, histories.stage).items():
        columns[name] = np.tile(np.array(entries, dtype=object), len(histories))
    columns["closed"] = False if histories.allowed is None else ~histories.allowed.ravel()
    columns["unsupported"] = policy.fitted.unsupported(histories).ravel()
    return pd.DataFrame(columns)
