"""Every estimator on one outcome, and each trajectory's part in the differences between policies."""

from typing import Any, NamedTuple

import numpy as np

from polar_core.data import Bools, Floats, Outcome
from polar_core.nuisance.q_models import QValues, Regression, UsersRegression, model_influence, regress_backward
from polar_core.nuisance.stage_models import known_rows
from polar_core.ope.assessment import Contributions
from polar_core.ope.decisions import Decisions, known_rewards
from polar_core.ope.estimates import Estimates
from polar_core.ope.estimators import ESTIMATORS, Evidence, QKind
from polar_core.ope.sensitivity import worst_case_losses
from polar_core.ope.verdict import PRIMARY_ESTIMATOR

UNSUPPORTED_HARM = 4.0
"""The harm that an unsupported action may do beyond its prediction, in standard deviations of the remaining return
about that. It is a judgement: the data say nothing of it."""
UNSUPPORTED_BENEFIT = 0.5
"""The share of such a change that is allowed for in the good direction: clinicians avoid an action for a reason."""


class OutcomeResult(NamedTuple):
    """For P policies. Influences are those of single trajectories."""

    values: dict[str, Estimates]
    """By estimator, each of shape (P,)."""
    observed: Estimates
    """The value of usual care."""
    contributions: Contributions
    """For each of `Decisions.pairs`."""
    confounding_losses: Floats
    """Shape (P, strengths)."""


def evaluate_outcome(decisions: Decisions, inputs: list[Floats], outcome: Outcome, q_model: Any) -> OutcomeResult:
    """`inputs` are each stage's `stage_inputs`."""
    weighting = decisions.weighting(outcome)
    known = known_rows(decisions.data, outcome)
    rewards = known_rewards(decisions.data, outcome)

    # 1. The Q models, and every estimator on the evidence that its entry asks for.
    q_values = _fit_q(decisions, inputs, outcome, rewards, q_model)
    evidence = {
        (entry.weights, entry.q): Evidence(getattr(weighting, entry.weights), rewards, entry.q and q_values[entry.q])
        for entry in ESTIMATORS.values()
    }
    values = {name: entry(evidence[entry.weights, entry.q]) for name, entry in ESTIMATORS.items()}

    # 2. Usual care is worth its mean return, unless patients were lost. So is a policy that changes nothing.
    if decisions.is_hidden_by_loss(outcome):
        observed = _part(values[PRIMARY_ESTIMATOR], -1)
    else:
        observed = decisions.sample.mean(rewards.sum(axis=0))
    changes = decisions.changed.max(axis=1) > 0
    values = {name: _replaced(estimates, changes.sum(axis=1) == 0, observed) for name, estimates in values.items()}

    # 3. What the interval of each difference needs.
    residuals = q_values["plain"].residuals(rewards) * known
    return_residuals = _to_the_end(residuals, weighting.follow_up)
    policy, reference = decisions.pairs.T
    primary = values[PRIMARY_ESTIMATOR]
    through_models = np.broadcast_to(q_values["doubly_robust"].model_influence, primary.influence.shape)
    uncovered = _uncovered(decisions, outcome)
    contributions = Contributions(
        gain=_part(primary, policy) - _part(primary, reference),
        uncorrected=through_models[policy] - through_models[reference],
        noise=_noise(decisions, weighting.relative, residuals, known),
        uncovered=uncovered[policy] - uncovered[reference],
        differs=changes[policy] | changes[reference],
        unsupported_effects=_unsupported_effects(decisions, outcome, q_values["plain"].v, return_residuals),
    )

    # 4. What a hidden confounder could take from each policy's value.
    policies = slice(-1)
    sign = 1 if outcome.better == "higher" else -1
    exposure = weighting.capped.shares[policies] * decisions.counterfactual[policies]
    losses = worst_case_losses(sign * return_residuals[policies], exposure, known)
    return OutcomeResult(
        {name: _part(each, policies) for name, each in values.items()}, observed, contributions, losses
    )


def _fit_q(
    decisions: Decisions, inputs: list[Floats], outcome: Outcome, rewards: Floats, q_model: Any
) -> dict[QKind, QValues]:
    adjustment = decisions.adjustment
    weighting = decisions.weighting(outcome)
    known = known_rows(decisions.data, outcome)
    terms = adjustment.prognoses[outcome.name].terms
    models: list[Any] = []
    for k, (stage, history) in enumerate(zip(decisions.stages, inputs, strict=True)):
        if not len(stage.rows):
            break
        if q_model is None:
            x = adjustment.inputs(k, stage.rows, history, outcome.name)
            models.append(Regression(stage, x, terms[k], known[k, stage.rows]))
        else:
            models.append(UsersRegression(q_model, stage, history, known[k, stage.rows]))

    plain = robust = regress_backward(decisions.stages, rewards, lambda k, _: models[k])
    if len(models) > 1:
        # A regression passes one heavy row on to many others, so its targets need a lower cap than the mean does.
        cap = decisions.cap**0.5
        robust = regress_backward(
            decisions.stages, rewards, lambda k, _: models[k], ratios=weighting.ratios, cap=cap, plain=plain
        )
    if q_model is None:  # of a user's model, the sampling error is not known
        residuals = plain.residuals(rewards)
        plain = plain._replace(model_influence=model_influence(models, residuals))
        robust = robust._replace(model_influence=model_influence(models, residuals, weighting.capped.shares))
    return {"plain": plain, "doubly_robust": robust}


