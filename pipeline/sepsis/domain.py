"""Sepsis as a `Domain`: the one door to this package for all but the cohort, the hospitals and the settings."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polar_core.data import Floats, Histories, Outcome, Trajectories
from polar_core.protocols import Learner

from ..domain import Banding, Chart, Concern, Context, Domain, Drug, Measure, Row
from ..rules.rule import Rule
from ..tables.files.sheet import Sheet
from ..tables.making.panel import Panel
from ..tables.making.trajectories import TrajectoryTable
from ..tables.schema import Schema
from . import features
from .adjustment import confounder_of, sofa_parts, with_sofa_parts
from .bedside import Bedside, level_doses
from .concerns import term_concerns
from .fluid_rules import CLOVERS, fluid_rules
from .groups import LEVELS, sepsis_groups
from .guideline import Guideline
from .hazards import HAZARDS
from .outcomes import FIVE_ORGANS, NO_PRESSOR, TITLES, sepsis_outcomes
from .presets import PUBLISHED_VALUES
from .tables import definitions, extraction
from .tables.layouts import LAYOUTS
from .tables.vocabulary import mark_as_sepsis

_LEVELS = features.ACTION_COORDINATES.T.astype(int)
_DOSES_GIVEN = {"action_iv_dose": "fluid, mL per bin", "action_vp_dose": "vasopressor, mcg/kg/min"}
_SHARES_GIVEN = ("share given fluid", "share given a vasopressor")


class Sepsis(Domain):
    """Fluid and vasopressor in 25 pairs of levels, judged on SOFA and on death."""

    name = features.DOMAIN
    layouts = LAYOUTS
    hazards = HAZARDS
    trial = CLOVERS
    bandings = (
        # A pressure of exactly 95 belongs below, so that the outer bands are the states of two hazards.
        Banding("MeanBP", (55, 65, 75, 85, 95 + 1e-9), "pressure", "Mean pressure, mmHg", holds_hazards=True),
        Banding("Arterial_lactate", (1, 2, 4, 6), "lactate", "Lactate, mmol/L"),
        Banding("SOFA", (4, 6, 8, 10, 13), "SOFA", "SOFA, points"),
    )
    measures = (
        Measure("vasopressor_share", "Given a vasopressor", "Decisions, %", 100),
        Measure("vasopressor_dose", "Vasopressor dose", "Mean, mcg/kg/min"),
        Measure("fluid_dose", "Fluid", "Mean, mL in 4 hours"),
    )
    drugs = tuple(
        Drug(f"action_{key}", key, name, features.DOSE_UNITS[key], features.N_LEVELS)
        for key, name in features.DRUG_NAMES.items()
    )
    outcome_titles = TITLES
    subgroup_levels = LEVELS
    units = features.SHOWN_UNITS
    feature_titles = features.TITLES
    cohort_features = features.FEATURES
    scores = ("sofa", NO_PRESSOR, FIVE_ORGANS)
    second_outcome = NO_PRESSOR
    templates = __package__

    def prepare(self, sheet: Sheet) -> None:
        extraction.apply_extraction_settings(sheet)

    def claims(self, panel: Panel, *, outcomes: bool) -> bool:
        if not extraction.is_sepsis(panel):
            return False
        extraction.add_extraction_facts(panel, outcomes=outcomes)
        return True

    def mark(self, panel: Panel) -> None:
        mark_as_sepsis(panel)

    def definitions(self, schema: Schema) -> dict[str, Any]:
        return definitions.of_policy(schema)

    def definitions_in(self, recommendations: Sheet) -> dict[str, Any]:
        return definitions.in_recommendations(recommendations)

    def match_definitions(self, panel: Panel, wanted: Mapping[str, Any]) -> None:
        definitions.match(panel, wanted)

    def outcomes(self, table: TrajectoryTable) -> list[Outcome]:
        reward = table.schema.reward
        if not reward:
            return super().outcomes(table)
        return sepsis_outcomes(reward, {**table.extra_rewards, reward: table.data.rewards.astype(np.float64)})

    def subgroups(self, table: TrajectoryTable) -> dict[str, NDArray[np.str_]]:
        return sepsis_groups(table.data, table.schema.features, table.context)

    def with_adjusters(self, data: Trajectories, schema: Schema) -> Trajectories:
        return with_sofa_parts(data, schema.features)

    def confounder_names(self, columns: Sequence[str], schema: Schema) -> list[str]:
        return [confounder_of(name) for name in (*columns, *sofa_parts(schema.features))]

    def comparators(self, schema: Schema) -> Mapping[str, Learner]:
        return {"guideline": Guideline(schema)}

    def rules(self, schema: Schema, preset: str | None) -> Mapping[str, Rule]:
        return fluid_rules(schema) if preset == "trial" else {}

    def published_values(self, preset: str | None) -> Mapping[tuple[str, float | None], float]:
        return PUBLISHED_VALUES if preset == "authors" else {}

    def chart(self, histories: Histories, schema: Schema, context: Context | None = None) -> Chart:
        return Bedside.of(histories, schema, context)

    def given(self, schema: Schema, stage: int) -> Mapping[str, Floats]:
        columns = {}
        for drug, levels in zip(self.drugs, _LEVELS, strict=True):
            doses = level_doses(schema, drug.key)[levels]
            columns[f"{drug.name}_share"] = 1.0 * (levels > 0)
            columns[f"{drug.name}_dose"] = doses if schema.dose_edges else np.full(len(doses), np.nan)
        return columns

    def treatments(self, data: Trajectories, schema: Schema, context: Context, stage: int) -> Mapping[str, Floats]:
        given = 1.0 * (_LEVELS[:, data.actions[:, stage]] > 0)
        doses = {name: context[column][:, stage] for column, name in _DOSES_GIVEN.items() if column in context}
        return dict(zip(_SHARES_GIVEN, given, strict=True)) | doses

    def outcomes_to_weigh(self, reward: Row, others: Mapping[str, Row]) -> Mapping[str, Row]:
        if reward["outcome"] == "reward":
            return others
        # Beside a fairer form of SOFA, SOFA itself would count every vasopressor as harm.
        return {name: row for name, row in others.items() if name != "sofa"}

    def concerns(self, reward: Row, others: Mapping[str, Row]) -> Iterator[Concern]:
        return term_concerns(reward, others)

    def action_name(self, schema: Schema, stage: int, action: int) -> str:
        if schema.dose_edges:
            return features.action_labels(schema.dose_edges)[action]
        fluid, pressor = _LEVELS[:, action]
        return f"fluid: level {fluid}; vasopressor: level {pressor}"

    def action_columns(self, schema: Schema, stage: int) -> Mapping[str, Sequence[str]]:
        columns = {}
        for drug, levels in zip(self.drugs, _LEVELS, strict=True):
            ranges = ("none", *(f"level {level}" for level in range(1, drug.n_levels)))
            if schema.dose_edges:
                ranges = features.dose_ranges(schema.dose_edges[drug.key], drug.unit)
            columns[drug.name] = [ranges[level] for level in levels]
        return columns

    def dose_between(self, schema: Schema, stage: int, coordinate: int, first: float, last: float) -> tuple[str, str]:
        drug = self.drugs[coordinate]
        if not last:
            return drug.name, "none"
        if not schema.dose_edges:
            return drug.name, f"level {first:g} to {last:g}"
        edges = (0, *schema.dose_edges[drug.key])
        limits = []
        if first:
            limits.append(f"at least {edges[int(first) - 1]:g} {drug.unit}" if first > 1 else "given")
        if last < drug.n_levels - 1:
            limits.append(f"under {edges[int(last)]:g} {drug.unit}")
        return drug.name, " but ".join(limits)
