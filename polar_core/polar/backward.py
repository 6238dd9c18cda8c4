"""The default critic and its policy steps, at a cost that is linear in the number of stages.

A rollout takes one step in the model, and there either ends or meets the fitted value of the next stage:

    Q_k(h, a) = r(h, a) - penalty * Gamma(h, a) + P(goes on | h, a) * E V_{k+1}(h').

At iteration t this depends only on the later stages' policies of iteration t. So Algorithm S1's two loops can change
places: from the last stage back, each does all its iterations, for all values of c, in a few matrix products.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polar_core.data import Bools, Floats, Histories, Trajectories
from polar_core.dynamics.repeats import RepeatedStates
from polar_core.features import RecentHistory, softmax
from polar_core.polar.critic import OpenActions, World, flattened
from polar_core.polar.policy import HistoryBasis
from polar_core.polar.sieve import ChosenBasis, choose_terms, projector, sieve_features
from polar_core.settings import PolarSettings
from polar_core.terms import CONSTANT, Terms

# With the default `n_histories`, a stage has 1,200 histories for 25 actions, and up to 4,000 for fewer.
_ROLLOUTS_PER_HISTORY, _FEWEST, _MOST = 75, 2, 10
_MAX_FLOATS = 8_000_000
_MAX_REPEATS = 14  # of one patient's history


class Sieves(NamedTuple):
    """The bases of the policy and of each stage's value."""

    policy: HistoryBasis | ChosenBasis
    values: tuple[Terms, ...]


def improve_backwards(
    world: World,
    data: Trajectories,
    settings: PolarSettings,
    penalties: Floats,
    steps: Floats,
    *,
    basis: HistoryBasis | ChosenBasis | None,
    value_terms: tuple[Terms, ...] | None,
    open_actions: OpenActions,
    rng: np.random.Generator,
) -> tuple[tuple[Floats, ...], Sieves]:
    """Run theta += step * (projection of Q) from 0. Gives, per stage, theta (len(penalties), len(steps) + 1, A, L).

    Without `basis` or `value_terms`, they are chosen on the way.
    """
    inputs = RecentHistory.for_data(data, settings.window, aligned=False)
    thetas, policy_terms, repeated, chosen_values = [], [], [], list[Terms]()
    later: Floats | None = None  # the coefficients of the next stage's value, (C, T, L)
    for stage in reversed(range(data.n_stages)):
        states = world.dynamics.repeated_states(stage)
        starts = _starts(world, data, stage, states, settings, rng)
        x, is_open, n_actions = inputs(starts), open_actions(starts), data.n_actions[stage]
        closed = np.zeros((n_actions, len(starts)), dtype=bool) if is_open is None else ~is_open.T
        actions = world.dynamics.all_actions(starts)
        successors, rewards, gamma, going_on = world.step(starts, actions, rng, states=later is not None)
        q: Floats = (rewards.T - penalties[:, None, None] * gamma.T)[:, None].astype(np.float32)
        if later is not None:
            reached = starts.take(np.tile(np.arange(len(starts)), n_actions))
            reached = reached.extend(actions.T.ravel(), flattened(successors.transpose(1, 0, 2)))
            values = later.reshape(-1, later.shape[2]) @ chosen_values[-1].history_part(inputs(reached)).T
            q = q + values.reshape(*later.shape[:2], *going_on.T.shape) * going_on.T

        if basis is None:
            policy_terms.append(choose_terms(x, _contested(q[:, -1], closed)))
            repeated.append(states)
        features = sieve_features(x, policy_terms[-1], states) if basis is None else basis(starts)
        theta, value = _iterate(q, gamma.T, features, closed, penalties, steps, settings.critic_ridge)
        thetas.append(theta)
        if stage:
            chosen_values.append(value_terms[stage] if value_terms else choose_terms(x, value[:, -1]))
            later = value @ projector(chosen_values[-1].history_part(x), settings.critic_ridge)
    basis = basis or ChosenBasis(inputs, tuple(policy_terms[::-1]), tuple(repeated[::-1]))
    return tuple(thetas[::-1]), Sieves(basis, (CONSTANT, *chosen_values[::-1]))


