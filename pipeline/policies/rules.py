"""The trees of `polar_tree` in words, in the table's own names and units."""

from itertools import count

import numpy as np
import pandas as pd

from polar_core.data import Trajectories
from polar_core.features import HistoryPart
from polar_core.polar.tree import Leaf, TreePolicy
from polar_core.polar.tree_search import Cut
from polar_core.scaling import FeatureScaling, Scaling

from ..domains import domain_of
from ..tables.schema import Schema
from .explanations import source_name

RULE_COLUMNS = ("stage", "conditions", "action", "otherwise", "share")
EVERYBODY = "everybody"


def rules(policy: TreePolicy, scaling: Scaling, schema: Schema, training: Trajectories) -> pd.DataFrame:
    """A row for each stage and leaf. `training` is raw, and tells which features can be unknown.

    `otherwise` is the next choice of a rule whose action was closed or unsupported for some of its patients. `share`
    is that of the training patients, as POLAR's model expects them to be had they followed the rules so far.
    """
    rows = []
    for stage, leaves in enumerate(policy.stages):
        columns = policy.columns(stage, tuple(map(len, schema.features)))
        for leaf in leaves:
            conditions = []
            for column, (above, below) in _ranges(leaf).items():
                source, coordinate = columns[column]
                if source.feature is None:
                    conditions.append(_on_action(schema, source.stage, coordinate or 0, above, below))
                else:
                    values = training.states[source.stage][training.at_risk(stage), source.feature]
                    fitted = scaling.stages[source.stage]
                    gaps = bool(np.isnan(values).any())
                    conditions.append(_on_feature(schema, source, stage, fitted, above, below, gaps=gaps))
            choices = [domain_of(schema).action_name(schema, stage, action) for action in leaf.ranking[:2]]
            otherwise = choices[1] if leaf.substituted else ""
            rows.append((stage + 1, " and ".join(conditions) or EVERYBODY, choices[0], otherwise, leaf.share))
    return pd.DataFrame(rows, columns=list(RULE_COLUMNS))


def _ranges(leaf: Leaf) -> dict[int, list[Cut | None]]:
    """For each column, the cut that it is above and the one that it is below. A later cut is the tighter one."""
    ranges: dict[int, list[Cut | None]] = {}
    for cut, left in leaf.path:
        ranges.setdefault(cut[0], [None, None])[left] = Cut(*cut)
    return ranges


def _on_feature(
    schema: Schema,
    source: HistoryPart,
    now: int,
    scaling: FeatureScaling,
    above: Cut | None,
    below: Cut | None,
    *,
    gaps: bool,
) -> str:
    feature = source.feature or 0
    name = source_name(schema, source, now)
    columns = [
        (each, category) for each in schema.stages[source.stage].variables for category in each.categories or [None]
    ]
    variable, category = [pair for pair in columns if pair[0].features][feature]

    def threshold(cut: Cut) -> float:
        return _roundest(*(float(scaling.raw(np.array(end))[feature]) for end in (cut.low, cut.high)))

    low = threshold(above) if above else -np.inf
    high = threshold(below) if below else np.inf
    unit = domain_of(schema).units.get(variable.name)
    if category is not None:
        text = f"{name} is {'' if above else 'not '}{category}"
    else:
        limits = [f"{word} {limit:.12g}" for word, limit in (("above", low), ("at most", high)) if np.isfinite(limit)]
        text = f"{name} {' but '.join(limits)}" + (f" {unit}" if unit else "")
    return f"{text} (or unknown)" if gaps and low < scaling.median[feature] <= high else text


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits from `low` to below `high`: it parts the training rows as the cut does."""
    slack = min(1e-5 * max(abs(low), abs(high)), (high - low) / 4)  # scaled values have single precision
    low = low - slack
    high = high - slack
    if not low < high:
        return low
    for digits in count(-int(np.log10(max(abs(low), abs(high)))) - 1):
        if (rounded := round(float(np.ceil(low * 10.0**digits)) / 10.0**digits, digits)) < high:
            break
    return rounded + 0.0


def _on_action(schema: Schema, stage: int, coordinate: int, above: Cut | None, below: Cut | None) -> str:
    known = schema.stages[stage]
    when = f"at stage {stage + 1}"
    if not known.coordinates:
        return f"action {when} was {'' if above else 'not '}{known.actions[coordinate]}"
    levels = np.unique(known.action_coordinates()[:, coordinate])
    middles = [(cut.low + cut.high) / 2 if cut else end for cut, end in ((above, -np.inf), (below, np.inf))]
    first, last = levels[(levels > middles[0]) & (levels <= middles[1])][[0, -1]]
    name, doses = domain_of(schema).dose_between(schema, stage, coordinate, first, last)
    return f"{name} {when} was {doses}"
