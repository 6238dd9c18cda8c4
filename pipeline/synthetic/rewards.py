"""The scores that the hospital's rewards negate."""

from collections.abc import Mapping
from typing import NamedTuple

from ..sepsis.sofa import pressure_score
from .physiology import Array


class Reward(NamedTuple):
    score: str
    worst: int
    """What a death scores, for its own and each remaining stage."""
    after: bool = True
    """Whether it scores the bin after the decision, or the one before."""

    def of(self, chart: Mapping[str, Array]) -> Array:
        """The score of one bin."""
        if self.score == "SOFA_five_organs":
            return chart["SOFA_no_pressor"] - pressure_score(chart)
        return chart[self.score]


REWARDS = {
    "next_sofa": Reward("SOFA", 24),
    "next_sofa_no_pressor": Reward("SOFA_no_pressor", 24),
    "next_sofa_five_organs": Reward("SOFA_five_organs", 20),
    "current_sofa": Reward("SOFA", 24, after=False),
}