def _iterate(
    q: Floats, gamma: Floats, features: Floats, closed: Bools, penalties: Floats, steps: Floats, ridge: float
) -> tuple[Floats, Floats]:
    """From Q (C, T or 1, A, m), theta (C, T + 1, A, L) and the value (C, T, m) of the policy before each step."""
    (n_c, _, n_actions, m), onto = q.shape, projector(features, ridge)
    theta = np.zeros((n_c, len(steps) + 1, n_actions, features.shape[1]), dtype=np.float32)
    value = np.empty((n_c, len(steps), m), dtype=np.float32)
    for own_theta, own_value, own_q, penalty in zip(theta, value, q, penalties, strict=True):
        # A softmax ignores what the actions have in common.
        gradients = ((own_q - own_q.mean(axis=1, keepdims=True)).reshape(-1, m) @ onto).reshape(
            len(own_q), n_actions, -1
        )
        np.cumsum(steps[:, None, None] * gradients, axis=0, out=own_theta[1:])
        logits = (own_theta[:-1].reshape(-1, features.shape[1]) @ features.T).reshape(len(steps), n_actions, m)
        if closed.any():
            logits += np.where(closed, -np.inf, 0).astype(np.float32)
        probabilities = softmax(logits, axis=1)
        # The mean penalty is given back, or a death would be a way to escape it.
        refund = penalty * (probabilities.reshape(len(steps), -1) @ gamma.ravel()) / m
        own_value[:] = np.einsum("tam,tam->tm", probabilities, np.broadcast_to(own_q, logits.shape)) + refund[:, None]
    return theta, value


def _contested(q: Floats, closed: Bools) -> Floats:
    """Q (C, A, m) as targets: each action's lead over the usual choice, weighted by how often it is best."""
    best = np.where(closed, -np.inf, q).argmax(axis=1)
    shares = (best[:, None] == np.arange(q.shape[1])[:, None]).mean(axis=2, keepdims=True) + 0.02 / q.shape[1]
    leads = q - (shares * q).sum(axis=1, keepdims=True) / shares.sum(axis=1, keepdims=True)
    leads = (leads - leads.mean(axis=2, keepdims=True)) * np.sqrt(shares)
    # Every c counts alike, however much its penalty varies.
    return (leads / (leads.std(axis=(1, 2), keepdims=True) + 1e-30)).reshape(-1, q.shape[2])


def _starts(
    world: World,
    data: Trajectories,
    stage: int,
    states: RepeatedStates | None,
    settings: PolarSettings,
    rng: np.random.Generator,
) -> Histories:
    """Training histories, and as many that the model reaches from the stage before by actions drawn at random.

    The second half shows the critic what a policy meets that strays from usual care. It is left out where actions are
    closed, since only a recorded history says which.
    """
    n_actions, rows = data.n_actions[stage], np.flatnonzero(data.at_risk(stage))
    count = (
        settings.n_histories * settings.n_rollouts * int(np.clip(_ROLLOUTS_PER_HISTORY // n_actions, _FEWEST, _MOST))
    )
    count = max(min(count, _MAX_FLOATS // (n_actions * settings.iterations), _MAX_REPEATS * len(rows)), 50)
    if not len(rows):  # nobody got this far, so any history will do
        middle = tuple(np.full((2, state.shape[1]), 0.5, dtype=np.float32) for state in data.states[: stage + 1])
        return Histories(middle, np.zeros((2, stage), dtype=int))
    starts = data.histories(stage).take(np.resize(rng.permutation(rows), count))
    if stage and (starts.allowed is None or starts.allowed.all()):
        half = slice(count // 2, None)
        before = Histories(starts.states[:-1], starts.actions[:, :-1]).take(half)
        starts.actions[half, -1] = rng.integers(data.n_actions[stage - 1], size=len(before))
        means = world.dynamics.next_states(before, starts.actions[half, -1:])
        starts.states[-1][half] = world.dynamics.sample(stage - 1, means, rng, noise=world.noise)[:, 0]
    if states is not None:
        # Each repeated state needs a history, also one that was met at other stages only.
        alike = range(data.n_stages) if data.same_features else [stage]
        seen = np.concatenate([data.states[k][data.at_risk(k)] for k in alike])
        examples = seen[np.unique(states(seen), return_index=True)[1]]
        starts = starts.take(np.append(np.arange(count), rng.integers(count, size=len(examples))))
        starts = replace(starts, states=(*starts.states[:-1], np.concatenate([starts.states[-1][:count], examples])))
    return starts
