"""A population in aggregate, and how two of them differ."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from polar_core.data import Floats, Ints

from ..small_cells import may_show_mean
from .prepared import Study

Row = dict[str, Any]

NOTABLE_SHIFT = 0.1
"""The usual limit on a standardised mean difference between groups that count as alike."""


def describe(study: Study) -> list[Row]:
    """The `kind`, `name`, `mean`, `sd` and `unknown` share of each feature, treatment and outcome.

    Features and treatments are taken over all decisions, and outcomes over the trajectories that were not lost.
    """
    parts: dict[tuple[str, str], list[tuple[Floats, Ints]]] = {}
    for kind, name, values, rows in _columns(study):
        parts.setdefault((kind, name), []).append((values[rows], rows))
    patients = study.data.patient_numbers
    described = []
    for (kind, name), stages in parts.items():
        values, rows = (np.concatenate(side) for side in zip(*stages, strict=True))
        known = ~np.isnan(values)
        shown = may_show_mean(values[known], patients[rows[known]])
        if shown or "=" not in name:  # the very name of a rare category could point to a patient
            mean, sd = (float(values[known].mean()), float(values[known].std())) if shown else (None, None)
            described.append({"kind": kind, "name": name, "mean": mean, "sd": sd, "unknown": float(1 - known.mean())})
    return described


def compare(first: list[Row], second: list[Row]) -> list[Row]:
    """What both describe, side by side, the largest change of each kind first. `shift` is in standard deviations."""
    others = {(row["kind"], row["name"]): row for row in second}
    rows = []
    for one in first:
        if two := others.get((one["kind"], one["name"])):
            shift = None
            if one["mean"] is not None and two["mean"] is not None:
                spread = np.hypot(one["sd"], two["sd"]) / 2**0.5
                shift = float((two["mean"] - one["mean"]) / spread) if spread else 0.0
            size = max(abs(shift or 0), _shift_of_shares(one["unknown"], two["unknown"]))
            rows.append(
                {"kind": one["kind"], "name": one["name"], "first": one["mean"], "second": two["mean"], "shift": shift}
                | {"unknown_first": one["unknown"], "unknown_second": two["unknown"], "size": size}
                | {"notable": size >= NOTABLE_SHIFT}
            )
    return sorted(rows, key=lambda row: (("outcome", "treatment", "feature").index(row["kind"]), -row["size"]))


def _shift_of_shares(first: float, second: float) -> float:
    variance = (first * (1 - first) + second * (1 - second)) / 2
    return abs(second - first) / variance**0.5 if variance else abs(second - first)


def _columns(study: Study) -> Iterator[tuple[str, str, Floats, Ints]]:
    data = study.data
    schema = study.schema
    for outcome in study.outcomes:
        totals = outcome.values.sum(axis=1, dtype=np.float64)
        if data.censored is not None and not outcome.known_if_censored:
            totals[data.censored] = np.nan
        yield "outcome", outcome.name, totals, np.arange(len(data))
    for k in range(data.n_stages):
        rows = np.flatnonzero(data.at_risk(k))
        for name, values in zip(schema.features[k], data.states[k].T, strict=True):
            yield "feature", name, values, rows
        for name, values in study.domain.treatments(data, schema, study.context, k).items():
            yield "treatment", name, values, rows
