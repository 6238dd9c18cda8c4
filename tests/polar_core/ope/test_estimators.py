from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from polar_core.data import Outcome
from polar_core.nuisance.adjusters import stage_inputs
from polar_core.nuisance.adjustment import fit_adjustment
from polar_core.nuisance.q_models import QValues, Regression, regress_backward, rows_by_fold
from polar_core.ope import ESTIMATORS, Estimates, estimator_interval, evaluate_policies
from polar_core.ope.estimators import SAMPLING_ESTIMATORS, Evidence, sampling_values
from polar_core.ope.evaluation import taken
from polar_core.ope.sample import Sample
from polar_core.ope.weights import Weights
from polar_core.settings import EvaluationSettings
from tests.polar_core.worlds import COIN, TREAT_THE_SICK, TREAT_THE_SICK_OFTEN, Rule, helps_the_sick, simulate, value

# Stages down, trajectories across. The cumulative weights are (2, 1, 0.5), then (4, 0.5, 0).
POLICY = np.array([[1.0, 0.5, 0.25], [1.0, 0.25, 0.0]])
BEHAVIOUR = np.full((2, 3), 0.5)
REWARDS = np.array([[1.0, 2.0, 3.0], [4.0, 0.0, 6.0]])
Q_TAKEN = np.array([[4.0, 3.0, 5.0], [3.0, 1.0, 2.0]])
V = np.array([[4.0, 2.0, 6.0], [3.0, 2.0, 1.0]])
seeds = given(st.integers(0, 10_000))
quick = settings(derandomize=True, deadline=None, max_examples=25)


def all_estimates(weights, rewards=REWARDS, q_taken=Q_TAKEN, v=V):
    evidence = Evidence(weights, rewards, QValues(q_taken, v, 0.0))
    return {name: float(estimator(evidence).value) for name, estimator in ESTIMATORS.items()}


def test_each_estimator_equals_a_hand_calculation():
    weights = Weights.from_probabilities(POLICY, BEHAVIOUR)
    # The Q model's errors r + V' - Q are (0, 1, -1), then (1, -1, 4).
    assert all_estimates(weights) == pytest.approx(
        {
            "is": (4 * 5 + 0.5 * 2) / 3,
            "wis": (4 * 5 + 0.5 * 2) / 4.5,
            "pdis": (2 + 2 + 1.5 + 16) / 3,
            "wpdis": 5.5 / 3.5 + 16 / 4.5,
            "dr": 4 + (1 - 0.5) / 3 + (4 - 0.5) / 3,
            "wdr": 4 + 0.5 / 3.5 + 3.5 / 4.5,
            "fqe": 4,
            "sdr": 4 + 0.5 / 3.5 + 3.5 / 4.5,
        }
    )
    np.testing.assert_allclose(weights.ess, [3.5**2 / 5.25, 4.5**2 / 16.25])
    np.testing.assert_allclose(weights.largest_share, [2 / 3.5, 4 / 4.5])


def test_the_learning_curves_values_are_those_of_the_sampling_estimators():
    rng = np.random.default_rng(0)
    chances, rewards = rng.random((3, 2, 50)), rng.normal(size=(2, 50))
    chances[2, 1] = 0  # a policy that nobody followed to the end
    weights = Weights.from_probabilities(chances, 0.5)
    values = sampling_values(weights, rewards)
    assert list(values) == list(SAMPLING_ESTIMATORS)
    for name, estimator in SAMPLING_ESTIMATORS.items():
        np.testing.assert_allclose(values[name], estimator(Evidence(weights, rewards)).value)


def test_clipping_caps_the_cumulative_weights():
    assert all_estimates(Weights.from_probabilities(POLICY, BEHAVIOUR, clip=1.5))["is"] == pytest.approx(8.5 / 3)


def test_without_any_weight_an_estimate_is_undefined_rather_than_zero():
    weights = Weights.from_probabilities(POLICY * [[1], [0]], BEHAVIOUR)
    assert [name for name, estimate in all_estimates(weights).items() if not np.isnan(estimate)] == ["fqe"]
    assert weights.ess[-1] == 0


