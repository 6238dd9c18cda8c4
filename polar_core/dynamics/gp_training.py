"""Learning a sparse GP's length scales, inducing points and noise with GPyTorch. Only this module imports it."""

import warnings

import numpy as np
import torch

from polar_core.adam import Adam
from polar_core.data import Floats
from polar_core.settings import GPSettings
from polar_core.threads import one_thread

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "`torch.jit.script` is deprecated")  # GPyTorch uses it on import
    import gpytorch

_BATCH = 512  # rows in each step, which limits the cost
# These were tuned in world A, for a few dozen steps.
_LEARNING_RATE = 0.08
_MOMENTUM = (0.8, 0.95)
_STARTING_NOISE = 0.7
_MIN_NOISE = 1e-3
_LOG_LENGTH_LIMITS = (-3, 5)
_JITTER = 1e-3


class SparseGP(gpytorch.models.ExactGP):
    """A GP on inducing points. Its marginal likelihood in GPyTorch is Titsias's collapsed bound (2009)."""

    def __init__(self, points: torch.Tensor, kernel: str, signal_to_noise: float) -> None:
        # Steps in logarithms can switch an input off within a few dozen iterations.
        logarithmic = {"transform": torch.exp, "inv_transform": torch.log}
        constraints = gpytorch.constraints
        likelihood = gpytorch.likelihoods.GaussianLikelihood(
            noise_constraint=constraints.GreaterThan(_MIN_NOISE, **logarithmic)
        )
        super().__init__(None, None, likelihood)
        kernels = gpytorch.kernels
        options = {"ard_num_dims": points.shape[1], "lengthscale_constraint": constraints.Positive(**logarithmic)}
        stationary = kernels.RBFKernel(**options) if kernel == "rbf" else kernels.MaternKernel(2.5, **options)
        scaled = kernels.ScaleKernel(stationary, outputscale_constraint=constraints.Positive(**logarithmic))
        stationary.lengthscale = 1.0
        scaled.outputscale = _STARTING_NOISE * signal_to_noise
        likelihood.noise = _STARTING_NOISE
        self.covariance = kernels.InducingPointKernel(scaled, points, likelihood)

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x), dtype=x.dtype), self.covariance(x))

    def bound(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """Per row, the weighted mean of the bounds of the targets `y` (n, T), each times the root of its weight.

        They share all but the misfit. GPyTorch would factor a dense matrix for a batch of targets.
        """
        prior = self.forward(x)
        bound = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)(prior, y[:, 0])
        if y.shape[1] == 1:
            return bound
        covariance = self.likelihood(prior).lazy_covariance_matrix.evaluate_kernel()
        return bound - covariance.inv_quad_logdet(y[:, 1:], logdet=False)[0] / (2 * len(x))


@one_thread()
def train_kernel(
    inputs: Floats,
    targets: Floats,
    importance: Floats,
    points: Floats,
    signal_to_noise: float,
    settings: GPSettings,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, float]:
    """The length scales, inducing points and ratio of signal to noise that Adam finds, on batches of rows.

    Args:
        inputs: Shape (n, d), centred and divided by their starting length scales, so that one learning rate suits all.
        targets: Shape (n, T), standardised. All share the kernel.
        importance: Shape (T,): the weight of each target's bound.
        points: Where the inducing points start. If they are all rows, they stay.
        signal_to_noise: Where that ratio starts.
        settings: The kernel's name, and the number of steps.
        rng: Draws the batches.
    """
    x = torch.as_tensor(inputs, dtype=torch.float64)
    y = torch.as_tensor(targets * np.sqrt(importance), dtype=torch.float64)
    model = SparseGP(torch.tensor(points), settings.kernel, signal_to_noise).double()
    scaled = model.covariance.base_kernel
    hyperparameters = Adam([*scaled.parameters(), *model.likelihood.parameters()], _LEARNING_RATE, momentum=_MOMENTUM)
    point_rate = 0.0 if len(points) == len(x) else _LEARNING_RATE * float(inputs.std(axis=0).mean())
    locations = Adam([model.covariance.inducing_points], point_rate, momentum=_MOMENTUM)
    with (
        warnings.catch_warnings(),
        gpytorch.settings.cholesky_jitter(double_value=_JITTER),
        gpytorch.settings.debug(False),
        gpytorch.settings.lazily_evaluate_kernels(False),  # all of each matrix is needed, so deferring only costs time
    ):
        warnings.simplefilter("ignore", gpytorch.utils.warnings.NumericalWarning)  # that jitter was added
        for step in range(settings.steps):
            rows = torch.as_tensor(rng.permutation(len(x))[:_BATCH])
            (-model.bound(x[rows], y[rows])).backward()
            slowing = min(1.0, 2 * (1 - step / settings.steps))
            hyperparameters.step(slowing)
            locations.step(slowing)
            with torch.no_grad():
                scaled.base_kernel.raw_lengthscale.clamp_(*_LOG_LENGTH_LIMITS)
    return (
        scaled.base_kernel.lengthscale.detach().numpy()[0],
        model.covariance.inducing_points.detach().numpy(),
        (scaled.outputscale / model.likelihood.noise[0]).item(),
    )
