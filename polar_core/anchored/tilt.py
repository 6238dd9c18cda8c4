"""From advantages to changes of the clinicians' choices, in two steps: how much moves, and from where to where.

With b the clinicians' probabilities and A the advantages at one history, the new probabilities are b(a) w(a), where w
maximises

    sum over a of b(a) [ w(a) A(a) - threshold |w(a) - 1| - (w(a) - 1)^2 / (2 slope) ],

    with 0 <= w <= cap, and the sum of b w equal to 1.

The first term is the gain. The second charges for every change, so that a small advantage moves nothing. The third is
the variance that the weights w add to an estimate of the gain. So for its variance, no other policy gains more.
"""

from dataclasses import dataclass

import numpy as np

from polar_core.data import Bools, Floats
from polar_core.storage import storable

__all__ = ["Tilt", "changes_from", "nearness_of"]

# Both limit cost. What the steps leave undone only makes the move a little smaller, or its distance a little longer.
_ROOT_STEPS = 8
_SINKHORN_STEPS = 8
_LEVEL_COST = 1.0  # the log of how much less a change is made for each further level of dose


@storable
@dataclass(frozen=True)
class Tilt:
    """How far to move from usual care. The default changes nothing."""

    slope: float = 0.0
    """Per unit of the reward."""
    threshold: float = 0.0
    """In the reward's unit."""
    cap: float = 1.0

    def ratios(self, usual: Floats, advantages: Floats, may_rise: Bools) -> Floats:
        """Shape (n, A): w(a) = 1 + slope * soft(A(a) - m), held from 0 to the cap, or to 1 where it may not rise.

        soft(x) moves x towards 0 by the threshold, and the level m is such that the probabilities add up to 1.
        """
        if not self.slope:
            return np.ones_like(usual)
        room = np.where(may_rise, self.cap - 1, 0).astype(usual.dtype)
        scaled = (self.slope * advantages).astype(usual.dtype)
        dead_zone = self.slope * self.threshold

        def moves_at(level: Floats) -> Floats:
            distance = scaled - level[:, None]
            distance -= distance.clip(-dead_zone, dead_zone)
            return np.minimum(np.maximum(distance, -1, out=distance), room, out=distance)

        # The excess falls as the level rises. Each step tries the secant's root, kept well within the bracket.
        low = scaled.min(axis=1) - dead_zone
        high = scaled.max(axis=1) + dead_zone
        at_low = _mean(usual, moves_at(low))
        at_high = _mean(usual, moves_at(high))
        level = _mean(usual, scaled)
        for _ in range(_ROOT_STEPS):
            excess = _mean(usual, moves_at(level))
            low, at_low = np.where(excess >= 0, (level, excess), (low, at_low / 2))
            high, at_high = np.where(excess <= 0, (level, excess), (high, at_high / 2))
            level = low + (high - low) * at_low / np.maximum(at_low - at_high, 1e-12)
        return 1 + _balanced(usual, moves_at(level))


def changes_from(usual: Floats, ratios: Floats, nearness: Floats) -> Floats:
    """Shape (n, A, A): the chance T(a | a') of turning the clinician's choice a' into a, so that b T = b w.

    A choice with w < 1 is changed with the chance 1 - w, and any other is kept. The changes go to the actions with
    w > 1, and among them to the near ones, by Sinkhorn's scaling of `nearness` (A, A).
    """
    leaving = np.maximum(1 - ratios, 0)
    supply = usual * leaving
    demand = usual * np.maximum(ratios - 1, 0)
    pull = demand
    for _ in range(_SINKHORN_STEPS):
        push = _share(supply, pull @ nearness.T)
        pull = _share(demand, push @ nearness)
    # No action may get more than its demand, or its weight could pass the cap. What finds no place is kept.
    push = _share(leaving, pull @ nearness.T)
    pull = np.minimum(pull, _share(demand, (usual * push) @ nearness))
    changes = push[:, :, None] * nearness * pull[:, None, :]
    actions = np.arange(len(nearness))
    changes[:, actions, actions] = np.maximum(1 - push * (pull @ nearness.T), 0)
    return changes


def nearness_of(coordinates: Floats) -> Floats:
    """Shape (A, A). It falls with the levels of dose between two actions. Plain labels are all equally near."""
    levels = np.array([np.unique(axis, return_inverse=True)[1] for axis in coordinates.T]).reshape(-1, len(coordinates))
    distances = np.abs(levels[:, :, None] - levels[:, None, :]).sum(axis=0)
    # With many levels, the farthest must not become so unlikely that the scaling cannot reach it.
    cost = min(_LEVEL_COST, 8 / max(distances.max(), 1))
    return np.exp(-cost * distances).astype(np.float32)


def _mean(usual: Floats, values: Floats) -> Floats:
    return np.einsum("na,na->n", usual, values)


def _balanced(usual: Floats, moves: Floats) -> Floats:
    """Shrink the rises or the falls, whichever weigh more, until they cancel exactly."""
    rises = np.maximum(moves, 0)
    falls = rises - moves
    gained = _mean(usual, rises)
    lost = _mean(usual, falls)
    moved = np.minimum(gained, lost)
    return rises * _share(moved, gained)[:, None] - falls * _share(moved, lost)[:, None]


def _share(part: Floats, whole: Floats) -> Floats:
    """0 where the whole is next to nothing."""
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 1e-12)
