"""How far the patients seen can stand for those whom two policies would treat differently."""

from typing import NamedTuple

import numpy as np

from polar_core.data import Bools, Floats
from polar_core.ope.decisions import Decisions, Weighting

_FEW_AT_RISK = 0.05
"""A stage that a smaller share of the patients reaches moves the value too little to withhold a verdict."""


class Overlap(NamedTuple):
    """For C comparisons of a policy with a reference, in S sets of patients."""

    ess: Floats
    """Shape (C, S, K): the effective sample size of the capped weights, the lower of the two policies'."""
    unsupported_patients: Floats
    """Shape (C, S, 2, K): the share of patients who would get an unsupported action from the policy and not from the
    reference, and then the other way round."""
    unsupported_share: Floats
    """Shape (C, S): the share of all decisions in which one of them would, and the other would not."""

    @classmethod
    def of(cls, decisions: Decisions, weighting: Weighting, compared: slice, members: Bools) -> "Overlap":
        """For the `compared` rows of `decisions.pairs`. `members` (S, n) says who is in each set."""
        policy, reference = decisions.pairs[compared].T
        sampling_weights = np.broadcast_to(decisions.sample.weights, members.shape[1])
        inside = members.T.astype(np.float64)
        means = inside / (sampling_weights @ inside).clip(1e-300)

        # The weight with which a policy reaches each decision.
        arriving = np.empty_like(weighting.relative)
        arriving[:, 0] = sampling_weights
        arriving[:, 1:] = weighting.relative[:, :-1]
        arriving *= decisions.at_risk

        each = (arriving * decisions.unsupported) @ means
        lacking = np.stack([each[policy], each[reference]])
        alike = decisions.unsupported_alike[compared]
        if alike.any():
            lacking -= (np.minimum(arriving[policy], arriving[reference]) * alike) @ means
        if weighting.hopeless.any():
            lost = arriving * np.minimum(decisions.ratios, decisions.cap) * weighting.hopeless
            excess = lost[policy] - lost[reference]
            lacking += np.stack([excess.clip(0), (-excess).clip(0)]) @ means
        lacking = lacking.clip(0)

        n_decisions = (arriving.sum(axis=1) @ means).clip(1e-9)
        shares = lacking.sum(axis=2) / np.stack([n_decisions[policy], n_decisions[reference]])
        ess = _stage_ess(weighting.relative, decisions.at_risk, inside)
        return cls(
            ess=np.minimum(ess[policy], ess[reference]).transpose(0, 2, 1),
            unsupported_patients=lacking.transpose(1, 3, 0, 2),
            unsupported_share=shares.max(axis=0),
        )


def _stage_ess(weights: Floats, at_risk: Bools, inside: Floats) -> Floats:
    """Shape (P, K, S). Those who have left keep their weights, and must not hide that the others' have died out."""
    of_everyone = _kish(weights, inside)
    if at_risk.all():
        return of_everyone
    share_at_risk = (at_risk @ inside) / inside.sum(axis=0).clip(1)
    of_those_at_risk = _kish(weights * at_risk, inside) / share_at_risk.clip(1e-9)
    return np.where(share_at_risk < _FEW_AT_RISK, of_everyone, np.minimum(of_everyone, of_those_at_risk))


def _kish(weights: Floats, inside: Floats) -> Floats:
    return np.square(weights @ inside) / (np.square(weights) @ inside).clip(1e-300)
