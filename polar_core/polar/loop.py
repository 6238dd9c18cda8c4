"""POLAR (Zhang et al., arXiv 2506.20406), Algorithm S1: an actor-critic loop on a pessimistic fitted model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from polar_core.data import Floats, Histories, Trajectories
from polar_core.dynamics import Dynamics, KnownNoise, KnownReward, fit_dynamics
from polar_core.dynamics.process import Process
from polar_core.features import softmax
from polar_core.nuisance.behaviour import fit_behaviour
from polar_core.nuisance.support import SupportModel, fit_support
from polar_core.polar.advantages import Advantages
from polar_core.polar.backward import Sieves, improve_backwards
from polar_core.polar.critic import Node, StageCritic, World, build_critic
from polar_core.polar.policy import HistoryBasis, SoftmaxPolicy, Support, open_actions, probabilities_from
from polar_core.polar.sieve import ChosenBasis
from polar_core.settings import PolarSettings

__all__ = ["PolarFit", "fit_polar"]

# With `units = "noise"`, c = 15 takes one posterior standard deviation of the additive GP off each reward. For the
# paper's two models, of p parameters, c = 5 takes sqrt(p) of them: a band that holds everywhere at once.
_DEVIATIONS_PER_C, _BANDS_PER_C = 1 / 15, 0.2
# Growing steps forget the first iterations, whose Q was that of a poor policy, and end nearly greedy.
_GROWTH, _MAX_GROWTH = 1.2, 30
_ROWS_AT_ONCE = 192
_CHUNK = 2048  # rollouts at a time, so that their logits stay in the cache


@dataclass(frozen=True)
class PolarFit:
    """The policies of every c and iteration."""

    c: tuple[float, ...]
    theta: tuple[Floats, ...]
    """Per stage, shape (len(c), iterations + 1, A, L). Iteration 0 is the uniform policy."""
    sieves: Sieves
    support: Support | None
    dynamics: Dynamics
    seen: SupportModel | None
    steps: Floats
    """The step size of each iteration."""

    @property
    def basis(self) -> HistoryBasis | ChosenBasis:
        return self.sieves.policy

    def policy(self, c: float, iteration: int = -1) -> SoftmaxPolicy:
        theta = tuple(stage[self.c.index(c), iteration] for stage in self.theta)
        return SoftmaxPolicy(self.basis, theta, self.support, self.seen)

    def probabilities(self, histories: Histories, iterations: slice = slice(None)) -> Floats:
        """Shape (len(c), iterations, n, A)."""
        is_open = open_actions(histories, self.support, self.seen)
        return probabilities_from(self.theta[histories.stage][:, iterations], self.basis(histories), is_open)

    def advantages(self, c: float, histories: Histories) -> Floats:
        """Shape (n, A), in the reward's unit: the critic's last penalised Q, less its mean under the final policy."""
        return self.advantage_function(c)(histories)

    def advantage_function(self, c: float) -> Advantages:
        index = self.c.index(c)
        last_updates = (stage[index, -1] - stage[index, -2] for stage in self.theta)
        return Advantages(self.policy(c), tuple(update / self.steps[-1] for update in last_updates))

    def probabilities_of_actions_taken(self, data: Trajectories) -> Floats:
        """Shape (len(c), iterations + 1, K, n), without holding every action's probability at once."""
        n_c, n_iterations = self.theta[0].shape[:2]
        result = np.empty((n_c, n_iterations, data.n_stages, len(data)), dtype=np.float32)
        multiples = np.append(0, self.steps.cumsum() / self.steps[0]).astype(np.float32)[:, None, None]
        for stage, theta in enumerate(self.theta):
            histories, last = data.histories(stage), stage + 1 == data.n_stages
            basis, is_open = self.basis(histories), open_actions(histories, self.support, self.seen)
            for rows in (slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(data), _ROWS_AT_ONCE)):
                features, actions = basis[rows].T, data.actions[rows, stage]
                barred = 0 if is_open is None else np.where(is_open[rows].T, 0, -1e30).astype(np.float32, order="C")
                for index, own in enumerate(theta):
                    # The last stage's parameters are multiples of its first step.
                    logits = multiples * (own[1] @ features) if last else own.reshape(-1, len(features)) @ features
                    logits = logits.reshape(n_iterations, -1, len(actions))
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
    dynamics: Dynamics | None = None,
    like: PolarFit | None = None,
) -> PolarFit:
    """Learn a policy for each c in `settings` from data scaled to [0, 1].

    `reward` and `noise` are the reward function and the noise law, where they are known. `dynamics` are fitted here
    unless given. A fit that was made `like` this one, to more of the same data, lends its bases and open actions.
    """
    basis = like.basis if like else HistoryBasis.for_data(data, settings)
    if dynamics is None:
        dynamics = fit_dynamics(data, settings, seed=seed, known_reward=reward is not None)
    if like:
        support, seen = like.support, like.seen
    else:
        support = Support(fit_behaviour(data, seed=seed), settings.support) if settings.support else None
        seen = fit_support(data, seed=seed) if settings.within_support else None
    world, rng = World(dynamics, reward, noise, settings.rollout_noise), np.random.default_rng(seed)
    is_open = partial(open_actions, support=support, seen=seen)
    penalties, steps = penalties_and_steps(settings, dynamics)
    if settings.histories == "training":
        values = like.sieves.values if like else None
        theta, sieves = improve_backwards(
            world, data, settings, penalties, steps, basis=basis, value_terms=values, open_actions=is_open, rng=rng
        )
    else:
        assert isinstance(basis, HistoryBasis)
        critics = [build_critic(world, data, stage, basis, is_open, settings, rng) for stage in range(data.n_stages)]
        theta, sieves = improve(critics, penalties, float(steps[0]), settings.iterations), Sieves(basis, ())
    return PolarFit(settings.c, theta, sieves, support, dynamics, seen, steps)


