"""Cross-validation: its estimate against exact values, the choice of c, and the warning."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.worlds.oberst import Oberst, state_of
from polar_core.data import Trajectories
from polar_core.polar.learner import Polar
from polar_core.polar.selection import AgainstUsualCare, Answers, choose_c, held_out_gains, means_and_errors
from polar_core.settings import PolarSettings


@pytest.mark.parametrize("wrong_by", [0.0, 0.3])
def test_the_scores_estimate_the_gain_of_the_whole_trajectory(oberst_mdp, wrong_by):
    """The model's advantages are exact, or overrate one action. The held-out errors must correct that."""
    world = Oberst(5)
    table = (world.optimal.table + world.clinicians.table) / 2
    q = world.q_values(table)

    def answers(stage, histories):
        states = state_of(histories.states[-1])
        probabilities = table[stage, states]
        values = (probabilities * q[stage, states]).sum(axis=1)
        modelled = q[stage, states] + wrong_by * world.optimal.table[stage, states]
        advantages = modelled - (probabilities * modelled).sum(axis=1, keepdims=True)
        return Answers(probabilities[None], advantages[None], values[None])

    data = world.sample(20_000, 0)
    (gain,), (error,) = means_and_errors(held_out_gains(data, world.clinicians, answers), data)
    truth = world.exact_value(replace(world.optimal, table=table)) - world.clinician_value
    assert error < truth / 8
    assert gain == pytest.approx(truth, abs=3 * error)


def one_decision(share_treated, effect, n=2000):
    rng = np.random.default_rng(0)
    actions = (rng.random((n, 1)) < share_treated).astype(int)
    return Trajectories((rng.random((n, 2)),), actions, effect * actions + rng.standard_normal((n, 1)), (np.eye(2),))


def test_c_falls_where_the_default_gives_up_a_real_gain():
    """With raw units, c = 10 takes ten standard deviations off the rare action. Without cross-validation c is 10."""
    learner = Polar(PolarSettings(c=(0, 10), units="raw"))
    data = one_decision(share_treated=0.05, effect=0.8)
    assert learner.pessimism(data, seed=0) == 0
    assert learner.against_usual_care(data, seed=0).gain == pytest.approx(0.8 * 0.95, abs=0.3)


def test_c_rises_where_the_model_is_fooled():
    """The rare action helps in the middle, where it is given, and harms most patients. A line cannot tell."""
    rng = np.random.default_rng(0)
    x = rng.random((4000, 1))
    middle = np.abs(x - 0.5) < 0.1
    actions = (rng.random((4000, 1)) < np.where(middle, 0.4, 0.02)).astype(int)
    rewards = actions * np.where(middle, 1.0, -2.0) + 0.5 * rng.standard_normal((4000, 1))
    data = Trajectories((x,), actions, rewards, (np.eye(2),))
    settings = PolarSettings(dynamics="linear", c=(0.1, 1000))
    assert Polar(settings).pessimism(data, seed=0) == 1000
    assert Polar(settings, c=0.1).against_usual_care(data, seed=0).worse


@pytest.mark.parametrize(
    ("leads", "default_gain", "chosen"),
    [([2, 0, 1], 1, 10), ([4, 0, 1], 1, 0), ([0, 0, 2], 1, 50), ([2, 0, 0.1], -1, 50), ([2, 0, -1], -1, 10)],
)
def test_the_rule_for_c(leads, default_gain, chosen):
    assert choose_c((0, 10, 50), leads, [1, 0, 1], (AgainstUsualCare(default_gain, 1),) * 3) == chosen


def test_c_falls_by_one_place_at_most():
    assert choose_c((0, 5, 10), [9, 4, 0], [1, 1, 0], (AgainstUsualCare(1, 1),) * 3) == 5


def test_folds_keep_clusters_together_and_too_few_patients_get_the_default():
    data = replace(one_decision(0.5, 1.0, n=200), clusters=np.arange(200) % 10)
    folds = Polar().cross_validation(data, seed=0).folds
    assert (folds.reshape(20, 10) == folds[:10]).all()
    few = data.take(slice(15))
    assert Polar().pessimism(few, seed=0) == 10
    assert Polar().against_usual_care(few, seed=0) is None


def test_the_habit_wins_where_actions_make_no_difference():
    rng = np.random.default_rng(0)
    x = rng.random((1000, 2))
    habit = (x[:, 0] > 0.5).astype(int)
    actions = np.where(rng.random(1000) < 0.97, habit, 1 - habit)[:, None]
    data = Trajectories((x,), actions, rng.standard_normal((1000, 1)), (np.eye(2),))
    chosen = Polar(c=10).fit(data, seed=0).probabilities(data.histories(0)).argmax(axis=1)
    assert (chosen == habit).mean() > 0.9
