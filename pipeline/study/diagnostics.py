"""How well the behaviour model predicts patients whom it has not seen."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from polar_core.data import Floats, Ints
from polar_core.ope.evaluation import taken

# Finer near 0, where an error in a probability changes a weight the most.
_BIN_EDGES = np.array([0, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.45, 0.6, 0.8, 1])


def behaviour_diagnostics(
    modelled: Sequence[Floats], frequencies: Sequence[Floats], actions: Ints
) -> dict[str, list[dict[str, Any]]]:
    """The rows of behaviour.parquet and calibration.parquet, from held-out probabilities (n, A) per stage."""
    behaviour, calibration = [], []
    for name, probabilities in (("fitted", modelled), ("frequencies", frequencies)):
        log_losses = -np.log(taken(probabilities, actions)).mean(axis=1)
        for stage, predicted in enumerate(probabilities):
            happened = actions[:, stage, None] == np.arange(predicted.shape[1])
            bins = np.searchsorted(_BIN_EDGES[1:-1], predicted.ravel(), side="right")
            pairs, expected, observed = (np.bincount(bins, w) for w in (None, predicted.ravel(), happened.ravel()))
            key = {"model": name, "stage": stage + 1}
            error = float(np.abs(expected - observed).sum() / (2 * len(actions)))
            behaviour.append({**key, "log_loss": float(log_losses[stage]), "calibration_error": error})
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
