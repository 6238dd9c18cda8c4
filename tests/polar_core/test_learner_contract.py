"""What every learner promises, on ordinary and awkward data."""

import gc
import subprocess
import sys
import weakref
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from polar_core import storage
from polar_core.anchored.learner import Anchored
from polar_core.baselines import BASELINES, Baseline, fit_baseline
from polar_core.data import Trajectories
from polar_core.nuisance.behaviour import fit_behaviour
from polar_core.polar.learner import Polar
from polar_core.polar.tree import PolarTree
from polar_core.protocols import Learner
from polar_core.settings import GPSettings, PolarSettings

pytestmark = pytest.mark.filterwarnings("error")

REGRESSIONS = ("dtr_q", "dtrreg", "boosted_q", "ddqn", "mopo", "milo")
LEARNED_BASELINES = (*REGRESSIONS, "imitation")
QUICK = PolarSettings(c=(0, 5), iterations=3, n_histories=20, gp=GPSettings(inducing_points=8, steps=3))
LEARNERS = {
    "polar": Polar(QUICK, 5),
    "polar_cv": Polar(QUICK),
    "polar_tree": PolarTree(Polar(QUICK, 5)),
    **{name: Baseline(name) for name in BASELINES},
}
LABELS = np.eye(3)
GRID = np.array([(iv, vp) for iv in range(5) for vp in range(5)], float)


def random_data(n=60, widths=(3, 3, 3), coordinates=(LABELS, LABELS)):
    rng = np.random.default_rng(0)
    actions = np.column_stack([rng.integers(len(c), size=n) for c in coordinates])
    states = tuple(rng.random((n, width)) for width in widths)
    return Trajectories(states, actions, rng.normal(size=actions.shape), tuple(coordinates))


def ragged(data, padding=0):
    """Some end early and some are lost. `padding` seeds what stands in the places that mean nothing."""
    rng, junk, (n, last) = np.random.default_rng(1), np.random.default_rng(padding), data.actions.shape
    data = replace(data, lengths=np.minimum(rng.integers(1, last + 3, n), last), censored=rng.random(n) < 0.15)
    at_risk, observed = (np.column_stack([rows(k) for k in range(last)]) for rows in (data.at_risk, data.observed))
    real = np.column_stack([at_risk, observed[:, -1]])
    return replace(
        data,
        states=tuple(np.where(real[:, [k]], state, junk.random(state.shape)) for k, state in enumerate(data.states)),
        actions=np.where(at_risk, data.actions, junk.integers(data.n_actions, size=(n, last))),
        rewards=np.where(observed, data.rewards, junk.normal(0, 100, (n, last))),
    )


def with_closed_actions(data):
    rng = np.random.default_rng(2)
    scores = [rng.random((len(data), size)) for size in data.n_actions]
    return replace(data, allowed=tuple(each >= np.minimum(each.max(axis=1, keepdims=True), 0.5) for each in scores))


PLAIN = random_data()
THREE_STAGES = random_data(90, (3, 3, 3, 3), (LABELS,) * 3)
CASES = {
    "plain": PLAIN,
    "a stage without features": random_data(widths=(0, 2, 0)),
    "no features at all": random_data(widths=(0, 0)),
    "stages that differ": random_data(widths=(2, 5, 1, 3), coordinates=(np.eye(2), GRID, np.eye(1))),
    "no closing state": random_data(widths=(3, 3)),
    "one stage": random_data(widths=(3,), coordinates=(np.eye(2),)),
    "23 rows for 25 actions": random_data(23, (43, 43, 43, 43), (GRID, GRID, GRID)),
    "one row": random_data(1),
    "an action never taken": replace(PLAIN, actions=PLAIN.actions % 2),
    "constant rewards": replace(PLAIN, rewards=np.full((60, 2), -7.1)),
    "constant float32 states": replace(PLAIN, states=(np.ones((60, 3), np.float32),) * 3),
    "ends and losses": ragged(THREE_STAGES),
    "nobody reaches the last stage": replace(PLAIN, lengths=np.ones(60, int)),
    "all are lost at the last stage": replace(PLAIN, censored=np.ones(60, bool)),
    "closed actions": with_closed_actions(replace(PLAIN, actions=PLAIN.actions % 2)),
    "weights, clusters and hidden columns": replace(
        ragged(THREE_STAGES),
        same_features=True,
        weights=np.geomspace(1, 50, 90),
        clusters=np.arange(90) % 7,
        adjust_only=((0, 2),) * 4,
    ),
    "17 stages": replace(ragged(random_data(30, (2,) * 17, (np.eye(2),) * 17)), same_features=True),
}


@cache
def fitted(name, case):
    assert isinstance(LEARNERS[name], Learner)
    return LEARNERS[name].fit(CASES[case], seed=1)


@cache
def behaviour(case):
    return fit_behaviour(CASES[case], seed=1)


def all_probabilities(policy, data):
    return [policy.probabilities(data.histories(stage)) for stage in range(data.n_stages)]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", LEARNERS)
