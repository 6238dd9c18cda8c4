"""Tables that gave false verdicts until the settings said what their columns are for."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import polar_sepsis as ps
from benchmarks.designs import clustered, covers, weighted
from tests.pipeline.api.test_rules import NUMBERS, QUICK, high, trial

TREAT_ALL = ps.Rule.always(1)


def verdict(frame, policy=TREAT_ALL, **table):
    return ps.evaluate(frame, policy, settings={"table": table}).verdict.iloc[0]


def test_weights_give_the_populations_gain():
    frame, gain = weighted(0, n=2000)
    row = verdict(frame, weights="w")
    assert row["verdict"] == "worse"
    assert covers(row, gain)
    assert verdict(frame, ignore=["w"])["verdict"] == "better"


def test_clusters_widen_the_interval_as_a_t_test_on_the_sites_does():
    frame, _ = clustered(0, n_sites=20)
    row = verdict(frame, cluster="site")
    means = frame.groupby(["action", "site"])["reward"].mean().groupby("action")
    half_width = 2.1 * np.sqrt((means.sem() ** 2).sum()) * (frame["action"] == 0).mean()
    assert row["verdict"] == "cannot tell"
    assert 0.8 < (row["difference_high"] - row["difference_low"]) / (2 * half_width) < 2
    with pytest.raises(ps.InputError, match="never varies within a value of 'site'"):
        verdict(clustered(0, n_sites=40)[0].assign(site=lambda rows: "s" + rows["site"].astype(str)))


def test_equal_weights_and_clusters_of_one_change_nothing():
    frame = trial(300)
    rule = ps.Rule(high)
    plain = ps.evaluate(frame, rule).summary
    settings = {"table": {"weights": "w", "cluster": "site"}}
    pd.testing.assert_frame_equal(
        ps.evaluate(frame.assign(w=3, site=-frame["id"]), rule, settings=settings).summary, plain
    )


def test_a_loss_mirrors_a_reward_through_a_saved_policy(tmp_path):
    training, held_out = trial(600), trial(600, seed=1)
    ps.fit(
        training.assign(reward=-training["reward"]), method="dtr_q", settings={"table": {"reward_better": "lower"}}
    ).save(tmp_path / "policy")
    loss = ps.evaluate(held_out.assign(reward=-held_out["reward"]), tmp_path / "policy")
    gain = ps.evaluate(held_out, ps.fit(training, method="dtr_q"))
    assert loss.verdict["verdict"].item() == gain.verdict["verdict"].item() == "better"
    mirrored = -loss.summary.query("is_primary")[["value", "difference", "difference_high", "difference_low"]]
    np.testing.assert_allclose(mirrored, gain.summary.query("is_primary")[NUMBERS], atol=1e-4)
    assert "lower is better" in repr(loss)


def test_a_study_learns_to_lower_a_loss():
    frame = trial(800)
    settings = {**QUICK, "table": {"reward_better": "lower", "randomised": True}}
    result = ps.study(frame.assign(reward=-frame["reward"]), methods=["dtr_q"], splits=1, settings=settings)
    assert result.verdict[["verdict", "conclusion"]].to_numpy().tolist() == [["better", "better"]]
    assert (
        result.policy.recommend(pd.DataFrame({"marker": [2.0]})).query("action == 'treat'")["probability"].item() > 0.9
    )
    words = " ".join([repr(result), *result.conclusions, *result.summary["reason"].dropna()])
    assert "trial's assignment" in words
    assert "confounder" not in words


@pytest.mark.parametrize("method", ["polar", "dtr_q"])
def test_a_policy_adjusts_for_a_column_that_it_may_not_use(method):
    """The sturdy are treated more often, and treatment harms everybody but the very frail."""
    rng = np.random.default_rng(0)
    frailty = rng.normal(size=1500)
    action = 1 * (rng.random(1500) < expit(-1.5 * frailty))
    reward = -2 * frailty + action * (0.4 * frailty - 0.5) + rng.normal(size=1500)
    frame = pd.DataFrame({"marker": rng.normal(size=1500), "frailty": frailty, "action": action, "reward": reward})
    policy = ps.fit(frame[:1000], method=method, settings={"table": {"adjust_only": ["frailty"]}})
    advice = policy.recommend(frame[1000:][["marker"]])
    assert advice.query("action == 1")["probability"].mean() < 0.2
    np.testing.assert_array_equal(advice["probability"], policy.recommend(frame[1000:])["probability"])
    if method == "dtr_q":
        with pytest.warns(ps.DataWarning, match="adjusted for 'frailty', which this table lacks"):
            policy.evaluate(frame[1000:].drop(columns="frailty"))


def test_new_patients_keep_whatever_ids_they_have():
    frame = trial(60).drop(columns="stage").rename(columns={"id": "subject"})
    policy = ps.fit(frame, method="uniform", settings={"table": {"columns": {"id": "subject"}}})
    new = pd.DataFrame({"marker": [0.5, -0.5]})
    for column in ("subject", "id", "patient_id"):
        assert policy.recommend(new.assign(**{column: [7, 9]}))["id"].unique().tolist() == [7, 9]
    with pytest.warns(ps.DataWarning, match="To get those of 'record'"):
        assert policy.recommend(new.assign(record=[7, 9]))["id"].unique().tolist() == [1, 2]


def test_a_policy_remembers_its_visits_and_its_design():
    frame = trial(200, stages=2).replace({"stage": {1: "screening", 2: "end"}})
    frame = frame.assign(w=frame["id"] % 3 + 1, site=frame["id"] % 25)
    table = {"stage_order": ["screening", "end"], "weights": "w", "cluster": "site"}
    policy = ps.fit(frame, method="uniform", settings={"table": table})
    other = frame.assign(marker=frame["marker"] + 1)
    assert policy.recommend(other[1::-1][["id", "stage", "marker", "action"]])["stage"].tolist() == [1, 1, 2, 2]
    table_of_probabilities = other[["id", "stage"]].merge(pd.DataFrame({"action": ["treat", "wait"]}), how="cross")
    stated = ps.evaluate(other, table_of_probabilities.assign(probability=0.5), settings={"table": table})
    np.testing.assert_allclose(policy.evaluate(other).summary[NUMBERS], stated.summary[NUMBERS], atol=1e-6)
    with pytest.warns(ps.DataWarning, match="had clusters in a column 'site'"):
        policy.evaluate(other.drop(columns="site"))
