"""A verdict's cause and its grounds, in words."""

import math
from collections.abc import Mapping

from polar_core.ope.sensitivity import STRENGTHS
from polar_core.ope.verdict import MIN_ESS, Cause, Findings

from ...domain import Row

UNDEFINED = "no test patient was treated as this policy would treat them"
NO_INTERVAL = "no interval: in some split, one patient or none carries all the weight"

CAUSES: Mapping[str, str] = {
    "gain": "the interval lies wholly on the good side of 0",
    "loss": "the interval lies wholly on the bad side of 0",
    "too_few_patients": "too few patients",
    "in_sample": "the policy was judged on its own training data",
    "doubtful_propensity": "the given propensities are too large for the actions seen",
    "positivity": "the policy takes actions that such patients almost never got",
    "thin_support": "thin support, as too few patients were treated as the policy would treat them",
    "weights_died_out": "the weights die out over the stages",
    "includes_zero": "the interval includes 0",
    "models_disagree": "reasonable models of the confounding disagree",
    "estimators_disagree": "estimators disagree",
}
"""A few words for every cause."""
OBSTACLES = {cause: words for cause, words in CAUSES.items() if cause not in ("gain", "loss", "includes_zero")}
"""The causes under which a policy cannot be judged at all, as a conclusion names them."""
OBSTACLES |= dict.fromkeys(("thin_support", "weights_died_out"), "too few patients were treated its way")


def reason(cause: Cause, findings: Findings, subject: str = "the policy") -> str:
    """A clause, and then perhaps sentences, without a last stop."""
    match cause:
        case "in_sample":
            return (
                f"in sample: {subject} was fitted to these very patients, which flatters it. Evaluate it on others, or "
                "use `polar run`, which keeps them apart"
            )
        case "too_few_patients":
            return f"too few patients: {findings.patients:,} to evaluate on, and {findings.needed:,} are needed"
        case "doubtful_propensity":
            return (
                "the propensity column is too large for the actions seen: like patients got other actions more often "
                "than it allows. Give the chance of the action taken, or delete the column to have it fitted"
            )
        case "positivity":
            share = format(findings.unsupported_share, ".0%" if findings.unsupported_share >= 0.095 else ".1%")
            return (
                f"no overlap: {subject} puts {share} of its probability on actions that such patients (almost) never "
                "got, and the records cannot say what those do. Keep it to actions that were tried, or close the "
                "others with `table.allowed`"
            )
        case "weights_died_out":
            stage = (findings.first_thin_stage or 0) + 1
            return (
                f"thin support: the weights die out at stage {stage} of {len(findings.ess)}, as too few were treated "
                f"this way for so long ({_ess(findings)}). Judge fewer stages, or a policy nearer to usual care"
            )
        case "thin_support":
            return (
                f"thin support: too few patients were treated as {subject} would treat them ({_ess(findings)}). Give "
                "more patients, or judge a policy nearer to usual care"
            )
        case "models_disagree":
            return (
                f"models disagree: the estimate still moves as the models get more patients, so {_interval(findings)} "
                "includes 0. Give more patients, or add as a column the score that guided treatment"
            )
        case "estimators_disagree":
            return (
                f"estimators disagree: the interval of {findings.dissenter} lies on the other side of 0. Check the "
                "behaviour model's calibration, and the largest weights"
            )
        case "includes_zero":
            return f"{_interval(findings)} includes 0"
    return f"{_interval(findings)} is {'above' if findings.gain > 0 else 'below'} 0"


def _ess(findings: Findings) -> str:
    return f"a capped ESS of {math.floor(min(*findings.ess, MIN_ESS))}, where {MIN_ESS:.0f} is needed"


def _interval(findings: Findings) -> str:
    low, high = (format(limit, "+#.3g").rstrip(".") for limit in findings.difference[1:])
    return f"the interval of the difference, {low} to {high},"


def confounder_to_erase(strength: float, strongest: Row | None) -> str:
    """A sentence without its stop. `strongest` is the first row of confounders.parquet."""
    size = f"{strength:.2f}" if strength < STRENGTHS[-1] - 1e-6 else f"over {STRENGTHS[-1]:g}"
    sentence = f"To erase the gain, a hidden confounder would have to change the odds of an action {size}-fold"
    if strongest is None:
        return sentence
    recorded = f"{strongest['feature']}, typically does so {strongest['odds_ratio_median']:.2f}-fold"
    return f"{sentence}; the strongest recorded one, {recorded}"
