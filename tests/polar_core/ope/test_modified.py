"""Changes to usual care, contrasts, sampling weights and clusters."""

from dataclasses import replace

import numpy as np
import pytest

from polar_core.data import Outcome
from polar_core.errors import InputError
from polar_core.nuisance.adjustment import fit_adjustment
from polar_core.ope import assignment
from polar_core.ope.assignment import Assignment
from polar_core.protocols import CheckedLearner, ModifiedPolicy
from tests.polar_core.ope.test_evaluation import evaluated, ragged
from tests.polar_core.worlds import TREAT_THE_SICK_OFTEN, Rule, helps_the_sick, severity, simulate, value


def keeping(data):
    return [np.broadcast_to(np.eye(size), (len(data), size, size)) for size in data.n_actions]


def treating_more(data, chance):
    """Of the sick whom the clinicians do not treat, this share is treated."""
    tables = [table.copy() for table in keeping(data)]
    for k, table in enumerate(tables):
        table[severity(data.histories(k)) > 0.5, 0] = [1 - chance, chance]
    return tables


def test_the_ratio_is_that_of_the_formula(monkeypatch):
    monkeypatch.setattr(assignment, "_BLOCK", 100)
    rng = np.random.default_rng(0)
    changes = rng.dirichlet(np.ones(4), (50, 4))
    behaviour = rng.dirichlet(np.ones(4), 50)
    actions = rng.integers(4, size=50)
    rows = np.arange(50)
    result = Assignment.of(changes, rows, actions, behaviour, None)
    usual = behaviour[rows, actions]
    expected = [sum(behaviour[i, a] * changes[i, a, actions[i]] for a in range(4)) for i in rows]
    np.testing.assert_allclose(result.chance_of_taken(actions, usual), expected, rtol=1e-5)
    np.testing.assert_allclose(result.kept * usual + result.expected[rows, actions], expected, rtol=1e-5)
    np.testing.assert_allclose(result.given_choice, changes[rows, actions], rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_usual_care_gains_exactly_nothing_and_a_plain_policy_is_a_special_case(seed):
    data, plain = ragged(seed)
    copied = [np.eye(size)[actions] for size, actions in zip(data.n_actions, data.actions.T, strict=True)]
    ignoring = [np.repeat(table[:, None], table.shape[1], axis=1) for table in plain]
    policies = {"kept": keeping(data), "copied": copied, "plain": plain, "ignoring": ignoring}
    result = evaluated(data, policies, pairs=[("plain", "ignoring"), ("plain", "kept")])
    assert not result.gains.value[:, :2].any()
    assert not result.everyone.margins(0.95).total[:, :2].any()
    assert not result.confounding_losses[:, :2].any()
    assert not result.changed_share[:2].any()
    np.testing.assert_allclose(result.values.value[:, 2], result.values.value[:, 3], atol=1e-4)
    np.testing.assert_allclose(result.confounding_losses[:, 2], result.confounding_losses[:, 3], atol=1e-4)
    widths = result.contrasts.margins(0.95).total[0, :, 0].max(axis=-1)
    assert widths == pytest.approx([0, result.everyone.margins(0.95).total[0, 2, 0].max()], abs=1e-3)


@pytest.mark.parametrize("known", [True, False])
def test_every_estimator_finds_the_value_of_a_change(known):
    data = simulate(TREAT_THE_SICK_OFTEN, helps_the_sick, 3000, 0)
    data = data if known else replace(data, propensities=None)
    sick = severity(data.histories(0)) > 0.5
    result = evaluated(data, {chance: treating_more(data, chance) for chance in (0.8, 0.01)}, subgroups=sick[None])

    def chance_of_treatment(histories):
        usual = TREAT_THE_SICK_OFTEN.chance(histories)
        return usual + 0.8 * (1 - usual) * (severity(histories) > 0.5)

    gain = value(Rule(chance_of_treatment), helps_the_sick) - value(TREAT_THE_SICK_OFTEN, helps_the_sick)
    gains = result.gains.sel(outcome="reward", policy=0.8)
    assert gain > 0.15
    assert (np.abs(gains.value - gain) < 3 * np.linalg.norm(gains.influence, axis=-1) + 0.01).all()
    bold, timid = result.everyone.margins(0.95).total[0, :, 0].max(axis=-1)
    assert timid < bold / 40 < 0.001
    assert result.confounding_losses[0, 1, -1] < result.confounding_losses[0, 0, -1] / 40

    counts = result.changes[0.8].counts
    assert counts[0][0, 1] == pytest.approx(0.8 * (sick & (data.actions[:, 0] == 0)).sum())
    assert result.changed_share[0] == pytest.approx((counts[0][0, 1] + counts[1][0, 1]) / 6000)
    assert result.subgroups.gain.value[0, 0, 0] > gain


def test_a_subgroup_that_is_left_alone_gains_nothing():
    data = simulate(TREAT_THE_SICK_OFTEN, helps_the_sick, 300, 0, n_stages=1)
    sick = severity(data.histories(0)) > 0.5
    result = evaluated(data, {"more": treating_more(data, 1)}, subgroups=np.array([sick, ~sick]))
    in_the_sick, in_the_others = result.subgroups.gain.value[0, 0]
    assert in_the_others == 0
    assert in_the_sick * sick.mean() == pytest.approx(result.everyone.gain.value[0, 0, 0], rel=0.02)


def test_equal_weights_and_clusters_of_one_change_nothing():
    data, policy = ragged(3, n=250)
    plain = evaluated(data, {"a": policy})
    marked = evaluated(replace(data, weights=np.full(250, 7.0), clusters=np.arange(250) + 5), {"a": policy})
    np.testing.assert_allclose(marked.values.value, plain.values.value, atol=1e-6)
    np.testing.assert_allclose(marked.everyone.margins(0.95), plain.everyone.margins(0.95), atol=1e-6)


def test_a_weight_counts_as_so_many_copies():
    data = simulate(TREAT_THE_SICK_OFTEN, helps_the_sick, 600, 0)
    sick = severity(data.histories(0)) > 0.5
    copies = np.repeat(np.arange(600), np.where(data.rewards[:, 0] > -1, 3, 1))
    adjustment = fit_adjustment(data, [Outcome("reward", data.rewards)], n_folds=2, seed=0)

    def judged(rows, **fields):
        table = replace(data, **fields).take(rows)
        models = replace(adjustment, data=replace(adjustment.data, **fields)).take(rows)
        return evaluated(table, {"more": treating_more(table, 1)}, adjustment=models, subgroups=sick[None, rows])

    weighted = judged(np.arange(600), weights=np.bincount(copies) * 1.0)
    repeated = judged(copies, patients=np.arange(600))
    np.testing.assert_allclose(weighted.observed.value, repeated.observed.value)
    np.testing.assert_allclose(weighted.values.value, repeated.values.value, atol=0.005)
    np.testing.assert_allclose(weighted.subgroups.gain.value, repeated.subgroups.gain.value, atol=0.01)
    np.testing.assert_allclose(weighted.everyone.margins(0.95).total, repeated.everyone.margins(0.95).total, rtol=0.05)
    np.testing.assert_allclose(weighted.changed_share, repeated.changed_share)


class Switching:
    def __init__(self, table):
        self.table = table

    def fit(self, data, *, seed):
        return self

    def modified_probabilities(self, histories):
        return np.array([self.table] * len(histories))


def test_a_users_learner_may_return_a_modified_policy():
    data = simulate(TREAT_THE_SICK_OFTEN, helps_the_sick, 4, 0)
    histories = replace(data.histories(0), allowed=np.array([[True, False]] * 4))
    policy = CheckedLearner("mine", Switching([[0, 1], [1, 0]])).fit(data, seed=0)
    assert isinstance(policy, ModifiedPolicy)
    assert policy.modified_probabilities(histories)[0].tolist() == [[1, 0], [1, 0]]
    with pytest.raises(InputError, match=r"'mine'.*shape \(4, 2, 2\)"):
        CheckedLearner("mine", Switching([0, 1])).fit(data, seed=0).modified_probabilities(histories)
