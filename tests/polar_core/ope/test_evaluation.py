from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linprog

from polar_core import storage
from polar_core.data import Outcome, Trajectories
from polar_core.nuisance.q_models import Regression, Stage, action_table, model_influence, regress_backward
from polar_core.ope import Estimates, evaluate_policies
from polar_core.ope.assessment import Assessment
from polar_core.ope.calibration import Calibrator
from polar_core.ope.sensitivity import STRENGTHS, worst_case_losses
from polar_core.settings import EvaluationSettings
from polar_core.terms import LINE, Terms
from tests.polar_core.worlds import draw


def ragged(seed, n=120):
    """Any shape of table: stages without features, with one action, or that hardly anybody reaches."""
    rng = np.random.default_rng(seed)
    sizes, n_stages = rng.integers(1, 5, 7), rng.integers(1, 8)
    states = [np.where(rng.random((n, d)) < 0.1, np.nan, rng.normal(size=(n, d))) for d in rng.integers(0, 4, n_stages)]
    data = Trajectories(
        tuple(states),
        rng.integers(sizes[:n_stages], size=(n, n_stages)),
        rng.normal(size=(n, n_stages)),
        tuple(np.eye(size) if seed % 2 else np.arange(size)[:, None] * 1.0 for size in sizes[:n_stages]),
        lengths=rng.geometric(0.6, n).clip(1, n_stages),
        censored=rng.random(n) < 0.15,
    )
    return data, [rng.dirichlet(np.ones(size), n) for size in data.n_actions]


def evaluated(data, policies, **more):
    return evaluate_policies(data, policies, EvaluationSettings(), seed=0, **more)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(8))
def test_nothing_depends_on_padding_or_on_an_unknown_reward(seed):
    data, policy = ragged(seed)
    there, known = (np.array([rows(k) for k in range(data.n_stages)]).T for rows in (data.at_risk, data.observed))
    scrambled = replace(
        data,
        states=tuple(np.where(there[:, [k]], state, 1e6) for k, state in enumerate(data.states)),
        actions=data.actions * there,
        rewards=np.where(known, data.rewards, 99),
    )
    first = evaluated(data, {"a": policy})
    second = evaluated(scrambled, {"a": [stage * there[:, [k]] for k, stage in enumerate(policy)]})
    assert np.isfinite(first.values.value).all()
    for one, other in zip(storage.to_arrays(first).values(), storage.to_arrays(second).values(), strict=True):
        np.testing.assert_array_equal(one, other)


def test_an_outcome_known_for_the_lost_takes_their_loss_as_an_end():
    data, policy = ragged(3, n=400)
    died = Outcome("died", (np.arange(data.n_stages) == data.lengths[:, None] - 1) * data.censored[:, None] * 1.0)
    result = evaluated(data, {"a": policy}, outcomes=[died, replace(died, name="known", known_if_censored=True)])
    assert result.observed.value == pytest.approx([0, data.censored.mean()])


def test_calibration_removes_the_noise_of_a_behaviour_model_and_keeps_a_true_ratio():
    rng = np.random.default_rng(0)
    true = rng.dirichlet(np.ones(6) * 3, 8000)
    fitted = true * rng.lognormal(0, 0.6, true.shape)
    fitted, actions, never = fitted / fitted.sum(axis=1, keepdims=True), draw(true, rng), np.zeros(true.shape, bool)
    ratios = Calibrator(fitted, actions, never).calibrate(true, true).ratios
    assert (true / fitted)[np.arange(8000), actions].std() > 0.5 > 0.1 > ratios.std()
    uniform = np.full((8000, 6), 1 / 6)
    other = Calibrator(true, actions, never).calibrate(uniform, uniform)
    assert np.median(np.abs(np.log(other.ratios * 6 * true[np.arange(8000), actions]))) < 0.06
    assert other.ratios.mean() == pytest.approx(1)
    assert other.unsupported is None


