"""What the evaluation's models adjust for, beyond the state as it stands."""

from dataclasses import replace

import numpy as np

from pipeline.sofa import INPUTS, sofa_no_pressor
from pipeline.tables.schema import Schema
from polar_core.data import Trajectories


def with_adjusters(data: Trajectories, schema: Schema) -> Trajectories:
    """On sepsis, add SOFA without its vasopressor term to each state, and that term itself.

    Whether a vasopressor already runs is the strongest confounder of the first decision. The 43 features tell it only
    as SOFA minus a sum of twenty thresholds, which a regression needs tens of thousands of rows to work out.
    """
    if not schema.sepsis or not all({"SOFA", *INPUTS} <= set(names) for names in schema.features):
        return data
    states = []
    for names, state in zip(schema.features, data.states, strict=True):
        chart = dict(zip(names, state.T, strict=True))
        organs = sofa_no_pressor(chart)
        states.append(np.column_stack([state, organs, chart["SOFA"] - organs]))
    return replace(data, states=tuple(states))
