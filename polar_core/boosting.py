"""The one place that calls LightGBM. Its fits are reproducible, silent and on one thread."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polar_core.data import Bools, Floats, Ints

__all__ = ["BoostedTrees", "boost"]

_COMMON_SETTINGS = {
    # Both limit cost: at our sizes, binning the inputs can take as long as growing the trees.
    "max_bin": 63,
    "bin_construct_sample_cnt": 1000,
    # Bundles of sparse inputs are chosen on that sample. They can lose rows outside it, and make large fits fail.
    "enable_bundle": False,
    # With the filter, LightGBM fails on few rows, where no input can be split.
    "feature_pre_filter": False,
    "deterministic": True,
    "num_threads": 1,
    "verbose": -1,
}


@dataclass(frozen=True)
class BoostedTrees:
    """A fitted sum of trees. It cannot be stored as it is: `structures` gives the trees as plain data."""

    booster: Any
    held_out_loss: float | None
    """The lowest loss on the held-out rows, by default their mean squared error. None without such rows."""

    @property
    def n_trees(self) -> int:
        return int(self.booster.num_trees())

    @property
    def gains(self) -> Floats:
        """For each input, how far its splits lowered the training loss."""
        return self.booster.feature_importance("gain", iteration=-1)

    def predict(self, inputs: Floats) -> Floats:
        """In float32."""
        return np.asarray(self.booster.predict(inputs, num_iteration=-1, num_threads=1), dtype=np.float32)

    def structures(self) -> list[dict[str, Any]]:
        """The root of each tree, in the nested form of LightGBM's `dump_model`."""
        return [tree["tree_structure"] for tree in self.booster.dump_model(num_iteration=-1)["tree_info"]]


def boost(
    inputs: Floats,
    target: Floats,
    settings: Mapping[str, Any],
    *,
    n_trees: int,
    weights: Floats | None = None,
    categorical: Sequence[int] = (),
    train: Ints | Bools | slice = slice(None),
    held_out: Ints | Bools | None = None,
    patience: int = 10,
) -> BoostedTrees:
    """Fit boosted trees, by default with squared loss.

    Args:
        inputs: Shape (n, p).
        target: Shape (n,).
        settings: LightGBM's parameters, such as `learning_rate` and `num_leaves`. They override the common ones.
        n_trees: How many trees to grow, at most.
        weights: Shape (n,): a weight for each row, in training and in the held-out loss.
        categorical: The inputs that number categories from 0.
        train: The rows to learn from.
        held_out: Other rows. Growth stops once their loss has not fallen for `patience` trees, and those are dropped.
        patience: See `held_out`.
    """
    import lightgbm

    parameters = {**_COMMON_SETTINGS, **settings}
    # Left to itself, LightGBM times both layouts and takes the faster, so that results could differ between runs.
    parameters.setdefault("force_row_wise", not parameters.get("force_col_wise", False))

    def dataset(rows: Ints | Bools | slice, reference: Any = None) -> Any:
        row_weights = None if weights is None else weights[rows]
        return lightgbm.Dataset(
            inputs[rows],
            target[rows],
            weight=row_weights,
            reference=reference,
            categorical_feature=list(categorical) or "auto",
            params=parameters,
        )

    training = dataset(train)
    if held_out is None:
        return BoostedTrees(lightgbm.train(parameters, training, n_trees), None)
    stop: Any = lightgbm.early_stopping(patience, first_metric_only=True, verbose=False)
    booster = lightgbm.train(parameters, training, n_trees, [dataset(held_out, reference=training)], callbacks=[stop])
    losses = booster.best_score["valid_0"]
    return BoostedTrees(booster, float(next(iter(losses.values()))))
