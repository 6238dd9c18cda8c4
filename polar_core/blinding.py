"""Policies that may not decide on the columns of `Trajectories.adjust_only`.

Models adjust for those columns. The part of a learner that decides is fitted to `blinded` data, in which they are
constant, and its policy is wrapped in `Blinded`, which makes them the same constant whatever a history holds there.
"""

from dataclasses import dataclass, replace

from polar_core.caching import cached_per_data
from polar_core.data import Floats, Histories, Trajectories
from polar_core.protocols import Policy
from polar_core.storage import storable

__all__ = ["Blinded", "blinded", "blinded_histories", "blinded_state", "hides_columns"]

HiddenColumns = tuple[tuple[int, ...], ...]

BLANK = 0.5
"""The middle of a scaled feature's range, at which its centred terms are 0."""


def hides_columns(data: Trajectories) -> bool:
    return any(data.adjust_only or ())


def blinded(data: Trajectories) -> Trajectories:
    """Scaled data as a policy sees them. It is always the same object, so that learners share their fits to it."""
    return _blinded(data) if hides_columns(data) else data


def blinded_histories(histories: Histories, hidden: HiddenColumns | None) -> Histories:
    """Scaled histories as a policy sees them."""
    return replace(histories, states=_blanked(histories.states, hidden)) if hidden else histories


def blinded_state(state: Floats, hidden: tuple[int, ...]) -> Floats:
    """Scaled states of one stage as a policy sees them."""
    if not hidden:
        return state
    visible = state.copy()
    visible[:, list(hidden)] = BLANK
    return visible


@storable
@dataclass(frozen=True)
class Blinded:
    """A policy that never sees the `hidden` columns of each state. They may hold NaN, or anything."""

    policy: Policy
    hidden: HiddenColumns

    def probabilities(self, histories: Histories) -> Floats:
        return self.policy.probabilities(blinded_histories(histories, self.hidden))


@cached_per_data
def _blinded(data: Trajectories) -> Trajectories:
    return replace(data, states=_blanked(data.states, data.adjust_only or ()), adjust_only=None)


def _blanked(states: tuple[Floats, ...], hidden: HiddenColumns) -> tuple[Floats, ...]:
    return tuple(blinded_state(state, columns) for state, columns in zip(states, hidden, strict=False))
