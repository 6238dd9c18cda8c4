"""POLAR's pessimistic advantages, when the later decisions are the clinicians'.

POLAR's own critic assumes that POLAR takes every later decision. The anchored policy leaves most of them to the
clinicians b, so one more pass over the same model evaluates them instead:

    Q_k(h, a) = r(h, a) + P(goes on | h, a) E V_{k+1}(h'),        V_k(h) = sum over a of b(a | h) Q_k(h, a).

By the performance difference lemma, a policy that raises the mean of this Q at every history gains on usual care,
however far it moves at the other stages.
"""

from dataclasses import dataclass, replace

import numpy as np

from polar_core.blinding import blinded_histories
from polar_core.data import Floats, Histories, Trajectories
from polar_core.features import RecentHistory
from polar_core.polar.lookahead import ValueFunctions, look_ahead
from polar_core.polar.loop import PolarFit, penalties_and_steps
from polar_core.polar.policy import SoftmaxPolicy
from polar_core.polar.sieve import ChosenBasis, Design, Projection, choose_terms
from polar_core.polar.world import World
from polar_core.protocols import Policy
from polar_core.settings import PolarSettings

__all__ = ["UsualCareCritic", "fit_critic"]


@dataclass(frozen=True)
class UsualCareCritic:
    """Its two policies are POLAR's in their basis and their open actions. Their `logits` are advantages Q - V."""

    pessimistic: SoftmaxPolicy
    """Less the penalty for this decision's uncertainty."""
    expected: SoftmaxPolicy
    values: tuple[ValueFunctions, ...]
    """V of each stage."""
    uncertainty: float
    """The model's, of a typical decision of the clinicians, in the reward's unit."""
    spread: float
    """The typical standard deviation of the advantages over the clinicians' choices."""


def fit_critic(
    fit: PolarFit, data: Trajectories, clinicians: Policy, settings: PolarSettings, *, c: float, seed: int
) -> UsualCareCritic:
    """On the dynamics and the bases of `fit`, which was fitted to the scaled `data`."""
    world = World(fit.dynamics, None, None, settings.rollout_noise)
    penalty = float(penalties_and_steps(settings.model_copy(update={"c": (c,)}), fit.dynamics)[0][0])
    rng = np.random.default_rng(seed)
    coefficients = []
    values = []
    uncertainties = []
    spreads = []
    later = None
    for stage in reversed(range(data.n_stages)):
        # The paper's critic leaves no steps of the model to use again.
        ahead = fit.evaluations[stage].ahead if fit.evaluations else look_ahead(world, data, stage, settings, rng)
        q = ahead.rewards if later is None else ahead.rewards + ahead.expected(later)
        usual = clinicians.probabilities(ahead.histories).T
        value = (usual * q).sum(axis=0)
        both = np.array([q - penalty * ahead.gamma, q])
        both -= (usual * both).sum(axis=1, keepdims=True)
        design = _policy_design(fit, ahead.histories, data)
        coefficients.append(Projection(design, ahead.weights, settings.critic_ridge)(both))
        later = _value_function(fit, ahead.histories, ahead.weights, value, data, settings)
        values.append(later)
        uncertainties.append(np.mean(ahead.weights * (usual * ahead.gamma).sum(axis=0)))
        spreads.append(np.mean(ahead.weights * np.sqrt((usual * np.square(both[0])).sum(axis=0))))

    policy = fit.policy(fit.c[0])
    n_decisions = [data.at_risk(stage).sum() for stage in reversed(range(data.n_stages))]
    return UsualCareCritic(
        pessimistic=replace(policy, theta=tuple(both[0] for both in reversed(coefficients))),
        expected=replace(policy, theta=tuple(both[1] for both in reversed(coefficients))),
        values=tuple(reversed(values)),
        uncertainty=float(fit.dynamics.noise_scale * np.average(uncertainties, weights=n_decisions)),
        spread=float(np.average(spreads, weights=n_decisions)),
    )


def _policy_design(fit: PolarFit, histories: Histories, data: Trajectories) -> Design:
    basis = fit.basis
    if not isinstance(basis, ChosenBasis):
        return Design(basis(histories))
    visible = basis.inputs(blinded_histories(histories, data.adjust_only))
    return Design.of(visible, basis.terms[histories.stage], basis.states[histories.stage])


def _value_function(
    fit: PolarFit, histories: Histories, weights: Floats, value: Floats, data: Trajectories, settings: PolarSettings
) -> ValueFunctions:
    """On the basis of POLAR's own values. The paper's critic has none, and there one is chosen."""
    if fit.evaluations:
        like = fit.evaluations[histories.stage].value
    else:
        inputs = RecentHistory.for_data(data, settings.window, aligned=False)
        like = ValueFunctions(inputs, choose_terms(inputs(histories), value[None], 1), None, np.empty(0), np.inf)
    design = Design.of(like.inputs(histories), like.terms, like.states)
    return replace(like, coefficients=Projection(design, weights, settings.critic_ridge)(value))
