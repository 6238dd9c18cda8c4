"""The first screen of the terminal, the notebook and the report: a few policies, each in a few short sentences."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from ...domain import Domain, Row
from ...domains import domain_of_results
from ..conclusions import (
    ANCHORED,
    Conclusion,
    Tables,
    changes_nothing,
    conclude,
    is_guess,
    leaders,
    primary_outcomes,
    rows_of,
)
from .conclusions import Clause, claim, clauses, link
from .names import capitalised, listed, outcome_name, subject
from .numbers import amount, difference, is_risk, percent
from .verdicts import OBSTACLES

_HEADLINE_WORDS = 24  # about two lines of the report's heading
_TITLES = {"polar_cv": "POLAR as published", "polar": "POLAR as published", ANCHORED: "POLAR anchored to usual care"}


class Answer(NamedTuple):
    """What is said of one policy. Sentences have no last stop."""

    reward: Row
    conclusion: str
    title: str
    headline: str
    """The claim, with the gravest concerns."""
    findings: list[str]
    """How much it changes, and its gain or why that cannot be told."""
    risk: str | None
    """Its effect on the first further outcome that is a risk, where the data can speak."""
    concerns: list[Clause]
    """All of them, the gravest first."""
    n_headlined: int
    """How many of those the headline names."""


def answers(tables: Tables) -> list[Answer]:
    """For the policies that lead."""
    domain = domain_of_results(tables)
    conclusions = conclude(tables)
    outcomes = primary_outcomes(tables)
    by_row = {id(conclusion.reward): conclusion for conclusion in conclusions}
    first = leaders([conclusion.reward for conclusion in conclusions])
    return [_answer(by_row[id(row)], rows_of(outcomes, row)[1:], domain) for row in first]


def _answer(conclusion: Conclusion, others: list[Row], domain: Domain) -> Answer:
    reward = conclusion.reward
    who = subject(reward["method"], reward["c"])
    concerns = _gravest_first(clauses(conclusion, domain))
    headline = f"{who} {claim(reward, domain)}"
    n_headlined = 0
    for count in range(1, len(concerns) + 1):
        texts = [concern.text for concern in concerns[:count]]
        longer = f"{who} {claim(reward, domain)}{link(conclusion)}{listed(texts)}"
        if n_headlined and len(longer.split()) > _HEADLINE_WORDS:
            break
        headline = longer
        n_headlined = count
    return Answer(
        reward,
        conclusion.word,
        _TITLES.get(reward["method"], who),
        headline,
        list(_findings(reward)),
        _risk(others, domain) if not changes_nothing(reward) else None,
        concerns,
        n_headlined,
    )


def _gravest_first(concerns: list[Clause]) -> list[Clause]:
    """A shown effect on a risk, such as death, goes before all else."""
    return sorted(concerns, key=lambda concern: not concern.on_risk)


def _findings(reward: Row) -> Iterator[str]:
    if changes_nothing(reward):
        if reward["method"] == ANCHORED:
            yield "It found no change whose gain other patients could confirm"
        return
    if reward["method"] == ANCHORED:
        yield f"It changes {percent(reward['changed_share'])} of their decisions"
    if obstacle := OBSTACLES.get(reward["cause"]):
        yield capitalised(obstacle)
    if is_guess(reward) or pd.isna(reward["difference"]):
        return
    size = difference(reward, with_level=True)
    yield f"The gain is {size}" if reward["better"] == "higher" else f"The difference is {size}, and lower is better"
    best_case = reward["difference_high"] if reward["better"] == "higher" else -reward["difference_low"]
    if reward["verdict"] == "cannot tell" and best_case > 0:
        yield f"The data rule out a gain of more than {amount(best_case, reward)}"


def _risk(others: list[Row], domain: Domain) -> str | None:
    row = next(filter(is_risk, others), None)
    if row is None or is_guess(row) or pd.isna(row["difference"]):
        return None
    return f"{capitalised(outcome_name(row['outcome'], domain))} differs by {difference(row)}"
