"""The warning of a fit whose own cross-validation falls below usual care."""

import warnings

import numpy as np
import pandas as pd
import pytest

import polar_sepsis as ps

LINEAR = {"polar": {"dynamics": "linear", "c": [0]}}


def table(n=1500):
    """The drug helps in the middle, where clinicians give it, and harms the others. A linear model treats everybody."""
    rng = np.random.default_rng(0)
    marker = rng.random(n)
    middle = np.abs(marker - 0.5) < 0.1
    action = (rng.random(n) < np.where(middle, 0.9, 0.04)).astype(int)
    reward = action * np.where(middle, 1.0, -2.0) + 0.5 * rng.standard_normal(n)
    return pd.DataFrame({"id": np.arange(n), "stage": 1, "marker": marker, "action": action, "reward": reward})


def test_fit_warns_with_the_estimate():
    with pytest.warns(ps.DataWarning, match=r"worse than usual care.* at -1\.\d+ in the total reward"):
        ps.fit(table(), settings=LINEAR)


def test_a_good_fit_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ps.DataWarning)
        ps.fit(table(), settings={"polar": {"gp": {"steps": 0}}})


def test_a_study_warns_too():
    with pytest.warns(ps.DataWarning, match="worse than usual care"):
        result = ps.study(table(), settings={**LINEAR, "splits": 1, "methods": ["polar", "clinician"]})
    assert any("usual care" in warning for warning in result.warnings)
