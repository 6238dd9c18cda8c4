import numpy as np
import pytest

from polar_core.dynamics import fit_dynamics
from polar_core.dynamics.linear import fit_ridge
from polar_core.settings import PolarSettings
from tests.polar_core.worlds import COIN, helps_the_sick, simulate

TRUE_WEIGHTS = np.array([[[0.4, 0.4], [0.2, 0], [0, 0.2]], [[0.6, 0.4], [0, 0.2], [-0.2, 0]]])


def phi(x, actions):
    return (np.eye(2)[actions][:, :, None] * np.c_[np.ones(len(x)), x][:, None]).reshape(len(x), 6)


def sample(n, rng):
    x, actions = rng.random((n, 2)), (rng.random(n) < 0.15).astype(int)
    return x, actions, phi(x, actions) @ TRUE_WEIGHTS.reshape(6, 2) + 0.8 * (rng.beta(2, 2, (n, 2)) - 0.5)


def test_equals_the_papers_formulas():
    x, actions, y = sample(60, np.random.default_rng(0))
    model, features = fit_ridge(x, actions, y, n_actions=2, ridge=0.1, delta=0.05), phi(x, actions)
    inverse = np.linalg.inv(features.T @ features + 0.1 * np.eye(6))
    mean = model.mean(x, actions[:, None])
    gamma = model.uncertainty(x, actions[:, None])
    np.testing.assert_allclose(mean[:, 0], features @ inverse @ features.T @ y, atol=1e-5)
    np.testing.assert_allclose(gamma[:, 0] ** 2, np.diag(features @ inverse @ features.T), atol=1e-5)


@pytest.mark.parametrize(("n", "delta"), [(20, 0.05), (500, 0.05), (100, 0.5)])
def test_the_theorys_width_covers_the_true_error_everywhere(n, delta):
    rng = np.random.default_rng(0)
    grid, every = rng.random((200, 2)), np.arange(200) % 2
    worst = []
    for _ in range(200):
        model = fit_ridge(*sample(n, rng), n_actions=2, ridge=0.1, delta=delta)
        mean = model.mean(grid, every[:, None])
        gamma = model.uncertainty(grid, every[:, None])
        error = np.linalg.norm(mean[:, 0] - phi(grid, every) @ TRUE_WEIGHTS.reshape(6, 2), axis=1)
        worst.append((error / (model.confidence_width * gamma[:, 0])).max())
    assert np.mean(np.array(worst) <= 1) >= 1 - delta
    assert np.median(worst) > 0.05  # loose, as such bounds are, but not vacuous


def test_the_three_penalties():
    data = simulate(COIN, helps_the_sick, 100, 0)
    fits = {
        p: fit_dynamics(data, PolarSettings(dynamics="linear", penalty=p), seed=0) for p in ("sd", "variance", "theory")
    }
    gamma = {name: fit.uncertainty(data.histories(1)) for name, fit in fits.items()}
    np.testing.assert_allclose(gamma["variance"], gamma["sd"] ** 2)
    np.testing.assert_allclose(gamma["theory"], gamma["sd"] * fits["sd"].regressions[1].confidence_width)
