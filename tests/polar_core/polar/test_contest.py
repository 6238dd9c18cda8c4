"""The second projection, on a Q whose best action the basis can express, although it cannot express Q."""

import numpy as np
import pytest
from scipy.special import softmax

from polar_core.polar.contest import contest_correction
from polar_core.polar.sieve import Design, Projection

N_ACTIONS = 12
N_HISTORIES = 1500
WEIGHTS = np.ones(N_HISTORIES)


def quadratic_design(x):
    return Design(np.column_stack([np.ones(len(x)), x, x**2]).astype(np.float32))


def regrets_and_correction(q, design, closed):
    """The mean shortfall of the chosen action, before and after the correction."""
    q = (q - q.mean(axis=0))[None].astype(np.float32)
    projected = Projection(design, WEIGHTS, 1.0)(q)
    correction = contest_correction(design, q, projected, closed, WEIGHTS, 1.0)
    regrets = []
    for theta in (projected, projected + correction):
        chosen = np.where(closed, -np.inf, design.values(theta)[0]).argmax(axis=0)
        regrets.append(np.mean(np.where(closed, -np.inf, q[0]).max(axis=0) - q[0, chosen, np.arange(N_HISTORIES)]))
    return *regrets, correction


@pytest.mark.parametrize("share_closed", [0, 0.2])
def test_actions_that_are_best_in_small_regions_are_found(share_closed):
    rng = np.random.default_rng(0)
    x = rng.random((N_HISTORIES, 2))
    centres = rng.random((N_ACTIONS, 1, 2))
    chances_of_cure = softmax(-20 * np.square(x - centres).sum(axis=2), axis=0)
    closed = rng.random(chances_of_cure.shape) < share_closed
    before, after, _ = regrets_and_correction(chances_of_cure, quadratic_design(x), closed)
    assert after < 0.5 * before


def test_nothing_is_corrected_where_the_basis_holds_q():
    rng = np.random.default_rng(0)
    design = quadratic_design(rng.random((N_HISTORIES, 2)))
    q = design.values(rng.normal(size=(N_ACTIONS, 5)))
    assert not regrets_and_correction(q, design, np.zeros(q.shape, dtype=bool))[2].any()


@pytest.mark.parametrize("seed", range(5))
def test_the_chosen_actions_never_get_worse(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((N_HISTORIES, 2))
    q = np.sign(rng.normal(size=(2, 2)) @ (x - 0.5).T) * rng.uniform(0.5, 2, (2, 1))
    before, after, _ = regrets_and_correction(q, quadratic_design(x), np.zeros(q.shape, dtype=bool))
    assert after <= before
