"""Tables of probabilities that depend on the action taken."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import polar_sepsis as ps
from benchmarks.worlds.observed_care import WORLDS

pytestmark = pytest.mark.filterwarnings("ignore::polar_sepsis.DataWarning")

TABLE = replace(WORLDS["gain"], actions=3, stages=2, n=600).sample(0)[0]


def choosing(actions):
    return TABLE[["id", "stage"]].assign(action=actions, probability=1.0)


def is_warned(result):
    return any("tell the action taken" in warning for warning in result.warnings)


def test_a_table_that_raises_each_dose_equals_the_rule_in_every_estimator():
    raised = choosing(np.minimum(TABLE["action"] + 1, 2))
    result = ps.evaluate(TABLE, {"table": raised, "rule": ps.Rule(action="least(action + 1, 2)")})
    values = result.summary.pivot(index="estimator", columns="method", values="value").drop("mean")
    pd.testing.assert_series_equal(values["table"], values["rule"], check_names=False)
    assert any("follow from the action taken" in note for note in result.notes)
    assert not is_warned(result)


def test_one_stage_may_depend_on_the_action_and_another_not():
    mixed = choosing(np.where(TABLE["stage"] == 1, 1 * (TABLE["x1"] > 0), TABLE["action"]))
    rule = ps.Rule(action="CASE WHEN stage = 1 THEN (x1 > 0)::INT ELSE action END")
    summary = ps.evaluate(TABLE, {"table": mixed, "rule": rule}).summary
    values = summary.pivot(index="estimator", columns="method", values="value").drop("mean")
    np.testing.assert_allclose(values["table"], values["rule"], rtol=1e-5)


def test_a_table_that_depends_on_both_action_and_history_is_warned_of():
    assert is_warned(ps.evaluate(TABLE, choosing(np.where(TABLE["x1"] > 0.5, 2, TABLE["action"]))))


def test_a_table_that_follows_the_clinicians_reasons_is_not():
    result = ps.evaluate(TABLE, choosing(np.digitize(TABLE["x0"], [-0.5, 0.5])))
    assert not is_warned(result)
    assert not any("follow from the action taken" in note for note in result.notes)
