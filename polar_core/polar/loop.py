"""POLAR: Algorithm 1 of Zhang et al. (arXiv 2506.20406), in the practical form of their Algorithm S1.

| step | does | where |
| 1 | estimate the transitions P, the rewards r and the uncertainty Gamma | `dynamics.fit_dynamics` |
| 2 | modify the reward to r - c Gamma | `penalties_and_steps`, and the critic |
| 3, 4 | start from the uniform policy | `backward.improve_backwards` |
| 5 | compute Q of the modified model under the present policy | the same |
| 6 | move the softmax's parameters by eta x Q | the same |

With `polar.histories` other than `training`, steps 3 to 6 use the paper's rollouts to the end, in `critic.improve`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from polar_core.blinding import blinded
from polar_core.data import Floats, Histories, Trajectories
from polar_core.dynamics import Dynamics, KnownNoise, KnownReward, fit_dynamics
from polar_core.dynamics.process import Process
from polar_core.features import softmax
from polar_core.nuisance.behaviour import fit_behaviour
from polar_core.nuisance.support import SupportModel, fit_support
from polar_core.polar.backward import Evaluation, improve_backwards
from polar_core.polar.critic import build_critic, improve
from polar_core.polar.policy import HistoryBasis, SoftmaxPolicy, Support, open_actions, probabilities_from
from polar_core.polar.sieve import ChosenBasis
from polar_core.polar.world import World
from polar_core.settings import PolarSettings

__all__ = ["PolarFit", "fit_polar"]

# With `units = "noise"`, c = 15 takes one posterior standard deviation of the additive GP off each reward. For the
# paper's two models, of p parameters, c = 5 takes sqrt(p) of them: a band that holds everywhere at once.
_DEVIATIONS_PER_C = 1 / 15
_BANDS_PER_C = 0.2
# Growing steps forget the first iterations, whose Q was that of a poor policy, and end nearly greedy.
_GROWTH = 1.2
_MAX_GROWTH = 30
_ROWS_AT_ONCE = 192  # so that their logits stay in the cache


@dataclass(frozen=True)
class PolarFit:
    """The policies of every c and iteration."""

    c: tuple[float, ...]
    theta: tuple[Floats, ...]
    """Per stage, shape (len(c), iterations + 1, A, L). Iteration 0 is the uniform policy."""
    basis: HistoryBasis | ChosenBasis
    support: Support | None
    dynamics: Dynamics
    seen: SupportModel | None
    steps: Floats
    """The step size of each iteration."""
    evaluations: tuple[Evaluation, ...]
    """Per stage, what the model expects of the final policies. The paper's critic gives none."""

    def policy(self, c: float, iteration: int = -1) -> SoftmaxPolicy:
        theta = tuple(stage[self.c.index(c), iteration] for stage in self.theta)
        return SoftmaxPolicy(self.basis, theta, self.support, self.seen)

    def probabilities(self, histories: Histories, iterations: slice = slice(None)) -> Floats:
        """Shape (len(c), iterations, n, A)."""
        is_open = self.policy(self.c[0]).open_actions(histories)
        return probabilities_from(self.theta[histories.stage][:, iterations], self.basis(histories), is_open)

    def advantages(self, c: float, histories: Histories) -> Floats:
        """Shape (n, A), in the reward's unit: the critic's last penalised Q, less its mean under the final policy."""
        before, after = self.theta[histories.stage][self.c.index(c), -2:]
        q = self.basis(histories) @ ((after - before) / self.steps[-1]).T
        return q - (q * self.policy(c).probabilities(histories)).sum(axis=1, keepdims=True)

    def probabilities_of_actions_taken(self, data: Trajectories) -> Floats:
        """Shape (len(c), iterations + 1, K, n), without holding every action's probability at once."""
        n_c, n_iterations = self.theta[0].shape[:2]
        result = np.empty((n_c, n_iterations, data.n_stages, len(data)), dtype=np.float32)
        multiples = np.append(0, self.steps.cumsum() / self.steps[0]).astype(np.float32)[:, None, None]
        for stage, stage_theta in enumerate(self.theta):
            histories = data.histories(stage)
            basis = self.basis(histories)
            is_open = self.policy(self.c[0]).open_actions(histories)
            for start in range(0, len(data), _ROWS_AT_ONCE):
                rows = slice(start, start + _ROWS_AT_ONCE)
                features = basis[rows].T
                actions = data.actions[rows, stage]
                barred = 0 if is_open is None else np.where(is_open[rows].T, 0, -1e30).astype(np.float32, order="C")
                for index, theta in enumerate(stage_theta):
                    if stage + 1 == data.n_stages:  # its parameters are multiples of its first step
                        logits = multiples * (theta[1] @ features)
                    else:
                        logits = (theta.reshape(-1, len(features)) @ features).reshape(n_iterations, -1, len(actions))
                    logits += barred
                    result[index, :, stage, rows] = softmax(logits, axis=1)[:, actions, np.arange(len(actions))]
        return result


