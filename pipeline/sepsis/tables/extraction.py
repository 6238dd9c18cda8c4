"""What a table from `polar extract` says about itself: its dose edges, its settings and how its stays end."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from polar_core.formats import check_format

from ...tables.files.forms import COHORT_KEY
from ...tables.files.sheet import Sheet
from ...tables.making.panel import Panel, Stage
from .. import features as sepsis
from .cohort_files import add_files_beside
from .earlier_cohorts import LAST_FAULTY_FORMAT, tell_of_known_faults

CENSORED = "censored"
_GRID = {str(action) for action in range(sepsis.N_ACTIONS)}


class _Facts(BaseModel):
    format_version: int
    dose_edges: dict[str, tuple[float, float, float]]
    dose_medians: dict[str, tuple[float, ...]] | None = None
    settings: dict[str, Any] = Field(default_factory=dict)


def apply_extraction_settings(sheet: Sheet) -> None:
    """A time-zero cohort needs no setting for its ends. Saved as CSV, it is still known by its columns."""
    if _is_time_zero(sheet) and not sheet.settings.censored:
        sheet.settings = sheet.settings.model_copy(update={"censored": CENSORED})


def is_sepsis(panel: Panel) -> bool:
    """Whether a plain table is one of ours, with the 25 sepsis actions."""
    ours = _facts(panel.sheet) or _has_our_columns(panel.sheet)
    return bool(ours) and all(_on_the_grid(stage) for stage in panel.stages)


def add_extraction_facts(panel: Panel, *, outcomes: bool) -> None:
    facts = _facts(panel.sheet)
    panel.ends_priced = _is_time_zero(panel.sheet)
    if facts:
        panel.dose_edges = dict(facts.dose_edges)
        panel.dose_medians = facts.dose_medians
        panel.alignment = facts.settings.get("alignment")
        panel.reward = facts.settings.get("reward")
        panel.eligibility = facts.settings.get("eligibility", "paper")
        panel.cohort = facts.settings
        add_files_beside(panel, outcomes=outcomes)
        if outcomes and facts.format_version <= LAST_FAULTY_FORMAT:
            tell_of_known_faults(panel)
    if outcomes and panel.ends_priced and panel.sheet.settings.stages:
        _shorten_ends(panel, facts.settings.get("stages") if facts else None)


def _has_our_columns(sheet: Sheet) -> bool:
    return sheet.has("SOFA", "action_iv", "action_vp")


def _is_time_zero(sheet: Sheet) -> bool:
    facts = _facts(sheet)
    ours = facts.settings.get("eligibility") == "time_zero" if facts else _has_our_columns(sheet)
    return ours and sheet.has(CENSORED)


def _facts(sheet: Sheet) -> _Facts | None:
    try:
        content = json.loads(sheet.metadata[COHORT_KEY])
        version = int(content["format_version"])
    except (KeyError, ValueError, TypeError):
        return None
    check_format(version, f"{sheet.name}: the table, from a later release,")
    try:
        facts = _Facts.model_validate(content)
    except ValueError:
        return None
    return facts if facts.dose_edges.keys() == sepsis.DOSE_UNITS.keys() else None


def _on_the_grid(stage: Stage) -> bool:
    if stage.action is None or not stage.acted.any():
        return True
    if not _GRID.issuperset(stage.action.seen()):
        return False
    if not stage.coordinates:
        return True
    if sorted(stage.coordinates) != ["action_iv", "action_vp"]:
        return False
    numbers = np.array([int(label) if label in _GRID else 0 for label in stage.action.labels or ()])
    expected = sepsis.ACTION_COORDINATES[numbers[stage.action.values[stage.acted].astype(int)]]
    return np.array_equal(expected, np.column_stack([c.values[stage.acted] for c in stage.coordinates.values()]))


def _shorten_ends(panel: Panel, n_extracted: int | None) -> None:
    """A death's or discharge's score counts once for each stage that remained, and now fewer remain."""
    n_stages = panel.n_decisions
    lengths = panel.lengths
    if n_stages >= len(panel.stages) or (n_stages >= n_extracted if n_extracted else not panel.stages[-1].acted.any()):
        return
    if not n_extracted:
        raise panel.sheet.error(
            "the last reward of a death or discharge stands for all the stages that were extracted, and this copy "
            "does not say how many. Give trajectories.parquet itself, or extract again with --stages."
        )
    last = (np.arange(1, n_stages + 1) == lengths[:, None]) & ~panel.stages[n_stages].acted[:, None]
    factors = np.where(last, ((n_stages - lengths + 1) / np.maximum(n_extracted - lengths + 1, 1))[:, None], 1.0)
    panel.extra_rewards = {name: values * factors for name, values in panel.extra_rewards.items()}
    for stage, factor in zip(panel.stages, factors.T, strict=False):
        stage.reward = stage.reward and replace(stage.reward, values=stage.reward.values * factor)
