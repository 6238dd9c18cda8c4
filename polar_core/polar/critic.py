"""Steps 3 to 6 of Algorithm 1 with the paper's critic: rollouts to the end from drawn histories, for all c at once.

Rollouts are drawn once, under fixed later actions b_t that need not be the policy's. Since V_t = Q_t(b_t) + (V_t -
Q_t(b_t)) at every later stage t,

    Q_k(h, a) = E[ sum of penalised rewards along the rollout + sum over t > k of (V_t(h_t) - Q_t(h_t, b_t)) ].

The first sum never changes. The second needs only the differences between actions in the later stages' projected Q,
which is the part that the policy class holds. All actions at one history share their noise and their later actions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polar_core.data import Bools, Floats, Histories, Ints, Trajectories
from polar_core.least_squares import RidgeFactor, gram_matrix
from polar_core.polar.policy import HistoryBasis
from polar_core.polar.world import OpenActions, World, flattened
from polar_core.settings import PolarSettings

_MAX_ROLLOUT_FLOATS = 150_000_000  # limits the memory
_CHUNK = 2048  # rollouts at a time, so that their logits stay in the cache


class Node(NamedTuple):
    """Where the rollouts of one stage stand at a later one. Rollouts are ordered by repeat, history, then action."""

    features: Floats
    """Shape (N, L_t)."""
    actions: Ints
    """Shape (N,): the action that each rollout went on with."""
    barred: Bools | None
    """Shape (A_t, N)."""
    reached: Floats
    """Shape (N,): the chance that the trajectory has not ended before."""

    def values(self, q: Floats) -> Floats:
        """Coefficients (C, A, L) to values (C, A, N)."""
        return (q.reshape(-1, q.shape[2]) @ self.features.T).reshape(*q.shape[:2], -1)

    def masked(self, logits: Floats, rollouts: slice = slice(None)) -> Floats:
        return logits if self.barred is None else np.where(self.barred[:, rollouts], -np.inf, logits)

    def correction(self, q: Floats, logits: Floats | None, *, scale: float = 0.0) -> Floats:
        """V - Q(action taken), (C, N). Without `logits` they are `scale * q`, and the best allowed q must be 0."""
        value = np.empty((len(q), q.shape[2]), dtype=np.float32)
        for start in range(0, q.shape[2], _CHUNK):
            rollouts = slice(start, start + _CHUNK)
            if logits is None:
                weights = self.masked(scale * q[:, :, rollouts], rollouts)
            else:
                weights = self.masked(logits[:, :, rollouts], rollouts)
                weights = weights - weights.max(axis=1, keepdims=True)
            np.exp(np.maximum(weights, -40, out=weights), out=weights)  # subnormal results would be slow
            value[:, rollouts] = np.einsum("can,can->cn", weights, q[:, :, rollouts]) / weights.sum(axis=1)
        return self.reached * (value - q[:, self.actions, np.arange(q.shape[2])])


@dataclass(frozen=True)
class StageCritic:
    """All about one stage that depends neither on c nor on the iteration."""

    reward: Floats
    gamma: Floats
    """The projections of the summed model rewards and of the summed Gamma, each (A, L)."""
    nodes: tuple[Node, ...]
    projector: Floats
    """Shape (m, L), or (A, m, L) where each action has its own regression: values at m histories to coefficients."""

    def project(self, values: Floats) -> Floats:
        """Values (C, N) of the rollouts to coefficients (C, A, L)."""
        return _project(values, self.projector, len(self.reward))


def improve(critics: Sequence[StageCritic], penalties: Floats, step_size: float, iterations: int) -> tuple[Floats, ...]:
    """The parameters of each iteration's policy: per stage, shape (len(penalties), iterations + 1, A, L)."""
    # Step 2: the modified rewards, summed along each rollout.
    summed = [critic.reward - penalties[:, None, None] * critic.gamma for critic in critics]
    # Steps 3 and 4: theta = 0 gives the uniform policy.
    theta = tuple(np.zeros((len(penalties), iterations + 1, *q.shape[1:]), dtype=np.float32) for q in summed)

    # The policy's logits are kept at each rollout's later histories. The last stage's are a multiple of its fixed Q.
    final_q = []
    logits = []
    for stage, critic in enumerate(critics[:-1]):
        *middle, final = critic.nodes
        values = final.values(summed[-1])
        final_q.append(values - final.masked(values).max(axis=1, keepdims=True))
        shapes = [(*q.shape[:2], len(node.actions)) for q, node in zip(summed[stage + 1 :], middle, strict=False)]
        logits.append([np.zeros(shape, dtype=np.float32) for shape in shapes])

    for t in range(iterations):
        # Step 5: Q of the modified model under the present policy, from the last stage back.
        q = list(summed)
        for stage in reversed(range(len(critics) - 1)):
            *middle, final = critics[stage].nodes
            correction = final.correction(final_q[stage], None, scale=t * step_size)
            for later_q, node, node_logits in zip(q[stage + 1 :], middle, logits[stage], strict=False):
                values = node.values(later_q)
                correction += node.correction(values, node_logits)
                values *= step_size
                node_logits += values
            q[stage] = summed[stage] + critics[stage].project(correction)
        # Step 6.
        for stage_theta, stage_q in zip(theta, q, strict=True):
            stage_theta[:, t + 1] = stage_theta[:, t] + step_size * stage_q
    return theta


