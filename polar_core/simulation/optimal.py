"""The optimal policy, by dynamic programming with Gaussian quadrature."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from polar_core.data import Floats, Histories
from polar_core.simulation.world import MEAN_RANGE, N_ACTIONS, N_STAGES, NOISE_RANGE, World

DEGREE = 6
N_NODES = (40, 43)  # unequal, or the nodes would line up on the diagonal, where the best action changes
MIDDLE, HALF_RANGE = (MEAN_RANGE[0] + MEAN_RANGE[1]) / 2, (MEAN_RANGE[1] - MEAN_RANGE[0]) / 2


@dataclass(frozen=True)
class OptimalPolicy:
    """The best action at every state, with its Q-function."""

    world: World
    surfaces: dict[int, Floats]
    """For each stage but the last: E V(mean + noise) as a Chebyshev series in the mean, which the noise smooths."""
    value: float

    def action_values(self, stage: int, states: Floats) -> Floats:
        """Q*, shape (n, 2)."""
        if stage == N_STAGES - 1:
            return self.world.expected_final_rewards(states)
        means = [(self.world.mean_next(stage, states, action) - MIDDLE) / HALF_RANGE for action in range(N_ACTIONS)]
        return np.column_stack([_terms(mean) @ self.surfaces[stage] for mean in means])

    def probabilities(self, histories: Histories) -> Floats:
        return np.eye(N_ACTIONS)[self.action_values(histories.stage, histories.states[-1]).argmax(axis=1)]


@cache
def optimal_policy(world: World) -> OptimalPolicy:
    """Solve the world backwards from its last stage."""
    nodes, weights = zip(*map(legendre.leggauss, N_NODES), strict=True)
    square, uniform = _pairs(*nodes), _pairs(*weights).prod(axis=1) / 4
    noise, density = square * NOISE_RANGE / 2, uniform * (1.5 * (1 - square**2)).prod(axis=1)
    knots = _pairs(chebyshev.chebpts1(DEGREE + 1), chebyshev.chebpts1(DEGREE + 1))
    successors = ((MIDDLE + HALF_RANGE * knots)[:, None] + noise).reshape(-1, 2)

    policy = OptimalPolicy(world, {}, np.nan)
    for stage in reversed(range(N_STAGES - 1)):
        expected = policy.action_values(stage + 1, successors).max(axis=1).reshape(len(knots), -1) @ density
        policy = replace(policy, surfaces={**policy.surfaces, stage: np.linalg.solve(_terms(knots), expected)})
    return replace(policy, value=float(policy.action_values(0, (square + 1) / 2).max(axis=1) @ uniform))


def _pairs(first: Floats, second: Floats) -> Floats:
    return np.stack(np.meshgrid(first, second), axis=-1).reshape(-1, 2)


def _terms(points: Floats) -> Floats:
    return chebyshev.chebvander2d(points[:, 0], points[:, 1], [DEGREE, DEGREE])