def test_the_worst_case_equals_a_linear_programme_and_the_normal_form():
    values = stats.norm.ppf((np.arange(660) + 0.5) / 660)
    for sample in (values, np.exp(values) - np.exp(values).mean()):
        losses = worst_case_losses(sample[None, None], np.full((1, 1, 660), 1 / 660), np.ones((1, 660), bool))[0]
        worst = [linprog(sample / 660, A_eq=[[1] * 660], b_eq=[660], bounds=(1 / s, s)).fun for s in STRENGTHS[::3]]
        np.testing.assert_allclose(losses[::3], np.negative(worst), atol=1e-6)
        if sample is values:
            assert losses[np.isin(STRENGTHS, (1.25, 2))] == pytest.approx([0.178, 0.545], abs=0.002)


def regressions(rng, n):
    table, terms = (
        action_table(np.eye(2)),
        Terms(np.array([[-1, -1], [0, -1], [0, -1]]), np.zeros((3, 2)), np.full((3, 2), LINE), np.array([0, 0, 1])),
    )
    stages = [
        Stage(
            np.arange(n),
            np.arange(n) * 3 // n,
            table,
            rng.integers(2, size=n),
            table.T @ rng.dirichlet([1, 1], n).T,
            rng.dirichlet([1, 1], (1, n)),
        )
        for _ in range(2)
    ]
    return stages, [Regression(stage, rng.random((n, 1)), terms, np.ones(n, bool)) for stage in stages]


def test_a_models_influence_is_the_change_that_one_reward_makes():
    rng = np.random.default_rng(0)
    (stages, models), rewards, shares = regressions(rng, 90), rng.normal(size=(2, 90)), rng.dirichlet([1] * 90, (1, 2))

    def estimate(rewards):
        q = regress_backward(stages, rewards, lambda k, _: models[k])
        return q.v[0, 0].mean() + shares[0, 0] @ q.v[0, 1] - (shares * q.q_taken).sum()

    for stage, row in ((0, 5), (1, 70)):
        change = np.zeros((2, 90))
        change[stage, row] = 1
        influence = model_influence(models, change[None], shares)[0, row]
        assert influence == pytest.approx(estimate(rewards + change) - estimate(rewards), abs=1e-5)


def test_the_doubly_robust_target_is_that_of_the_formula():
    rng = np.random.default_rng(0)
    (stages, models), rewards, ratios = regressions(rng, 90), rng.normal(size=(2, 90)), rng.lognormal(size=(1, 2, 90))
    q, v = models[1].predict(rewards[None, 1])
    expected = models[0].predict(rewards[0] + v + np.minimum(ratios[:, 1], 3) * (rewards[1] - q))[1]
    result = regress_backward(stages, rewards, lambda k, _: models[k], ratios=ratios, cap=3)
    np.testing.assert_allclose(result.v[:, 0], expected, atol=1e-5)


def test_choosing_a_policy_from_noise_does_not_make_many_splits_too_sure():
    """Each split treats the strata where its training half's effect was positive. There is no effect."""
    rng, scores = np.random.default_rng(0), []
    for effects in rng.normal(size=(300, 20, 10)):
        splits = []
        for test in rng.random((20, 20, 10)) < 0.5:
            influence = (np.sign((effects * ~test).sum(axis=1, keepdims=True)) * effects * test).ravel()
            splits.append(Assessment(Estimates(influence.sum(), influence), *np.zeros(5)))
        gain = Assessment.average(splits).gain
        scores.append(gain.value / np.linalg.norm(gain.influence))
    assert np.std(scores) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("uncovered", "bias"),
    [
        ((0, 0, 0), (0, 0)),
        ((1, 10, 0), (2, 0.5)),
        ((3, 4, 0), (9, 1.5)),
        ((-1, 5, 0), (0.5, 4)),
        ((-1, 5, 2), (2.5, 5)),
    ],
)
def test_the_margin_for_the_models_is_wider_the_later_they_began_to_learn(uncovered, bias):
    assessment = Assessment(Estimates(np.zeros(()), np.ones(9)), np.array(uncovered), *np.zeros(4))
    assert assessment.models_bias == pytest.approx(bias)
