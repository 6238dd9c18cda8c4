"""A policy as the first release saved it, from made-up data. Never regenerate it: later releases must open it."""

from pathlib import Path

import pandas as pd

from pipeline.api import recommend

HERE = Path(__file__).parent


def test_a_policy_of_format_1_gives_the_same_recommendations():
    expected = pd.read_csv(HERE / "expected.csv")
    advice = recommend(HERE / "policy", HERE / "patients.csv")[list(expected)]
    pd.testing.assert_frame_equal(advice, expected, check_dtype=False, atol=1e-4)