@pytest.mark.parametrize(("policy", "behaviour"), [(1.0, 1e-5), (1e-5, 1.0)])
def test_long_products_neither_overflow_nor_vanish(policy, behaviour):
    weights = Weights.from_probabilities(np.full((100, 3), policy), np.full((100, 3), behaviour))
    rewards = np.tile([1.0, 2.0, 6.0], (100, 1))
    assert ESTIMATORS["wis"](Evidence(weights, rewards)).value == pytest.approx(300)


@quick
@seeds
def test_the_behaviour_policy_evaluates_to_the_sample_mean(seed):
    rng = np.random.default_rng(seed)
    shape = (rng.integers(1, 5), rng.integers(2, 30))
    behaviour, rewards = rng.uniform(0.01, 1, shape), rng.standard_normal(shape)
    weights = Weights.from_probabilities(behaviour, behaviour)
    for estimator in SAMPLING_ESTIMATORS.values():
        assert estimator(Evidence(weights, rewards)).value == pytest.approx(rewards.sum(axis=0).mean())
    np.testing.assert_allclose(weights.ess, shape[1])


@quick
@seeds
def test_with_q_zero_dr_is_pdis_and_wdr_is_wpdis(seed):
    rng = np.random.default_rng(seed)
    policy, behaviour, rewards = rng.uniform(0.01, 1, (3, 3, 20))
    estimates = all_estimates(Weights.from_probabilities(policy, behaviour), rewards, 0 * rewards, 0 * rewards)
    assert (estimates["dr"], estimates["wdr"]) == pytest.approx((estimates["pdis"], estimates["wpdis"]))


@quick
@seeds
def test_a_weighted_means_influence_is_the_change_on_leaving_one_out(seed):
    weights, values = np.random.default_rng(seed).lognormal(0, 2, (2, 8))
    estimate = Sample().weighted_mean(weights / weights.sum(), values)
    without = [np.average(np.delete(values, i), weights=np.delete(weights, i)) for i in range(8)]
    np.testing.assert_allclose(estimate.influence, estimate.value - without, atol=1e-6)


def probabilities(policy, data):
    return [policy.probabilities(data.histories(k))[None] for k in range(data.n_stages)]


def q_values(data, policies, rewards, folds, *, terms_for=None):
    """Those of `fqe`, (P, K, n), with the terms and scores that suit `terms_for` or else these rewards."""
    outcome = Outcome("reward", rewards if terms_for is None else terms_for)
    adjustment = fit_adjustment(replace(data, propensities=None), [outcome], n_folds=2, seed=0)
    rows = rows_by_fold(np.ones(len(data), bool), folds)
    stages = [adjustment.stage(k, rows, folds, table[:, rows]) for k, table in enumerate(policies)]

    def model(k, targets):
        inputs = adjustment.inputs(k, rows, stage_inputs(adjustment.data, k, rows), "reward")
        return Regression(stages[k], inputs, adjustment.prognoses["reward"].terms[k], np.ones(len(rows), bool))

    return regress_backward(stages, rewards.T, model)


def evaluated(data):
    policies = {"rule": [stage[0] for stage in probabilities(TREAT_THE_SICK, data)]}
    return evaluate_policies(data, policies, EvaluationSettings(), seed=0).values.sel(outcome="reward", policy="rule")


@pytest.fixture(scope="module")
def truth():
    return value(TREAT_THE_SICK, helps_the_sick)


@pytest.mark.parametrize("wrong", ["behaviour", "q"])
def test_dr_stays_right_when_either_model_is_wrong(wrong, truth):
    data = simulate(TREAT_THE_SICK_OFTEN, helps_the_sick, 20_000, 0)
    policy = probabilities(TREAT_THE_SICK, data)
    behaviour = np.full((2, len(data)), 0.5) if wrong == "behaviour" else data.propensities.T
    fitted_to = data.rewards + (wrong == "q") * data.actions
    q = q_values(data, policy, fitted_to, np.arange(len(data)) % 2)
    weights = Weights.from_probabilities(taken(policy, data.actions)[0], behaviour)
    estimates = all_estimates(weights, data.rewards.T, q.q_taken[0], q.v[0])
    assert (estimates["dr"], estimates["wdr"]) == pytest.approx((truth, truth), abs=0.04)
    assert abs(estimates["pdis" if wrong == "behaviour" else "fqe"] - truth) > 0.3


