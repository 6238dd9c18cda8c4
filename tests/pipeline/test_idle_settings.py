"""A setting that has no effect says so, and one that says so has none."""

import numpy as np
import pandas as pd
import pytest

import polar_sepsis as ps
from pipeline.idle_settings import idle_settings
from pipeline.settings import load_settings

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"id": np.repeat(range(60), 3), "stage": [1, 2, 3] * 60, "marker": RNG.normal(size=180)})
TABLE["action"] = RNG.integers(2, size=180)
TABLE["reward"] = TABLE["marker"] * TABLE["action"] + RNG.normal(size=180)
QUICK = {"iterations": 2, "c": [1]}


@pytest.mark.parametrize(
    ("other", "idle"),
    [
        ({"dynamics": "linear"}, {"gp": {"mean": "zero", "kernel": "matern52", "steps": 1, "share_stages": False}}),
        ({"dynamics": "gp"}, {"linear": {"ridge": 50}}),
        ({"penalty": "sd"}, {"delta": 0.5}),
        ({"inputs": "state"}, {"window": 2}),
        ({"basis": "chosen"}, {"n_splines": 3, "spline_degree": 1}),
        ({"histories": "observed"}, {"n_histories": 7}),
        ({"past_actions": "levels"}, {"basis": "chosen"}),
    ],
)
def test_the_warning_names_both_and_the_policy_is_the_same(other, idle):
    assert idle_settings(load_settings(overrides={"polar": other})) == []
    with pytest.warns(
        ps.DataWarning, match=rf"`polar\.{next(iter(idle))}.* no effect while `polar\.{next(iter(other))}`"
    ):
        with_it = ps.fit(TABLE, settings={"polar": QUICK | other | idle})
    without = ps.fit(TABLE, settings={"polar": QUICK | other})
    pd.testing.assert_frame_equal(with_it.recommend(TABLE), without.recommend(TABLE))


@pytest.mark.parametrize(
    ("preset", "given"),
    [
        ("authors", {}),
        ("authors", {"polar": {"dynamics": "linear", "n_splines": 4}}),
        ("trial", {"methods": ["dtr_q"]}),
        (None, {"polar": {"penalty": "theory", "delta": 0.1, "basis": "additive", "n_splines": 4}}),
    ],
)
def test_presets_and_settings_that_act_are_silent(preset, given):
    assert idle_settings(load_settings(preset=preset, overrides=given)) == []


def test_a_baseline_says_that_it_ignores_polars_settings():
    with pytest.warns(ps.DataWarning, match=r"method dtr_q .*: `polar\.iterations`\.$"):
        ps.fit(TABLE, method="dtr_q", settings={"polar": {"iterations": 2, "within_support": False}})


def test_a_study_warns_before_it_starts():
    with pytest.warns(ps.DataWarning, match="`split_by` .* `table.cluster`"), pytest.raises(ps.InputError):
        ps.study("no-such-file.csv", settings={"split_by": "trajectory", "table": {"cluster": "site"}})
