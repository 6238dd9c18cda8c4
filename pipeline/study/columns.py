"""The columns of the result tables, with their types. docs/results.md describes each."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from polar_core.ope.intervals import Margins
from polar_core.ope.verdict import Findings

VALUE = ("value", "ci_low", "ci_high")
DIFFERENCE = ("difference", "difference_low", "difference_high")
_MARGINS = tuple(f"margin_{name}" for name in Margins._fields)
POLICY = {"method": "string", "c": "float64"}
SECOND = "_no_pressor"
"""Ends the names of the summary's columns on the domain's second outcome."""

PER_OUTCOME = {
    **dict.fromkeys((*VALUE, *DIFFERENCE), "float64"),
    **dict.fromkeys(("verdict", "reason", "cause"), "string"),
    "confounding_to_erase": "float64",
    **dict.fromkeys(("true_value", "true_difference"), "float64"),
}
_SHARED = {
    "is_primary": "bool",
    "in_sample": "boolean",
    "leads": "boolean",
    "randomised": "boolean",
    **dict.fromkeys(("unsupported_share", "mean_weight", *_MARGINS), "float64"),
    **dict.fromkeys(("ess", "capped_ess", "largest_share", "split_sd", "chosen_c", "published_value"), "float64"),
    **dict.fromkeys(("splits", "test_patients", "patients_needed"), "int64"),
    **dict.fromkeys(("split_error", "confidence"), "float64"),
    "null_reason": "string",
    "domain": "string",
    "changed_share": "float64",
}
_ESTIMATE = {**POLICY, "estimator": "string", **PER_OUTCOME, **_SHARED}
OUTCOME_COLUMNS = {"outcome": "string", **_ESTIMATE, "unit": "string", "better": "string"}
SUMMARY_COLUMNS = {**_ESTIMATE, **{name + SECOND: kind for name, kind in PER_OUTCOME.items()}}

CONTRAST_COLUMNS = {
    "outcome": "string",
    **POLICY,
    "reference": "string",
    "reference_c": "float64",
    **dict.fromkeys(DIFFERENCE, "float64"),
    **dict.fromkeys(("verdict", "cause", "reason", "unit", "better"), "string"),
    **dict.fromkeys((*_MARGINS, "capped_ess", "unsupported_share", "confidence", "true_difference"), "float64"),
}
SENSITIVITY_COLUMNS = {"outcome": "string", **POLICY, **dict.fromkeys(("confounding", *DIFFERENCE, "limit"), "float64")}
SUBGROUP_COLUMNS = {
    "outcome": "string",
    **POLICY,
    **dict.fromkeys(("group", "level"), "string"),
    "patients": "Int64",
    **dict.fromkeys(DIFFERENCE, "float64"),
    **dict.fromkeys(("verdict", "cause"), "string"),
}
CONFOUNDER_COLUMNS = {"feature": "string", "odds_ratio_median": "float64", "odds_ratio_95": "float64"}
CONCLUSION_COLUMNS = {
    **POLICY,
    **dict.fromkeys(("conclusion", "concerns", "headline", "sentence", "grounds"), "string"),
    **dict.fromkeys(("outcome", "verdict", "cause"), "string"),
    **dict.fromkeys((*DIFFERENCE, "unsupported_share", "confounding_to_erase"), "float64"),
}

CHANGE_COLUMNS = {
    **POLICY,
    "stage": "int64",
    **dict.fromkeys(("proposed", "action"), "string"),
    "share": "float64",
    "suppressed": "bool",
}
CHANGED_PATIENT_COLUMNS = {
    **POLICY,
    "change": "string",
    "share": "float64",
    **dict.fromkeys(("feature", "category"), "string"),
    **dict.fromkeys(("mean", "overall_mean", "shift"), "float64"),
}
ANCHORING_COLUMNS = {"point": "string", **dict.fromkeys(("changed_share", *DIFFERENCE), "float64"), "is_guess": "bool"}

_COUNTS = {"patients": "Int64", "decisions": "Int64", "suppressed": "bool"}
SAFETY_COLUMNS = {
    **POLICY,
    "hazard": "string",
    **_COUNTS,
    **dict.fromkeys(("rate", "clinician_rate"), "float64"),
    "hazardous_actions": "int64",
}
PROFILE_COLUMNS = {
    **POLICY,
    **dict.fromkeys(("feature", "band"), "string"),
    **dict.fromkeys(("band_low", "band_high"), "float64"),
    **_COUNTS,
}
"""The domain adds what the policies give."""


def margin_columns(findings: Findings) -> dict[str, Any]:
    """What a verdict rests on, beside the estimate."""
    margins = dict(zip(_MARGINS, map(float, findings.margins), strict=True))
    return {**margins, "capped_ess": min(findings.ess), "unsupported_share": findings.unsupported_share}


def typed(rows: Any, columns: Mapping[str, str]) -> pd.DataFrame:
    """A table with exactly these columns and types; what the rows lack is null."""
    return pd.DataFrame(rows).reindex(columns=list(columns)).astype(columns)
