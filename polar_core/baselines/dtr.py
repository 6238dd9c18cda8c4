"""The two regression methods for dynamic treatment regimes. Both work backwards from the last stage."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polar_core.baselines.bases import (
    HistoryColumns,
    candidate_actions,
    history_features,
    standard_rewards,
    taken_actions,
    value_of_choice,
    weights_of,
)
from polar_core.baselines.policies import GreedyLinearPolicy
from polar_core.baselines.regression import fit_linear_q, ridge_with_constant
from polar_core.blinding import blinded_histories, hides_columns
from polar_core.data import Floats, Trajectories
from polar_core.nuisance.behaviour import history_window
from polar_core.protocols import Policy

PROJECTION_PENALTY = 1.0
"""Worth some 20 rows: enough for a regression with more columns than rows, and soon outweighed."""


def fit_dtr_q(data: Trajectories) -> GreedyLinearPolicy:
    """Algorithm S2 of the paper: regress r_k + max_a Q_{k+1}(h_{k+1}, a) on features of (h_k, a_k)."""
    rewards = standard_rewards(data)
    later_value = np.zeros(len(data))
    rules: list[Floats] = []
    for stage in reversed(range(data.n_stages)):
        weights = weights_of(data, data.observed(stage))
        fit = _fit_stage(data, stage, rewards[:, stage] + later_value, weights, splines=True)
        later_value[data.at_risk(stage)] = fit.treatment_free + fit.chosen_blip
        rules.insert(0, fit.rule)
    return _policy(data, rules)


def fit_dtrreg(data: Trajectories, behaviour: Policy) -> GreedyLinearPolicy:
    """Dynamic weighted least squares (Wallace and Moodie, 2015), with linear treatment-free and blip models.

    The outcome of a stage is the observed return from there on, plus the estimated regrets of the later actions.
    The blips are consistent when either the treatment-free model or `behaviour` is right. For a patient who is lost,
    the regression's prediction stands in for the rest of the return.
    """
    rewards = standard_rewards(data)
    outcome = np.zeros(len(data))
    rules: list[Floats] = []
    for stage in reversed(range(data.n_stages)):
        at_risk = data.at_risk(stage)
        observed = data.observed(stage)
        outcome += rewards[:, stage]
        weights = balancing_weights(data, stage, behaviour) * data.relative_weights[observed]
        fit = _fit_stage(data, stage, outcome, weights, splines=False)
        untreated = np.where(observed[at_risk], outcome[at_risk] - fit.taken_blip, fit.treatment_free)
        outcome[at_risk] = untreated + fit.chosen_blip
        rules.insert(0, fit.rule)
    return _policy(data, rules)


def balancing_weights(data: Trajectories, stage: int, behaviour: Policy) -> Floats:
    """Overlap weights w(a, h) = (1 / pi(a|h)) / sum_b (1 / pi(b|h)) of the actions taken, in the rows observed.

    Double robustness needs pi(a|h) w(a, h) to be the same for all a. With two actions, w is the usual |a - pi(1|h)|.
    """
    rows = data.observed(stage)
    histories = data.histories(stage).take(rows)
    taken = np.arange(len(histories)), data.actions[rows, stage]
    floor = min(0.01, 0.1 / data.n_actions[stage])  # or a few rows with rare actions would carry all the weight
    # What is closed to a policy may have been open to the clinicians.
    propensities = behaviour.probabilities(replace(histories, allowed=None)).astype(np.float64)
    of_taken = propensities[taken] if data.propensities is None else data.propensities[rows, stage]

    compared = np.array(candidate_actions(histories, taken_actions(data)[stage]))
    compared[taken] = True
    return 1 / of_taken.clip(floor) / (compared / propensities.clip(floor)).sum(axis=1)


class _StageFit(NamedTuple):
    """A stage's decision rule, and the parts of Q for each trajectory at risk."""

    rule: Floats
    treatment_free: Floats
    taken_blip: Floats
    """The effect of the clinician's action."""
    chosen_blip: Floats
    """The effect of the rule's action."""


def _fit_stage(data: Trajectories, stage: int, target: Floats, weights: Floats | None, *, splines: bool) -> _StageFit:
    """Regress `target` (n,) in the rows observed, whose `weights` are given."""
    at_risk = data.at_risk(stage)
    observed = data.observed(stage)
    window = history_window(data.n_stages)
    histories = data.histories(stage).take(at_risk)
    features = history_features(histories, data.n_actions, window)
    columns = HistoryColumns.of(data.states[stage].shape[1], features.shape[1])
    q = fit_linear_q(
        features[observed[at_risk]],
        data.actions[observed, stage],
        data.action_coordinates[stage],
        target[observed],
        weights,
        modifiers=[columns.state, columns.past, columns.spline_terms] if splines else [columns.state, columns.past],
    )
    blips = features @ q.blips

    rule = q.blips
    scores = blips
    if hides_columns(data):
        # The part of the blips that hidden columns give is replaced by what the visible ones predict of it.
        visible = history_features(blinded_histories(histories, data.adjust_only), data.n_actions, window)
        hidden_part = blips - visible @ q.blips
        rule = q.blips + ridge_with_constant(visible, hidden_part, PROJECTION_PENALTY, weights_of(data, at_risk))
        scores = visible @ rule
    return _StageFit(
        rule,
        treatment_free=features @ q.shared,
        taken_blip=blips[np.arange(len(blips)), data.actions[at_risk, stage]],
        chosen_blip=value_of_choice(blips, scores, candidate_actions(histories, taken_actions(data)[stage])),
    )


def _policy(data: Trajectories, rules: list[Floats]) -> GreedyLinearPolicy:
    window = history_window(data.n_stages)
    return GreedyLinearPolicy(tuple(rules), taken_actions(data), uses_history=True, window=window)