def _project(values: Floats, projector: Floats, n_actions: int) -> Floats:
    means = values.reshape(len(values), -1, projector.shape[-2], n_actions).mean(axis=1).transpose(2, 0, 1)
    if projector.ndim == 3:
        return (means @ projector).transpose(1, 0, 2)
    # One product for all actions and values of c. A softmax ignores what the actions have in common.
    means = means - means.mean(axis=0)
    return (means.reshape(-1, len(projector)) @ projector).reshape(n_actions, len(values), -1).transpose(1, 0, 2)


class Rollouts(NamedTuple):
    """From every action at each of n histories to the end."""

    totals: Floats
    """Shape (2, n * A): summed rewards and summed Gamma."""
    visits: list[tuple[Histories, Ints, Floats]]
    """For each later stage, the histories reached, the actions taken there, and the chance of getting so far."""


def roll_out(world: World, starts: Histories, later_actions: Ints, rng: np.random.Generator) -> Rollouts:
    """Take every action at `starts`, then `later_actions` (n, stages left)."""
    actions = world.dynamics.all_actions(starts)
    n, n_actions = actions.shape
    n_later = later_actions.shape[1]
    successors, rewards, uncertainty, going_on = world.step(starts, actions, rng, states=n_later > 0)
    totals = np.array([rewards.ravel(), uncertainty.gamma().ravel()], dtype=np.float32)
    visits = []
    reached = going_on.ravel()
    histories = starts.take(np.repeat(np.arange(n), n_actions)) if n_later else starts
    taken = actions.ravel()
    for later in range(n_later):
        histories = histories.extend(taken, flattened(successors))
        taken = np.repeat(later_actions[:, later], n_actions)
        visits.append((histories, taken, reached))
        needs_states = later + 1 < n_later or world.reward is not None
        means, rewards, gamma, going_on = world.dynamics.mean(histories, taken[:, None], states=needs_states)
        successors = means.reshape(n, n_actions, means.shape[2])
        if needs_states and world.noisy:
            successors = world.dynamics.sample(histories.stage, successors, rng, noise=world.noise)
        if world.reward is not None:
            rewards = world.reward(histories, taken, flattened(successors))
        # Gamma is charged in full, or a death would be a way to escape it.
        totals += np.array([reached * rewards.ravel(), gamma.ravel()])
        reached = reached * going_on.ravel()
    return Rollouts(totals, visits)


