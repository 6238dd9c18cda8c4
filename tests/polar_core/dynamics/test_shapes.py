"""Dynamics of tables with few levels and repeated states, against their true laws."""

import numpy as np
import pytest

from benchmarks.worlds.learning import WORLDS
from polar_core.data import Histories, Trajectories
from polar_core.dynamics import fit_dynamics
from polar_core.dynamics.habit import fit_habit
from polar_core.dynamics.repeats import EffectVariances
from polar_core.scaling import Scaling
from polar_core.settings import PolarSettings

LEVELS = np.array([0, 0.5, 1], dtype=np.float32)
# From each level by each action to each level. Treatment brings either extreme to the middle.
MOVES = np.array([[[0.8, 0.2, 0], [0.3, 0.7, 0]], [[0.3, 0.4, 0.3], [0.1, 0.8, 0.1]], [[0, 0.2, 0.8], [0, 0.7, 0.3]]])


def chain(n=2000, memory=0.0, with_age=False):
    """The middle level pays 1. With `memory`, so does treating those who started high."""
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(n, 3))
    levels = [rng.integers(3, size=n)]
    for stage in range(2):
        levels.append((MOVES[levels[-1], actions[:, stage]].cumsum(axis=1) < rng.random((n, 1))).sum(axis=1))
    rewards = (
        (np.array(levels).T == 1) + memory * (actions - 0.5) * (levels[0][:, None] - 1) + rng.normal(0, 0.5, (n, 3))
    )
    other = rng.random(n) if with_age else rng.integers(2, size=n)
    states = tuple(np.column_stack([LEVELS[level], other]).astype(np.float32) for level in levels)
    return Trajectories(states, actions, rewards, (np.eye(2),) * 3, same_features=True)


def test_recorded_transitions_give_the_true_expectation_and_no_history():
    dynamics = fit_dynamics(chain(), PolarSettings(), seed=0)
    level = (2 * dynamics.recorded.states[:, 0]).astype(int)
    values = np.array([[0, 1, 0], [1, 0, -1]], dtype=np.float32)
    expected = np.einsum("sal,tl->tas", MOVES[level], values)
    np.testing.assert_allclose(dynamics.recorded.expected(values[:, level]), expected, atol=0.1)
    assert not dynamics.uses_history


def test_a_history_that_matters_is_kept_although_states_repeat():
    dynamics = fit_dynamics(chain(memory=1.0), PolarSettings(), seed=0)
    assert dynamics.recorded is None
    assert dynamics.uses_history


def test_sampled_levels_can_occur_and_keep_their_mean():
    data = chain(with_age=True)
    dynamics = fit_dynamics(data, PolarSettings(), seed=0)
    histories = data.histories(0)
    means = dynamics.next_states(histories, dynamics.all_actions(histories))
    drawn = dynamics.sample(0, means, np.random.default_rng(0))[:, :, 0]
    assert set(drawn.ravel()) == set(LEVELS)
    high = data.states[0][:, 0] == 1
    np.testing.assert_allclose(drawn[high].mean(axis=0), MOVES[2] @ LEVELS, atol=0.05)


def test_state_effects_equal_the_dense_posterior():
    rng = np.random.default_rng(0)
    state, action, y = rng.integers(4, size=60), rng.integers(3, size=60), rng.normal(size=60)
    counts, sums = (np.bincount(3 * state + action, values, 12).reshape(4, 3) for values in (np.ones(60), y))
    same_state = state[:, None] == state
    kernel = 0.7 * same_state + 0.2 * (same_state & (action[:, None] == action))
    dense = kernel @ np.linalg.solve(kernel + np.eye(60), y)
    np.testing.assert_allclose(EffectVariances(0.2, 0.7).posterior_mean(counts, sums)[state, action], dense)


def test_gamma_covers_the_next_state_where_the_reward_is_known():
    """Only the last stage pays, by the second state. The first action is seldom taken, and moves it."""
    rng = np.random.default_rng(0)
    actions = np.column_stack([rng.random(1500) < 0.03, rng.integers(2, size=1500)]).astype(int)
    first = rng.random((1500, 1))
    second = 0.3 + 0.2 * first + 0.2 * actions[:, :1] + 0.1 * rng.standard_normal((1500, 1))
    data = Trajectories((first, second), actions, np.column_stack([0 * first, 10 * second]), (np.eye(2),) * 2)
    dynamics = fit_dynamics(data, PolarSettings(), seed=0)
    middle = Histories((np.full((1, 1), 0.5),), np.zeros((1, 0), dtype=int))
    deviations = dynamics.uncertainty(middle)[0] * dynamics.noise_scale
    # The mean's standard error, with the local error of about as much beside it.
    standard_errors = 10 * 0.1 / np.sqrt(np.bincount(actions[:, 0]))
    assert (deviations > 1.1 * standard_errors).all()
    assert (deviations < 2 * standard_errors).all()


def test_the_habit_is_near_the_true_propensities():
    world = WORLDS["N1"]
    raw = world.sample(1500, 0)
    data = Scaling.fit(raw).apply(raw)
    errors = fit_habit(data).probabilities(data.histories(1)) - world.clinicians.probabilities(raw.histories(1))
    assert np.abs(errors).sum(axis=1).mean() / 2 == pytest.approx(0, abs=0.07)


def test_the_doubt_about_an_end_counts_by_what_the_end_gains():
    """A cure pays 10. To a policy whose patients would earn 10 anyway, its chance does not matter."""
    rng = np.random.default_rng(0)
    n = 600
    cured = rng.random(n) < 0.3
    rewards = np.column_stack([10.0 * cured, rng.normal(0, 1, n) * ~cured])
    states = (rng.random((n, 1)), rng.random((n, 1)))
    data = Trajectories(states, rng.integers(2, size=(n, 2)), rewards, (np.eye(2),) * 2, lengths=2 - cured)
    dynamics = fit_dynamics(data, PolarSettings(), seed=0)
    histories = data.histories(0)
    uncertainty = dynamics.outlook(histories, dynamics.all_actions(histories), states=False).uncertainty

    def from_the_end(next_value):
        return uncertainty.gamma(np.full((n, 2), next_value)) ** 2 - uncertainty.without_ends

    assert (from_the_end(0.0) > 0).all()
    np.testing.assert_allclose(from_the_end(5.0) / from_the_end(0.0), 1 / 4, atol=0.01)
    np.testing.assert_allclose(from_the_end(10.0) / from_the_end(0.0), 0, atol=0.01)
