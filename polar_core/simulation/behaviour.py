"""Offline data from a behaviour policy that takes the best action, as far as it can tell, with probability p."""

from typing import Literal

import numpy as np

from polar_core.data import Floats, Trajectories
from polar_core.simulation.optimal import optimal_policy
from polar_core.simulation.world import N_ACTIONS, N_FEATURES, N_STAGES, World


def sample_trajectories(
    world: World, n: int, *, p: float, rng: np.random.Generator, behaviour: Literal["one-draw", "exact"] = "one-draw"
) -> Trajectories:
    """n trajectories with their closing states.

    `exact` knows the optimal action, as the paper's text says. `one-draw`, which made the paper's figures, judges
    each action by a single sampled successor, recursively.
    """
    if not 0 <= p <= 1:
        raise ValueError(f"expected p from 0 to 1, got {p}")
    if behaviour not in ("one-draw", "exact"):
        raise ValueError(f"expected the behaviour 'one-draw' or 'exact', got {behaviour!r}")
    states: list[Floats] = [rng.random((n, N_FEATURES))]
    actions = np.zeros((n, N_STAGES), np.int64)
    for stage in range(N_STAGES):
        if behaviour == "exact":
            q = optimal_policy(world).action_values(stage, states[stage])
        else:
            q = _one_draw_values(world, stage, states[stage], rng)
        best = q.argmax(axis=1)
        actions[:, stage] = np.where(rng.random(n) < p, best, 1 - best)
        states.append(world.step(stage, states[stage], actions[:, stage], rng))

    rewards = np.zeros((n, N_STAGES))
    rewards[:, -1] = world.final_reward(states[-2], actions[:, -1], states[-1])
    levels = np.arange(N_ACTIONS, dtype=float)[:, None]
    return Trajectories(tuple(states), actions, rewards, (levels,) * N_STAGES)


def _one_draw_values(world: World, stage: int, states: Floats, rng: np.random.Generator) -> Floats:
    """Shape (n, 2): Q*, with one sampled successor in place of each expectation."""
    if stage == N_STAGES - 1:
        return world.expected_final_rewards(states)
    successors = [world.step(stage, states, action, rng) for action in range(N_ACTIONS)]
    later_values = [_one_draw_values(world, stage + 1, drawn, rng).max(axis=1) for drawn in successors]
    return np.column_stack(later_values)
