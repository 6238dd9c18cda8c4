"""A verdict's cause and its grounds, in words."""

from polar_core.ope.sensitivity import STRENGTHS
from polar_core.ope.verdict import CAUSES

from ...domain import Row

UNDEFINED = "no test patient was treated as this policy would treat them"
NO_INTERVAL = "no interval: in some split, one patient or none carries all the weight"

OBSTACLES = {cause: words for cause, words in CAUSES.items() if cause not in ("gain", "loss", "includes_zero")}
"""The causes under which a policy cannot be judged at all, as a conclusion names them."""
OBSTACLES |= dict.fromkeys(("thin_support", "weights_died_out"), "too few patients were treated its way")


def confounder_to_erase(strength: float, strongest: Row | None) -> str:
    """A sentence without its stop. `strongest` is the first row of confounders.parquet."""
    size = f"{strength:.2f}" if strength < STRENGTHS[-1] - 1e-6 else f"over {STRENGTHS[-1]:g}"
    sentence = f"To erase the gain, a hidden confounder would have to change the odds of an action {size}-fold"
    if strongest is None:
        return sentence
    recorded = f"{strongest['feature']}, typically does so {strongest['odds_ratio_median']:.2f}-fold"
    return f"{sentence}; the strongest recorded one, {recorded}"
