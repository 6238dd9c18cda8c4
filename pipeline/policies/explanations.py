"""Why a saved policy prefers what it does, for each decision of a table."""

from typing import Any

import numpy as np
import pandas as pd

from polar_core.data import Histories
from polar_core.features import HistoryPart

from ..errors import InputError
from ..tables.making.histories import StageHistories
from ..tables.names import count
from ..tables.schema import Schema
from .asking import Question
from .saved import SavedPolicy

EXPLANATION_COLUMNS = ("id", "stage", "action", "rival", "feature", "contribution")
BASELINE = "(baseline)"
TOGETHER = "(all features together)"
CAVEATS = {
    "polar": (
        "Contributions describe the policy, not causes: they say how its log-odds of the action against the rival "
        "differ from those for a typical patient of its training data."
    ),
    "polar_anchored": (
        "Contributions describe the policy, not causes. They add up to the reward that it expects from the action, "
        "less that from the rival. It changes a proposal only for a clear lead, and then not always."
    ),
}


def _check_explainable(policy: SavedPolicy) -> None:
    """Refuse a policy that has no log-odds to split."""
    if policy.method not in CAVEATS:
        raise InputError(
            f"explain splits the log-odds of POLAR's softmax among the features, and a policy of {policy.method} has "
            "no such form. recommend shows what it does. explain takes the methods polar and polar_anchored."
        )


def explanations(question: Question) -> pd.DataFrame:
    """For each decision the baseline, and then each feature's contribution from the largest down."""
    _check_explainable(question.policy)
    frame = question.rows(_stage_rows)
    notes = question.panel.sheet.notes
    notes.append(f"Explained {question.extent}. {CAVEATS[question.policy.method]}")
    if forced := int(frame["rival"].isna().sum()):
        notes.append(
            f"In {count(forced, 'decision')} all other actions are closed or unsupported, so there is no rival."
        )
    return frame


def source_name(schema: Schema, source: HistoryPart, now: int) -> str:
    """The table's own name for it, as seen from the stage `now`. The categories of a column share its name."""
    if source.feature is None:
        return f"action at stage {source.stage + 1}"
    name = [each.name for each in schema.stages[source.stage].variables for _ in each.features][source.feature]
    repeated = sum(name == each.name for stage in schema.stages[: now + 1] for each in stage.variables) > 1
    return f"{name} at stage {source.stage + 1}" if repeated and source.stage < now else name


def _stage_rows(question: Question, stage: StageHistories) -> pd.DataFrame:
    from polar_core.polar.explanation import NO_RIVAL, explain

    schema = question.policy.schema
    scaling = question.policy.fitted.scaling
    policy: Any = question.policy.fitted.policy
    # The logits of the anchored policy's critic are its advantages.
    anchored = question.policy.method == "polar_anchored"
    now = stage.histories.stage
    # Scaling fills an unknown value with the training median.
    typical = Histories(
        tuple(np.full((1, state.shape[1]), np.nan) for state in stage.histories.states),
        np.array([[earlier.usual_action for earlier in schema.stages[:now]]], dtype=int),
    )
    found = explain(
        policy.grounds.critic if anchored else policy,
        scaling.histories(stage.histories),
        scaling.histories(typical),
        question.proposals(stage) if anchored else None,
    )

    by_name = {variable.name: np.zeros(len(stage.members)) for variable in schema.stages[now].variables}
    for source, values in zip(found.sources, found.contributions.T, strict=True):
        name = source_name(schema, source, now)
        by_name[name] = by_name.get(name, 0.0) + values
    joint = [(TOGETHER, found.together)] if found.together.any() else []
    names, columns = zip((BASELINE, found.baseline), *by_name.items(), *joint, strict=True)
    contributions = np.column_stack(columns)

    # The baseline comes first, and stands alone where there is no rival.
    sizes = np.abs(contributions)
    sizes[:, 0] = np.inf
    order = np.argsort(-sizes, axis=1, kind="stable")
    rows, places = np.nonzero((order == 0) | (found.rival != NO_RIVAL)[:, None])
    features = order[rows, places]
    return pd.DataFrame(
        {
            "id": stage.members[rows],
            "stage": now + 1,
            "action": schema.label_array(now)[found.action[rows]],
            "rival": question.labels(now, found.rival[rows]),
            "feature": pd.array(names, "str").take(features),
            "contribution": contributions[rows, features] + 0.0,  # without negative zeros
        }
    )
