from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from polar_core.dynamics import fit_dynamics
from polar_core.dynamics.gp import fit_gp
from polar_core.dynamics.gp_training import SparseGP, gpytorch
from polar_core.settings import GPSettings, PolarSettings
from tests.polar_core.worlds import COIN, helps_the_sick, simulate

DOSES = np.array([[0.0], [1.0], [2.0]])


def sample(n, seed=0, width=2, reach=1.0):
    rng = np.random.default_rng(seed)
    x, actions = reach * rng.random((n, width)), rng.integers(3, size=n)
    return x, actions, truth(x, actions) + 0.1 * rng.standard_normal(n)


def truth(x, actions):
    return np.sin(5 * x[:, 0]) * (actions - 1) + x[:, 1]


def fitted(x, actions, y, **settings):
    options = {"importance": np.ones(1), "stage": 0, "delta": 0.05, "rng": np.random.default_rng(0)}
    return fit_gp(
        x, actions, y[:, None], coordinates=DOSES, settings=GPSettings(**{"mean": "constant"} | settings), **options
    )


class ExactGP(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x), dtype=x.dtype), self.kernel(x))


@pytest.mark.parametrize(
    ("kernel", "inducing_points", "tolerance"), [("rbf", 150, 1e-4), ("matern52", 150, 1e-4), ("rbf", 60, 0.02)]
)
def test_agrees_with_gpytorchs_exact_gp(kernel, inducing_points, tolerance):
    x, actions, y = sample(150)
    fixed = {"mean": "zero", "steps": 0, "variance": (0.8,), "length_scale": (0.9,), "noise": (0.04,)}
    sparse = fitted(x, actions, y, kernel=kernel, inducing_points=inducing_points, **fixed)
    base = gpytorch.kernels.RBFKernel() if kernel == "rbf" else gpytorch.kernels.MaternKernel(2.5)
    exact = ExactGP(torch.tensor(np.c_[x, actions]), torch.tensor(y), gpytorch.kernels.ScaleKernel(base)).double()
    exact.initialize(**{"kernel.outputscale": 0.8, "kernel.base_kernel.lengthscale": 0.9, "likelihood.noise": 0.04})
    new, new_actions, _ = sample(40, seed=1)
    with torch.no_grad():
        posterior = exact.eval()(torch.tensor(np.c_[new, new_actions]))

    mean = sparse.mean(new, new_actions[:, None])
    gamma = sparse.uncertainty(new, new_actions[:, None])
    np.testing.assert_allclose(mean[:, 0, 0], posterior.mean, atol=tolerance)
    np.testing.assert_allclose(0.2 * gamma[:, 0], posterior.stddev.detach(), atol=tolerance)
    covariance = exact.kernel(exact.train_inputs[0]).to_dense().detach().numpy()
    information = np.linalg.slogdet(np.eye(150) + covariance / 0.04)[1]
    beta = np.sqrt(2 + 150 * np.log(150 / 0.05) ** 3 * information)
    assert sparse.confidence_width == pytest.approx(beta, rel=0.02)


def test_the_training_objective_is_titsiass_bound_averaged_over_the_targets():
    x, actions, y = sample(80, reach=4)
    targets, importance = np.column_stack([y, actions]), np.array([0.8, 0.2])
    model = SparseGP(torch.tensor(x[:6]), "rbf", 2.0).double()
    ours = model.bound(torch.tensor(x), torch.tensor(targets * np.sqrt(importance))).item()
    prior = 1.4 * np.exp(-cdist(x, x, "sqeuclidean") / 2)
    low_rank = prior[:, :6] @ np.linalg.solve(prior[:6, :6], prior[:6])
    likelihoods = multivariate_normal(cov=low_rank + 0.7 * np.eye(80)).logpdf(targets.T)
    assert 80 * ours == pytest.approx(importance @ likelihoods - np.trace(prior - low_rank) / (2 * 0.7), rel=1e-4)


def test_gamma_grows_away_from_the_data():
    model = fitted(*sample(400, reach=0.4), inducing_points=24, steps=30)
    path = np.column_stack([[0.2, 0.5, 0.7, 1.0], np.full(4, 0.2)])
    gamma = model.uncertainty(path, np.ones((4, 1), dtype=int))[:, 0]
    assert (np.diff(gamma) > 0).all()
    assert gamma[-1] > 5 * gamma[0]


def test_gamma_is_larger_for_an_action_never_taken():
    x, actions, y = sample(400)
    model = fitted(x[actions < 2], actions[actions < 2], y[actions < 2], inducing_points=24, steps=30)
    gamma = model.uncertainty(x, np.tile(np.arange(3), (400, 1))).mean(axis=0)
    assert gamma[2] > 4 * gamma[:2].max()


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("kind", ["gp", "linear"])
def test_dynamics_recover_the_mean_and_the_noise(kind, shared):
    data = replace(simulate(COIN, helps_the_sick, 1500, 0), same_features=shared)
    dynamics = fit_dynamics(data, PolarSettings(dynamics=kind, gp=GPSettings(inducing_points=24, steps=30)), seed=0)
    assert len(dynamics.regressions) == (1 if shared and kind == "gp" else 2)
    histories = data.histories(0)
    prediction = dynamics.mean(histories, dynamics.all_actions(histories))
    for action in (0, 1):
        expected = 0.5 * histories.states[0][:, 0] + 0.15 + 0.2 * (1 - action)
        assert np.abs(prediction.states[:, action, 0] - expected).mean() < 0.012
        assert np.abs(prediction.rewards[:, action] - helps_the_sick(histories, action)).mean() < 0.06
    draws = dynamics.sample(0, prediction.states, np.random.default_rng(0)) - prediction.states
    assert draws[:, 0, 0].std() == pytest.approx(0.3 / np.sqrt(12), rel=0.1)
    assert dynamics.transitions[0].reward_noise == pytest.approx(0.3, rel=0.1)