def test_fit_predict_save_load(name, case, tmp_path):
    data, policy = CASES[case], fitted(name, case)
    storage.save(policy, tmp_path)
    reloaded = all_probabilities(storage.load(tmp_path), data)
    for stage, probabilities in enumerate(all_probabilities(policy, data)):
        assert probabilities.shape == (len(data), data.n_actions[stage])
        assert (probabilities >= 0).all()
        np.testing.assert_allclose(probabilities.sum(axis=1), 1, atol=1e-5)
        assert data.allowed is None or not probabilities[~data.allowed[stage]].any()
        np.testing.assert_array_equal(reloaded[stage], probabilities)
        assert policy.probabilities(data.histories(stage).take(slice(0))).shape == (0, data.n_actions[stage])


@pytest.mark.parametrize("name", LEARNERS)
def test_a_seed_fixes_the_policy(name):
    again = LEARNERS[name].fit(replace(PLAIN), seed=1)  # a copy, since fits are cached for each object
    np.testing.assert_array_equal(all_probabilities(again, PLAIN), all_probabilities(fitted(name, "plain"), PLAIN))


@pytest.mark.parametrize("name", LEARNERS)
def test_padding_plays_no_part(name):
    scrambled = LEARNERS[name].fit(ragged(THREE_STAGES, padding=1), seed=1)
    expected = all_probabilities(fitted(name, "ends and losses"), THREE_STAGES)
    np.testing.assert_array_equal(all_probabilities(scrambled, THREE_STAGES), expected)


@pytest.mark.parametrize("name", LEARNERS)
def test_full_lengths_and_open_actions_change_nothing(name):
    spelled_out = replace(
        PLAIN, lengths=np.full(60, 2), censored=np.zeros(60, bool), allowed=(np.ones((60, 3), bool),) * 2
    )
    policy = LEARNERS[name].fit(spelled_out, seed=1)
    expected = all_probabilities(fitted(name, "plain"), PLAIN)
    np.testing.assert_allclose(all_probabilities(policy, spelled_out), expected, atol=1e-4)


@pytest.mark.parametrize("name", [name for name in LEARNERS if name not in ("uniform", "no_treatment")])
def test_stable_patients_who_only_ever_continued_still_do(name):
    stable = PLAIN.states[1][:, 0] > 0.5
    actions = np.column_stack([PLAIN.actions[:, 0], np.where(stable, 0, 1 + PLAIN.actions[:, 1] % 2)])
    data = replace(PLAIN, actions=actions, rewards=PLAIN.rewards + 3 * actions)
    probabilities = LEARNERS[name].fit(data, seed=1).probabilities(data.histories(1))
    np.testing.assert_allclose(probabilities[:, 0], stable, atol=1e-6)
    if name == "dtr_q":
        free = fit_baseline(name, data, seed=1, within_support=False)
        assert free.probabilities(data.histories(1))[stable, 0].mean() < 0.1


@pytest.mark.parametrize("name", REGRESSIONS)
def test_an_action_never_taken_is_never_chosen(name):
    case = "an action never taken"
    assert not np.array(all_probabilities(fitted(name, case), CASES[case]))[:, :, 2].any()


@pytest.mark.parametrize("name", REGRESSIONS)
def test_the_unit_of_the_reward_does_not_matter(name):
    rescaled = replace(PLAIN, rewards=1024 * PLAIN.rewards - 4096)
    policy = fit_baseline(name, rescaled, seed=1, behaviour=behaviour("plain"))
    same = np.equal(all_probabilities(policy, PLAIN), all_probabilities(fitted(name, "plain"), PLAIN))
    assert same.mean() > 0.97


def one_choice(states, actions, rewards, **more):
    return Trajectories((states,), actions[:, None], rewards[:, None], (np.eye(2),), **more)


@pytest.mark.parametrize("name", [*LEARNED_BASELINES, "polar_cv", "polar_tree"])
def test_weights_say_whom_a_policy_is_for(name):
    """In the sample, action 0 is the commoner and the better one. In the population that it stands for, action 1 is."""
    rng = np.random.default_rng(0)
    undersampled = rng.random(1000) < 0.3
    actions = (rng.random(1000) < np.where(undersampled, 0.9, 0.2)).astype(int)
    rewards = rng.normal(actions * np.where(undersampled, 1, -1) - 0.9 * undersampled, 0.3)
    data = one_choice(rng.random((1000, 1)), actions, rewards)
    weighted = replace(data, weights=np.where(undersampled, 2000.0, 100.0))
    shares = [
        LEARNERS[name].fit(each, seed=1).probabilities(data.histories(0))[:, 1].mean() for each in (data, weighted)
    ]
    assert shares[0] < 0.5 < 0.75 < shares[1]


def test_the_members_of_mopo_disagree_more_where_the_independent_units_are_few():
    from polar_core.baselines.ensemble import fit_ensemble

    rng = np.random.default_rng(0)
    sites = rng.integers(8, size=1000)
    data = one_choice(rng.random((1000, 1)), sites % 2, rng.normal(size=8)[sites] + rng.normal(0, 0.2, 1000))
    by_patient, by_site = (
        fit_ensemble(each, rng).predict(0, data.states[0], data.actions[:, 0]).disagreement.mean()
        for each in (data, replace(data, clusters=sites))
    )
    assert by_site > 2 * by_patient


