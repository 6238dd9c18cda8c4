"""The anchored policy."""

from dataclasses import dataclass

import numpy as np

from polar_core.anchored.tilt import Tilt, changes_from
from polar_core.blinding import HiddenColumns, blinded_histories
from polar_core.caching import asked_once
from polar_core.data import Bools, Floats, Histories
from polar_core.dynamics.habit import Habit
from polar_core.polar.policy import SoftmaxPolicy
from polar_core.storage import storable

__all__ = ["AnchoredPolicy", "Grounds"]


@storable
@dataclass(frozen=True)
class Grounds:
    """What the policy knows of a scaled history, however far it moves."""

    critic: SoftmaxPolicy
    """Its logits are the pessimistic advantages, and its open actions are POLAR's."""
    clinicians: Habit
    hidden: HiddenColumns | None = None
    """The columns that the policy may not decide on."""

    @asked_once
    def __call__(self, histories: Histories) -> tuple[Floats, Floats, Bools]:
        """The clinicians' probabilities, the advantages, and the open actions. Each has shape (n, A)."""
        usual = self.clinicians.probabilities(blinded_histories(histories, self.hidden))
        is_open = self.critic.open_actions(histories)
        return usual, self.critic.logits(histories), np.ones(usual.shape, dtype=bool) if is_open is None else is_open


@storable
@dataclass(frozen=True)
class AnchoredPolicy:
    """A modified policy on scaled histories. It never changes a choice to an action that is closed or unsupported."""

    grounds: Grounds
    tilt: Tilt
    nearness: tuple[Floats, ...]
    """Per stage, shape (A, A)."""

    @property
    def changes_nothing(self) -> bool:
        return not self.tilt.slope

    def modified_probabilities(self, histories: Histories) -> Floats:
        """Shape (n, A, A): the chance of turning each choice of the clinician into each action."""
        usual, advantages, is_open = self.grounds(histories)
        ratios = self.tilt.ratios(usual, advantages, is_open)
        return changes_from(usual, ratios, self.nearness[histories.stage])
