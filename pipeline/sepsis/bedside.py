"""What a clinician knows at a decision, in clinical units: what hazards, rules and groups are stated in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polar_core.data import Floats, Histories

from ..domain import Context
from ..tables.schema import Schema
from .features import N_LEVELS, PUBLISHED_EDGES, dose_levels
from .sofa import HIGH_PRESSOR, INPUTS, sofa_no_pressor

TARGET_PRESSURE = 65.0  # mmHg
RESUSCITATION = 30.0  # mL/kg

_TOP_DOSE = 1.5  # times the highest edge: about the median of the top level, where a table does not tell it


def level_doses(schema: Schema, drug: str) -> Floats:
    """The median dose of each level of "iv" or "vp"; failing that, the middle between its edges."""
    if medians := schema.dose_medians:
        return np.array(medians[drug], dtype=np.float64)
    low, middle, high = (schema.dose_edges or PUBLISHED_EDGES)[drug]
    return np.array([0, low / 2, (low + middle) / 2, (middle + high) / 2, _TOP_DOSE * high])


@dataclass(frozen=True)
class Bedside:
    """One stage's decisions. Every array has shape (n,), with NaN for unknown, which meets no condition."""

    chart: Mapping[str, Floats]
    pressor_level: Floats
    """Of the vasopressor that is running."""
    fluid_so_far: Floats
    """In mL."""

    @classmethod
    def of(cls, histories: Histories, schema: Schema, context: Context | None = None) -> "Bedside":
        """From raw histories. Doses come from the `context` or the state, or else from the earlier actions."""
        stage = histories.stage
        chart = chart_of(histories.states[stage], schema.features[stage], context, stage)
        fluid_levels, pressor_levels = np.divmod(histories.actions, N_LEVELS)
        # Under `same_bin` a state already holds its action's doses, so it cannot tell what ran before.
        doses = {} if schema.alignment == "same_bin" else chart
        if stage:
            level = pressor_levels[:, -1].astype(np.float64)
        else:
            level = _level_from_sofa(doses, level_doses(schema, "vp"), len(histories)).astype(np.float64)
        if "vp_dose" in doses:
            edges = (schema.dose_edges or PUBLISHED_EDGES)["vp"]
            level = np.where(np.isnan(doses["vp_dose"]), level, dose_levels(doses["vp_dose"], edges))
        fluid = level_doses(schema, "iv")[fluid_levels].sum(axis=1)
        if "iv_total" in doses:
            fluid = np.where(np.isnan(doses["iv_total"]), fluid, doses["iv_total"])
        return cls(chart, level, fluid)

    def __getitem__(self, feature: str) -> Floats:
        return self.chart.get(feature, np.full(len(self.fluid_so_far), np.nan))


def chart_of(state: Floats, names: Sequence[str], context: Context | None, stage: int) -> dict[str, Floats]:
    """A raw state's columns by name, with the stage's context."""
    return dict(zip(names, state.T, strict=True)) | {name: values[:, stage] for name, values in (context or {}).items()}


def circulation_from_sofa(chart: Mapping[str, Floats]) -> Floats | None:
    """3 for a vasopressor up to 0.1 mcg/kg/min, 4 for more, and 0 for none. None where the chart cannot tell."""
    if not {"SOFA", *INPUTS} <= chart.keys():
        return None
    added = chart["SOFA"] - sofa_no_pressor(chart)
    five_organs = sofa_no_pressor({**chart, "MeanBP": np.full(len(added), np.nan)})
    return np.where(added <= 0, 0.0, np.clip(chart["SOFA"] - five_organs, 3, 4))


def _level_from_sofa(chart: Mapping[str, Floats], medians: Floats, n: int) -> Floats:
    """SOFA tells only whether the dose is above 0.1, so take the middle one of the levels on that side."""
    score = circulation_from_sofa(chart)
    if score is None:
        return np.full(n, np.nan)
    highest_low = int(np.clip(np.count_nonzero(medians[1:] <= HIGH_PRESSOR), 1, N_LEVELS - 2))
    low = (1 + highest_low) // 2
    high = (highest_low + N_LEVELS) // 2
    return np.select([score == 0, score == 3, score == 4], [0, low, high], np.nan)
