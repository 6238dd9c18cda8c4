from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

from benchmarks.plain_polar import plain_polar
from polar_core.data import Trajectories
from polar_core.dynamics import fit_dynamics
from polar_core.nuisance.behaviour import fit_behaviour
from polar_core.ope.evaluation import taken
from polar_core.polar.critic import build_critic, improve
from polar_core.polar.fitted import fit_policy
from polar_core.polar.learner import Polar
from polar_core.polar.loop import fit_polar
from polar_core.polar.policy import HistoryBasis, Support, TooLargeError, open_actions
from polar_core.polar.world import World
from polar_core.settings import GPSettings, PolarSettings
from tests.polar_core.worlds import COIN, TREAT_THE_SICK_OFTEN, Rule, helps_the_sick, severity, simulate, value

SMALL_GP = GPSettings(inducing_points=32, steps=40)


@pytest.mark.parametrize("threshold", [0, 0.45])
def test_the_vectorised_update_equals_a_plain_loop(threshold):
    data = simulate(TREAT_THE_SICK_OFTEN, helps_the_sick, 30, 0, n_stages=4)
    options = PolarSettings(dynamics="linear", n_histories=4, n_splines=3, histories="uniform")
    world, basis = World(fit_dynamics(data, options, seed=0), None, None, True), HistoryBasis.for_data(data, options)
    behaviour = fit_behaviour(simulate(TREAT_THE_SICK_OFTEN, helps_the_sick, 600, 0, n_stages=4), seed=0)
    support, rng = Support(behaviour, threshold) if threshold else None, np.random.default_rng(0)
    critics = [
        build_critic(world, data, k, basis, partial(open_actions, support=support, seen=None), options, rng)
        for k in range(4)
    ]
    assert not threshold or critics[0].nodes[0].barred.any()
    penalties, step = np.array([0, 0.5, 3], dtype=np.float32), 0.7
    fast = improve(critics, penalties, step, 4)

    for index, penalty in enumerate(penalties):
        theta = [np.zeros(critic.reward.shape) for critic in critics]
        for iteration in range(4):
            q = {}
            for k in reversed(range(4)):
                critic, m = critics[k], len(critics[k].projector)
                advantage = np.zeros(2 * m)
                for later, node in enumerate(critic.nodes, start=k + 1):
                    for i, (features, action) in enumerate(zip(node.features, node.actions, strict=True)):
                        logits, values = theta[later] @ features, q[later] @ features
                        if node.barred is not None:
                            logits[node.barred[:, i]] = -np.inf
                        advantage[i] += softmax(logits) @ values - values[action]
                by_action = advantage.reshape(m, 2)
                by_action -= by_action.mean(axis=1, keepdims=True)
                q[k] = critic.reward - penalty * critic.gamma + by_action.T @ critic.projector
            for k in range(4):
                theta[k] = theta[k] + step * q[k]
                np.testing.assert_allclose(fast[k][index, iteration + 1], theta[k], atol=2e-4)


def carries_over(histories, actions):
    """The last reward grows with severity where the last action is taken, so earlier actions must look ahead."""
    if histories.stage < 2:
        return 0.4 * actions * (histories.states[-1][:, 1] - 0.4)
    return actions * 3 * (severity(histories) - 0.5) - 0.5 * severity(histories)


@pytest.mark.parametrize("basis", ["chosen", "additive"])
def test_one_step_rollouts_learn_what_fresh_rollouts_under_the_policy_do(basis):
    data = simulate(COIN, carries_over, 3000, 0, n_stages=3)
    options = PolarSettings(dynamics="linear", c=(5,), iterations=6, step_size=1.0, n_splines=3, basis=basis)
    fast = fit_polar(data, options, seed=0)
    plain = plain_polar(data, fast, options, n_histories=3000, seed=0)[5]
    for stage in range(3):
        ours, theirs = (policy.probabilities(data.histories(stage))[:, 1] for policy in (fast.policy(5), plain))
        assert ours.std() > 0.1
        assert np.abs(ours - theirs).mean() < 0.04


def remembers(histories, actions):
    """Only the last stage pays: for matching the first state's second feature, and for the first action's doing so."""
    if histories.stage < 2:
        return None
    side = histories.states[0][:, 1] - 0.5
    return 2 * actions * side - 2 * histories.actions[:, 0] * side + 0.3 * histories.actions[:, 1]


@pytest.mark.parametrize(
    "changes", [{}, {"past_actions": "columns"}, {"past_actions": "columns", "histories": "uniform"}], ids=str
)
def test_finds_an_optimum_that_depends_on_an_earlier_stage(changes):
    def best(histories):
        high = histories.states[0][:, 1] > 0.5
        return [~high * 1.0, 1.0, high * 1.0][histories.stage]

    data = simulate(TREAT_THE_SICK_OFTEN, remembers, 2000, 0, n_stages=3)
    fit = fit_polar(data, PolarSettings(c=(0,), gp=SMALL_GP, **changes), seed=0)
    learned, optimal, usual = (value(p, remembers, 3) for p in (fit.policy(0), Rule(best), TREAT_THE_SICK_OFTEN))
    assert learned - usual > 0.95 * (optimal - usual)


@pytest.mark.parametrize(("dynamics", "c"), [("gp", 50), ("linear", 10)])
def test_pessimism_steers_off_an_action_that_looks_good_by_chance(dynamics, c):
    """Its lead is two standard errors, and the GP takes one off at c = 15."""
    rng = np.random.default_rng(0)
    actions = np.r_[np.arange(800) % 2, [2] * 5]
    rewards = np.array([0.0, 0.5, 0.0])[actions] + rng.standard_normal(805)
    rewards[actions == 2] = [1.9, 0.7, 1.4, 1.1, 1.6]
    data = Trajectories((rng.random((805, 1)),), actions[:, None], rewards[:, None], (np.eye(3),))
    fit = fit_polar(data, PolarSettings(dynamics=dynamics, gp=SMALL_GP), seed=0)
    assert fit.policy(0).probabilities(data.histories(0)).mean(axis=0)[2] > 0.9
    assert fit.policy(c).probabilities(data.histories(0)).mean(axis=0)[1] > 0.9


