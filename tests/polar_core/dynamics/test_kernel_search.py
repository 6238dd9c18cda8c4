"""The additive GP on targets whose terms are known."""

import numpy as np
import pytest

from polar_core.dynamics.action_columns import traits_from_states, traits_from_target
from polar_core.dynamics.additive_fit import fit_additive
from polar_core.dynamics.rows import Rows
from polar_core.features import Layout
from polar_core.settings import GPSettings
from polar_core.terms import LINE, STEP

N = 3000
NO_REMAINDER = GPSettings(inducing_points=1)


def random_rows(n_actions=2, seed=0, n=N):
    """Five features of the latest state, and five of an earlier one."""
    rng = np.random.default_rng(seed)
    layout = Layout([range(5), range(5, 10)], range(10, 10), range(10, 10))
    return Rows(rng.random((n, 10), dtype=np.float32), rng.integers(n_actions, size=n), np.eye(n_actions), layout), rng


def fitted(truth, noise=lambda rng: 0.5 * rng.standard_normal(N)):
    """The GP, and its root mean squared error at new rows."""
    rows, rng = random_rows()
    gp = fit_additive(rows, truth(rows.x, rows.actions) + noise(rng), NO_REMAINDER, rng)
    new, _ = random_rows(seed=1)
    errors = gp.mean(new.x, new.actions[:, None])[:, 0] - truth(new.x, new.actions)
    return gp, np.sqrt(np.mean(errors**2))


def test_a_linear_target_gets_no_curve_and_no_history():
    gp, error = fitted(lambda x, a: x[:, 0] + a * x[:, 1])
    assert (gp.kernel.terms.shapes == LINE).all()
    assert not gp.uses_history
    assert not np.isin(gp.kernel.terms.inputs, range(5, 10)).any()
    assert error < 0.04


def test_an_earlier_state_is_kept_where_it_changes_an_effect():
    gp, error = fitted(lambda x, a: (2 * a - 1) * (x[:, 7] - 0.5))
    assert gp.uses_history
    assert error < 0.05


@pytest.mark.parametrize(
    "truth",
    [lambda x, a: 3 * a * np.abs(x[:, 2] - 0.5), lambda x, a: 8 * (a - 0.5) * (x[:, 0] - 0.5) * (x[:, 3] - 0.5)],
    ids=["a curve", "a product without main effects"],
)
def test_nonlinear_effects_are_found(truth):
    assert fitted(truth)[1] < 0.06


def test_the_thresholds_of_two_inputs_that_act_through_their_signs_are_found():
    gp, error = fitted(lambda x, a: (a - 0.5) * np.sign(x[:, 1] - 0.62) * np.sign(x[:, 4] - 0.33))
    terms = gp.kernel.terms
    joint = np.flatnonzero((terms.shapes == STEP).all(axis=1))
    strongest = joint[np.abs(gp.coefficients[joint]).argmax()]
    inputs = terms.inputs[strongest]
    thresholds = gp.kernel.centre[inputs] + gp.kernel.scale[inputs] * terms.knots[strongest]
    assert dict(zip(inputs, thresholds, strict=True)) == pytest.approx({1: 0.62, 4: 0.33}, abs=0.02)
    assert error < 0.15


def test_heavy_tails_do_not_count_as_noise_but_a_skew_still_moves_the_mean():
    """One action has rare, large losses, and the other rare, large gains. Their medians are nearly equal."""
    rows, rng = random_rows()
    y = rng.standard_normal(N) + 20 * (2 * rows.actions - 1) * (rng.random(N) < 0.04)
    gp = fit_additive(rows, y, NO_REMAINDER, rng)
    means = gp.mean(rows.x, np.tile([0, 1], (N, 1))).mean(axis=0)
    assert gp.noise < 1.3 < y.std() / 2
    np.testing.assert_allclose(means, [y[rows.actions == a].mean() for a in (0, 1)], atol=0.06)


def test_an_event_that_one_action_rules_out_gets_almost_no_chance_there():
    rows, rng = random_rows(n_actions=4)
    events = (rows.actions == 0) & (rows.x[:, 0] > 0.8) & (rng.random(N) < 0.7)
    gp = fit_additive(rows, events, NO_REMAINDER, rng, binary=True)
    chances = 1 / (1 + np.exp(-gp.mean(rows.x, np.tile(np.arange(4), (N, 1)))))
    assert chances[rows.x[:, 0] > 0.85, 0].mean() == pytest.approx(0.7, abs=0.12)
    assert chances[:, 1:].mean() < 0.005


def test_labels_are_placed_by_what_they_do_to_the_next_state():
    rows, rng = random_rows(n_actions=8)
    drugs = np.indices((2, 2, 2)).reshape(3, -1).T
    successors = rows.x[:, :5] + 0.2 * rng.standard_normal((N, 5))
    assert not traits_from_states(rows, successors).size
    successors[:, :3] += drugs[rows.actions] * [1, 0.8, 0.6]
    np.testing.assert_allclose(traits_from_states(rows, successors), drugs, atol=0.1)


def test_labels_that_help_the_same_patients_share_a_trait():
    rows, rng = random_rows(n_actions=12)
    inputs = (rows.x[:, :5] - 0.5) * 12**0.5
    noise = rng.standard_normal(N)
    assert not traits_from_target(rows, inputs, noise + inputs[:, 0]).size
    family = np.arange(12) % 2
    traits = traits_from_target(rows, inputs, noise + 0.4 * family[rows.actions] * inputs.sum(axis=1) / 5**0.5 * 2)
    assert traits.shape == (12, 1)
    assert abs(np.corrcoef(traits[:, 0], family)[0, 1]) > 0.95
