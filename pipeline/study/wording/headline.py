"""The results in a few lines, for the terminal, a notebook and Prefect."""

from collections.abc import Iterator

import pandas as pd

from polar_core.ope.verdict import MIN_ESS, UNSUPPORTED_CAUSES

from ...domain import Domain, Row
from ...domains import domain_of_results
from ..conclusions import Tables, conclude, leading, primary_outcomes, rows_of
from .conclusions import conclusions_table, predicate
from .names import listed, outcome_name, policy_name
from .numbers import difference, digits_for, is_risk, percent
from .verdicts import CAUSES


def headline(tables: Tables | pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A short table of text, and the conclusions in plain words: from the result tables, or the summary alone."""
    tables = {"summary": tables} if isinstance(tables, pd.DataFrame) else tables
    conclusions = (tables["conclusions"] if "conclusions" in tables else conclusions_table(tables)).to_dict("records")
    return _table(tables["summary"], conclusions), list(_lines(tables, conclusions))


def _table(summary: pd.DataFrame, conclusions: list[Row]) -> pd.DataFrame:
    primary = summary[summary["is_primary"]].to_dict("records")
    weighted = summary[summary["estimator"].isin(["wis", "mean"])].to_dict("records")
    words = {policy_name(row["method"], row["c"]): row["conclusion"] for row in conclusions}
    typical = summary.loc[summary["is_primary"] & (summary["difference_high"] > summary["difference_low"])]
    width = (typical["difference_high"] - typical["difference_low"]).median() if len(typical) else 0.0
    digits = max(digits_for(0, width, primary[-1]["value"] / 10), 3 if summary["published_value"].notna().any() else 2)
    rows = []
    for row, wis in zip(primary, weighted, strict=True):
        name, compared = policy_name(row["method"], row["c"]), row["method"] != "clinician"
        shown = {
            "method": name,
            "value": _number(row["value"], f"z.{digits}f"),
            f"gain ({row['confidence']:.0%} interval)": difference(row | {"unit": ""}, digits=digits) * compared,
            "true gain": _number(row["true_difference"], f"+z.{digits}f") * compared,
            "ESS": f"{row['ess']:,.0f}",
            "wis": _number(wis["value"], f"z.{digits}f"),
            "published": _number(wis["published_value"], ".3f"),
            "verdict": row["verdict"] + ", but" * (words[name] != row["verdict"]) if compared else "",
        }
        rows.append(shown)
    optional = {"true gain": "true_difference", "published": "published_value"}
    return pd.DataFrame(rows).drop(columns=[name for name, column in optional.items() if summary[column].isna().all()])


def _number(value: float, form: str) -> str:
    return "-" if pd.isna(value) else format(value, form)


def _lines(tables: Tables, conclusions: list[Row]) -> Iterator[str]:
    summary = tables["summary"]
    domain = domain_of_results(tables)
    judged = summary[summary["is_primary"] & (summary["method"] != "clinician")]
    n_patients, needed = summary[["test_patients", "patients_needed"]].iloc[0]
    if n_patients < needed:
        yield (
            f"Nothing can be concluded from so few patients: an evaluation has {n_patients:,}, and {needed:,} are "
            "needed. Read the numbers only as a sign that the pipeline runs."
        )
    elif lead := leading(conclusions):
        yield lead["sentence"]
        yield from _further_outcomes(primary_outcomes(tables), lead, domain)
        yield from _hazards(rows_of(tables.get("safety"), lead), domain)
        yield from _other_policies(tables, lead, domain)
        if thin := (summary.loc[summary["estimator"] == "wis", "ess"] < MIN_ESS).sum():
            which = f"For {thin} of the {len(judged)} policies, " * (len(judged) > 1)
            yield f"{which}`wis` rests on too few patients to mean much: its own ESS is below {MIN_ESS:.0f}."
    if summary["published_value"].notna().any():
        yield (
            "The authors' preset reproduces the paper's figure and is no sound evaluation: each state already holds "
            "the effect of its action, and the behaviour model is scored on its own rows."
        )
    estimators = "".join(
        f"Value, gain and ESS are by `{name}`; `wis` is the paper's estimator. "
        for name in judged["estimator"].unique()
    )
    yield (
        f"{estimators}All assume that the records hold everything that guided treatment. "
        "This is research software, not clinical advice."
    )


def _further_outcomes(outcomes: pd.DataFrame, lead: Row, domain: Domain) -> Iterator[str]:
    """Risks, and outcomes other than forms of the domain's score. Those are in the conclusion where they matter."""
    usual = {row["outcome"]: row["value"] for row in rows_of(outcomes, {"method": "clinician", "c": None})}
    for row in rows_of(outcomes, lead)[1:]:
        name = outcome_name(row["outcome"], domain)
        if is_risk(row) and pd.notna(row["value"]):
            kind = "risk" if row["better"] == "lower" else "chance"
            theirs = f"the clinicians' {usual[row['outcome']]:.1%}"
            if row["cause"] in UNSUPPORTED_CAUSES:  # a guessed mortality would be quoted all the same
                yield f"Cannot tell its {kind} of {name}, beside {theirs}: {CAUSES[row['cause']]}."
            else:
                risks = f"{row['value']:.1%} against {theirs}"
                yield f"Its {kind} of {name} is {risks}, a difference of {difference(row)}: {row['verdict']}."
        elif lead["outcome"] == "reward" or row["outcome"] not in domain.scores:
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


def _other_policies(tables: Tables, lead: Row, domain: Domain) -> Iterator[str]:
    """What the table cannot show: each "but", and each cause of "cannot tell"."""
    qualified: dict[str, list[str]] = {}
    undecided: dict[str, list[str]] = {}
    for conclusion in conclude(tables):
        row = conclusion.reward
        name = policy_name(row["method"], row["c"])
        if name == policy_name(lead["method"], lead["c"]):
            continue
        if conclusion.word != row["verdict"]:
            qualified.setdefault(predicate(conclusion, domain), []).append(name)
        elif row["verdict"] == "cannot tell":
            undecided.setdefault(CAUSES.get(row["cause"], "see `reason` in summary.parquet"), []).append(name)
    for rest, names in qualified.items():
        yield f"{'Each of ' * (len(names) > 1)}{listed(names)} {rest}."
    for cause, names in undecided.items():
        yield f"Cannot tell for {', '.join(names)}: {cause}."
