"""Settings of the learner."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from polar_core.settings.base import FrozenSettings

Positive = Annotated[float, Field(gt=0)]
Pessimism = Annotated[float, Field(ge=0)]


class GPSettings(FrozenSettings):
    """Gaussian-process dynamics."""

    kernel: Literal["rbf", "matern52"] = "rbf"
    """The stationary kernel: of the smooth remainder, or of the plain GP."""
    mean: Literal["linear", "constant", "zero"] = "linear"
    """`linear`: the additive GP. Otherwise the paper's plain GP, with one stationary kernel and this mean."""
    share_stages: bool = True
    """One GP with the stage as an input, for stages with the same features and actions, and rewards alike in size."""
    inducing_points: int = Field(default=48, ge=1, le=2048)
    """Of the stationary kernel. With no more rows than this, the plain GP is exact."""
    steps: int = Field(default=30, ge=0)
    """Gradient steps on its marginal likelihood. 0 keeps the starting `variance`, `length_scale` and `noise`."""
    variance: tuple[Positive, ...] = ()
    """Starting kernel variance for each stage; the last serves all later stages. Empty: from the data."""
    length_scale: tuple[Positive, ...] = ()
    """Starting length scale for each stage, likewise."""
    noise: tuple[Positive, ...] = ()
    """Starting noise variance for each stage, likewise."""


class LinearSettings(FrozenSettings):
    """The paper's ridge model."""

    ridge: Positive = 0.1
    """The paper's lambda."""


class PolarSettings(FrozenSettings):
    """The POLAR learner."""

    c: tuple[Pessimism, ...] = Field(default=(0.0, 5.0, 10.0, 20.0, 50.0), min_length=1, max_length=32)
    """The grid of pessimism multipliers."""
    iterations: int = Field(default=20, ge=1, le=1000)
    """The paper's T."""
    step_size: Positive = 4.0
    """The paper's eta. In units of the noise it grows by a fifth each iteration."""
    units: Literal["noise", "raw"] = "noise"
    """`noise`: eta and c are relative to the reward's noise, so its unit does not matter. `raw`: as in the paper."""
    dynamics: Literal["gp", "linear"] = "gp"
    """The transition model."""
    inputs: Literal["history", "state"] = "history"
    """Whether the transition model may use the history, as far as the evidence supports, or the latest state alone."""
    window: int = Field(default=0, ge=0, le=50)
    """How many of the latest states the models see, beside the first. 0: from 2 to 5, by the number of features."""
    penalty: Literal["sd", "variance", "theory"] = "sd"
    """Gamma: the posterior standard deviation over the noise scale, its square, or the theory's confidence width."""
    delta: float = Field(default=0.05, gt=0, lt=1)
    """How often the theory's confidence width may fail."""
    rollout_noise: bool = True
    """Whether rollouts draw noise or follow the mean."""
    basis: Literal["chosen", "additive"] = "chosen"
    """Splines and products chosen from the data, or B-splines of every feature."""
    past_actions: Literal["one_hot", "levels", "columns"] = "one_hot"
    """Past actions as one-hot features, as one-hot levels of each coordinate, or a column per action history."""
    histories: Literal["training", "uniform", "observed"] = "training"
    """Where the critic is fitted: training histories, uniform draws, or observed paths plus n/10 uniform draws."""
    n_histories: int = Field(default=400, ge=1)
    """The paper's m: uniform histories per stage and action history. Of training histories, 2 to 10 times as many."""
    n_rollouts: int = Field(default=1, ge=1)
    """Rollouts per history and action, at least."""
    n_splines: int = Field(default=5, ge=2, le=32)
    """B-splines per feature of the additive basis."""
    spline_degree: int = Field(default=2, ge=1, le=3)
    """Their degree."""
    critic_ridge: float = Field(default=1.0, ge=0)
    """Ridge penalty of the projection. 0 is minimum-norm least squares."""
    within_support: bool = True
    """Keep learned policies to the actions that patients with such a history were seen to get."""
    support: float = Field(default=0.0, ge=0, lt=1)
    """Bar an action where the clinicians' fitted probability of it is below this."""
    cv_folds: int = Field(default=2, ge=2, le=20)
    """Folds with which `polar_cv` chooses c, and with which a fit is compared with usual care."""
    gp: GPSettings = GPSettings()
    linear: LinearSettings = LinearSettings()

    @field_validator("c")
    @classmethod
    def _sorted_without_repeats(cls, c: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(c)))
