"""The true value of a policy, as the optimal value less the regret that it expects at each stage.

    V(pi) = V* - sum over k of E_pi[max_a Q*_k(s_k, a) - Q*_k(s_k, a_k)]

Rewards have a standard deviation near 4 and regrets near 0.2, so this is far more precise than averaging rewards.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from polar_core.data import Floats, Histories
from polar_core.simulation.optimal import optimal_policy
from polar_core.simulation.world import N_ACTIONS, N_FEATURES, N_STAGES, World, noise_quantile

N_ROOTS = 1024
"""First states. Sobol' points are balanced in powers of 2, and so many give a value to about 0.002."""


def true_value(world: World, probabilities: Callable[[Histories], Floats]) -> Floats:
    """The expected return, to about 0.002, of the policy whose `probabilities` method is given.

    Probabilities of shape (..., n, 2) stand for many policies at once, and give values of shape (...).
    """
    path_probabilities: Floats = np.full(N_ROOTS, 1 / N_ROOTS, np.float32)
    value = np.asarray(optimal_policy(world).value)
    for histories, regrets in _tree(world):
        of_actions = probabilities(histories)
        branches = [path_probabilities * of_actions[..., action] for action in range(N_ACTIONS)]
        path_probabilities = np.concatenate(branches, axis=-1)
        value = value - path_probabilities @ regrets
    return value


@cache
def _tree(world: World) -> list[tuple[Histories, Floats]]:
    """Sobol' draws of the first state and the noise, followed along every path of actions.

    For each stage: its histories, and the regrets of action 0 at all of them and then of action 1.
    """
    from scipy.stats import qmc

    uniforms = qmc.Sobol(N_STAGES * N_FEATURES, seed=0).random(N_ROOTS).reshape(N_ROOTS, N_STAGES, N_FEATURES)
    histories = Histories((uniforms[:, 0],), np.zeros((N_ROOTS, 0), np.int64))
    tree = []
    for stage in range(N_STAGES):
        q = optimal_policy(world).action_values(stage, histories.states[-1])
        regrets = q.max(axis=1) - q.T
        tree.append((histories, regrets.ravel().astype(np.float32)))
        if stage + 1 < N_STAGES:
            histories = _branches(world, histories, noise_quantile(uniforms[:, stage + 1]))
    return tree


def _branches(world: World, histories: Histories, noise: Floats) -> Histories:
    """Every history after action 0, and then after action 1. All paths from one root share its `noise`."""
    actions = np.repeat(np.arange(N_ACTIONS), len(histories))
    repeated = histories.take(np.tile(np.arange(len(histories)), N_ACTIONS))
    means = world.mean_next(histories.stage, repeated.states[-1], actions)
    return repeated.extend(actions, means + np.tile(noise, (len(repeated) // N_ROOTS, 1)))
