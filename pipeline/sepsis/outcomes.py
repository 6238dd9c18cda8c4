"""The outcomes of a sepsis study."""

from collections.abc import Mapping

from polar_core.data import Floats, Outcome

NO_PRESSOR = "sofa_no_pressor"
FIVE_ORGANS = "sofa_five_organs"
DEATHS = ("died_in_hospital", "died_within_90_days")
OUTCOME_OF_REWARD = {
    "next_sofa": "sofa",
    "next_sofa_no_pressor": NO_PRESSOR,
    "next_sofa_five_organs": FIVE_ORGANS,
    **{death: death for death in DEATHS},
    "current_sofa": "current_sofa",
}
SOFA_UNIT = "SOFA points"
TITLES = {
    "sofa": "SOFA",
    "current_sofa": "SOFA before the decision",
    NO_PRESSOR: "SOFA without its vasopressor term",
    FIVE_ORGANS: "five-organ SOFA",
    "died_in_hospital": "death in hospital",
    "died_within_90_days": "death within 90 days",
}
REWARD_OF_OUTCOME = {outcome: reward for reward, outcome in OUTCOME_OF_REWARD.items()}


def sepsis_outcomes(reward: str, rewards: Mapping[str, Floats]) -> list[Outcome]:
    """The study's `reward` first, then the others that the source gives. A death stands at the last decision taken."""
    # The score before a decision says nothing of its effect, so it is an outcome only where it is the reward.
    names = dict.fromkeys([reward, *(name for name in OUTCOME_OF_REWARD if name in rewards and name != "current_sofa")])
    return [
        Outcome(name, rewards[name], "risk", "lower", bounds=(0.0, 1.0), known_if_censored=True)
        if name in DEATHS
        else Outcome(OUTCOME_OF_REWARD.get(name, name), rewards[name], SOFA_UNIT)
        for name in names
    ]