def penalties_and_steps(settings: PolarSettings, dynamics: Dynamics) -> tuple[Floats, Floats]:
    """What each c takes off the reward per unit of Gamma, and each iteration's eta, both in the reward's own unit."""
    c, steps = (
        np.array(settings.c, dtype=np.float32),
        np.full(settings.iterations, settings.step_size, dtype=np.float32),
    )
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


def improve(critics: Sequence[StageCritic], penalties: Floats, step_size: float, iterations: int) -> tuple[Floats, ...]:
    """Run theta += eta * (projection of Q) from 0. Returns, per stage, (len(penalties), iterations + 1, A, L)."""
    fixed = [critic.reward - penalties[:, None, None] * critic.gamma for critic in critics]
    theta = tuple(np.zeros((len(penalties), iterations + 1, *q.shape[1:]), dtype=np.float32) for q in fixed)
    # The last stage's Q never changes, so its logits are a multiple of it.
    final_q = [_at_node(fixed[-1], critic.nodes[-1]) for critic in critics[:-1]]
    for critic, values in zip(critics, final_q, strict=False):
        values -= _masked(values, critic.nodes[-1]).max(axis=1, keepdims=True)
    logits = [
        [
            np.zeros((*q.shape[:2], len(node.actions)), dtype=np.float32)
            for q, node in zip(fixed[stage + 1 : -1], critic.nodes, strict=False)
        ]
        for stage, critic in enumerate(critics)
    ]
    for iteration in range(iterations):
        q = list(fixed)
        for stage in reversed(range(len(critics) - 1)):
            *middle, final = critics[stage].nodes
            advantage = _advantage(final_q[stage], None, final, scale=iteration * step_size)
            for later_q, node, node_logits in zip(q[stage + 1 :], middle, logits[stage], strict=False):
                values = _at_node(later_q, node)
                advantage += _advantage(values, node_logits, node)
                values *= step_size
                node_logits += values
            q[stage] = fixed[stage] + critics[stage].project(advantage)
        for stage_theta, stage_q in zip(theta, q, strict=True):
            stage_theta[:, iteration + 1] = stage_theta[:, iteration] + step_size * stage_q
    return theta


def _at_node(q: Floats, node: Node) -> Floats:
    """Coefficients (C, A, L) to values (C, A, N)."""
    return (q.reshape(-1, q.shape[2]) @ node.features.T).reshape(*q.shape[:2], -1)


def _masked(logits: Floats, node: Node, rollouts: slice = slice(None)) -> Floats:
    return logits if node.barred is None else np.where(node.barred[:, rollouts], -np.inf, logits)


def _advantage(q: Floats, logits: Floats | None, node: Node, *, scale: float = 0.0) -> Floats:
    """V - Q(action taken), (C, N). Without `logits` they are `scale * q`, and the best allowed q must be 0."""
    value = np.empty((len(q), q.shape[2]), dtype=np.float32)
    for start in range(0, q.shape[2], _CHUNK):
        rollouts = slice(start, start + _CHUNK)
        if logits is None:
            weights = _masked(scale * q[:, :, rollouts], node, rollouts)
        else:
            weights = _masked(logits[:, :, rollouts], node, rollouts)
            weights = weights - weights.max(axis=1, keepdims=True)
        np.exp(np.maximum(weights, -40, out=weights), out=weights)  # subnormal results would be slow
        value[:, rollouts] = np.einsum("can,can->cn", weights, q[:, :, rollouts]) / weights.sum(axis=1)
    return node.reached * (value - q[:, node.actions, np.arange(q.shape[2])])
