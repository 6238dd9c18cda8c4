"""The fitted model of every stage: mean, sample and uncertainty, whichever regression stands behind it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from polar_core.data import Bools, Floats, Histories, Ints, Trajectories
from polar_core.dynamics.gp import GaussianProcess, Kernel, fit_gp
from polar_core.dynamics.linear import RidgeRegression, fit_ridge
from polar_core.features import action_features, history_matrix
from polar_core.settings import PolarSettings
from polar_core.storage import storable

KnownReward = Callable[[Histories, Ints, Floats], Floats]
"""(histories, actions (n,), next states (n, d)) -> rewards (n,)."""
KnownNoise = Callable[[np.random.Generator, tuple[int, ...]], Floats]
"""(generator, shape) -> draws of the transition noise."""

# The reward's share of the marginal likelihood that the kernel is learned on; the next state has the rest.
_REWARD_IMPORTANCE = 0.8


class Prediction(NamedTuple):
    """For n histories and B candidate actions each."""

    states: Floats
    """Shape (n, B, d)."""
    rewards: Floats
    """Shape (n, B)."""
    uncertainty: Floats
    """Gamma, shape (n, B)."""


@storable
@dataclass(frozen=True)
class Transition:
    """One stage: a regression whose outputs are the next state and, last, the reward."""

    regression: GaussianProcess | RidgeRegression
    noise_root: Floats
    """Shape (d, d): standard normal rows times this have the covariance of the next state's residuals."""
    binary: Bools
    """Shape (d,): the features of the next state that are only ever 0 or 1."""
    reward_noise: float


@storable
@dataclass(frozen=True)
class Dynamics:
    """P_hat, r_hat and Gamma. `actions` is always (n, B): B candidates for each history."""

    transitions: tuple[Transition, ...]
    action_tables: tuple[Floats, ...]
    inputs: str
    penalty: str
    noise_scale: float
    """The largest residual standard deviation of any stage's reward: the natural unit of a difference in value."""

    def mean(self, histories: Histories, actions: Ints, *, states: bool = True) -> Prediction:
        """The expected next state and reward, with Gamma. Leaving out the states saves time."""
        regression = self.transitions[histories.stage].regression
        x = _inputs(histories, self.action_tables, self.inputs)
        mean, spread = regression.predict(x, actions, slice(None) if states else slice(-1, None))
        if self.penalty == "variance":
            spread = np.square(spread)
        elif self.penalty == "theory":
            spread = regression.confidence_width * spread
        return Prediction(mean[:, :, :-1], mean[:, :, -1], spread)

    def sample(self, stage: int, means: Floats, rng: np.random.Generator, *, noise: KnownNoise | None = None) -> Floats:
        """Next states in [0, 1] around `means` (n, B, d). A row's candidates share one draw, to be compared fairly."""
        transition = self.transitions[stage]
        shape = (len(means), means.shape[2])
        if noise is not None:
            return np.clip(means + noise(rng, shape)[:, None], 0, 1).astype(np.float32)
        draws = rng.standard_normal(shape, dtype=np.float32) @ transition.noise_root
        states = means + draws[:, None]
        if (binary := transition.binary).any():
            uniform = ndtr(-draws[:, binary] / (np.linalg.norm(transition.noise_root[:, binary], axis=0) + 1e-12))
            states[:, :, binary] = uniform[:, None] < means[:, :, binary]
        return np.clip(states, 0, 1).astype(np.float32, copy=False)

    def uncertainty(self, histories: Histories) -> Floats:
        """Gamma for every action, (n, A)."""
        return self.mean(histories, self.all_actions(histories), states=False).uncertainty

    def all_actions(self, histories: Histories) -> Ints:
        n_actions = len(self.action_tables[histories.stage])
        return np.broadcast_to(np.arange(n_actions), (len(histories), n_actions))


def _inputs(histories: Histories, action_tables: tuple[Floats, ...], inputs: str) -> Floats:
    return history_matrix(histories, action_tables) if inputs == "history" else histories.states[-1].astype(np.float32)


def fit_dynamics(
    data: Trajectories,
    settings: PolarSettings,
    *,
    seed: int,
    known_reward: bool = False,
    kernels: dict[int, Kernel] | None = None,
) -> Dynamics:
    """Fit every stage of scaled data.

    With `known_reward` only the states are modelled, the closing one included. `kernels` holds each stage's GP
    hyperparameters: those in it are used as they are, and those that had to be learned are added to it.
    """
    if known_reward and len(data.states) == data.n_stages:
        raise ValueError("a known reward function needs the closing state")
    kernels = {} if kernels is None else kernels
    learned = settings.dynamics == "gp" and settings.gp.steps > 0
    tables = tuple(action_features(table) if learned else table.astype(np.float32) for table in data.action_coordinates)
    transitions = []
    for stage, coordinates in enumerate(data.action_coordinates):
        x, actions = _inputs(data.histories(stage), tables, settings.inputs), data.actions[:, stage]
        needed = stage + 1 < data.n_stages or known_reward
        successors = data.states[stage + 1] if needed else np.zeros((len(data), 0))
        y = np.column_stack([successors, data.rewards[:, stage] * (not known_reward)]).astype(np.float64)
        regression: GaussianProcess | RidgeRegression
        if settings.dynamics == "linear":
            regression = fit_ridge(
                x, actions, y, n_actions=len(coordinates), ridge=settings.linear.ridge, delta=settings.delta
            )
        else:
            regression, kernels[stage] = fit_gp(
                x,
                actions,
                y,
                coordinates=coordinates,
                importance=np.append(
                    (1 - _REWARD_IMPORTANCE) * _relevance(successors, data, stage), _REWARD_IMPORTANCE
                ),
                settings=settings.gp,
                stage=stage,
                delta=settings.delta,
                rng=np.random.default_rng([seed, stage]),
                kernel=kernels.get(stage),
            )
        residuals = y - regression.mean(x, actions[:, None])[:, 0]
        covariance = residuals.T @ residuals / max(len(data) - regression.n_parameters, 0.1 * len(data))
        variances, axes = np.linalg.eigh(covariance[:-1, :-1])
        transitions.append(
            Transition(
                regression,
                noise_root=(axes * np.sqrt(variances.clip(0))).T.astype(np.float32),
                binary=((successors == 0) | (successors == 1)).all(axis=0),
                reward_noise=float(np.sqrt(covariance[-1, -1])),
            )
        )
    # The floor keeps the unit finite where rewards are a deterministic function of the history.
    noise_scale = max(*(step.reward_noise for step in transitions), 0.05 * float(data.rewards.sum(axis=1).std()))
    return Dynamics(tuple(transitions), tables, settings.inputs, settings.penalty, noise_scale or 1.0)


def _relevance(successors: Floats, data: Trajectories, stage: int) -> Floats:
    """Each next-state feature's share of importance: half equal, half by its correlation with later rewards."""
    later = data.rewards[:, stage + 1 :].sum(axis=1)
    centred = successors - successors.mean(axis=0)
    strength = np.square(centred.T @ (later - later.mean())) / (np.square(centred).sum(axis=0) + 1e-12)
    return (strength / (strength.sum() + 1e-300) + 1 / max(len(strength), 1)) / 2