def build_critic(
    world: World,
    data: Trajectories,
    stage: int,
    basis: HistoryBasis,
    open_actions: OpenActions,
    settings: PolarSettings,
    rng: np.random.Generator,
) -> StageCritic:
    """Draw the histories and rollouts of one stage, and factor its regressions."""
    n_actions = data.n_actions[stage]
    starts = _uniform_draws(data, stage, basis, settings, rng)
    repeated = starts.take(np.tile(np.arange(len(starts)), settings.n_rollouts))
    rollouts = roll_out(world, repeated.histories(stage), repeated.actions[:, stage + 1 :], rng)
    features = basis(starts.histories(stage))

    if settings.histories == "observed":
        projector, summed = _observed_regressions(world, data, stage, basis, features, settings.critic_ridge, rng)
        summed += _project(rollouts.totals, projector, n_actions)
    else:
        projector = _solve(_gram(features), features.T, basis.blocks(stage), settings.critic_ridge).T
        summed = _project(rollouts.totals, projector, n_actions)
    nodes = []
    for histories, taken, reached in rollouts.visits:
        is_open = open_actions(histories)
        nodes.append(Node(basis(histories), taken, None if is_open is None else ~is_open.T, reached))
    return StageCritic(summed[0], summed[1], tuple(nodes), projector)


def _uniform_draws(
    data: Trajectories, stage: int, basis: HistoryBasis, settings: PolarSettings, rng: np.random.Generator
) -> Trajectories:
    """Their histories start the rollouts, and their later actions steer them."""
    widths = [basis(data.take(slice(1)).histories(later)).shape[1] for later in range(stage + 1, data.n_stages)]
    floats_per_history = data.n_actions[stage] * max(sum(widths), 1) * max(data.n_stages - 1, 1)
    affordable = max(_MAX_ROLLOUT_FLOATS // floats_per_history, 50)
    wanted = settings.n_histories * basis.blocks(stage)
    count = min(max(len(data) // 10, 10) if settings.histories == "observed" else wanted, affordable)
    states = tuple(rng.random((count, state.shape[1]), dtype=np.float32) for state in data.states)
    actions = rng.integers(data.n_actions, size=(count, data.n_stages))
    if basis.per_action_history and stage:
        columns = np.arange(count) % basis.blocks(stage)
        actions[:, :stage] = np.column_stack(np.unravel_index(columns, data.n_actions[:stage]))
    return Trajectories(states, actions, np.zeros(actions.shape), data.action_coordinates)


def _gram(features: Floats, weights: Floats | None = None) -> Floats:
    """In float64: the splines of each feature add up to 1, and float32 would make the singular result indefinite."""
    return gram_matrix(features, weights, precise=True)


def _solve(gram: Floats, moments: Floats, blocks: int, ridge: float) -> Floats:
    """Ridge coefficients. Each block's constant is free; with no ridge, a trace of one picks the minimum norm."""
    penalty = np.full(len(gram), float(ridge))
    penalty[:: len(gram) // blocks] = 0
    penalty += 2e-6 * np.diag(gram).max()
    return RidgeFactor(gram, penalty).solve(moments).astype(np.float32)


def _observed_regressions(
    world: World,
    data: Trajectories,
    stage: int,
    basis: HistoryBasis,
    drawn: Floats,
    ridge: float,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """The authors' critic: each action's regression has the rows that took it, beside the drawn histories.

    Those rows' targets are summed along the observed path. Returns the projector, and their share of the coefficients.
    """
    data = data.take(data.at_risk(stage) & (True if data.censored is None else ~data.censored))
    totals = np.zeros((len(data), 2), dtype=np.float32)
    for later in range(stage, data.n_stages):
        if (rows := data.at_risk(later)).any():
            step = world.step(data.histories(later).take(rows), data.actions[rows, later, None], rng, states=False)
            gamma = step.uncertainty.gamma()
            totals[rows] += np.hstack([step.rewards, gamma])
            totals[~rows, 1] += gamma.mean()
    weights = data.relative_weights if len(data) else np.ones(0)
    totals *= weights[:, None]
    observed = basis(data.histories(stage))
    drawn_gram = _gram(drawn)
    solutions = []
    for action in range(data.n_actions[stage]):
        rows = data.actions[:, stage] == action
        moments = np.hstack([observed[rows].T @ totals[rows], drawn.T])
        gram = drawn_gram + _gram(observed[rows], weights[rows])
        solutions.append(_solve(gram, moments, basis.blocks(stage), ridge).T)
    stacked = np.array(solutions)
    return stacked[:, 2:], stacked[:, :2].transpose(1, 0, 2).copy()
