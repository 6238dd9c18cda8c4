"""The results on every policy in words, for `--verbose`, `Result.conclusions` and Prefect."""

from collections.abc import Iterator

import pandas as pd

from polar_core.ope.verdict import MIN_ESS

from ...domain import Domain, Row
from ...domains import domain_of_results
from ..conclusions import (
    Tables,
    changes_nothing,
    conclude,
    every_outcome,
    is_guess,
    is_randomised,
    leaders,
    primary_outcomes,
    rows_of,
)
from .conclusions import conclusions_table, predicate
from .names import listed, outcome_name, policy_name
from .numbers import difference, digits_for, is_risk, percent
from .trial import trial_paragraphs
from .verdicts import CAUSES

AUTHORS_PRESET = (
    "The authors' preset reproduces the paper's figure and is no sound evaluation. Each state already holds the effect "
    "of its action, and the behaviour model is scored on its own rows."
)
_ASSUMED_OF_CARE = "the records hold everything that guided treatment"
_ASSUMED_OF_TRIAL = "the actions were assigned at random, as the settings say"


def headline(tables: Tables | pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A table of text on every policy, and the conclusions in words: from the result tables, or the summary alone."""
    tables = {"summary": tables} if isinstance(tables, pd.DataFrame) else tables
    return results_table(tables), list(_lines(tables))


def results_table(tables: Tables) -> pd.DataFrame:
    """A row of text for each policy. Where the data cannot speak, it has no estimate."""
    outcomes = every_outcome(tables)
    summary = outcomes[outcomes["outcome"] == outcomes["outcome"].iloc[0]]
    primary = summary[summary["is_primary"]]
    weighted = summary[summary["estimator"].isin(["wis", "mean"])]
    words = {policy_name(each.reward["method"], each.reward["c"]): each.word for each in conclude(tables)}
    widths = primary["difference_high"] - primary["difference_low"]
    width = widths[widths > 0].median() if (widths > 0).any() else 0.0
    fewest_digits = 3 if summary["published_value"].notna().any() else 2
    digits = max(digits_for(0, width, primary["value"].iloc[-1] / 10), fewest_digits)
    rows = []
    for row, wis in zip(primary.to_dict("records"), weighted.to_dict("records"), strict=True):
        name = policy_name(row["method"], row["c"])
        compared = row["method"] != "clinician"
        hidden = is_guess(row)
        gain = "-" if hidden else difference(row | {"unit": ""}, digits=digits)
        kind = "gain" if row["better"] == "higher" else "difference"
        shown = {
            "method": name,
            "value": "-" if hidden else _number(row["value"], f"z.{digits}f"),
            f"{kind} ({row['confidence']:.0%} interval)": gain * compared,
            "true gain": _number(row["true_difference"], f"+z.{digits}f") * compared,
            "ESS": f"{row['capped_ess']:,.0f}",
            "wis": _number(wis["value"], f"z.{digits}f"),
            "published": _number(wis["published_value"], ".3f"),
            "verdict": _verdict(row, words[name]) if compared else "",
        }
        rows.append(shown)
    optional = {"true gain": "true_difference", "published": "published_value"}
    return pd.DataFrame(rows).drop(columns=[name for name, column in optional.items() if summary[column].isna().all()])


def not_advice(tables: Tables) -> str:
    """The last lines."""
    assumed = _ASSUMED_OF_TRIAL if is_randomised(every_outcome(tables).iloc[0].to_dict()) else _ASSUMED_OF_CARE
    return f"All this assumes that {assumed}. It is research, not clinical advice."


def too_few_patients(outcomes: pd.DataFrame) -> str | None:
    n_patients, needed = outcomes[["test_patients", "patients_needed"]].iloc[0]
    if n_patients >= needed:
        return None
    return (
        f"Nothing can be concluded from so few patients: an evaluation has {n_patients:,}, and {needed:,} are "
        "needed. This run shows only that the pipeline works."
    )


def _verdict(row: Row, conclusion: str) -> str:
    if changes_nothing(row):
        return "no change"
    return row["verdict"] if conclusion == row["verdict"] else f"{row['verdict']}, but"


def _number(value: float, form: str) -> str:
    return "-" if pd.isna(value) else format(value, form)


def _lines(tables: Tables) -> Iterator[str]:
    summary = tables["summary"]
    domain = domain_of_results(tables)
    outcomes = primary_outcomes(tables)
    judged = summary[summary["is_primary"] & (summary["method"] != "clinician")]
    first = leaders([conclusion.reward for conclusion in conclude(tables)])
    if too_few := too_few_patients(outcomes):
        yield too_few
    elif first:
        worded = conclusions_table(tables)
        for lead in first:
            yield rows_of(worded, lead)[0]["sentence"]
            if not changes_nothing(lead):
                yield from _further_outcomes(outcomes, lead, domain)
                yield from _hazards(rows_of(tables.get("safety"), lead), domain)
        yield from _other_policies(tables, first, domain)
        if thin := (summary.loc[summary["estimator"] == "wis", "ess"] < MIN_ESS).sum():
            which = f"For {thin} of the {len(judged)} policies, " * (len(judged) > 1)
            yield f"{which}`wis` rests on too few patients to mean much: its own ESS is below {MIN_ESS:.0f}."
    yield from trial_paragraphs(tables)
    if summary["published_value"].notna().any():
        yield AUTHORS_PRESET
    estimators = "".join(
        f"Value, gain and ESS are by `{name}`; `wis` is the paper's estimator. "
        for name in judged["estimator"].unique()
    )
    yield estimators + not_advice(tables)


def _further_outcomes(outcomes: pd.DataFrame, lead: Row, domain: Domain) -> Iterator[str]:
    """Risks, and outcomes other than forms of the domain's score. Those are in the conclusion where they matter."""
    usual = {row["outcome"]: row["value"] for row in rows_of(outcomes, {"method": "clinician", "c": None})}
    for row in rows_of(outcomes, lead)[1:]:
        name = outcome_name(row["outcome"], domain)
        if is_risk(row) and pd.notna(row["value"]):
            kind = "risk" if row["better"] == "lower" else "chance"
            whose = "the trial's" if is_randomised(row) else "the clinicians'"
            theirs = f"{whose} {usual[row['outcome']]:.1%}"
            if is_guess(row):  # a guessed mortality would be quoted all the same
                yield f"Cannot tell its {kind} of {name}, beside {theirs}: {CAUSES[row['cause']]}."
            else:
                risks = f"{row['value']:.1%} against {theirs}"
                yield f"Its {kind} of {name} is {risks}, a difference of {difference(row)}: {row['verdict']}."
        elif lead["outcome"] == "reward" or row["outcome"] not in domain.scores:
            if is_guess(row):
                yield f"Cannot tell its effect on {name}: {CAUSES[row['cause']]}."
            else:
                yield f"On {name}, where {row['better']} is better, it differs by {difference(row)}: {row['verdict']}."


def _hazards(rows: list[Row], domain: Domain) -> Iterator[str]:
    titles = {hazard.name: hazard.title.lower() for hazard in domain.hazards}
    rates = [
        f"{titles[row['hazard']]} {percent(row['rate'])} ({percent(row['clinician_rate'])})"
        for row in rows
        if pd.notna(row["rate"])
    ]
    if rates:
        yield f"Its hazard rates, with the clinicians' in brackets: {', '.join(rates)}."
    if unseen := [titles[row["hazard"]] for row in rows if pd.isna(row["rate"])]:
        yield f"Too few patients were in the state of these hazards to give a rate: {', '.join(unseen)}."


def _other_policies(tables: Tables, first: list[Row], domain: Domain) -> Iterator[str]:
    """What the table cannot show: each "but", and each cause of "cannot tell"."""
    qualified: dict[str, list[str]] = {}
    undecided: dict[str, list[str]] = {}
    for conclusion in conclude(tables):
        row = conclusion.reward
        name = policy_name(row["method"], row["c"])
        if name in {policy_name(lead["method"], lead["c"]) for lead in first}:
            continue
        if conclusion.word != row["verdict"]:
            qualified.setdefault(predicate(conclusion, domain), []).append(name)
        elif row["verdict"] == "cannot tell":
            undecided.setdefault(CAUSES.get(row["cause"], "see `reason` in summary.parquet"), []).append(name)
    for rest, names in qualified.items():
        yield f"{'Each of ' * (len(names) > 1)}{listed(names)} {rest}."
    for cause, names in undecided.items():
        yield f"Cannot tell for {', '.join(names)}: {cause}."
