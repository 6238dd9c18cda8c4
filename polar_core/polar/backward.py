"""Steps 3 to 6 of Algorithm 1 with the default critic, at a cost that is linear in the number of stages.

The critic takes one step in the model, and there either ends or meets the fitted value of the next stage:

    Q_k(h, a) = r(h, a) - penalty x Gamma(h, a) + P(goes on | h, a) x E V_{k+1}(h').

At iteration t this depends only on the later stages' policies of iteration t. So the loops over iterations and stages
can change places: from the last stage back, each does all its iterations, for all values of c.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polar_core.blinding import blinded, blinded_histories, hides_columns
from polar_core.data import Bools, Floats, Trajectories
from polar_core.dynamics import Dynamics
from polar_core.dynamics.recorded import decision_states
from polar_core.dynamics.repeats import RepeatedStates
from polar_core.features import RecentHistory, are_labels, softmax
from polar_core.polar.contest import contest_correction
from polar_core.polar.lookahead import Lookahead, ValueFunctions, look_ahead
from polar_core.polar.policy import HistoryBasis
from polar_core.polar.sieve import ChosenBasis, Design, Projection, choose_terms
from polar_core.polar.world import OpenActions, World
from polar_core.settings import PolarSettings

# The principal components of Q that the basis is chosen for, which limits the cost. Labels differ in more ways.
_COMPONENTS = 5
_COMPONENTS_OF_LABELS = 15


class Evaluation(NamedTuple):
    """What the model expects of each final policy at one stage, without the penalty."""

    q: Floats
    """Shape (C, A, L): coefficients on the policy's basis, up to what all actions have in common."""
    value: ValueFunctions
    ahead: Lookahead
    """The step of the model that both rest on."""


class Improvement(NamedTuple):
    theta: tuple[Floats, ...]
    """Per stage, shape (C, T + 1, A, L)."""
    basis: HistoryBasis | ChosenBasis
    evaluations: tuple[Evaluation, ...]


def improve_backwards(
    world: World,
    data: Trajectories,
    settings: PolarSettings,
    penalties: Floats,
    steps: Floats,
    *,
    basis: HistoryBasis | ChosenBasis | None,
    like: tuple[Evaluation, ...],
    open_actions: OpenActions,
    rng: np.random.Generator,
) -> Improvement:
    """Improve a policy for each of C `penalties`, in T `steps`.

    Without `basis`, the policy's is chosen on the way. So are those of the values, unless they are to be `like` others.
    """
    inputs = like[0].value.inputs if like else _inputs(data, settings, world)
    value_states, policy_states = _states_with_indicators(data, world.dynamics)
    ceilings = _highest_returns(data) if world.reward is None else np.full(data.n_stages, np.inf)
    thetas = []
    policy_terms = []
    evaluations = []
    later: ValueFunctions | None = None
    for stage in reversed(range(data.n_stages)):
        ahead = look_ahead(world, data, stage, settings, rng)
        is_open = open_actions(ahead.histories)
        closed = np.zeros(ahead.rewards.shape, dtype=bool) if is_open is None else ~is_open.T

        # Step 5: Q of the modified model under each iteration's policy. Last comes the final policy's, unpenalised.
        q, gamma = _modified_q(ahead, penalties, later)

        visible = inputs(blinded_histories(ahead.histories, data.adjust_only))
        if basis is None:
            n_components = _COMPONENTS_OF_LABELS if are_labels(data.action_coordinates[stage]) else _COMPONENTS
            policy_terms.append(choose_terms(visible, _contested(q[:, -2], closed), n_components))
            design = Design.of(visible, policy_terms[-1], policy_states[stage])
        elif isinstance(basis, ChosenBasis):
            design = Design.of(visible, basis.terms[stage], basis.states[stage])
        else:
            design = Design(basis(ahead.histories))
        # A softmax ignores what the actions have in common.
        centred = q - q.mean(axis=2, keepdims=True)
        projected = Projection(design, ahead.weights, settings.critic_ridge)(centred)
        correction = contest_correction(
            design, centred[:, -2], projected[:, -2], closed, ahead.weights, settings.critic_ridge
        )

        thetas.append(_policy_steps(projected[:, :-1] + correction[:, None], steps))
        values = _values(thetas[-1], design, closed, q, gamma * ahead.weights, penalties)

        x = inputs(ahead.histories)
        terms = like[stage].value.terms if like else choose_terms(x, values[:, -2], _COMPONENTS)
        states = like[stage].value.states if like else value_states
        coefficients = Projection(Design.of(x, terms, states), ahead.weights, settings.critic_ridge)(values)
        later = ValueFunctions(inputs, terms, states, coefficients, float(ceilings[stage]))
        final_value = replace(later, coefficients=coefficients[:, -1].copy())
        evaluations.append(Evaluation(projected[:, -1].copy(), final_value, ahead))
    basis = basis or ChosenBasis(inputs, tuple(policy_terms[::-1]), policy_states, data.adjust_only)
    return Improvement(tuple(thetas[::-1]), basis, tuple(evaluations[::-1]))


