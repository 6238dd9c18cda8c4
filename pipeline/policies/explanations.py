"""Why a saved policy prefers what it does, for each decision of a table."""

import numpy as np
import pandas as pd

from polar_core.data import Histories
from polar_core.features import Source

from ..settings import Settings
from ..tables.making.histories import StageHistories
from ..tables.making.panel import Panel
from ..tables.names import count
from ..tables.schema import Schema
from .recommendations import stages_for
from .saved import SavedPolicy

EXPLANATION_COLUMNS = ("id", "stage", "action", "rival", "feature", "contribution")
BASELINE, TOGETHER = "(baseline)", "(all features together)"
CAVEAT = (
    "Contributions describe the policy, not causes: they say how its log-odds of the action against the rival differ "
    "from those for a typical patient of its training data."
)


def explanations(policy: SavedPolicy, panel: Panel, settings: Settings | None = None) -> pd.DataFrame:
    """For each decision the baseline, and then each feature's contribution from the largest down."""
    parts = [_stage_rows(policy, stage) for stage in stages_for(policy, panel, settings)]
    frame = pd.concat(parts, ignore_index=True).sort_values("id", kind="stable", ignore_index=True)
    decisions = frame[~frame.duplicated(["id", "stage"])]
    panel.sheet.notes.append(
        f"Explained {count(len(decisions), 'decision')} of {count(decisions['id'].nunique(), 'trajectory')}. {CAVEAT}"
    )
    if forced := int(decisions["rival"].isna().sum()):
        panel.sheet.notes.append(
            f"In {count(forced, 'decision')} all other actions are closed or unsupported, so there is no rival."
        )
    frame["id"] = panel.ids[frame["id"].to_numpy()]
    return frame


def source_name(schema: Schema, source: Source, now: int) -> str:
    """The table's own name for it, as seen from the stage `now`. The categories of a column share its name."""
    if source.feature is None:
        return f"action at stage {source.stage + 1}"
    name = [each.name for each in schema.stages[source.stage].variables for _ in each.features][source.feature]
    repeated = sum(name == each.name for stage in schema.stages[: now + 1] for each in stage.variables) > 1
    return f"{name} at stage {source.stage + 1}" if repeated and source.stage < now else name


def _stage_rows(policy: SavedPolicy, stage: StageHistories) -> pd.DataFrame:
    from polar_core.polar.explanation import NO_RIVAL, explain

    schema, scaling, now = policy.schema, policy.fitted.scaling, stage.histories.stage
    # Scaling fills an unknown value with the training median.
    typical = Histories(
        tuple(np.full((1, state.shape[1]), np.nan) for state in stage.histories.states),
        np.array([[earlier.usual_action for earlier in schema.stages[:now]]], dtype=int),
    )
    found = explain(policy.fitted.policy, scaling.histories(stage.histories), scaling.histories(typical))

    by_name = {variable.name: np.zeros(len(stage.members)) for variable in schema.stages[now].variables}
    for source, values in zip(found.sources, found.contributions.T, strict=True):
        name = source_name(schema, source, now)
        by_name[name] = by_name.get(name, 0.0) + values
    joint = [(TOGETHER, found.together)] if found.together.any() else []
    names, columns = zip((BASELINE, found.baseline), *by_name.items(), *joint, strict=True)
    contributions = np.column_stack(columns)
    order = np.argsort(np.where(np.arange(len(names)), -np.abs(contributions), -np.inf), axis=1, kind="stable")
    rows, places = np.nonzero((order == 0) | (found.rival != NO_RIVAL)[:, None])
    labels = schema.label_array(now)
    return pd.DataFrame(
        {
            "id": stage.members[rows],
            "stage": now + 1,
            "action": labels[found.action[rows]],
            "rival": pd.array(labels, "Int64" if labels.dtype.kind == "i" else "str").take(
                found.rival[rows], allow_fill=True
            ),
            "feature": pd.array(names, "str").take(order[rows, places]),
            "contribution": contributions[rows, order[rows, places]] + 0.0,
        }
    )
