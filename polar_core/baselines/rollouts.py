"""What the model-based baselines need for states that no patient had."""

from collections.abc import Callable

import numpy as np

from polar_core.baselines.bases import candidate_actions, draw_rows, state_features, weights_of
from polar_core.baselines.regression import ridge_with_constant
from polar_core.blinding import blinded_state
from polar_core.data import Bools, Floats, Trajectories

OPENNESS_PENALTY = 0.1
"""Slight, since the target has no noise."""


def draw_states(data: Trajectories, stage: int, n: int, rng: np.random.Generator) -> Floats:
    """Of those at risk, in proportion to their weights. The middle of the range if nobody is."""
    at_risk = data.at_risk(stage)
    states = data.states[stage][at_risk]
    if not len(states):
        return np.full((n, states.shape[1]), 0.5)
    return states[draw_rows(rng, len(states), n, weights_of(data, at_risk))]


def visible_features(data: Trajectories, stage: int, states: Floats) -> Floats:
    """`state_features` of any states of this stage, as a policy sees them."""
    return state_features(blinded_state(states, data.adjust_only[stage] if data.adjust_only else ()))


def fit_openness(data: Trajectories, stage: int, taken: Bools) -> Callable[[Floats], Bools]:
    """From `state_features` to the actions (n, A) that are mostly open in such states, or else the most open."""
    at_risk = data.at_risk(stage)
    histories = data.histories(stage).take(at_risk)
    is_open = candidate_actions(histories, taken)
    if (is_open == taken).all():
        return lambda features: np.broadcast_to(taken, (len(features), len(taken)))
    slopes = ridge_with_constant(
        state_features(histories.states[-1]), is_open.astype(np.float32), OPENNESS_PENALTY, weights_of(data, at_risk)
    )

    def openness(features: Floats) -> Bools:
        open_shares = features @ slopes
        return open_shares >= np.minimum(open_shares.max(axis=1, keepdims=True), 0.5)

    return openness
