"""Known propensities, clusters, long horizons and users' classifiers in the shared models."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from polar_core.data import Outcome, Trajectories
from polar_core.nuisance.action_scores import pooled_stages
from polar_core.nuisance.adapters import classify_actions
from polar_core.nuisance.adjustment import affordable_repeats, fit_adjustment
from polar_core.nuisance.behaviour import fit_behaviour
from tests.polar_core.ope.test_evaluation import evaluated
from tests.polar_core.worlds import draw


def trial(chances, n=900, width=3):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, width))
    actions = draw(np.tile(chances, (n, 1)), rng)[:, None]
    rewards = x[:, :1] + 0.5 * (actions == 0) + rng.normal(size=(n, 1))
    return Trajectories((x,), actions, rewards, (np.eye(len(chances)),), propensities=np.array(chances)[actions])


def always(data, action):
    return [np.tile(np.eye(size)[action], (len(data), 1)) for size in data.n_actions]


@pytest.mark.parametrize("chances", [(0.2, 0.8), (0.25,) * 4, (0.1, 0.1, 0.2, 0.1, 0.2, 0.3)])
def test_a_true_propensity_finds_no_guess_and_does_not_widen_the_interval(chances):
    data = trial(chances)
    known, fitted = (evaluated(each, {"a": always(data, 0)}) for each in (data, replace(data, propensities=None)))
    assert not known.everyone.unsupported_share.any()
    assert (known.everyone.margins(0.95).total < 1.1 * fitted.everyone.margins(0.95).total).all()


@pytest.mark.parametrize("propensities", [np.full((480, 1), 0.5), None])
def test_a_trial_of_sites_counts_each_site_once(propensities):
    rng = np.random.default_rng(0)
    sites = np.repeat(np.arange(20), 24)
    size, effect = rng.normal(size=(2, 20))
    treated = (sites % 2)[:, None]
    x = np.column_stack([size[sites], rng.normal(size=480)])
    rewards = (effect[sites] + rng.normal(size=480))[:, None]
    data = Trajectories((x,), treated, rewards, (np.eye(2),), propensities=propensities, clusters=sites)
    result = evaluated(data, {"all": always(data, 1), "none": always(data, 0)}, pairs=[("all", "none")])
    assert not result.contrasts.unsupported_share.any()
    assert result.n_patients == 480
    means = rewards.reshape(10, 2, 24).mean(axis=2)
    by_t_test = 2.1 * np.sqrt(means.var(axis=0, ddof=1).sum() / 10)
    assert by_t_test < result.contrasts.margins(0.95).total.max() < 1.7 * by_t_test


def test_two_sites_have_one_degree_of_freedom():
    data = replace(trial((0.5, 0.5), n=300), clusters=np.arange(300) % 2)
    apart, by_site = (evaluated(each, {"a": always(data, 0)}) for each in (replace(data, clusters=None), data))
    assert (by_site.everyone.margins(0.95).total > 6 * apart.everyone.margins(0.95).total).all()


def test_the_behaviour_model_describes_the_weighted_population():
    data = trial((0.5, 0.5), n=4000)
    data = replace(data, weights=1 + 3.0 * data.actions[:, 0], propensities=None)
    adjustment = fit_adjustment(data, [Outcome("reward", data.rewards)], n_folds=2, seed=0)
    assert adjustment.behaviour[0][:, 1].mean() == pytest.approx(0.8, abs=0.03)
    assert fit_behaviour(data, seed=0).probabilities(data.histories(0))[:, 1].mean() == pytest.approx(0.8, abs=0.03)


class Strict(LogisticRegression):
    def fit(self, x, y, sample_weight=None):
        assert np.unique(y).tolist() == list(range(y.max() + 1)), "labels with gaps"
        return super().fit(x, y, sample_weight)


@pytest.mark.parametrize("classifier", [Strict(), make_pipeline(Strict())])
def test_a_users_classifier_gets_labels_without_gaps_and_the_weights(classifier):
    actions = np.tile([0, 1, 3], 100)
    weights = np.where(actions == 3, 2.0, 0.5)
    answer = classify_actions(classifier, np.zeros((300, 1)), actions, 4, np.arange(300) < 297, 0, weights)
    assert answer[0] == pytest.approx([1 / 6, 1 / 6, 0, 2 / 3], abs=0.01)


def test_many_stages_share_the_stack_of_the_action():
    rng = np.random.default_rng(0)
    states = rng.normal(size=(8, 300, 2))
    usual = (states[..., 0] > 0) + 2 * (states[..., 0] * states[..., 1] > 0)
    actions = np.where(rng.random(usual.shape) < 0.8, usual, rng.integers(4, size=usual.shape)).T
    data = Trajectories(tuple(states), actions, np.zeros((300, 8)), (np.eye(4),) * 8, same_features=True)
    assert pooled_stages(data) == [range(8)]
    adjustment = fit_adjustment(data, [Outcome("reward", data.rewards)], n_folds=2, seed=0)
    assert (np.argmax(adjustment.behaviour, axis=2) == usual).mean(axis=1).min() > 0.7


def test_only_small_wide_tables_are_cross_fitted_again():
    shapes = [(900, 3), (900, 40), (100_000, 40)]
    assert [affordable_repeats(trial((0.5, 0.5), *shape), 1) for shape in shapes] == [1, 5, 1]