def test_too_much_pessimism_gives_up_a_real_gain():
    rng = np.random.default_rng(0)
    actions = (np.arange(1000) < 100).astype(int)
    data = Trajectories(
        (rng.random((1000, 2)),), actions[:, None], (actions + rng.standard_normal(1000))[:, None], (np.eye(2),)
    )
    treated = fit_polar(data, PolarSettings(c=(0, 20, 500), gp=SMALL_GP), seed=0).probabilities(data.histories(0))[
        :, -1, :, 1
    ]
    assert treated[1].mean() > 0.9
    assert treated[-1].mean() < 0.6


def test_the_rewards_unit_does_not_matter():
    data, options = simulate(COIN, helps_the_sick, 300, 0), PolarSettings(dynamics="linear", iterations=3)
    fits = [fit_polar(replace(data, rewards=unit * data.rewards), options, seed=0) for unit in (1, 1000)]
    np.testing.assert_allclose(*(fit.probabilities(data.histories(0)) for fit in fits), atol=2e-3)


def test_support_bars_what_clinicians_never_do_in_training_and_afterwards():
    def reward(histories, actions):
        """Staying sick pays only if treatment follows, and the sick are never treated at the second stage."""
        return 0.2 * actions if histories.stage == 0 else 6 * actions * severity(histories)

    clinicians = Rule(lambda h: 0.5 if h.stage == 0 else np.where(severity(h) > 0.5, 0.003, 0.6))
    data = simulate(clinicians, reward, 4000, 0)
    free, barred = (
        fit_policy(data, Polar(PolarSettings(dynamics="linear", support=s, within_support=False), c=0))
        for s in (0, 0.05)
    )
    sick = data.take(data.states[1][:, 0] > 0.55).histories(1)
    assert free.probabilities(sick)[:, 1].mean() > 0.9
    assert (barred.probabilities(sick)[:, 1] == 0).all()
    middling = data.take(np.abs(data.states[0][:, 0] - 0.6) < 0.1).histories(0)
    assert free.probabilities(middling)[:, 1].mean() < 0.2 < 0.8 < barred.probabilities(middling)[:, 1].mean()


@pytest.mark.parametrize("histories", ["training", "observed"])
def test_least_squares_without_a_ridge_copes_with_many_alike_features(histories):
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(3000, 1))
    data = Trajectories(((rng.random((3000, 130)) < 0.02) * 0.9 + 0.03,), actions, 1.0 * actions, (np.eye(2),))
    options = PolarSettings(dynamics="linear", c=(0,), histories=histories, critic_ridge=0, n_histories=10)
    assert fit_polar(data, options, seed=0).policy(0).probabilities(data.histories(0))[:, 1].mean() > 0.9


def test_a_column_per_action_history_is_refused_where_it_cannot_fit():
    data = Trajectories((np.zeros((3, 43)),) * 3, np.zeros((3, 3), dtype=int), np.zeros((3, 3)), (np.eye(25),) * 3)
    with pytest.raises(TooLargeError, match="one_hot"):
        fit_polar(data, PolarSettings(past_actions="columns"), seed=0)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    stages=st.lists(st.tuples(st.integers(0, 3), st.integers(1, 4)), min_size=1, max_size=3),
    n=st.sampled_from([2, 3, 9, 250]),
    reward_size=st.sampled_from([0, 1e-6, 1, 1e6]),
    options=st.fixed_dictionaries(
        {
            "dynamics": st.sampled_from(["gp", "linear"]),
            "past_actions": st.sampled_from(["one_hot", "levels", "columns"]),
            "histories": st.sampled_from(["training", "uniform", "observed"]),
            "support": st.sampled_from([0, 0.4]),
        }
    ),
)
def test_any_shape_of_data_gives_probabilities(stages, n, reward_size, options):
    rng = np.random.default_rng(0)
    states = tuple(np.where(rng.random((n, d)) < 0.3, np.nan, rng.integers(3, size=(n, d))) for d, _ in stages)
    actions = rng.integers([n_actions for _, n_actions in stages], size=(n, len(stages)))
    data = Trajectories(states, actions, reward_size * rng.random(actions.shape), tuple(np.eye(a) for _, a in stages))
    quick = PolarSettings(iterations=2, n_histories=10, gp=GPSettings(inducing_points=8, steps=2), **options)
    fitted = fit_policy(data, Polar(quick))
    for stage in range(len(stages)):
        probabilities = fitted.probabilities(data.histories(stage))
        assert (probabilities >= 0).all()
        np.testing.assert_allclose(probabilities.sum(axis=1), 1)
        assert np.isfinite(fitted.uncertainty(data.histories(stage))).all()


@pytest.mark.parametrize("support", [0, 0.3])
def test_probabilities_of_the_actions_taken_are_those_of_each_iterations_policy(support):
    data = simulate(TREAT_THE_SICK_OFTEN, helps_the_sick, 500, 0)
    fit = fit_polar(data, PolarSettings(dynamics="linear", iterations=4, support=support), seed=0)
    expected = taken([fit.probabilities(data.histories(k)) for k in range(2)], data.actions)
    np.testing.assert_allclose(fit.probabilities_of_actions_taken(data), expected, atol=1e-4)
