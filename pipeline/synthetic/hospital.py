"""The synthetic hospital as arrays: cohorts without files, and the true value of any policy."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

from polar_core.protocols import AnyPolicy, Policy

from ..errors import InputError
from ..sepsis.settings import CohortSettings
from .clinicians import ClinicianPolicy, Edges
from .cohort import SyntheticCohort, make_cohort
from .course import Bin, cohort_blocks
from .greedy import greedy_actions
from .model import Model
from .physiology import Array, Noise
from .rewards import REWARDS
from .values import Care, Following, at_levels, expected_outcomes


@dataclass(frozen=True)
class Hospital(Model):
    """Made-up septic patients and their clinicians. See docs/synthetic-hospital.md."""

    def sample(self, n: int, *, seed: int, settings: CohortSettings | None = None) -> SyntheticCohort:
        """The cohort among the first n stays of the hospital that `write_hospital` writes for this seed.

        That is all n, unless `paper` eligibility asks for more than 3 stages.
        """
        require_whole_number("n", n, least=1)
        require_whole_number("seed", seed, least=0)
        return make_cohort(cohort_blocks(n, self, seed), self._checked(settings))

    def clinician_policy(self, edges: Edges) -> Policy:
        """The clinicians' exact action probabilities, for histories in clinical units under causal alignment."""
        return ClinicianPolicy(_checked_edges(edges), self.habits)

    def true_values(
        self,
        policy: AnyPolicy | Literal["clinician", "greedy"],
        *,
        edges: Edges,
        n: int,
        seed: int,
        greedy_reward: str = "next_sofa",
        settings: CohortSettings | None = None,
    ) -> dict[str, Array]:
        """The returns of n new patients treated by `policy`, under each reward. With `deaths`, their risks too.

        The policy sees histories in clinical units, NaN where unknown, under causal alignment, with the stages and
        features of `settings`. One `seed` and `n` give every policy the same patients and the same luck, and never the
        patients of `sample`. A modified policy acts on the choices of the true clinicians.
        """
        require_whole_number("n", n, least=1)
        require_whole_number("seed", seed, least=0)
        edges = _checked_edges(edges)
        settings = self._checked(settings)
        if isinstance(policy, str) and policy not in ("clinician", "greedy"):
            raise InputError(f"There is no policy named {policy!r}. Give 'clinician', 'greedy' or a policy object.")
        if greedy_reward not in tuple(REWARDS):
            raise InputError(f"greedy_reward is {greedy_reward!r}. Give one of {', '.join(REWARDS)}.")

        def greedy(now: Bin, noise: Noise) -> Bin:
            return at_levels(now, greedy_actions(now, edges, REWARDS[greedy_reward]), edges, noise)

        named: dict[str, Care] = {"clinician": Bin.usual_care, "greedy": greedy}
        care = named[policy] if isinstance(policy, str) else Following(policy, edges, settings.features)
        return expected_outcomes(self, care, n=n, seed=seed, n_stages=settings.stages)

    def _checked(self, settings: CohortSettings | None) -> CohortSettings:
        if settings is None:
            return CohortSettings(eligibility=self.eligibility)
        if settings.eligibility != self.eligibility:
            raise InputError(
                f"Hospital(deaths={self.deaths}) serves eligibility={self.eligibility!r}. "
                f"For {settings.eligibility!r}, use Hospital(deaths={not self.deaths})."
            )
        if self.deaths and settings.alignment != "causal":
            raise InputError("Hospital(deaths=True) needs alignment='causal', as time_zero does.")
        return settings


def require_whole_number(name: str, value: object, *, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")


def _checked_edges(edges: Edges) -> Edges:
    try:
        checked = {name: tuple(float(edge) for edge in edges[name]) for name in ("iv", "vp")}
        if all(0 < low <= middle <= high < math.inf for low, middle, high in checked.values()):
            return checked
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(f"The dose edges are {edges!r}. Give three positive doses in rising order for 'iv' and for 'vp'.")