def _part(estimates: Estimates, index: Any) -> Estimates:
    return Estimates(np.asarray(estimates.value[index]), estimates.influence[index])


def _replaced(estimates: Estimates, where: Bools, replacement: Estimates) -> Estimates:
    value = np.where(where, replacement.value, estimates.value)
    return Estimates(value, np.where(where[:, None], replacement.influence, estimates.influence))


def _to_the_end(residuals: Floats, follow_up: Floats) -> Floats:
    """From temporal-difference errors (P, K, n) to the remaining return minus Q."""
    totals = residuals.copy()
    for k in reversed(range(len(follow_up) - 1)):
        totals[:, k] += follow_up[k + 1] * totals[:, k + 1]
    return totals


def _mean_square(residuals: Floats, known: Bools) -> Floats:
    """Shape (P, K)."""
    return np.einsum("pkn,pkn->pk", residuals, residuals) / known.sum(axis=-1).clip(1)


def _noise(decisions: Decisions, weights: Floats, residuals: Floats, known: Bools) -> Floats:
    """Shape (C, n): the sum over stages of the residuals' variance times the squared difference of the weights."""
    variances = _mean_square(residuals, known)
    noise = np.empty((len(decisions.pairs), known.shape[1]))
    for c, (policy, reference) in enumerate(decisions.pairs):
        excess = (weights[policy] - weights[reference]) * known
        noise[c] = np.minimum(variances[policy], variances[reference]) @ np.square(excess)
    return noise


def _uncovered(decisions: Decisions, outcome: Outcome) -> Floats:
    """Shape (P + 1, 3, n): the two of `nuisance/uncovered.py` at each policy's actions, then that of `skill.py`."""
    uncovered = np.zeros((len(decisions.data), len(decisions.ratios), 2), dtype=np.float32)
    prognosis = decisions.adjustment.prognoses[outcome.name]
    for stage, contrasts, of_stage in zip(decisions.stages, decisions.contrasts, prognosis.uncovered, strict=True):
        uncovered[stage.rows] += contrasts @ of_stage[stage.rows].transpose(0, 2, 1)
    overrated = prognosis.overrating.astype(np.float32) @ decisions.changed
    return np.concatenate([uncovered.transpose(1, 2, 0), overrated[:, None]], axis=1)


def _unsupported_effects(decisions: Decisions, outcome: Outcome, v: Floats, return_residuals: Floats) -> Floats:
    """Those of `Contributions`: the harm and the benefit, within the room that the range of the returns leaves."""
    known = known_rows(decisions.data, outcome)
    to_come = np.cumsum(known_rewards(decisions.data, outcome)[::-1], axis=0)[::-1]
    spread, lowest, highest = np.zeros((3, len(known)))
    for k in np.flatnonzero(known.any(axis=1)):
        values = to_come[k, known[k]]
        spread[k] = values.std()
        lowest[k] = values.min()
        highest[k] = values.max()
    if outcome.bounds:  # nobody may have died yet
        lowest = np.minimum(lowest, outcome.bounds[0])
        highest = np.maximum(highest, outcome.bounds[1])

    # The value that the Q models give to the patients who get such an action, (P + 1, K).
    unsupported = decisions.unsupported + 1e-9 * known
    predicted = np.einsum("pkn,pkn->pk", unsupported, v) / unsupported.sum(axis=-1).clip(1e-30)
    noise = np.sqrt(_mean_square(return_residuals, known))
    harm = np.maximum(UNSUPPORTED_HARM * noise, spread)
    lowers = np.minimum(harm, predicted - lowest).clip(0)
    raises = np.minimum(harm, highest - predicted).clip(0)
    if outcome.better == "higher":
        raises *= UNSUPPORTED_BENEFIT
    else:
        lowers *= UNSUPPORTED_BENEFIT

    policy, reference = decisions.pairs.T
    effects = [[lowers[policy], raises[reference]], [raises[policy], lowers[reference]]]
    return np.array(effects).transpose(2, 0, 1, 3)
