"""What a column is for: weights, clusters, adjusters, the reward's meaning and named visits, long and wide."""

import numpy as np
import pandas as pd
import pytest

from tests.pipeline.tables.examples import assert_same_data, read, refusal

N = 40
WIDE = {
    "id": "id",
    "stages": [
        {"state": ["x_1"], "action": "action_1", "reward": "reward_1"},
        {"state": ["x_2"], "action": "action_2", "reward": "reward_2"},
    ],
}


def visits(seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(N), 2),
            "stage": np.tile([1, 2], N),
            "x": rng.normal(size=2 * N),
            "action": rng.integers(0, 2, 2 * N),
            "reward": rng.normal(size=2 * N).round(3),
            "w": np.repeat(rng.uniform(1, 5, N), 2),
            "site": np.repeat([f"s{i % 5}" for i in range(N)], 2),
            "frailty": np.repeat(rng.choice(["low", "high"], N), 2),
        }
    )


def widened(long):
    wide = long.pivot(index=["id", "w", "site", "frailty"], columns="stage")
    return wide.set_axis([f"{name}_{stage}" for name, stage in wide.columns], axis=1).reset_index()


LAYOUTS = pytest.mark.parametrize(
    ("shaped", "mapping"), [(lambda long: long, {}), (widened, {"wide": WIDE})], ids=["long", "wide"]
)


@LAYOUTS
def test_weights_clusters_and_adjusters(shaped, mapping):
    long = visits()
    table = read(shaped(long).iloc[::-1], weights="W", cluster="site", adjust_only=["Frailty"], **mapping)
    np.testing.assert_array_equal(table.data.weights, long["w"][::2])
    np.testing.assert_array_equal(table.data.clusters, np.arange(N) % 5)
    features = np.array(table.schema.features[0])
    assert sorted(features[list(table.data.adjust_only[0])]) == ["frailty=high", "frailty=low"]
    assert len(features) == 3


def test_one_row_of_a_trajectory_is_enough_for_its_weight_and_cluster():
    long = visits()
    sparse = long.assign(w=long["w"].where(long["stage"] == 2), site=long["site"].where(long["stage"] == 1))
    ours, expected = (read(frame, weights="w", cluster="site").data for frame in (sparse, long))
    np.testing.assert_array_equal(ours.weights, expected.weights)
    np.testing.assert_array_equal(ours.clusters, expected.clusters)


@pytest.mark.parametrize("cluster", ["id", "site"])
def test_equal_weights_and_clusters_of_one_are_none(cluster):
    long = visits()
    data = read(long.assign(w=2.5, site=-long["id"]), weights="w", cluster=cluster, ignore=["site"]).data
    assert data.weights is None
    assert data.clusters is None
    assert_same_data(data, read(long.drop(columns=["w", "site"])).data)


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"w": 0.0}, {"weights": "w"}, "column 'w', row 4: the weight 0 is not above 0"),
        ({"w": 7.0}, {"weights": "w"}, "column 'w', row 4: the weight differs"),
        ({"site": "s9"}, {"cluster": "site"}, "column 'site', row 4: the cluster differs"),
        ({}, {"weights": "ww"}, "no column 'ww'"),
        ({}, {"cluster": "action"}, "both the action and table.cluster"),
        ({}, {"weights": "w", "cluster": "w"}, "both table.weights and table.cluster"),
        ({}, {"adjust_only": ["frail"]}, "table.adjust_only names 'frail'.*nearest is 'frailty'"),
        ({}, {"adjust_only": ["x"], "ignore": ["x"]}, "both one of table.ignore and one of table.adjust_only"),
        ({}, {"reward_per": "trajectory"}, "column 'reward', row 1: the reward differs"),
    ],
)
def test_refusals(changes, settings, message):
    long = visits()
    for column, value in changes.items():
        long.loc[3, column] = value
    assert pd.Series(refusal(long, **settings)).str.contains(message).all()


