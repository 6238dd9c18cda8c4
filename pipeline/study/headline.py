"""The results in a few lines, for the terminal, Prefect and the top of the report."""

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
        thin = policies[policies["ess"] < MIN_ESS]
        if len(thin):
            lines.append(
                f"Thin support: for {', '.join(thin['method'].unique())}, importance sampling rests in effect on "
                f"fewer than {MIN_ESS:.0f} patients (ESS), so `wis` means little there."
            )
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


def _about(row: dict[Any, Any]) -> list[str]:
    name = {"polar_cv": "POLAR, with c chosen by cross-validation,", "policy": "The policy"}.get(row["method"])
    name = name or policy_name(row["method"], row["c"])
    lines = [f"{name} {_IN_WORDS[row['verdict']]}: {row['reason']}."]
    if pd.notna(row["verdict_no_pressor"]) and row["value_no_pressor"] != row["value"]:
        lines.append(
            f"SOFA counts a vasopressor as illness, so withholding one earns reward by definition. Without that term "
            f"the gain is {_difference(row, '_no_pressor')}, and the verdict is: {row['verdict_no_pressor']}."
        )
    return lines