def test_q_models_see_an_effect_that_depends_on_the_state_among_many_features():
    def reward(histories, actions):
        return helps_the_sick(histories, actions) + actions * np.sin(6 * histories.states[0][:, 7])

    data = simulate(TREAT_THE_SICK_OFTEN, reward, 5000, 0, width=40)
    q = q_values(data, probabilities(TREAT_THE_SICK, data), data.rewards, np.arange(5000) % 3)
    assert np.std(q.q_taken[0, 1] - reward(data.histories(1), data.actions[:, 1])) < 0.12
    assert q.v[0, 0].mean() == pytest.approx(value(TREAT_THE_SICK, reward, width=40), abs=0.05)


def test_confounders_that_hardly_show_in_the_reward_do_not_add_up_to_an_effect():
    def derangement(histories):
        return np.abs(histories.states[0][:, :8] - 0.5).sum(axis=1) - 2

    clinicians = Rule(lambda histories: np.clip(0.5 + 0.8 * derangement(histories), 0.05, 0.95))
    effects = []
    for seed in range(12):
        data = simulate(clinicians, lambda h, _: -0.09 * derangement(h), 3000, seed, n_stages=1, width=12)
        always_and_never = [np.array([np.tile(row, (3000, 1)) for row in ([0.0, 1.0], [1.0, 0.0])])]
        values = q_values(data, always_and_never, data.rewards, np.arange(3000) % 3).v[:, 0].mean(axis=1)
        treated = data.actions[:, 0] == 1
        effects.append([values[0] - values[1], data.rewards[treated].mean() - data.rewards[~treated].mean()])
    adjusted, crude = np.mean(effects, axis=0)
    assert crude < -0.035
    assert adjusted == pytest.approx(0, abs=0.01)


def test_q_values_do_not_see_their_own_folds_rewards():
    data = simulate(COIN, helps_the_sick, 600, 0, n_stages=1)
    folds, policy = np.arange(600) % 3, probabilities(TREAT_THE_SICK, data)
    changed = np.where(folds[:, None] == 0, -data.rewards, data.rewards)
    before, after = (q_values(data, policy, r, folds, terms_for=data.rewards).v for r in (data.rewards, changed))
    np.testing.assert_allclose(before[..., folds == 0], after[..., folds == 0], atol=1e-3)
    assert np.abs(before - after)[..., folds == 1].mean() > 0.5


def test_intervals_cover_and_fqes_own_error_matches_its_spread(truth):
    covered, fqe, errors = [], [], []
    for seed in range(120):
        data = simulate(TREAT_THE_SICK_OFTEN, helps_the_sick, 190, seed)
        result = evaluated(data)
        low, high = np.array([estimator_interval(result, name) for name in ESTIMATORS]).T
        covered.append((low <= truth) & (truth <= high))
        fqe.append(result.sel(estimator="fqe").value)
        errors.append(np.linalg.norm(result.sel(estimator="fqe").influence))
    assert np.mean(covered, axis=0).min() >= 0.85
    assert np.mean(errors) == pytest.approx(np.std(fqe), rel=0.25)


def test_repeating_a_patient_is_no_new_evidence():
    data = simulate(COIN, helps_the_sick, 300, 0)
    repeated = replace(data, patients=np.arange(300)).take(np.tile(np.arange(300), 4))
    errors = (np.linalg.norm(evaluated(d).influence[:6], axis=1) for d in (data, repeated))
    np.testing.assert_allclose(*errors, rtol=0.15)


def test_fqes_margin_holds_its_distance_from_sdr_and_both_sampling_errors():
    signs = np.tile([1.0, -1.0], 8)
    influence = np.tile(0.03 * signs, (2, 1))
    influence[-1] += 0.04 * np.sort(signs)
    low, high = estimator_interval(Estimates(np.array([1.0, 0.7]), influence).labelled(estimator=["fqe", "sdr"]), "fqe")
    margin = 0.3 + stats.t.ppf(0.975, 16) * 4 * 0.05
    assert (low, high) == pytest.approx((1 - margin, 1 + margin))


def test_equal_influences_give_students_interval():
    low, high = Estimates(np.array(1.0), np.array([0.5, -0.5] * 4)).interval()
    assert (low, high) == pytest.approx(stats.t.interval(0.95, 8, loc=1, scale=np.sqrt(2)))
