"""Columns that would mislead are named, and honest ones pass."""

import numpy as np
import pandas as pd
import pytest

from pipeline.tables.making.telling_names import sounds_later, sounds_like_sampling_weight
from tests.pipeline.tables.examples import read, refusal

N = 600


def study(seed=0, arms=2):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(N, 6)), columns=list("abcdef")).assign(before=rng.normal(50, 5, N))
    frame["action"] = rng.integers(0, arms, N)
    return frame.assign(reward=frame["a"] + 0.3 * frame["action"] + rng.normal(size=N))


def found(frame, **settings):
    table = read(frame, **settings)
    assert bool(table.warnings) == bool(table.screening.findings)
    assert all(f"'{name}'" in " ".join(table.warnings) for _, names in table.screening.findings for name in names)
    return {(kind, *sorted(names)) for kind, names in table.screening.findings}


@pytest.mark.parametrize(
    "copy",
    [
        lambda d: d["reward"],
        lambda d: (100 - 3 * d["reward"]).round(1),
        lambda d: np.exp(d["reward"]),
        lambda d: d["reward"].mask(d["b"] > 1),
        lambda d: d["before"] + d["reward"],
        lambda d: d["before"] * (1 + d["reward"] / 100),
    ],
)
def test_a_copy_of_the_reward_is_refused(copy):
    frame = study().assign(z=copy)
    assert "'z'" in refusal(frame)
    assert not found(frame, ignore=["z"])
    assert not found(frame, known_before=["z"])


def test_columns_that_give_the_reward_away():
    frame = study()
    assert found(frame.assign(z=np.where(frame["reward"] > 1, "good", "poor"))) == {("gives_away_reward", "z")}
    days = (20 * np.exp(frame["reward"])).round()
    died = frame.assign(reward=1 * (days <= 30))
    assert found(died.assign(z=days)) == {("gives_away_reward", "z")}
    assert found(died.assign(z=frame["b"].where(days <= 30))) == {("gives_away_reward", "z")}
    start = np.random.default_rng(3).integers(0, 2000, N)
    assert found(died.assign(y=start, z=start + days.clip(upper=400))) == {("gives_away_reward", "y", "z")}


def test_categories_and_parts_of_a_composite_that_give_the_reward_away():
    frame = study()
    place = np.random.default_rng(4).choice(list("stuvwxyz"), N)
    assert found(frame.assign(z=place, reward=1 * np.isin(place, list("suxz")))) == {("gives_away_reward", "z")}
    composite = frame.assign(y=frame["b"] > 1, z=frame["c"] > 1, reward=(frame["b"] > 1) | (frame["c"] > 1))
    assert found(composite.drop(columns=["b", "c"])) == {("gives_away_reward", "y", "z")}


def test_a_final_outcome_in_the_first_state_of_two():
    first, second = study(0).assign(id=range(N), stage=1), study(1).assign(id=range(N), stage=2)
    frame = pd.concat([first.assign(reward=None, z=second["reward"]), second])
    assert "'z'" in refusal(frame)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noise", [0.3, 0.05])
def test_strong_honest_predictors_pass(seed, noise):
    frame = study(seed)
    error = noise * np.random.default_rng(seed + 10).normal(size=N)
    baseline = read(frame.assign(reward=frame["a"] + error), randomised=True)
    assert not baseline.warnings
    assert next(iter(baseline.screening.predictors)) == "a"
    assert "'a' (" in baseline.notes[-1]
    assert "no test can find all" in baseline.notes[-1]
    assert not found(frame.assign(reward=frame["a"] - frame["b"] + error))
    assert not found(frame.assign(a=frame["a"] > 0, reward=5 * (frame["a"] > 0) + error))
    assert not found(frame.assign(reward=1 * (frame["a"] + 3 * error > 0)))


def test_columns_that_restate_the_action():
    frame = study(arms=3)
    treated = frame["action"] > 0
    for column in (
        frame["action"].map(dict(enumerate("xyz"))),
        treated,
        treated * frame["before"],
        frame["b"][treated],
    ):
        assert found(frame.assign(z=column)) == {("restates_action", "z")}
    assert not found(frame.assign(action=1 * (frame["b"] > 0)))


def test_a_response_may_decide_who_is_randomised_again():
    first, second = study(0).assign(id=range(N), stage=1), study(1).assign(id=range(N), stage=2)
    responded = second["b"] > 0
    second = second.assign(responded=responded, action=np.where(responded, 2, second["action"]))
    assert not found(pd.concat([first, second]), randomised=True)


def test_imbalance_counts_only_in_a_trial():
    frame = study().assign(z=lambda d: d["b"] + 0.7 * d["action"], y=lambda d: d["c"].mask(d["d"] + d["action"] > 1.5))
    assert not found(frame)
    expected = {("imbalanced", "y"), ("imbalanced", "z")}
    assert found(frame, randomised=True) == found(frame.assign(propensity=0.5)) == expected
    chance = np.where(frame["e"] > 0, 0.8, 0.2)
    action = 1 * (np.random.default_rng(5).random(N) < chance)
    stratified = study().assign(action=action, propensity=np.where(action, chance, 1 - chance))
    assert not found(stratified, randomised=True)


@pytest.mark.parametrize("settings", [{}, {"ignore": ["site"]}, {"randomised": True}])
def test_a_column_within_which_the_action_never_varies(settings):
    site = np.arange(N) % 20
    frame = study().assign(site=[f"s{number}" for number in site], action=site % 2)
    [warning] = read(frame, **settings).warnings
    assert "'site'" in warning
    assert "table.cluster" in warning
    assert not found(frame.assign(beds=site * 10), cluster="site", randomised=True)
    assert not found(study().assign(site=site))


def test_names():
    frame = study().rename(columns={"b": "hospital_LOS", "c": "sample_weight", "d": "weight"})
    assert found(frame) == {("later_by_name", "hospital_LOS"), ("sampling_weight", "sample_weight")}
    deaths = study().assign(died=lambda d: d.pop("reward") > 0)
    assert found(deaths, columns={"reward": "died"}) == {("loss", "died")}
    assert not found(deaths, columns={"reward": "died"}, reward_better="lower")
    later = "los|Length of stay|icu_days|dischargeDate|died_in_hosp|mortality_90d|next_sofa|followup_months|dthdte"
    assert all(map(sounds_later, later.split("|")))
    earlier = "glucose|weight_loss|surv2md1|survey_year|post_op|mortality_risk|prior_readmissions|last_outcome"
    assert not any(map(sounds_later, earlier.split("|")))
    assert all(map(sounds_like_sampling_weight, ["WTMEC2YR", "svy_wt", "weights", "SamplingWeight"]))
    assert not any(map(sounds_like_sampling_weight, ["Weight_kg", "wtkg", "birth_weight", "base_weight"]))


def test_the_catheter_study(real_data):
    frame = pd.read_csv(real_data / "rhc.csv.gz")
    later = ["dschdte", "dthdte", "lstctdte", "death", "survial_d30"]
    settings = {"columns": {"id": "patient", "action": "rhc", "reward": "death_d30"}, "reward_better": "lower"}
    [warning] = read(frame, **settings).warnings
    assert all(f"'{name}'" in warning for name in later)
    stay = frame.assign(length_of_stay=frame["dschdte"] - frame["sadmdte"])
    assert found(stay, ignore=later, **settings) == {("later_by_name", "length_of_stay")}
    assert not found(frame, ignore=later, **settings)
