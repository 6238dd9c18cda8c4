"""The true value of a policy, as the optimal value less the regret that it expects at each stage.

Rewards have a standard deviation near 4 and regrets near 0.2, so this is far more precise than averaging rewards.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from polar_core.data import Floats, Histories
from polar_core.simulation.optimal import optimal_policy
from polar_core.simulation.world import N_ACTIONS, N_FEATURES, N_STAGES, World, noise_quantile

N_ROOTS = 1024


def true_value(world: World, probabilities: Callable[[Histories], Floats]) -> Floats:
    """The expected return, to about 0.002, of the policy whose `probabilities` method is given.

    Probabilities of shape (..., n, 2) stand for many policies at once, and give values of shape (...).
    """
    reach: Floats = np.full(N_ROOTS, 1 / N_ROOTS, np.float32)
    value = np.asarray(optimal_policy(world).value)
    for histories, regrets in _tree(world):
        chances = probabilities(histories)
        reach = np.concatenate([reach * chances[..., action] for action in range(N_ACTIONS)], axis=-1)
        value = value - reach @ regrets
    return value


@cache
def _tree(world: World) -> list[tuple[Histories, Floats]]:
    """Sobol' draws of the first state and the noise, followed along every path of actions.

    For each stage: its histories, and the regrets of action 0 at all of them and then of action 1.
    """
    from scipy.stats import qmc

    levels = qmc.Sobol(N_STAGES * N_FEATURES, seed=0).random(N_ROOTS).reshape(N_ROOTS, N_STAGES, N_FEATURES)
    histories, tree = Histories((levels[:, 0],), np.zeros((N_ROOTS, 0), np.int64)), []
    for stage in range(N_STAGES):
        values = optimal_policy(world).action_values(stage, histories.states[-1])
        tree.append((histories, (values.max(axis=1) - values.T).ravel().astype(np.float32)))
        if stage + 1 < N_STAGES:
            actions = np.repeat(np.arange(N_ACTIONS), len(histories))
            histories = histories.take(np.tile(np.arange(len(histories)), N_ACTIONS))
            noise = np.tile(noise_quantile(levels[:, stage + 1]), (len(histories) // N_ROOTS, 1))
            histories = histories.extend(actions, world.mean_next(stage, histories.states[-1], actions) + noise)
    return tree