def fit_polar(
    data: Trajectories,
    settings: PolarSettings,
    *,
    seed: int,
    reward: KnownReward | None = None,
    noise: KnownNoise | None = None,
    like: PolarFit | None = None,
) -> PolarFit:
    """Learn a policy for each c in `settings` from data scaled to [0, 1].

    `reward` and `noise` are the reward function and the noise law, where they are known. A fit that was made `like`
    this one, to more of the same data, gives a warm start: its kernels, bases and open actions are kept.
    """
    basis = like.basis if like else HistoryBasis.for_data(data, settings)
    support, seen = (like.support, like.seen) if like else _support(blinded(data), settings, seed)
    is_open = partial(open_actions, support=support, seen=seen, hidden=data.adjust_only)

    # Step 1: the transitions, the rewards and their uncertainty.
    dynamics = fit_dynamics(
        data, settings, seed=seed, known_reward=reward is not None, like=like.dynamics if like else None
    )
    world = World(dynamics, reward, noise, settings.rollout_noise)

    # Step 2: the modified model has the reward r - penalty x Gamma, with one penalty for each c.
    penalties, steps = penalties_and_steps(settings, dynamics)

    # Steps 3 to 6: from the uniform policy, the critic computes Q and the actor moves theta, T times.
    rng = np.random.default_rng(seed)
    if settings.histories == "training":
        earlier = like.evaluations if like else ()
        theta, basis, evaluations = improve_backwards(
            world, data, settings, penalties, steps, basis=basis, like=earlier, open_actions=is_open, rng=rng
        )
    else:
        assert isinstance(basis, HistoryBasis)
        critics = [build_critic(world, data, stage, basis, is_open, settings, rng) for stage in range(data.n_stages)]
        theta = improve(critics, penalties, float(steps[0]), settings.iterations)
        evaluations = ()
    return PolarFit(settings.c, theta, basis, support, dynamics, seen, steps, evaluations)


def _support(visible: Trajectories, settings: PolarSettings, seed: int) -> tuple[Support | None, SupportModel | None]:
    """What closes the actions that are unlikely, and those that such patients never got."""
    support = Support(fit_behaviour(visible, seed=seed), settings.support) if settings.support else None
    return support, fit_support(visible, seed=seed) if settings.within_support else None


def penalties_and_steps(settings: PolarSettings, dynamics: Dynamics) -> tuple[Floats, Floats]:
    """What each c takes off the reward per unit of Gamma, and each iteration's eta, both in the reward's unit."""
    c = np.array(settings.c, dtype=np.float32)
    steps = np.full(settings.iterations, settings.step_size, dtype=np.float32)
    if settings.units == "raw":
        return c, steps
    if settings.histories == "training":
        steps *= np.minimum(_GROWTH ** np.arange(settings.iterations), _MAX_GROWTH)
    if settings.penalty == "theory":
        per_c = _BANDS_PER_C
    elif isinstance(dynamics.regressions[0], Process):
        per_c = _DEVIATIONS_PER_C
    else:
        per_c = _BANDS_PER_C * max(model.n_parameters for model in dynamics.regressions) ** 0.5
    return c * per_c * dynamics.noise_scale, steps / dynamics.noise_scale
