"""Whole verdicts on small worlds whose truth is known. benchmarks/verdicts.py runs them all, many times."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

import polar_sepsis as ps
from benchmarks.worlds.observed_care import WORLDS, World
from pipeline.small_cells import shown_cells

GAIN = replace(WORLDS["gain"], n=1500)


pytestmark = pytest.mark.filterwarnings("ignore::polar_sepsis.DataWarning")


def evaluated(table, policy, settings=None, **models):
    return ps.evaluate(table, policy, settings=settings, **models)


def primary(result, outcome="reward"):
    return result.outcomes.query("is_primary and method == 'policy' and outcome == @outcome").iloc[0]


def judged(world, seed=0, **models):
    return primary(evaluated(*world.sample(seed), world.settings, **models))


def covers(row, truth):
    return row["difference_low"] <= truth <= row["difference_high"]


@pytest.mark.parametrize("name", ["test for the sick", "sign of a triple", "two of three", "squares of 60"])
def test_recorded_confounding_is_not_taken_for_a_gain(name):
    table, policy = WORLDS[name].sample(0)
    assert table.query("action == 0")["reward"].mean() - table["reward"].mean() > 0.3
    row = primary(evaluated(table, policy))
    assert row["verdict"] == "cannot tell"
    assert covers(row, 0)
    assert abs(row["difference"]) < 0.15


def test_a_complex_rule_for_a_few_does_not_pass_for_overlap():
    world = WORLDS["rule on pairs for a twentieth"]
    row = judged(world, seed=4)
    assert row["cause"] == "positivity"
    assert covers(row, world.gain)


@pytest.mark.parametrize("changes", [{}, {"propensity": True}])
@pytest.mark.parametrize("clip", [None, 2])
def test_a_fixed_rule_gives_no_verdict_and_clipping_does_not_hide_it(changes, clip):
    table, policy = replace(WORLDS["rule"], n=600, **changes).sample(0)
    row = primary(evaluated(table, policy, {"evaluation": {"clip": clip}}))
    assert (row["verdict"], row["cause"]) == ("cannot tell", "positivity")
    assert row["unsupported_share"] == pytest.approx((table["action"] == 0).mean(), abs=0.03)
    assert f"{row['unsupported_share']:.0%}" in row["reason"]


def test_closing_the_actions_that_were_never_tried_restores_the_verdict():
    table, policy = replace(WORLDS["rule for a tenth"], n=1500, effect=1.0).sample(0)
    assert primary(evaluated(table, policy))["cause"] == "positivity"
    table["open"] = np.where(table["x0"] < -1.25, "0", "0|1")
    row = primary(evaluated(table, policy, {"table": {"allowed": "open"}}))
    assert (row["verdict"], row["unsupported_share"]) == ("better", pytest.approx(0, abs=0.005))


def test_a_real_gain_is_found_and_says_what_would_erase_it():
    result = evaluated(*GAIN.sample(0))
    row, curve, recorded = primary(result), result.tables["sensitivity"], result.tables["confounders"]
    assert (row["verdict"], row["cause"]) == ("better", "gain")
    assert covers(row, GAIN.gain)
    assert row["mean_weight"] == pytest.approx(1, abs=0.03)
    assert curve["limit"].iloc[0] == pytest.approx(row["difference_low"])
    assert curve["limit"].is_monotonic_decreasing
    assert np.interp(row["confounding_to_erase"], curve["confounding"], curve["limit"]) == pytest.approx(0, abs=0.003)
    assert f"{row['confounding_to_erase']:.2f}-fold" in row["reason"]
    # The log odds of treatment are x0, a standard normal, whose median size is 0.674.
    assert recorded["feature"][0] == "x0"
    assert recorded["odds_ratio_median"][:2].tolist() == pytest.approx([np.exp(0.674), 1], abs=0.25)


def test_a_gain_made_by_a_hidden_confounder_is_erased_by_one_no_stronger():
    row = judged(WORLDS["hidden odds of 1.5"])
    assert row["verdict"] == "better"
    assert 1.1 < row["confounding_to_erase"] <= 1.5


@pytest.mark.parametrize(
    ("wrong", "finding"),
    [
        (lambda t: t["propensity"].where(t["action"] == 1, 1 - t["propensity"]), "P.treated"),
        (lambda t: 1 - t["propensity"], "more often than they allow"),
        (lambda t: t["propensity"] / 2, "more often than they allow"),
        (lambda t: 0.5, "clearly better|more often"),
    ],
)
def test_propensities_that_the_actions_contradict_are_refused(wrong, finding):
    table, policy = replace(GAIN, n=1000, propensity=True).sample(0)
    with pytest.raises(ps.InputError, match=f"column `propensity`.*stage 1.*({finding})"):
        evaluated(table.assign(propensity=wrong(table)), policy)


@pytest.mark.parametrize("wrong", [lambda p: 1.0, lambda p: np.maximum(p, 1 - p)])
def test_propensities_that_are_too_large_are_named(wrong):
    table, policy = replace(GAIN, n=1000, propensity=True).sample(0)
    assert (
        primary(evaluated(table.assign(propensity=wrong(table["propensity"])), policy))["cause"]
        == "doubtful_propensity"
    )


def test_loss_to_follow_up_is_weighted_for_in_the_clinicians_value_too():
    world = World("", n=2000, stages=2, loss=0.25, policy="all", effect=0.6, prognosis=2)
    table, policy = world.sample(0)
    complete = table.groupby("id")["reward"].sum(min_count=2).dropna()
    usual = replace(world, loss=0).sample(0)[0].groupby("id")["reward"].sum().mean()
    assert complete.mean() - usual > 0.3
    result = evaluated(table, policy, world.settings)
    assert result.summary.query("method == 'clinician'")["value"].item() == pytest.approx(usual, abs=0.08)
    assert covers(primary(result), world.gain)


def test_users_models_serve_ragged_tables():
    world = replace(WORLDS["the sick are lost"], n=600)
    row = judged(world, behaviour_model=LogisticRegression(), q_model=Ridge())
    assert covers(row, world.gain)
    assert row["margin_sampling"] < 0.6


def test_over_many_stages_the_verdict_says_that_the_weights_died_out():
    row = judged(replace(WORLDS["death and discharge"], n=400, stages=12, features=2))
    assert row["cause"] == "weights_died_out"


def test_an_outcome_keeps_its_own_sign_and_leaves_the_reward_alone():
    table, policy = GAIN.sample(0)
    alone = evaluated(table, policy).summary
    outcomes = {name: {"better": "lower", "per": "stage"} for name in ("cost", "nothing")}
    result = evaluated(
        table.assign(cost=-1e-6 * table["reward"], nothing=0.1), policy, {"table": {"outcomes": outcomes}}
    )
    pd.testing.assert_frame_equal(result.summary, alone)
    reward, cost = primary(result), primary(result, "cost")
    assert cost["verdict"] == "better"
    assert -1e6 * cost["difference_high"] == pytest.approx(reward["difference_low"], abs=0.01)
    assert cost["confounding_to_erase"] == pytest.approx(reward["confounding_to_erase"], abs=0.05)
    assert primary(result, "nothing")["cause"] == "includes_zero"


def test_a_harmed_group_is_worse_and_small_cells_are_hidden():
    table, policy = replace(GAIN, effect=0, n=2400).sample(0)
    table["ward"] = np.array(["a", "b", "c"])[table["id"] % 3]
    table["site"] = np.select([table["id"] < 5, table["id"] < 300], ["tiny", "small"], "large")
    table["reward"] += table["action"] * np.where(table["ward"] == "b", -1, 1)
    cells = evaluated(table, policy, {"table": {"groups": ["ward", "site"]}}).tables["subgroups"].set_index("level")
    assert cells.loc[["a", "b", "c"], "verdict"].tolist() == ["better", "worse", "better"]
    assert cells.loc[["a", "b", "c"], "difference"].tolist() == pytest.approx([0.5, -0.5, 0.5], abs=0.12)
    assert cells.loc[["small", "(rare levels)"], ["patients", "difference", "verdict"]].isna().all(axis=None)
    assert cells.loc["large", "patients"] == 2100


@pytest.mark.parametrize("seed", range(20))
def test_no_small_cell_follows_from_those_shown(seed):
    rng = np.random.default_rng(seed)
    first = rng.choice(4, 200, p=[0.5, 0.35, 0.12, 0.03])
    levels = {"one": first, "merged": first >= rng.integers(1, 3), "near": np.where(rng.random(200) < 0.03, 1, first)}
    groups = {name: values.astype(str) for name, values in levels.items()}
    shown = [groups[group] == level for group, level in shown_cells(groups, np.arange(200))]
    known = np.array([np.ones(200), *shown])
    assert all(cell.sum() >= 11 for cell in shown)
    for small in (cell for values in groups.values() for level in set(values) if (cell := values == level).sum() < 11):
        assert np.linalg.matrix_rank(np.vstack([known, small])) > np.linalg.matrix_rank(known)
