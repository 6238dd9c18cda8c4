"""The stack of regressions, and the confounding that its two sizes uncover."""

import numpy as np
import pytest

from polar_core.nuisance.kernel_member import searched_kernel
from polar_core.nuisance.stack import Score, Stack
from polar_core.nuisance.stack_members import curves, standardised
from polar_core.nuisance.tuned_ridge import TunedRidge
from polar_core.nuisance.uncovered import uncovered_confounding

N = 1500
X = np.random.default_rng(0).random((N, 8)).astype(np.float32)
Z = X - 0.5
NOISE = np.random.default_rng(1).standard_normal(N)
FOLDS = np.arange(N)[None] % 3
EVERYONE = np.ones(N, dtype=bool)
STACK = Stack(X, FOLDS, np.arange(N), EVERYONE)

SHAPES = {
    "a sum": Z.sum(axis=1),
    "curves": np.cos(7 * Z).sum(axis=1),
    "a triple": Z[:, 0] * Z[:, 1] * Z[:, 2],
    "a bump": np.exp(-12 * np.square(Z[:, :2]).sum(axis=1)),
    "a rule": (Z[:, 0] > 0.1) ^ (np.abs(Z[:, 1]) > 0.3),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_kind_of_cause_is_learned_and_better_from_more_patients(shape):
    truth = SHAPES[shape] / SHAPES[shape].std()
    score = STACK.score(truth + NOISE)
    full, small = (np.corrcoef(each, truth)[0, 1] for each in (score.held_out, score.small))
    assert full > 0.85
    assert full > small or shape == "a sum", "only the linear member is the mean of all small stacks"


def test_noise_is_not_learned_and_unknown_targets_are_not_read():
    assert STACK.score(NOISE).held_out.std() < 0.1
    known = np.arange(N) % 4 > 0
    stack = Stack(X, FOLDS, np.arange(N), known)
    target = SHAPES["a sum"] + NOISE
    np.testing.assert_equal(stack.score(target), stack.score(np.where(known, target, 1e9)))


def test_repeats_average_the_draws_of_the_folds():
    draws = np.array([np.arange(N) % 3, np.arange(N) // 7 % 3])
    target = SHAPES["a sum"] + NOISE
    both, *each = (Stack(X, folds, np.arange(N), EVERYONE).score(target) for folds in (draws, draws[:1], draws[1:]))
    np.testing.assert_allclose(both.held_out, (each[0].held_out + each[1].held_out) / 2, atol=1e-6)
    np.testing.assert_array_equal(both.by_draw.T, [one.full for one in each])


def test_the_ridge_nears_least_squares_without_noise_and_curves_are_orthonormal():
    inputs = standardised(X)
    target = inputs @ np.arange(8, dtype=np.float32)
    fitted = TunedRidge(inputs, slice(1000)).predict(target)
    np.testing.assert_allclose(fitted, target - target[:1000].mean(), atol=0.1)
    basis = np.array([inputs[:, 0], *(curve[:, 0] for curve in curves(inputs, 5))])
    np.testing.assert_allclose(basis @ basis.T / N, np.eye(6), atol=1e-3)


def test_what_is_uncovered_is_the_bias_that_a_newly_found_confounder_made_and_no_row_decides_it():
    found = np.sign(Z[:, 0] * Z[:, 1])
    treated = 1.0 * (np.random.default_rng(2).random(N) < 0.5 + 0.1 * found)
    score = Score(found, found, found[:, None], np.zeros(N))
    known = np.arange(N) > 0
    # The confounder raises the chance of treatment by 0.1 and the outcome by 1, over a variance of 0.24.
    expected = pytest.approx(0.1 / 0.24, rel=0.25)
    assert uncovered_confounding(X, [score], treated[:, None], found + NOISE, known).mean() == expected
    wild = score._replace(small=np.where(known, 0, 1e6) + 1e-3 * NOISE[::-1])
    assert uncovered_confounding(X, [wild], treated[:, None], found + NOISE, known).mean() == expected


def test_the_kernel_finds_the_inputs_that_act_only_together_and_their_two_directions():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2400, 8)).astype(np.float32)
    target = np.sin(2 * x[:, 4] + x[:, 1]) * np.cos(x[:, 2] - x[:, 6]) + rng.normal(size=2400) * 0.7
    kernel = searched_kernel(x, target.astype(np.float32), np.array([0, 4]), np.arange(8))
    assert kernel.inputs.tolist() == [1, 2, 4, 6]
    # The target is constant along these two.
    flat = np.array([[2, 0, -1, 0], [0, 1, 0, 1]]) / np.sqrt([[5], [2]])
    assert np.square(flat @ kernel.axes).sum() < 0.1 * np.square(kernel.axes).sum()
    assert searched_kernel(x, rng.normal(size=2400).astype(np.float32), np.array([0, 4]), np.arange(8)) is None