def test_a_missing_weight_one_cluster_and_a_patient_in_two():
    long = visits()
    assert "row 3: the weight is missing" in refusal(long.assign(w=long["w"].mask(long["id"] == 1)), weights="w")
    assert "one cluster" in refusal(long.assign(site="s0"), cluster="site")
    assert "two clusters" in refusal(long.assign(patient_id=long["id"] // 2), cluster="site")


@LAYOUTS
def test_an_outcome_on_every_row_needs_a_setting(shaped, mapping):
    long = visits()
    outcome = long["reward"][1::2].to_numpy()
    frame = shaped(long.assign(reward=np.repeat(outcome, 2)))
    assert "table.reward_per" in refusal(frame, **mapping)
    np.testing.assert_array_equal(
        read(frame, reward_per="trajectory", **mapping).data.rewards.T, [0 * outcome, outcome]
    )
    np.testing.assert_array_equal(read(frame, reward_per="stage", **mapping).data.rewards.T, [outcome, outcome])


def test_an_outcome_counts_once_however_the_trajectory_ends():
    """Patient 0 has a closing row, 1 ends early with a row of padding, and 2 is lost."""
    frame = pd.DataFrame(
        [
            (0, 1, "a", 5.0, 0),
            (0, 2, "b", 5.0, 0),
            (0, 3, None, 5.0, 0),
            (1, 1, "b", 2.0, 0),
            (1, 2, None, 2.0, 0),
            (2, 1, "a", None, 0),
            (2, 2, "a", None, 1),
        ],
        columns=["id", "stage", "action", "reward", "lost"],
    )
    data = read(frame, reward_per="trajectory", censored="lost").data
    assert data.rewards.tolist() == [[0, 5], [2, 0], [0, 0]]
    assert (data.lengths.tolist(), data.censored.tolist()) == ([2, 1, 2], [False, False, True])
    at_the_end = frame[:3].assign(reward=[None, None, 5.0])
    assert read(at_the_end, reward_per="trajectory", censored="lost", stages=1).data.rewards.tolist() == [[5]]


def test_rewards_that_rightly_repeat_need_no_setting():
    long = visits()
    assert not read(long.assign(reward=1)).warnings
    assert not read(long.assign(reward=np.repeat(np.arange(N), 2) * (long["stage"] == 2))).warnings
    with_a_slip = long.assign(reward=np.repeat(np.arange(N) + 1.0, 2) + (long.index == 0))
    assert "table.reward_per" in read(with_a_slip.drop(columns="w")).warnings[0]


@LAYOUTS
def test_a_loss_written_as_yes_and_no(shaped, mapping):
    long = visits()
    died = (long["reward"] > 0).to_numpy().reshape(-1, 2)
    table = read(shaped(long.assign(reward=np.where(died.ravel(), "Yes", "no"))), reward_better="lower", **mapping)
    np.testing.assert_array_equal(table.data.rewards, -1.0 * died)
    np.testing.assert_array_equal(table.reward.values, died)
    assert table.reward.better == "lower"


@pytest.mark.parametrize("names", [("screening", "end of study"), ("baseline_arm_1", "month_3_arm_1"), ("10", "2")])
def test_named_visits(names):
    long = visits()
    named = long.assign(stage=np.tile(names, N)).sample(frac=1, random_state=0)
    table = read(named, stage_order=["never used", *(name.upper() for name in names)])
    assert_same_data(table.data, read(long).data)
    assert "is not in table.stage_order" in refusal(named, stage_order=[names[0]])
    if names[0] != "10":
        assert "table.stage_order" in refusal(named)
        factor = pd.Categorical(named["stage"], names, ordered=True)
        assert_same_data(read(named.assign(stage=factor)).data, table.data)


def test_a_factor_in_the_order_of_the_alphabet_is_ordered_by_its_times():
    long = visits()
    factor = pd.Categorical(np.tile(["month 6", "month 12"], N), ordered=True)
    assert list(factor.categories) == ["month 12", "month 6"]
    assert_same_data(read(long.assign(stage=factor)).data, read(long).data)


def test_one_row_for_each_patient_needs_no_id():
    first = visits().query("stage == 1")
    for dropped in (["id", "stage"], ["id"]):
        table = read(first.drop(columns=dropped))
        assert_same_data(table.data, read(first).data)
        assert table.ids.tolist() == list(range(1, N + 1))
    assert "'Subject' looks like an id" in read(first.rename(columns={"id": "Subject"})).warnings[0]


@pytest.mark.parametrize(
    "names",
    [{"id": "subject", "stage": "visit"}, {"id": "nr", "stage": "t"}, {"id": "nr"}, {"id": "patient_id", "stage": "t"}],
)
def test_a_long_table_under_other_names_is_not_taken_for_one(names):
    assert "there is no column 'id'" in refusal(visits().rename(columns=names))
