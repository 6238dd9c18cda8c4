"""The parts of SOFA that pay for a treatment, or for withholding it, by definition. docs/safety.md gives the rule."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ..domain import Concern, Row
from .outcomes import FIVE_ORGANS, NO_PRESSOR


class _Term(NamedTuple):
    kind: str
    without: str
    """The outcome that lacks it."""
    name: str
    source_of_gain: str
    source_of_loss: str


_TERMS = {
    "sofa": _Term(
        "vasopressor_term", NO_PRESSOR, "SOFA's vasopressor term", "withholding vasopressors", "giving vasopressors"
    ),
    NO_PRESSOR: _Term("pressure_term", FIVE_ORGANS, "SOFA's pressure term", "blood pressure alone", "blood pressure"),
}


def term_concerns(reward: Row, others: Mapping[str, Row]) -> Iterator[Concern]:
    """Whether the gain or the loss in the reward lies in such a term."""
    term = _TERMS.get(reward["outcome"])
    if term is None or term.without not in others or reward["test_patients"] < reward["patients_needed"]:
        return
    rest = others[term.without]
    concern = Concern(term.kind, term.without, rest, evidence_label=f"without {term.name}")
    gain = reward["difference"]
    share_in_term = 1 - rest["difference"] / gain if gain else 0
    seems_to_gain = reward["difference_low"] > 0 or gain > reward["margin_sampling"]
    if reward["verdict"] == "worse":
        if rest["verdict"] == "better":
            yield concern._replace(clause=f"its loss comes from {term.source_of_loss}")
    elif seems_to_gain and share_in_term > 0.5:
        part = "most of its" if rest["difference_low"] > 0 else "its"
        what = "gain" if reward["verdict"] == "better" else "apparent gain"
        yield concern._replace(clause=f"{part} {what} comes from {term.source_of_gain}")
    elif reward["verdict"] == "better" and rest["verdict"] != "better":
        yield concern._replace(clause=f"no gain is shown without {term.name}", evidence_label="")
