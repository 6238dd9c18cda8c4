"""Each baseline on a small problem whose best policy is known, and that a random policy fails."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from polar_core.baselines import fit_baseline
from polar_core.baselines.bases import action_basis
from polar_core.baselines.boosted import pooled_stages
from polar_core.baselines.dtr import balancing_weights
from polar_core.baselines.mopo import fit_mopo
from polar_core.baselines.regression import Block, block_ridge
from polar_core.baselines.trees import Grown, TreeSum
from polar_core.boosting import boost
from polar_core.data import Histories, Trajectories

PLANNERS = ["dtr_q", "dtrreg", "boosted_q", "ddqn", "mopo"]


def draw(probabilities, rng):
    return (probabilities.cumsum(axis=1)[:, :-1] < rng.random((len(probabilities), 1))).sum(axis=1)


def agreement(policy, histories, best):
    return policy.probabilities(histories)[np.arange(len(best)), best].mean()


def delayed_reward(n=2000, choose=None):
    """Action 1 costs 0.3 at first, and repays 2 s_0[0] a stage later. Then the better action depends on s_1[1]."""
    rng = np.random.default_rng(0)
    choose = choose or (lambda best: rng.integers(2, size=n))
    first = rng.random((n, 2))
    best_first = (2 * first[:, 0] > 0.3 + 0.5).astype(int)
    a0 = choose(best_first)
    second = np.column_stack([np.where(a0, first[:, 0], 0.25), rng.random(n)])
    best_second = (second[:, 1] > 0.5).astype(int)
    a1 = choose(best_second)
    rewards = np.column_stack([-0.3 * a0, 2 * second[:, 0] + a1 * (2 * second[:, 1] - 1)]) + rng.normal(0, 0.1, (n, 2))
    return Trajectories((first, second), np.column_stack([a0, a1]), rewards, (np.eye(2),) * 2), (
        best_first,
        best_second,
    )


def finds(policy, data, best):
    return all(agreement(policy, data.histories(stage), best[stage]) > 0.9 for stage in range(data.n_stages))


@pytest.mark.parametrize("name", PLANNERS)
def test_a_delayed_reward_is_found(name):
    data, best = delayed_reward()
    assert finds(fit_baseline(name, data, seed=0), data, best)
    assert not finds(fit_baseline("uniform", data, seed=0), data, best)


@pytest.mark.parametrize("name", PLANNERS)
def test_a_dose_inside_a_grid_is_found(name):
    rng = np.random.default_rng(0)
    grid = np.array([(iv, vp) for iv in range(5) for vp in range(5)], float)
    states, actions = rng.random((4000, 2)), rng.integers(25, size=(4000, 1))
    means = -((grid / 4 - states[:, None]) ** 2).sum(axis=2)
    rewards = np.take_along_axis(means, actions, axis=1) + rng.normal(0, 0.1, (4000, 1))
    data = Trajectories((states,), actions, rewards, (grid,))

    def regret(method):
        chosen = fit_baseline(method, data, seed=0).probabilities(data.histories(0))
        return (means.max(axis=1) - (chosen * means).sum(axis=1)).mean()

    assert regret(name) < 0.02 < 0.3 < regret("uniform")


@pytest.mark.parametrize("name", ["dtr_q", "dtrreg", "boosted_q"])
def test_the_regression_methods_remember_earlier_states(name):
    data, _ = delayed_reward()
    gain = data.states[0][:, 1] - 0.5
    data = replace(data, rewards=data.actions * np.column_stack([0 * gain, gain]))
    assert agreement(fit_baseline(name, data, seed=0), data.histories(1), (gain > 0).astype(int)) > 0.95


@pytest.mark.parametrize("name", PLANNERS)
@pytest.mark.parametrize("later", [1.0, -1.0])
def test_an_end_earns_nothing_more_and_a_loss_is_no_end(name, later):
    """Action 1 ends half of the trajectories, and action 0 gets most of them lost, which must not count against it."""
    rng, n = np.random.default_rng(0), 2000
    actions, luck = rng.integers(2, size=(n, 2)), rng.random(n)
    ends, lost = (actions[:, 0] == 1) & (luck < 0.5), (actions[:, 0] == 0) & (luck < 0.8)
    lengths = np.where(ends | lost & (luck < 0.1), 1, 2)
    data = Trajectories(
        tuple(rng.random((2, n, 2))), actions, np.zeros((n, 2)), (np.eye(2),) * 2, lengths=lengths, censored=lost
    )
    data.rewards[:, 1] = data.observed(1) * rng.normal(later, 0.3, n)
    assert agreement(fit_baseline(name, data, seed=0), data.histories(0), np.full(n, int(later < 0))) > 0.95


@pytest.mark.parametrize("name", PLANNERS)
def test_no_plan_counts_on_a_closed_action(name):
    """Action 1 costs 0.5 and then pays 2 if repeated, which is open only where the second feature is high."""
    rng, n = np.random.default_rng(0), 3000
    first, actions = np.column_stack([rng.random(n), rng.integers(2, size=n)]), rng.integers(2, size=(n, 2))
    second = np.column_stack([actions[:, 0], first[:, 1]])
    rewards = np.column_stack([-0.5 * actions[:, 0], 2 * actions.prod(axis=1)]) + rng.normal(0, 0.1, (n, 2))
    allowed = np.ones((n, 2), bool), np.column_stack([np.ones(n, bool), first[:, 1] > 0.5])
    data = Trajectories((first, second), actions, rewards, (np.eye(2),) * 2, allowed=allowed)
    chosen = fit_baseline(name, data, seed=0).probabilities(data.histories(0))
    assert chosen[first[:, 1] < 0.5, 0].mean() > 0.9


def test_boosted_q_finds_a_rule_on_two_features_jointly():
    rng = np.random.default_rng(0)
    states, actions = rng.random((3000, 5)), rng.integers(2, size=(3000, 1))
    best = (states[:, 0] > 0.4) ^ (states[:, 1] > 0.3)
    data = Trajectories((states,), actions, rng.normal(actions == best[:, None], 0.5), (np.eye(2),))
    assert agreement(fit_baseline("boosted_q", data, seed=0), data.histories(0), best.astype(int)) > 0.95


def repeated_choice(n, n_stages, gain):
    """At every stage a fresh state, and action 1 earns `gain(stage, states)`. Also each stage's best action."""
    rng = np.random.default_rng(0)
    states = rng.random((n_stages, n, 2))
    actions = rng.integers(2, size=(n, n_stages))
    gains = np.column_stack([gain(stage, states) for stage in range(n_stages)])
    rewards = rng.normal(actions * gains, 0.5)
    data = Trajectories(tuple(states), actions, rewards, (np.eye(2),) * n_stages, same_features=True)
    return data, (gains > 0).T.astype(int)


