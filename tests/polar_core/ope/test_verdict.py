from math import nan

import pytest

from polar_core.ope.verdict import Difference, verdict

GAIN, LOSS, UNSURE = Difference(1, 0.5, 1.5), Difference(-1, -1.5, -0.5), Difference(-0.2, -3, 2)


@pytest.mark.parametrize(
    ("changes", "capped_ess", "n_patients", "expected", "reason"),
    [
        ({}, 30, 100, "better", "above 0"),
        ({"fqe": Difference(50, 1.6, 120)}, 30, 100, "better", ", +1.60 to +120,"),
        ({"fqe": LOSS}, 50, 500, "worse", "below 0"),
        ({"fqe": UNSURE}, 50, 500, "cannot tell", "includes 0"),
        ({}, 29.9, 500, "cannot tell", "capped ESS of 29"),
        ({}, 50, 99, "cannot tell", "too few patients"),
        ({"fqe": Difference(1, nan, nan)}, 50, 500, "cannot tell", "thin support"),
        ({"wis": LOSS}, 50, 500, "cannot tell", "disagree: the interval of wis"),
        ({"fqe": LOSS, "wdr": GAIN}, 50, 500, "cannot tell", "disagree: the interval of wdr"),
    ],
)
def test_the_rule(changes, capped_ess, n_patients, expected, reason):
    result = verdict(
        {"fqe": GAIN, "wdr": UNSURE, "wis": UNSURE} | changes, capped_ess=capped_ess, n_patients=n_patients, needed=100
    )
    assert result.verdict == expected
    assert reason in result.reason
