"""safety.parquet and profile.parquet: what each policy would do in the states that patients reached.

Both count every decision of the table, so that all policies and the clinicians are compared on the same ones. A cell
is the decisions in one hazard's state, or in one band of a feature.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from polar_core.data import Bools, Floats
from polar_core.protocols import given_choice

from ..domain import Band
from ..small_cells import count_patients, gives_away_rest, hidden_parts, is_small
from .columns import PROFILE_COLUMNS, SAFETY_COLUMNS, typed
from .methods import Label
from .prepared import Study
from .wording.numbers import band_label


def action_totals(study: Study, policies: Mapping[Label, Sequence[Floats]]) -> Floats:
    """Shape (policies, cells, measures): each of `_measures`, summed over the decisions in each cell."""
    cells = _cells(study)
    totals = np.zeros((len(policies), len(cells), _measures(study, 0).shape[1]))
    for k in range(study.data.n_stages):
        rows = study.data.at_risk(k)
        members = 1.0 * cells[:, rows, k]
        measures = _measures(study, k)
        for p, stages in enumerate(policies.values()):
            chances = given_choice(stages[k], study.data.actions[:, k])[rows]
            totals[p] += members @ chances.astype(np.float64) @ measures
    return totals


def safety_tables(study: Study, labels: Sequence[Label], totals: Floats) -> dict[str, pd.DataFrame]:
    """Those of the two tables that the domain has, from the `action_totals` of all the study's trajectories."""
    data = study.data
    hazards = study.domain.hazards
    cells = _cells(study)
    hidden = _hidden(study, cells)
    counts = [_counts(study, cell, hide) for cell, hide in zip(cells, hidden, strict=True)]

    taken = [np.eye(n_actions)[data.actions[:, k]] for k, n_actions in enumerate(data.n_actions)]
    totals = np.concatenate([totals, action_totals(study, {Label("clinician"): taken})])
    decisions = totals[..., :1]
    means = totals[..., 1:] / np.where((decisions > 0) & ~hidden[:, None], decisions, np.nan)
    rates = means[..., : len(hazards)].clip(0, 1).round(12)
    columns = list(study.domain.given(study.schema, 0))

    safety = []
    profile = []
    for p, label in enumerate([*labels, Label("clinician")]):
        for h, hazard in enumerate(hazards):
            n_actions = max(hazard.actions(study.schema, k).sum() for k in range(data.n_stages))
            found = {"rate": rates[p, h, h], "clinician_rate": rates[-1, h, h], "hazardous_actions": n_actions}
            safety.append({**label._asdict(), "hazard": hazard.name, **counts[h], **found})
        for b, band in enumerate(_bands(study), len(hazards)):
            key = {**label._asdict(), "feature": band.feature, "band": band_label(band)}
            limits = {"band_low": round(band.low, 6), "band_high": round(band.high, 6)}
            given = dict(zip(columns, means[p, b, len(hazards) :], strict=True))
            profile.append(key | limits | counts[b] | given)
    tables = {
        "safety": typed(safety, SAFETY_COLUMNS),
        "profile": typed(profile, PROFILE_COLUMNS | dict.fromkeys(columns, "float64")),
    }
    return {name: table for name, table in tables.items() if len(table)}


def _bands(study: Study) -> list[Band]:
    return [band for banding in study.domain.bandings for band in banding.bands]


def _measures(study: Study, stage: int) -> Floats:
    """Shape (A, measures): for each action a 1, whether it is each hazard's, and what it gives."""
    hazardous = [hazard.actions(study.schema, stage) for hazard in study.domain.hazards]
    given = study.domain.given(study.schema, stage).values()
    return np.column_stack([np.ones(study.data.n_actions[stage]), *hazardous, *given])


def _cells(study: Study) -> Bools:
    """Which decisions are in each hazard's state, then in each band: (cells, n, K)."""
    tests = [*(hazard.in_state for hazard in study.domain.hazards), *(band.holds for band in _bands(study))]
    stages = []
    for k in range(study.data.n_stages):
        chart = study.domain.chart(study.data.histories(k), study.schema, study.context)
        stages.append([test(chart) & study.data.at_risk(k) for test in tests])
    return np.stack(stages, axis=-1)


def _counts(study: Study, cell: Bools, hide: bool) -> dict[str, Any]:
    if hide:
        return {"suppressed": True}
    patients = count_patients(cell, study.data.patient_numbers)
    return {"suppressed": False, "patients": patients, "decisions": int(cell.sum())}


def _hidden(study: Study, cells: Bools) -> Bools:
    """The small cells, and those from which one could be had by subtraction."""
    patients = study.data.patient_numbers
    states = cells[: len(study.domain.hazards)]
    hidden_states = [is_small(state, patients) for state in states]
    hidden_bands: list[bool] = []
    for banding in study.domain.bandings:
        first = len(states) + len(hidden_bands)
        bands = cells[first : first + len(banding.bands)]
        # The lowest and the highest band say the most, so they are hidden last.
        hidden = hidden_parts(bands, patients, last=(0, len(bands) - 2))
        if banding.holds_hazards:
            for h, state in enumerate(states):
                hidden_states[h] |= gives_away_rest(state, bands, hidden, patients)
        elif study.data.n_stages == 1 and hidden.any():
            hidden[:] = True  # with one decision, the subgroups are sums of these very bands
        hidden_bands.extend(hidden)
    return np.array([*hidden_states, *hidden_bands], dtype=bool)
