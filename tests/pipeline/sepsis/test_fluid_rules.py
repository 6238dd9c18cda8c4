"""The two fluid rules, and their contrast beside the trial CLOVERS."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.hospital import hospital_table
from pipeline.policies.stated import rule_policies, stated_rules
from pipeline.settings import load_settings
from pipeline.study import prepare_learning
from pipeline.study.trial_check import with_trial
from pipeline.study.wording.trial import trial_paragraphs
from pipeline.synthetic import Hospital

TRIAL = load_settings(preset="trial")


@pytest.fixture(scope="module")
def table():
    return hospital_table(Hospital(deaths=True), 300, 0, TRIAL)


def test_the_rules_against_a_plain_version(table):
    assert not stated_rules(load_settings(), table.schema)
    less, more = rule_policies(stated_rules(TRIAL, table.schema), table).values()
    histories = table.data.histories(1).take(table.data.at_risk(1))
    state = pd.DataFrame(histories.states[1], columns=table.schema.features[1])
    chosen = [policy.modified_probabilities(histories).argmax(axis=2) for policy in (less, more)]
    for row, (pressure, running) in enumerate(zip(state["MeanBP"], state["vp_dose"] > 0, strict=True)):
        for proposal in range(25):
            fluid, pressor = divmod(proposal, 5)
            earlier = max(pressor, 1) if pressure < 65 else pressor
            later = 0 if pressure >= 55 and not running else pressor
            assert divmod(chosen[0][row, proposal], 5) == (max(fluid - 1, 0), earlier)
            assert divmod(chosen[1][row, proposal], 5) == (min(fluid + 1, 4), later)


def words(table, settings, difference, *, real, cause="includes_zero"):
    outcomes = ["sofa_five_organs", "died_in_hospital", "died_within_90_days"]
    contrasts = pd.DataFrame({"outcome": outcomes, "method": "less_fluid", "reference": "more_fluid", "unit": "risk"})
    limits = {"difference_low": difference - 0.03, "difference_high": difference + 0.03}
    contrasts = contrasts.assign(difference=np.array([9, 9, difference]), cause=cause, **limits)
    marked = with_trial(contrasts, prepare_learning(table, settings), real=real)
    return " ".join(trial_paragraphs({"contrasts": marked, "outcomes": pd.DataFrame({"domain": ["sepsis"]})}))


def test_the_trial_is_shown_for_real_patients_alone(table):
    near = words(table, TRIAL, 0.01, real=True)
    assert "death within 90 days differs by +1.0 percentage points (-2.0 to +4.0)" in near
    assert all(part in near for part in ("CLOVERS", "-0.9 percentage points (-4.4 to +2.6)", "no replication", "ten"))
    assert "do not overlap" in words(table, TRIAL, -0.1, real=True)
    guessed = words(table, TRIAL, -0.1, real=True, cause="too_few_patients")
    assert "cannot be told" in guessed
    assert "-10" not in guessed
    assert "do not overlap" not in guessed
    assert words(table, TRIAL, 0.01, real=False) == near.partition(" The trial")[0]


def test_a_users_rule_of_the_same_name_is_not_held_against_the_trial(table):
    settings = load_settings(preset="trial", overrides={"rules": {"less_fluid": {"action_iv": "0"}}})
    assert stated_rules(settings, table.schema)["less_fluid"].formulas == {"action_iv": "0"}
    assert not words(table, settings, 0.01, real=True)
