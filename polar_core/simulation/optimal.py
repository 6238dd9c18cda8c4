"""The optimal policy, by dynamic programming with Gaussian quadrature."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from polar_core.data import Floats, Histories
from polar_core.simulation.world import MEAN_RANGE, N_ACTIONS, N_STAGES, NOISE_RANGE, World

DEGREE = 6
"""Of the Chebyshev series in each feature. The noise smooths the function that it stands for, so few terms suffice."""
N_NODES = (40, 43)
"""Of the quadrature in each feature. If equal, they would put nodes on the diagonal, where the best action changes."""
MIDDLE = (MEAN_RANGE[0] + MEAN_RANGE[1]) / 2
HALF_RANGE = (MEAN_RANGE[1] - MEAN_RANGE[0]) / 2


@dataclass(frozen=True)
class OptimalPolicy:
    """The best action at every state, with its Q-function."""

    world: World
    surfaces: dict[int, Floats]
    """For each stage but the last: E V(mean + noise) as a Chebyshev series in the mean."""
    value: float
    """Its expected return."""

    def action_values(self, stage: int, states: Floats) -> Floats:
        """Q*, shape (n, 2)."""
        if stage == N_STAGES - 1:
            return self.world.expected_final_rewards(states)
        values = []
        for action in range(N_ACTIONS):
            mean = self.world.mean_next(stage, states, action)
            values.append(_chebyshev_terms((mean - MIDDLE) / HALF_RANGE) @ self.surfaces[stage])
        return np.column_stack(values)

    def probabilities(self, histories: Histories) -> Floats:
        q = self.action_values(histories.stage, histories.states[-1])
        return np.eye(N_ACTIONS)[q.argmax(axis=1)]


@cache
def optimal_policy(world: World) -> OptimalPolicy:
    """Solve the world backwards from its last stage, by Q_k(s, a) = E V_{k+1}(mean(s, a) + noise)."""
    # Gauss-Legendre nodes on the square [-1, 1]^2, with the weights of the uniform law and of the noise's.
    nodes, weights = zip(*map(legendre.leggauss, N_NODES), strict=True)
    square = _pairs(*nodes)
    uniform_weights = _pairs(*weights).prod(axis=1) / 4
    beta_density = 1.5 * (1 - square**2)  # of Beta(2, 2), over that of the uniform law
    noise_weights = uniform_weights * beta_density.prod(axis=1)
    noise = square * NOISE_RANGE / 2

    # The expectation is computed at a grid of means, and interpolated between them.
    points = chebyshev.chebpts1(DEGREE + 1)
    grid = _pairs(points, points)
    means = MIDDLE + HALF_RANGE * grid
    successors = (means[:, None] + noise).reshape(-1, 2)
    policy = OptimalPolicy(world, {}, np.nan)
    for stage in reversed(range(N_STAGES - 1)):
        later_values = policy.action_values(stage + 1, successors).max(axis=1)
        expected = later_values.reshape(len(grid), -1) @ noise_weights
        surface = np.linalg.solve(_chebyshev_terms(grid), expected)
        policy = replace(policy, surfaces={**policy.surfaces, stage: surface})

    first_states = (square + 1) / 2
    value = policy.action_values(0, first_states).max(axis=1) @ uniform_weights
    return replace(policy, value=float(value))


def _pairs(first: Floats, second: Floats) -> Floats:
    """Every value of the first with every value of the second, shape (n, 2)."""
    return np.stack(np.meshgrid(first, second), axis=-1).reshape(-1, 2)


def _chebyshev_terms(points: Floats) -> Floats:
    return chebyshev.chebvander2d(points[:, 0], points[:, 1], [DEGREE, DEGREE])
