"""What policies and outcomes are called."""

from collections.abc import Sequence

import pandas as pd

from ...domain import Domain, Row
from ..conclusions import is_randomised

METHOD_NAMES = {
    "polar_cv": "POLAR, c by CV",
    "polar_anchored": "Anchored POLAR",
    "polar_tree": "POLAR's tree",
    "guideline": "Guideline-like rule",
    "boosted_q": "Boosted Q-learning",
    "dtr_q": "DTR Q-learning",
    "dtrreg": "DTRreg",
    "ddqn": "DDQN",
    "mopo": "MOPO",
    "milo": "MILO",
    "uniform": "Uniform",
    "no_treatment": "No treatment",
    "imitation": "Imitation",
    "clinician": "Clinicians",
}
AS_ASSIGNED = "As assigned"
"""The clinicians' name in a trial."""
_SUBJECTS = {
    "polar_cv": "POLAR",
    "policy": "The policy",
    "guideline": "The guideline-like rule",
    "uniform": "Choosing at random",
    "no_treatment": "Giving no treatment",
    "imitation": "Imitating the clinicians",
}


def subject(method: str, c: float | None) -> str:
    """A policy at the start of a sentence."""
    if pd.notna(c):
        return f"POLAR with c = {c:g}"
    return _SUBJECTS.get(method) or METHOD_NAMES.get(method) or f"The policy “{method}”"


def policy_name(method: str, c: float | None) -> str:
    """A policy in a table, by its key."""
    return method if pd.isna(c) else f"{method} c={c:g}"


def usual_care(row: Row) -> str:
    """What a policy is compared with."""
    return "the trial's assignment" if is_randomised(row) else "the clinicians"


def outcome_name(outcome: str, domain: Domain) -> str:
    return "the reward" if outcome == "reward" else domain.outcome_titles.get(outcome, outcome)


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, it leaves the other letters alone."""
    return text[:1].upper() + text[1:]


def listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
