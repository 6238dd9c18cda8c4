"""How well the behaviour model predicts patients whom it has not seen, and which features sway it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from polar_core.data import Floats, Ints, Trajectories
from polar_core.nuisance.adjusters import with_adjusters
from polar_core.nuisance.adjustment import Adjustment
from polar_core.nuisance.strengths import odds_ratios

from ..domains import domain_of
from ..tables.schema import Schema

Row = dict[str, Any]

# Finer near 0, where an error in a probability changes a weight the most.
_BIN_EDGES = np.array([0, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.45, 0.6, 0.8, 1])


def behaviour_diagnostics(adjustment: Adjustment) -> dict[str, list[Row]]:
    """The rows of behaviour.parquet and calibration.parquet, for the fitted model and for plain frequencies."""
    behaviour = []
    calibration = []
    for name, stage, predicted, actions in _predictions(adjustment):
        happened = actions[:, None] == np.arange(predicted.shape[1])
        bins = np.searchsorted(_BIN_EDGES[1:-1], predicted.ravel(), side="right")
        pairs, expected, observed = (np.bincount(bins, w) for w in (None, predicted.ravel(), happened.ravel()))
        key = {"model": name, "stage": stage + 1}
        error = float(np.abs(expected - observed).sum() / (2 * len(actions)))
        behaviour.append({**key, "log_loss": float(-np.log(predicted[happened]).mean()), "calibration_error": error})
        calibration += [
            {
                **key,
                "bin_low": float(_BIN_EDGES[index]),
                "bin_high": float(_BIN_EDGES[index + 1]),
                "predicted": float(expected[index] / pairs[index]),
                "observed": float(observed[index] / pairs[index]),
                "pairs": int(pairs[index]),
            }
            for index in np.flatnonzero(pairs)
        ]
    return {"behaviour": behaviour, "calibration": calibration}


def _predictions(adjustment: Adjustment) -> Iterator[tuple[str, int, Floats, Ints]]:
    data = adjustment.data
    stages = [(k, data.at_risk(k)) for k in range(data.n_stages) if data.at_risk(k).any()]
    for k, rows in stages:
        yield "fitted", k, adjustment.behaviour[k][rows].astype(np.float64), data.actions[rows, k]
    for k, rows in stages:
        chosen = data.actions[rows, k, None] == np.arange(data.n_actions[k])
        others = chosen.sum(axis=0) - chosen + 0.5
        yield "frequencies", k, others / others.sum(axis=1, keepdims=True), data.actions[rows, k]


def confounder_strengths(adjustment: Adjustment, data: Trajectories, schema: Schema) -> list[Row]:
    """The rows of confounders.parquet, the strongest first. `data` is what the adjustment was fitted to."""
    columns = []
    for variables, origins in zip(schema.variables, with_adjusters(data)[1], strict=False):
        names = [variable.name for variable in variables for _ in variable.features]
        names = domain_of(schema).confounder_names(names, schema)
        present = dict.fromkeys(names[origin] for origin in origins if origin >= 0)
        columns.append({name: np.flatnonzero([j >= 0 and names[j] == name for j in origins]) for name in present})
    rows = [
        {"feature": name, "odds_ratio_median": float(np.median(each)), "odds_ratio_95": float(np.quantile(each, 0.95))}
        for name, each in odds_ratios(adjustment, columns).items()
    ]
    return sorted(rows, key=lambda row: -row["odds_ratio_median"])