def checkerboard(state):
    return np.sign(state[:, 0] - 0.5) * np.sign(state[:, 1] - 0.5)


def test_boosted_q_learns_from_all_stages_what_one_stage_cannot_show():
    data, best = repeated_choice(100, 8, lambda stage, states: checkerboard(states[stage]))
    pooled, apart = (fit_baseline("boosted_q", replace(data, same_features=same), seed=0) for same in (True, False))
    shares = [np.mean([agreement(policy, data.histories(k), best[k]) for k in range(8)]) for policy in (pooled, apart)]
    assert shares[0] > 0.9 > 0.8 > shares[1]


@pytest.mark.parametrize(
    "gain",
    [
        lambda stage, states: (-1) ** stage * 2 * (states[stage, :, 0] - 0.5),
        lambda stage, states: np.where(np.abs(states[max(stage - 1, 0), :, 0] - 0.5) < 0.25, 1.0, -1.0),
    ],
    ids=["stages that disagree", "a band of the earlier state"],
)
def test_boosted_q_finds_what_the_stage_and_the_history_change(gain):
    data, best = repeated_choice(1500, 3, gain)
    policy = fit_baseline("boosted_q", data, seed=0)
    assert all(agreement(policy, data.histories(stage), best[stage]) > 0.85 for stage in range(3))


def test_only_stages_that_are_alike_are_pooled():
    data, _ = repeated_choice(100, 4, lambda stage, states: states[stage, :, 0])
    assert pooled_stages(data) == [[0, 1, 2], [1, 0, 2], [2, 1, 0], [3, 2, 1, 0]]
    assert pooled_stages(replace(data, same_features=False)) == [[0], [1], [2], [3]]
    paid_at_the_end = replace(data, rewards=data.rewards * [0, 0, 0, 1])
    assert pooled_stages(paid_at_the_end) == [[0, 1, 2], [1, 0, 2], [2, 1, 0], [3]]
    other_first_actions = replace(data, action_coordinates=(np.eye(3), *data.action_coordinates[1:]))
    assert pooled_stages(other_first_actions) == [[0], [1, 2], [2, 1], [3, 2, 1]]