def _modified_q(ahead: Lookahead, penalties: Floats, later: ValueFunctions | None) -> tuple[Floats, Floats]:
    """Q (C, T + 1, A, m) and Gamma (A, m). At the last stage all iterations have one Q, of shape (C, 2, A, m)."""
    q = np.zeros((len(penalties), 2, *ahead.rewards.shape), np.float32) if later is None else ahead.next_values(later)
    # An end forgoes what the final policies would earn, which can be far more than usual care does.
    gamma = ahead.gamma_before(q[:, -1].mean(axis=0))
    q *= ahead.going_on
    q += ahead.rewards
    q[:, :-1] -= penalties[:, None, None, None] * gamma  # step 2: the modified reward
    return q, gamma


def _policy_steps(projected_q: Floats, steps: Floats) -> Floats:
    """From the projections of Q (C, T or 1, A, L), the parameters (C, T + 1, A, L) of each iteration's policy."""
    n_c, _, n_actions, width = projected_q.shape
    projected_q = np.broadcast_to(projected_q, (n_c, len(steps), n_actions, width))
    # Steps 3 and 4: theta = 0 gives the uniform policy.
    theta = np.zeros((n_c, len(steps) + 1, n_actions, width), dtype=np.float32)
    for t, eta in enumerate(steps):
        # Step 6: on a linear basis, the least-squares update adds the projection of eta x Q.
        theta[:, t + 1] = theta[:, t] + eta * projected_q[:, t]
    return theta


def _values(theta: Floats, design: Design, closed: Bools, q: Floats, gamma: Floats, penalties: Floats) -> Floats:
    """V (C, T + 1, m) of each iteration's policy: the mean of its Q. `gamma` is times the histories' weights."""
    barred = np.where(closed, -np.inf, 0).astype(np.float32)
    mean_gamma = (gamma / gamma.shape[1]).astype(np.float32).ravel()
    values = np.empty((*theta.shape[:2], q.shape[3]), dtype=np.float32)
    for index, penalty in enumerate(penalties):
        logits = design.values(theta[index])
        logits += barred
        probabilities = softmax(logits, axis=1)
        during = probabilities[:-1]
        values[index, :-1] = np.einsum("tam,tam->tm", during, np.broadcast_to(q[index, :-1], during.shape))
        # The mean penalty is given back, or a death would be a way to escape it.
        values[index, :-1] += penalty * (during.reshape(len(during), -1) @ mean_gamma)[:, None]
        values[index, -1] = (probabilities[-1] * q[index, -1]).sum(axis=0)
    return values


def _contested(q: Floats, closed: Bools) -> Floats:
    """Q (C, A, m) as targets: each action's lead over the usual choice, weighted by how often it is best."""
    n_actions = q.shape[1]
    best = np.where(closed, -np.inf, q).argmax(axis=1)
    shares = (best[:, None] == np.arange(n_actions)[:, None]).mean(axis=2, keepdims=True) + 0.02 / n_actions
    leads = q - (shares * q).sum(axis=1, keepdims=True) / shares.sum(axis=1, keepdims=True)
    leads = (leads - leads.mean(axis=2, keepdims=True)) * np.sqrt(shares)
    # Every c counts alike, however much its penalty varies.
    return (leads / (leads.std(axis=(1, 2), keepdims=True) + 1e-30)).reshape(-1, q.shape[2])


def _inputs(data: Trajectories, settings: PolarSettings, world: World) -> RecentHistory:
    """The latest state alone where the dynamics need no more. A hidden column, though, can show in the history."""
    dynamics = world.dynamics
    remembers = dynamics.recorded is None and (dynamics.uses_history or hides_columns(data) or world.reward is not None)
    return RecentHistory.for_data(data, settings.window if remembers else 1, aligned=False)


def _states_with_indicators(
    data: Trajectories, dynamics: Dynamics
) -> tuple[RepeatedStates | None, tuple[RepeatedStates | None, ...]]:
    """For the values, and for the policy at each stage."""
    if dynamics.recorded is not None:
        visible = RepeatedStates.find(decision_states(blinded(data)))
        return RepeatedStates.find(decision_states(data)), (visible,) * data.n_stages
    return None, tuple(None if hides_columns(data) else dynamics.repeated_states(k) for k in range(data.n_stages))


def _highest_returns(data: Trajectories) -> Floats:
    """For each stage, the return of a patient who had the best recorded step at this and each later stage.

    Values are held below it, so that errors of the model cannot add up to more.
    """
    highest = np.zeros(data.n_stages + 1)
    for stage in reversed(range(data.n_stages)):
        returns = data.rewards[:, stage] + np.where(data.continues(stage), highest[stage + 1], 0)
        highest[stage] = returns[data.observed(stage)].max() if data.observed(stage).any() else np.inf
    return highest[:-1]