@pytest.mark.parametrize("name", [*LEARNED_BASELINES, "polar_cv", "polar_tree"])
def test_a_column_for_adjustment_confounds_nothing_and_decides_nothing(name, tmp_path):
    """The robust get the drug more often and fare better. It helps them a little, and harms the frail more."""
    rng = np.random.default_rng(0)
    states = np.column_stack([rng.random(1500), rng.integers(2, size=1500)])
    robust = states[:, 1] == 1
    actions = (rng.random(1500) < np.where(robust, 0.8, 0.1)).astype(int)
    rewards = rng.normal(3 * robust + actions * np.where(robust, 0.5, -2), 0.3)
    storage.save(LEARNERS[name].fit(one_choice(states, actions, rewards, adjust_only=((1,),)), seed=1), tmp_path)

    answers = []
    for column in (states[:, 1], 1 - states[:, 1], np.full(1500, np.nan)):
        asked = one_choice(np.column_stack([states[:, 0], column]), actions, rewards)
        answers.append(storage.load(tmp_path).probabilities(asked.histories(0)))
    np.testing.assert_array_equal(answers[1:], [answers[0]] * 2)
    if name == "imitation":
        assert answers[0][:, 1].mean() == pytest.approx(actions.mean(), abs=0.03)
    elif name != "milo":  # which sees no reward
        assert answers[0][:, 1].mean() < 0.05


@pytest.mark.parametrize("name", [name for name in (*REGRESSIONS, "polar") if name != "milo"])
def test_no_plan_counts_on_a_later_decision_that_needs_a_hidden_column(name):
    """Action 1 costs 0.6, and opens a bet of 2 on a column. It pays only if the policy may look at that column."""
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(2000, 2))
    second = np.column_stack([actions[:, 0], rng.integers(2, size=2000)]).astype(float)
    bet = actions[:, 1] * (4 * second[:, 1] - 2) - 2 * actions[:, 1] * (1 - second[:, 0])
    rewards = rng.normal(np.column_stack([-0.6 * actions[:, 0], bet]), 0.1)
    data = Trajectories((rng.random((2000, 1)), second), actions, rewards, (np.eye(2),) * 2)
    seeing, blind = (
        LEARNERS[name].fit(each, seed=1).probabilities(data.histories(0))[:, 1].mean()
        for each in (data, replace(data, adjust_only=((), (1,))))
    )
    assert blind < 0.1 < 0.9 < seeing


def test_the_yardsticks():
    np.testing.assert_allclose(all_probabilities(fitted("uniform", "plain"), PLAIN), 1 / 3)
    chosen = np.argmax(all_probabilities(fit_baseline("no_treatment", PLAIN, seed=0, no_treatment=(2, 1)), PLAIN), 2)
    assert (chosen.T == (2, 1)).all()
    assert fitted("imitation", "plain") is behaviour("plain")
    doses = CASES["23 rows for 25 actions"]
    some_fluid = replace(doses.histories(0), allowed=np.tile(GRID[:, 0] > 1, (23, 1)))
    assert (fit_baseline("no_treatment", doses, seed=0).probabilities(some_fluid)[:, 10] == 1).all()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"dtr_q, dtrreg.*'sac'"):
        fit_baseline("sac", PLAIN, seed=0)
    with pytest.raises(ValueError, match="one action for each stage"):
        fit_baseline("no_treatment", PLAIN, seed=0, no_treatment=(0, 3))
    with pytest.raises(ValueError, match="at least one trajectory"):
        fit_baseline("ddqn", PLAIN.take(slice(0)), seed=0)


def test_applying_a_policy_needs_no_heavy_library():
    code = "import sys, polar_core.baselines; assert not {'torch', 'sklearn', 'lightgbm'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_cached_fits_go_when_their_data_do():
    data = replace(PLAIN)
    grid = weakref.ref(LEARNERS["polar"].fit_grid(data, seed=0))
    assert grid() is LEARNERS["polar_cv"].fit_grid(data, seed=0)
    assert grid() is not LEARNERS["polar"].fit_grid(data, seed=1)
    del data
    gc.collect()
    assert grid() is None


@pytest.mark.parametrize("case", CASES)
def test_the_anchored_learner_gives_a_modified_policy_at_every_strength(case):
    data, learner = CASES[case], Anchored(LEARNERS["polar_cv"])
    for policy in (learner.fit(data, seed=1), *learner.path(data, seed=1)):
        for stage, n_actions in enumerate(data.n_actions):
            histories = data.histories(stage)
            changes = policy.modified_probabilities(histories)
            assert changes.shape == (len(data), n_actions, n_actions)
            assert (changes >= 0).all() and np.allclose(changes.sum(axis=2), 1, atol=1e-5)
            if histories.allowed is not None:
                assert not (changes * (1 - np.eye(n_actions)) * ~histories.allowed[:, None]).any()
