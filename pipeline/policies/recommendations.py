"""Asking a saved policy about a table."""

import json
from typing import Any

import numpy as np
import pandas as pd

from ..domains import domain_of
from ..io.metadata import IN_SAMPLE, METADATA_KEY
from ..tables.making.histories import StageHistories
from ..tables.names import count
from .asking import SEEN_SHARE, Question, share_seen

RECOMMENDATION_COLUMNS = ("id", "stage", "action", "probability", "uncertainty", "unfamiliar")
MARK_COLUMNS = ("closed", "unsupported")
PROPOSED = "proposed"


def recommendations(question: Question) -> pd.DataFrame:
    """A row for each trajectory, stage that it has reached, and action.

    Its `attrs` record what the actions mean and whether the policy was fitted to these patients, for `evaluate`.
    """
    policy = question.policy
    sheet = question.panel.sheet
    domain = domain_of(policy.schema)
    frame = question.rows(_stage_rows)
    sheet.notes.append(f"Recommended for {question.extent}.")

    decisions = frame.drop_duplicates(["id", "stage"])
    if far := int(decisions["unfamiliar"].sum()):
        sheet.warnings.append(
            f"{far:,} of {count(len(decisions), 'history')} lie far from the policy's training data, so their "
            "probabilities are guesses; the column `unfamiliar` marks them. If there are many, check the units."
        )
    if PROPOSED in frame:
        sheet.notes.append(
            f"The policy keeps or changes the action that a row proposes. In {decisions[PROPOSED].isna().sum():,} of "
            f"{count(len(decisions), 'decision')} none is given, and a model of the clinicians proposes."
        )
    if domain.drugs and not policy.schema.dose_edges:
        sheet.notes.append("The policy's table gave no dose edges, so doses are shown as levels.")

    in_sample = share_seen(policy, question.panel, question.stages) > SEEN_SHARE
    frame.attrs[METADATA_KEY.decode()] = json.dumps(domain.definitions(policy.schema) | {IN_SAMPLE: in_sample})
    return frame


def _stage_rows(question: Question, stage: StageHistories) -> pd.DataFrame:
    histories = stage.histories
    fitted = question.policy.fitted
    schema = question.policy.schema
    labels = schema.label_array(histories.stage)
    proposed = None if fitted.clinicians is None else question.proposals(stage)
    uncertainty = fitted.uncertainty(histories)
    unsupported = fitted.unsupported(histories)

    columns: dict[str, Any] = {
        "id": np.repeat(stage.members, len(labels)),
        "stage": histories.stage + 1,
        "action": np.tile(labels, len(histories)),
        "probability": fitted.probabilities(histories, proposed).ravel(),
        "uncertainty": np.nan if uncertainty is None else uncertainty.astype(np.float64).ravel(),
        "unfamiliar": np.repeat(fitted.unfamiliar(histories) | stage.novel, len(labels)),
    }
    for name, entries in domain_of(schema).action_columns(schema, histories.stage).items():
        columns[name] = np.tile(np.array(entries, dtype=object), len(histories))
    columns["closed"] = False if histories.allowed is None else ~histories.allowed.ravel()
    columns["unsupported"] = False if unsupported is None else unsupported.ravel()
    if proposed is not None:
        columns[PROPOSED] = question.labels(histories.stage, np.repeat(proposed, len(labels)))
    return pd.DataFrame(columns)
