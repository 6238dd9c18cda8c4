import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

from polar_core.anchored.tilt import Tilt, changes_from, nearness_of

GRID = np.stack(np.divmod(np.arange(9), 3), axis=1).astype(float)


def decisions(seed, n=40):
    rng = np.random.default_rng(seed)
    usual = rng.dirichlet(np.full(9, 0.7), n).astype(np.float32)
    return usual, rng.normal(size=(n, 9)).astype(np.float32), rng.random((n, 9)) < 0.8


@pytest.mark.parametrize("tilt", [Tilt(0.3, 0.1, 3), Tilt(1.5, 0.3, 2), Tilt(4, 0, 3)])
def test_the_ratios_solve_the_stated_problem(tilt):
    usual, advantages, may_rise = decisions(0, n=6)
    for b, a, is_open, found in zip(usual, advantages, may_rise, tilt.ratios(usual, advantages, may_rise), strict=True):

        def loss(x, b=b, a=a):
            rise, fall = np.split(x, 2)
            return -b @ ((rise - fall) * a - tilt.threshold * (rise + fall) - (rise - fall) ** 2 / (2 * tilt.slope))

        bounds = [(0, (tilt.cap - 1) * each) for each in is_open] + [(0, 1)] * 9
        balance = LinearConstraint(np.append(b, -b), 0, 0)
        best = minimize(loss, np.zeros(18), bounds=bounds, constraints=balance, method="SLSQP", tol=1e-12)
        ours = loss(np.append(np.maximum(found - 1, 0), np.maximum(1 - found, 0)))
        assert ours == pytest.approx(best.fun, rel=0.01, abs=1e-6)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 1000), st.floats(0.01, 100), st.floats(0, 1), st.floats(1.1, 10), st.booleans())
def test_changes_are_bounded_open_and_for_the_better(seed, slope, threshold, cap, labels):
    usual, advantages, may_rise = decisions(seed)
    ratios = Tilt(slope, threshold, cap).ratios(usual, advantages, may_rise)
    changes = changes_from(usual, ratios, nearness_of(np.eye(9) if labels else GRID))
    moves = changes * (1 - np.eye(9))

    assert (changes >= 0).all() and np.allclose(changes.sum(axis=2), 1, atol=1e-5)
    result = np.einsum("np,npa->na", usual, changes)
    assert (result <= cap * usual * (1 + 1e-4) + 1e-7).all()
    assert np.abs(result - usual * ratios).sum(axis=1).mean() < 0.03
    assert not (moves * ~may_rise[:, None, :]).any()
    leads = advantages[:, None, :] - advantages[:, :, None]
    assert (leads[moves > 0] > 2 * threshold - 1e-4).all()


def test_no_slope_keeps_every_choice_exactly():
    usual, advantages, may_rise = decisions(0)
    changes = changes_from(usual, Tilt().ratios(usual, advantages, may_rise), nearness_of(GRID))
    assert (changes == np.eye(9)).all()


def test_a_dose_moves_to_the_nearer_of_two_equal_ones():
    usual = np.full((1, 4), 0.25, dtype=np.float32)
    changes = changes_from(usual, np.float32([[0, 2, 2, 0]]), nearness_of(np.arange(4.0)[:, None]))[0]
    assert changes[0, 1] == pytest.approx(changes[3, 2]) and changes[0, 1] > 2 * changes[0, 2]
