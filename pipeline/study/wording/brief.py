"""The results in a few lines, for the terminal and the notebook. `headline` has them at length."""

from collections.abc import Iterator

import pandas as pd

from ...domain import Row
from ...settings import METHODS
from ..conclusions import ANCHORED, Tables, conclude, is_guess, leaders, primary_outcomes
from .answers import Answer, answers
from .headline import AUTHORS_PRESET, not_advice, results_table, too_few_patients
from .names import capitalised, policy_name
from .numbers import difference
from .trial import trial_paragraphs
from .verdicts import OBSTACLES

_BASELINES = ("dtr_q", "boosted_q", "dtrreg", "ddqn", "mopo", "milo")
_MOST_CONTRASTS = 6


def brief(tables: Tables) -> tuple[pd.DataFrame, list[str]]:
    """A table of the policies that a reader asks about first, and a paragraph on each that leads."""
    policies = [conclusion.reward for conclusion in conclude(tables)]
    brought = [row for row in policies if row["method"] not in METHODS]
    shown = dict.fromkeys(policy_name(row["method"], row["c"]) for row in (*leaders(policies), *brought))
    best = _best_baseline(policies)
    table = results_table(tables).set_index("method")
    table = table.loc[list(dict.fromkeys([*shown, *best, "clinician"]))]
    table = table.rename(index={name: f"{name} (best baseline)" for name in best if name not in shown})

    is_reproduction = "published" in table
    hidden = ["ESS"] if is_reproduction else ["ESS", "wis"]
    if too_few := too_few_patients(primary_outcomes(tables)):
        paragraphs = [too_few]
    else:
        paragraphs = [" ".join(f"{sentence}." for sentence in _sentences(answer)) for answer in answers(tables)]
        paragraphs += _contrasts(tables)
    paragraphs += trial_paragraphs(tables)
    return table.drop(columns=hidden).reset_index(), [
        *paragraphs,
        *[AUTHORS_PRESET] * is_reproduction,
        not_advice(tables),
    ]


def _sentences(answer: Answer) -> Iterator[str]:
    yield answer.headline
    yield from answer.findings
    rest = answer.concerns[answer.n_headlined :]
    hazards = [concern for concern in rest if concern.kind == "hazard"]
    if answer.risk and not any(concern.on_risk for concern in rest):
        yield answer.risk
    if len(hazards) > 1:
        yield f"It takes {len(hazards)} kinds of hazardous action more often than they do"
        rest = [concern for concern in rest if concern.kind != "hazard"]
    first_of_kind = {concern.kind: concern.text for concern in reversed(rest)}
    yield from map(capitalised, reversed(first_of_kind.values()))


def _contrasts(tables: Tables) -> list[str]:
    """The first few that the user asked for, on the reward. Those with POLAR, which every study has, are not."""
    if "contrasts" not in tables:
        return []
    rows = tables["contrasts"].to_dict("records")
    asked = [row for row in rows if row["outcome"] == rows[0]["outcome"] and row["reference"] != "polar_cv"]
    # A user's own policies go before ours, and of ours only the leaders are named.
    ours = [row for row in asked if row["method"] not in METHODS or row["method"] in ("polar_cv", ANCHORED)]
    ours.sort(key=lambda row: row["method"] in METHODS)
    return ["\n".join(map(_contrast, ours[:_MOST_CONTRASTS]))] if ours else []


def _contrast(row: Row) -> str:
    pair = f"{policy_name(row['method'], row['c'])} against {policy_name(row['reference'], row['reference_c'])}"
    if is_guess(row):
        return f"{pair}: cannot tell ({OBSTACLES[row['cause']]})."
    return f"{pair}: {row['verdict']}, with a difference of {difference(row, with_level=True)}."


def _best_baseline(policies: list[Row]) -> list[str]:
    """The one with the best limit on the bad side of its interval, of those that can be judged if there are any."""

    def rank(row: Row) -> tuple[bool, float]:
        limit = row["difference_low"] if row["better"] == "higher" else -row["difference_high"]
        return not is_guess(row), -float("inf") if pd.isna(limit) else limit

    baselines = [row for row in policies if row["method"] in _BASELINES]
    return [max(baselines, key=rank)["method"]] if baselines else []
