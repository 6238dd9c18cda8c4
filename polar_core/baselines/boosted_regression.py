"""The regression of `boosted_q`: Q(h, a) as boosted trees plus a linear function, in three steps.

1. Trees of the latest state and the action.
2. A ridge regression on what they leave, with products of the history and the action. Trees are poor at a sum of many
   slopes. Before the trees, it would take up the state's nonlinear effects, and carry them over to rare actions.
3. Trees of the whole history, the action and the stage, which are kept only if held-out patients clearly favour them.
"""

from typing import NamedTuple

import numpy as np

from polar_core.baselines.bases import centred, linear_features
from polar_core.baselines.regression import fit_linear_q
from polar_core.baselines.trees import Grown, TreeSum
from polar_core.boosting import boost
from polar_core.data import Bools, Floats, Ints
from polar_core.features import action_features, are_labels

# LightGBM's defaults, but for the penalty on the leaves. That was chosen from 0, 30 and 100, on Oberst's simulator and
# on worlds of kinds B and C.
MIN_LEAF_ROWS = 20
BOOSTING = {"learning_rate": 0.1, "num_leaves": 31, "min_data_in_leaf": MIN_LEAF_ROWS, "lambda_l2": 30.0}
N_TREES = 100
PATIENCE = 5
"""Of step 3. It limits cost where the history does not matter."""
HISTORY_Z = 2.0
"""By how many standard errors the trees of step 3 must lower the held-out loss."""
MIN_HELD_OUT_ROWS = 20
"""With fewer, that standard error means little, and step 3 is left out."""


class Rows(NamedTuple):
    """Decisions to regress on."""

    x: Floats
    """The history's columns, of which the latest state comes first."""
    stages: Ints
    actions: Ints
    target: Floats
    weights: Floats
    held_out: Bools


class BoostedQ(NamedTuple):
    """One stage's Q function."""

    effects: Floats
    """Shape (A,)."""
    slopes: Floats
    """Shape (columns, A)."""
    trees: TreeSum

    def __call__(self, x: Floats) -> Floats:
        """Shape (n, A)."""
        return self.effects + centred(x) @ self.slopes + self.trees(x)


def regress(rows: Rows, stage: int, coordinates: Floats, state_width: int) -> BoostedQ:
    """Q at `stage`, from rows of that stage and of others."""
    # Labels are one categorical input, so that a single split can part any set of them from the rest.
    labelled = are_labels(coordinates)
    action_table = np.arange(len(coordinates), dtype=np.float32)[:, None] if labelled else action_features(coordinates)
    ensembles = []
    residuals = rows.target

    # Step 1
    of_state = np.hstack([rows.x[:, :state_width], action_table[rows.actions]])
    if len(residuals) >= 2 * MIN_LEAF_ROWS and np.ptp(of_state, axis=0).any():
        categorical = [state_width] if labelled else []
        trees = boost(of_state, residuals, BOOSTING, n_trees=N_TREES, weights=rows.weights, categorical=categorical)
        ensembles.append(Grown(trees.structures(), state_width))
        residuals = residuals - trees.predict(of_state)

    # Step 2
    features, modifiers, adjusters = _Design.of(rows, stage, state_width)
    linear = fit_linear_q(
        features, rows.actions, coordinates, residuals, rows.weights, modifiers=modifiers, adjusters=adjusters
    )
    coefficients = linear.shared[:, None] + linear.blips
    residuals = residuals - (features @ coefficients)[np.arange(len(features)), rows.actions]

    # Step 3
    if rows.x.shape[1] > state_width or len(np.unique(rows.stages)) > 1:
        ensembles += _trees_of_history(rows, action_table, residuals, labelled)

    # To the stored trees, the stage is one more column of the action's row, and is always this stage.
    at_stage = np.column_stack([action_table, np.full(len(action_table), stage)])
    return BoostedQ(coefficients[0], coefficients[1 : 1 + rows.x.shape[1]], TreeSum.of(ensembles, at_stage))


class _Design(NamedTuple):
    """A constant and the history. Then come columns that are 0 at this stage, by which other stages may differ."""

    features: Floats
    modifiers: list[slice]
    adjusters: list[slice]

    @classmethod
    def of(cls, rows: Rows, stage: int, state_width: int) -> "_Design":
        features = linear_features(rows.x)
        width = features.shape[1]
        state = slice(1, 1 + state_width)
        past = slice(state.stop, width)
        other_stages = np.setdiff1d(rows.stages, [stage])
        if not len(other_stages):
            return cls(features, [state, past], [])

        is_borrowed = (rows.stages != stage)[:, None]
        indicators = rows.stages[:, None] == other_stages
        features = np.hstack([features, is_borrowed * features[:, : state.stop], indicators], dtype=np.float32)
        borrowed = slice(width, width + 1)
        borrowed_state = slice(borrowed.stop, borrowed.stop + state_width)
        which_stage = slice(borrowed_state.stop, features.shape[1])
        return cls(features, [state, borrowed, borrowed_state, past], [which_stage])


def _trees_of_history(rows: Rows, action_table: Floats, residuals: Floats, labelled: bool) -> list[Grown]:
    held_out = rows.held_out
    if min(held_out.sum(), (~held_out).sum()) < MIN_HELD_OUT_ROWS:
        return []
    inputs = np.hstack([rows.x, action_table[rows.actions], rows.stages[:, None]], dtype=np.float32)
    trees = boost(
        inputs,
        residuals,
        BOOSTING,
        n_trees=N_TREES,
        weights=rows.weights,
        categorical=[rows.x.shape[1]] if labelled else [],
        train=~held_out,
        held_out=held_out,
        patience=PATIENCE,
    )
    before = residuals[held_out]
    after = before - trees.predict(inputs[held_out])
    improvements = rows.weights[held_out] * (before**2 - after**2)
    standard_error = np.linalg.norm(improvements - improvements.mean())
    return [Grown(trees.structures(), rows.x.shape[1])] if improvements.sum() > HISTORY_Z * standard_error else []
