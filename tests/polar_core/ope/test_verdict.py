from math import nan
from typing import get_args

import numpy as np
import pytest
from scipy import stats

from pipeline.study.wording.verdicts import CAUSES, reason
from polar_core.ope.intervals import half_width
from polar_core.ope.verdict import Cause, Difference, Findings, verdict

GAIN, LOSS, UNSURE = Difference(1, 0.5, 1.5), Difference(-1, -1.5, -0.5), Difference(-0.2, -3, 2)
PAIRS = ("models_bias", "unsupported_bias", "unsupported_patients", "in_sample")
CASES = [
    ({}, "better", "gain", "above 0"),
    ({"gain": 60.8, "sampling": 59.2}, "better", "gain", ", +1.60 to +120,"),
    ({"gain": -1}, "worse", "loss", "below 0"),
    ({"gain": -1, "better": "lower"}, "better", "gain", "below 0"),
    ({"better": "lower"}, "worse", "loss", "above 0"),
    ({"reach": (-1, 1.2)}, "better", "gain", "+0.500 to +1.20,"),
    ({"gain": 0.4}, "cannot tell", "includes_zero", "includes 0"),
    ({"patients": 99}, "cannot tell", "too_few_patients", "99 to evaluate on"),
    ({"ess": (29.9, 12)}, "cannot tell", "thin_support", "capped ESS of 12"),
    ({"sampling": nan}, "cannot tell", "thin_support", "thin support"),
    ({"ess": (400, 90, 29, 3)}, "cannot tell", "weights_died_out", "at stage 3 of 4"),
    ({"models_bias": (0.6, 0.6)}, "cannot tell", "models_disagree", "-0.0196 to +2.02"),
    ({"unsupported_bias": (0.6, 0), "unsupported_share": 0.031}, "cannot tell", "positivity", "3.1% of"),
    ({"unsupported_bias": (0.6, 0), "unsupported_share": 0.01}, "cannot tell", "includes_zero", "-0.0196 to +1.50"),
    ({"unsupported_bias": (0.1, 0.1), "unsupported_patients": (0.02, 0)}, "better", "gain", "+0.464 to"),
    ({"unsupported_patients": (0.06, 0), "unsupported_share": 1}, "cannot tell", "positivity", "100% of"),
    ({"unsupported_patients": (0.06, 0), "gain": -1}, "worse", "loss", "below 0"),
    ({"unsupported_patients": (0.5, 0), "gain": -1}, "cannot tell", "positivity", "never got"),
    ({"others": {"wdr": LOSS}}, "cannot tell", "estimators_disagree", "the interval of wdr"),
    ({"gain": -1, "others": {"wdr": GAIN}}, "cannot tell", "estimators_disagree", "the interval of wdr"),
    ({"in_sample": (True, False)}, "cannot tell", "in_sample", "these very patients"),
    ({"in_sample": (True, False), "gain": -1}, "worse", "loss", "below 0"),
    ({"doubtful_propensity": True}, "cannot tell", "doubtful_propensity", "propensity column"),
]


@pytest.mark.parametrize(("changes", "expected", "cause", "words"), CASES)
def test_the_rule_and_its_mirror_image(changes, expected, cause, words):
    findings = Findings(1, 0.5, ess=(30,), others={"wdr": UNSURE})._replace(**changes)
    assert verdict(findings) == (expected, cause)
    assert words in reason(cause, findings)

    swapped = findings._replace(
        gain=-findings.gain,
        others={name: Difference(-other.value, -other.high, -other.low) for name, other in findings.others.items()},
        **{name: getattr(findings, name)[::-1] for name in PAIRS},
    )
    assert verdict(swapped).cause == {"gain": "loss", "loss": "gain"}.get(cause, cause)


def test_every_cause_occurs_and_has_words():
    assert {case[2] for case in CASES} == set(CAUSES) == set(get_args(Cause))


@pytest.mark.parametrize("confidence", [0.8, 0.95, 0.999])
def test_the_interval_covers_exactly_at_the_worst_bias(confidence):
    bias = np.array([0, 0.1, 1, 4.9, 5.1, 1e6])
    width = half_width(np.array(stats.norm.ppf((1 + confidence) / 2)), bias, confidence)
    assert stats.norm.cdf(width - bias) - stats.norm.cdf(-width - bias) == pytest.approx(confidence)
