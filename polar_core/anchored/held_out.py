"""What an anchored policy gains on usual care b, for trajectories that its critic has not seen.

With w_k the policy's ratio to b at stage k, and W_k the product of the earlier ones, the performance difference lemma
gives each trajectory the doubly robust score

    sum over k of W_k [ sum over a of b(a | h_k) (w_k(a) - 1) A_k(h_k, a) + (w_k(a_k) - 1) e_k ].

A is the model's advantage under usual care. The residual e_k = r_k + G_{k+1} - V_k(h_k) - A_k(h_k, a_k) sets it right,
with the return G_k = V_k(h_k) + e_k. The later decisions are the recorded ones, so e needs no weights.

A confounder that the states hold only implicitly escapes both A and b, and the score then takes it for an effect. So
where the data name such confounders u, the held-out rows refit the model as V + beta A + gamma'u. Without any effect,
beta is 0 however wrong b is.
"""

from typing import NamedTuple

import numpy as np

from polar_core.anchored.critic import UsualCareCritic
from polar_core.anchored.policy import Grounds
from polar_core.anchored.tilt import Tilt, changes_from
from polar_core.blinding import hides_columns
from polar_core.data import Bools, Floats, Ints, Trajectories
from polar_core.least_squares import ridge
from polar_core.protocols import Policy

__all__ = ["HeldOut"]

_MIN_ROWS_TO_REFIT = 50  # with fewer, the refit would leave residuals that are too small


class _Stage(NamedTuple):
    """Of those at risk."""

    rows: Ints
    actions: Ints
    grounds: tuple[Floats, Floats, Bools]
    usual: Floats
    """Unlike those of `grounds`, these probabilities adjust for every column."""
    advantages: Floats
    residuals: Floats


class HeldOut:
    """Works out once what all tilts share."""

    def __init__(self, data: Trajectories, critic: UsualCareCritic, grounds: Grounds, clinicians: Policy) -> None:
        self._data = data
        self._stages: list[_Stage] = []
        returns = np.zeros(len(data))
        for stage in reversed(range(data.n_stages)):
            rows = np.flatnonzero(data.at_risk(stage))
            histories = data.histories(stage).take(rows)
            actions = data.actions[rows, stage]
            known = grounds(histories)
            usual = clinicians.probabilities(histories) if hides_columns(data) else known[0]
            advantages = critic.expected.logits(histories)
            advantages -= (usual * advantages).sum(axis=1, keepdims=True)
            values = critic.values[stage](histories)

            observed = data.observed(stage)[rows]
            taken = advantages[np.arange(len(rows)), actions]
            residuals = np.where(observed, data.rewards[rows, stage] + returns[rows] - values - taken, 0)
            returns[rows] = values + residuals
            if data.confounders and observed.sum() >= _MIN_ROWS_TO_REFIT:
                design = np.column_stack([taken, np.ones(len(rows)), data.confounders[stage][rows]])
                corrections = ridge(design, residuals, 1e-6, weights=observed * data.relative_weights[rows])
                advantages *= 1 + corrections[0]
                residuals -= observed * (design @ corrections)
            # What all rows have in common says nothing of the actions, and only adds noise.
            residuals -= observed * residuals.sum() / max(observed.sum(), 1)
            self._stages.insert(0, _Stage(rows, actions, known, usual, advantages, residuals))

    def scores_and_weights(self, tilt: Tilt, nearness: tuple[Floats, ...]) -> tuple[Floats, Floats]:
        """Each trajectory's score, and the product of its ratios. Both have shape (n,)."""
        scores = np.zeros(len(self._data))
        weights = np.ones(len(self._data))
        for stage, near in zip(self._stages, nearness, strict=True):
            ratios = tilt.ratios(*stage.grounds)
            if hides_columns(self._data):  # the clinicians know more than the policy takes them to
                changes = changes_from(stage.grounds[0], ratios, near)
                ratios = np.einsum("np,npa->na", stage.usual, changes) / stage.usual
            taken = ratios[np.arange(len(ratios)), stage.actions]
            modelled = (stage.usual * (ratios - 1) * stage.advantages).sum(axis=1)
            scores[stage.rows] += weights[stage.rows] * (modelled + (taken - 1) * stage.residuals)
            weights[stage.rows] *= taken
        return scores, weights
