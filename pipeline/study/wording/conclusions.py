"""conclusions.parquet: each conclusion in a headline, and in full."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from ...domain import Concern, Domain, Row
from ...domains import domain_of_results
from ..columns import CONCLUSION_COLUMNS, typed
from ..conclusions import NOTICEABLE, Conclusion, Tables, changes_nothing, conclude, is_guess, is_randomised
from .names import capitalised, listed, outcome_name, subject, usual_care
from .numbers import difference, is_risk, percent
from .verdicts import OBSTACLES, confounder_to_erase

_CLAIMS = {
    "better": "is estimated to do better than",
    "worse": "is estimated to do worse than",
    "cannot tell": "cannot be told apart from",
}


class Clause(NamedTuple):
    """A concern in words."""

    kind: str
    text: str
    figures: str = ""
    on_risk: bool = False

    def __str__(self) -> str:
        return f"{self.text} ({self.figures})" if self.figures else self.text


def conclusions_table(tables: Tables) -> pd.DataFrame:
    domain = domain_of_results(tables)
    return typed([_row(conclusion, domain) for conclusion in conclude(tables)], CONCLUSION_COLUMNS)


def predicate(conclusion: Conclusion, domain: Domain) -> str:
    """The headline after its subject: without figures, and with the first concern of a kind standing for the rest."""
    words = claim(conclusion.reward, domain)
    if not changes_nothing(conclusion.reward) and (obstacle := OBSTACLES.get(conclusion.reward["cause"])):
        words += f" ({obstacle})"
    first: dict[str, str] = {}
    for clause in clauses(conclusion, domain):
        first.setdefault(clause.kind, clause.text)
    return words + link(conclusion) + listed(list(first.values())) if first else words


def clauses(conclusion: Conclusion, domain: Domain) -> list[Clause]:
    """The concerns to speak of. An outcome whose figures a domain's concern gives is not named twice."""
    given = {concern.about for concern in conclusion.against if concern.clause}
    spoken = [each for each in conclusion.against if not (each.kind == "outcome" and each.about in given)]
    first_hazard = next((concern for concern in spoken if concern.kind == "hazard"), None)
    return [_clause(concern, domain, first=concern is first_hazard) for concern in spoken or conclusion.doubts]


def _row(conclusion: Conclusion, domain: Domain) -> Row:
    reward = conclusion.reward
    who = subject(reward["method"], reward["c"])
    sentence = f"{who} {claim(reward, domain)}"
    if not (is_guess(reward) or changes_nothing(reward)):
        sentence += f" ({difference(reward, named=True)})"
    if concerns := clauses(conclusion, domain):
        sentence += link(conclusion) + listed(list(map(str, concerns)))
    grounds = " ".join(_grounds(conclusion))
    return reward | {
        "conclusion": conclusion.word,
        "concerns": "|".join(map(_key, (*conclusion.against, *conclusion.doubts))),
        "headline": f"{who} {predicate(conclusion, domain)}",
        "sentence": f"{sentence}. {grounds}".rstrip(),
        "grounds": grounds,
    }


def _key(concern: Concern) -> str:
    return f"{concern.kind}:{concern.about}" if concern.kind in ("hazard", "outcome") else concern.kind


def claim(reward: Row, domain: Domain) -> str:
    """What follows the subject."""
    if changes_nothing(reward):
        return f"changes nothing of {usual_care(reward) if is_randomised(reward) else 'usual care'}"
    words = "cannot be judged against" if reward["cause"] in OBSTACLES else _CLAIMS[reward["verdict"]]
    words += f" {usual_care(reward)}"
    return words if reward["outcome"] == "reward" else f"{words} on {outcome_name(reward['outcome'], domain)}"


def link(conclusion: Conclusion) -> str:
    """What stands between the claim and its concerns."""
    return "; " if conclusion.word == conclusion.reward["verdict"] else ", but "


def _clause(concern: Concern, domain: Domain, *, first: bool) -> Clause:
    row = concern.evidence or {}
    if concern.kind == "hazard":
        deed = next(hazard.deed for hazard in domain.hazards if hazard.name == concern.about)
        return Clause(concern.kind, f"it {deed} more often than they do" if first else f"it {deed}", _rates(row))
    if concern.kind == "hidden_confounding":
        return Clause(concern.kind, "a hidden confounder no stronger than a recorded one would erase the gain")
    figures = difference(row, named=True) if row and not is_guess(row) else ""
    if concern.kind == "outcome":
        text = f"it does {row['verdict']} on {outcome_name(concern.about, domain)}"
        return Clause(concern.kind, text, figures, is_risk(row))
    if concern.kind == "subgroup":
        return Clause(concern.kind, f"it does worse in the subgroup “{row['group']}: {row['level']}”", figures)
    if concern.evidence_label and figures:
        figures = f"{concern.evidence_label}: {figures}"
    return Clause(concern.kind, concern.clause, figures)


def _rates(hazard: Row) -> str:
    ours = percent(hazard["rate"])
    theirs = percent(hazard["clinician_rate"])
    if ours == theirs:
        return f"{hazard['rate']:.2%} against {hazard['clinician_rate']:.2%}"
    return f"{ours} against {theirs}"


def _grounds(conclusion: Conclusion) -> Iterator[str]:
    """Why it cannot be told, or what a gain rests on."""
    reward = conclusion.reward
    if changes_nothing(reward):
        return
    if reward["verdict"] == "cannot tell":
        reason = reward["reason"].rstrip(".")
        if pd.notna(reward["cause"]) and reward["cause"] == "includes_zero":  # its reason would repeat the interval
            reason = "the interval includes 0, which is no proof that they are equal: more patients would narrow it"
        yield f"{capitalised(reason)}."
        return
    if reward["unsupported_share"] >= NOTICEABLE:
        yield f"{percent(reward['unsupported_share'])} of its choices are actions that such patients almost never got."
    if pd.notna(reward["confounding_to_erase"]):
        yield f"{confounder_to_erase(reward['confounding_to_erase'], conclusion.strongest_confounder)}."
