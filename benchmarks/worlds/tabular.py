"""Policies for the worlds whose states are numbered."""

from collections.abc import Callable
from dataclasses import dataclass

from polar_core.data import Floats, Histories, Ints
from polar_core.protocols import restricted


@dataclass(frozen=True)
class TabularPolicy:
    state_of: Callable[[Floats], Ints]
    """The number of the state that shows each row of raw features."""
    table: Floats
    """Probabilities by stage and state, shape (K, S, A)."""

    def probabilities(self, histories: Histories) -> Floats:
        return restricted(self.table[histories.stage, self.state_of(histories.states[-1])], histories.allowed)
