"""The paper's simulated world, in which the true value of any policy is known."""

from polar_core.simulation.behaviour import sample_trajectories
from polar_core.simulation.optimal import OptimalPolicy, optimal_policy
from polar_core.simulation.value import true_value
from polar_core.simulation.world import World

__all__ = ["OptimalPolicy", "World", "optimal_policy", "sample_trajectories", "true_value"]