def test_stored_trees_predict_as_lightgbm_does():
    rng = np.random.default_rng(0)
    x = rng.random((2500, 3), np.float32).round(1)
    table = np.column_stack([np.arange(4), rng.random(4)])
    actions = rng.integers(4, size=2500)
    ensembles = []
    expected = np.zeros((2500, 4))
    for width in (1, 3):
        inputs = np.hstack([x[:, :width], table[actions]])
        trees = boost(
            inputs, np.sin(5 * inputs).prod(axis=1) + inputs[:, -1] + actions % 2, {}, n_trees=10, categorical=[width]
        )
        ensembles.append(Grown(trees.structures(), width))
        expected += np.column_stack([trees.predict(np.c_[x[:, :width], np.tile(row, (2500, 1))]) for row in table])
    np.testing.assert_allclose(TreeSum.of(ensembles, table)(x), expected, atol=1e-5)


def test_milo_finds_the_demonstrated_policy_whatever_it_earns():
    rng = np.random.default_rng(1)
    data, best = delayed_reward(choose=lambda best: np.where(rng.random(len(best)) < 0.9, 1 - best, best))
    demonstrated = [1 - actions for actions in best]
    random = fit_baseline("uniform", data, seed=0)
    assert finds(fit_baseline("milo", data, seed=0), data, demonstrated)
    assert finds(fit_baseline("milo", data, seed=0, behaviour=random), data, demonstrated), "without a clone's help"
    assert not finds(random, data, demonstrated)


def test_mopo_s_penalty_steers_away_from_a_rare_action():
    rng = np.random.default_rng(0)
    actions = (rng.random((600, 1)) < 0.03).astype(int)
    data = Trajectories((rng.random((600, 3)),), actions, rng.normal(0.5 * actions), (np.eye(2),))
    bold, wary = (fit_mopo(data, seed=0, penalty=penalty).probabilities(data.histories(0)) for penalty in (0, 10))
    assert wary[:, 1].mean() < 0.2 < 0.5 < bold[:, 1].mean()


@dataclass(frozen=True)
class Confounded:
    """The last action is favoured in the middle of the first feature's range, where a bent outcome is also worst."""

    n_actions: int

    def probabilities(self, histories):
        middle = np.abs(histories.states[0][:, :1] - 0.5) < 0.25
        odds = np.where(middle, 4.0, 0.25) ** np.linspace(0, 1, self.n_actions)
        return odds / odds.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("n_actions", [2, 5])
@pytest.mark.parametrize("outcome_model_right", [True, False])
@pytest.mark.parametrize("behaviour_model_right", [True, False])
def test_dtrreg_needs_only_one_of_its_models(n_actions, outcome_model_right, behaviour_model_right):
    rng, truth = np.random.default_rng(0), Confounded(n_actions)
    states = rng.random((8000, 2))
    histories = Histories((states,), np.zeros((8000, 0), int))
    actions, doses = draw(truth.probabilities(histories), rng), np.linspace(0, 1, n_actions)
    untreated = 3 * states[:, 0] if outcome_model_right else 8 * (states[:, 0] - 0.5) ** 2
    rewards = untreated + doses[actions] * 2 * (states[:, 1] - 0.5) + rng.normal(0, 0.1, 8000)
    data = Trajectories((states,), actions[:, None], rewards[:, None], (doses[:, None],))

    behaviour = truth if behaviour_model_right else fit_baseline("uniform", data, seed=0)
    policy = fit_baseline("dtrreg", data, seed=0, behaviour=behaviour)
    right = agreement(policy, histories, np.where(states[:, 1] > 0.5, n_actions - 1, 0))
    assert right > 0.93 if outcome_model_right or behaviour_model_right else right < 0.8


def test_the_weights_for_two_actions_are_those_of_the_r_package():
    data, _ = delayed_reward(100)
    treated = Confounded(2).probabilities(data.histories(0))[:, 1]
    np.testing.assert_allclose(balancing_weights(data, 0, Confounded(2)), np.abs(data.actions[:, 0] - treated))


@pytest.mark.parametrize("n", [200, 1500])
def test_one_block_agrees_with_scikit_learn_s_bayesian_ridge(n):
    from sklearn.linear_model import BayesianRidge

    rng = np.random.default_rng(0)
    features, table, actions = np.c_[np.ones(n), rng.normal(size=(n, 10))], rng.random((4, 2)), rng.integers(4, size=n)
    x = (table[actions][:, :, None] * features[:, None, 1:]).reshape(n, -1)
    y = 3 + x @ rng.normal(0, 0.4, 20) + rng.normal(size=n)
    intercept, (coefficients,) = block_ridge(features, actions, [Block(slice(1, 11), table)], y)
    reference = BayesianRidge().fit(x, y)
    np.testing.assert_allclose([intercept, *coefficients.ravel()], [reference.intercept_, *reference.coef_], atol=1e-3)


def test_labels_get_every_contrast_and_doses_a_quadratic():
    assert action_basis(np.eye(6)).shape == (6, 5)
    assert action_basis(np.arange(6.0)[:, None]).shape == (6, 2)
