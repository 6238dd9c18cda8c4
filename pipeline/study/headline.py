"""The results in a few lines, for the terminal and Prefect."""

from typing import Any

import pandas as pd

from polar_core.ope import PRIMARY_ESTIMATOR
from polar_core.ope.verdict import MIN_ESS

_LEADING_METHODS = ("polar_cv", "polar", "policy")
_IN_WORDS = {
    "better": "is estimated to do better than the clinicians",
    "worse": "is estimated to do worse than the clinicians",
    "cannot tell": "cannot be told apart from the clinicians",
}
_EXPLAINED = {"thin support": "thin support, as too few patients were treated as the policy would treat them"}


def policy_name(method: str, c: float | None) -> str:
    return method if pd.isna(c) else f"{method} c={c:g}"


def headline(summary: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A short table of text, and the conclusions in plain words."""
    primary = summary[summary["is_primary"]]
    weighted = summary[summary["estimator"].isin(["wis", "mean"])]
    digits = 3 if summary["published_value"].notna().any() else 2
    rows = []
    for row, wis in zip(primary.to_dict("records"), weighted.to_dict("records"), strict=True):
        compared = row["method"] != "clinician"
        shown = {
            "method": policy_name(row["method"], row["c"]),
            "value": _number(row["value"], f".{digits}f"),
            f"gain ({row['confidence']:.0%} interval)": _difference(row) if compared else "",
            "true gain": _number(row["true_difference"], "+.2f") if compared else "",
            "wis": _number(wis["value"], f".{digits}f"),
            "published": _number(wis["published_value"], ".3f"),
            "ESS": f"{row['ess']:,.0f}",
            "verdict": row["verdict"] if compared else "",
        }
        rows.append(shown)
    table = pd.DataFrame(rows)
    optional = {"true gain": "true_difference", "published": "published_value"}
    table = table.drop(columns=[name for name, column in optional.items() if summary[column].isna().all()])
    return table, _conclusions(primary[primary["method"] != "clinician"], summary)


def _number(value: float, form: str) -> str:
    return "-" if pd.isna(value) else format(value, form)


def _difference(row: dict[Any, Any], suffix: str = "") -> str:
    value, low, high = (row[name + suffix] for name in ("difference", "difference_low", "difference_high"))
    return _number(value, "+.2f") + (" (no interval)" if pd.isna(low) else f" ({low:+.2f} to {high:+.2f})")


def _conclusions(policies: pd.DataFrame, summary: pd.DataFrame) -> list[str]:
    lines = []
    n_patients, needed = summary[["test_patients", "patients_needed"]].iloc[0]
    if n_patients < needed:
        lines.append(
            f"Nothing can be concluded from so few patients: an evaluation has {n_patients:,}, and {needed:,} are "
            "needed. Read the numbers only as a sign that the pipeline runs."
        )
    elif len(policies):
        leading = next((m for m in _LEADING_METHODS if (policies["method"] == m).any()), policies["method"].iloc[0])
        # The middle of the grid, since picking the best c by its test value would flatter it.
        candidates = policies[policies["method"] == leading].to_dict("records")
        lines += _about(candidates[len(candidates) // 2])
        lines += _why_undecided(policies) if len(policies) > 1 else []
        if (policies["ess"] < MIN_ESS).any():
            lines.append(f"Where the ESS is below {MIN_ESS:.0f}, `wis` rests on too few patients to mean much.")
    if summary["published_value"].notna().any():
        lines.append(
            "The authors' preset reproduces the paper's figure and is no sound evaluation: each state already holds "
            "the effect of its action, and the behaviour model is scored on its own rows."
        )
    lines.append(
        f"Value and gain are by `{PRIMARY_ESTIMATOR}`; `wis` is the paper's estimator. All assume that the records "
        "hold everything that guided treatment. This is research software, not clinical advice."
    )
    return lines


def _why_undecided(policies: pd.DataFrame) -> list[str]:
    """One line for each cause of "cannot tell", which the table's interval alone may not show."""
    names: dict[str, list[str]] = {}
    for row in policies[policies["verdict"] == "cannot tell"].to_dict("records"):
        names.setdefault(_cause(row["reason"]), []).append(policy_name(row["method"], row["c"]))
    return [f"Cannot tell for {', '.join(some)}: {cause}." for cause, some in names.items()]


def _cause(reason: str) -> str:
    """The reason for a "cannot tell", without the policy's own figures."""
    name, colon, _ = reason.partition(":")
    return _EXPLAINED.get(name, name) if colon else "the interval includes 0"


def _about(row: dict[Any, Any]) -> list[str]:
    name = {"polar_cv": "POLAR, with c chosen by cross-validation,", "policy": "The policy"}.get(row["method"])
    name = name or policy_name(row["method"], row["c"])
    lines = [f"{name} {_IN_WORDS[row['verdict']]}: {row['reason']}."]
    if pd.notna(row["verdict_no_pressor"]) and row["value_no_pressor"] != row["value"]:
        second = row["verdict_no_pressor"]
        why = f" ({_cause(row['reason_no_pressor'])})" if second == "cannot tell" else ""
        lines.append(
            f"SOFA counts a vasopressor as illness, so withholding one earns reward by definition. Without that term "
            f"the gain is {_difference(row, '_no_pressor')}, and the verdict is: {second}{why}."
        )
    return lines
