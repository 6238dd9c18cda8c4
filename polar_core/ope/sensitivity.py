"""How much of a gain could be the work of a confounder that nobody recorded.

In the marginal sensitivity model, it may multiply the odds of any action by 1 / L to L. For one decision the worst case
(Dorn, Guo and Kallus) lowers Q by (1 - b) (L - 1 / L) times the mean pinball loss of the return at its quantile
1 / (1 + L), where b is the clinicians' probability of the action. We add these up over the stages, each on the whole
remaining return, because frailty lasts. That sum is our own, and holds to first order.
"""

import numpy as np

from polar_core.data import Bools, Floats

STRENGTHS = np.array([1, 1.05, 1.1, 1.25, 1.5, 1.75, 2, 2.5, 3, 4, 6, 10])
"""The values of L."""


def worst_case_losses(residuals: Floats, exposure: Floats, known: Bools) -> Floats:
    """Shape (P, strengths): how far each policy's value may lie below its estimate.

    Args:
        residuals: Shape (P, K, n): the remaining return minus Q, with higher being better.
        exposure: Shape (P, K, n): each decision's share of the weights, times the part of its ratio that stands for
            patients whose clinician chose otherwise. For a plain policy that part is 1 - b.
        known: Shape (K, n): the decisions whose outcome was recorded.
    """
    losses = np.zeros((len(residuals), len(STRENGTHS)))
    for k, rows in enumerate(known):
        if not rows.any():
            continue
        values = residuals[:, k].compress(rows, axis=1)
        weights = exposure[:, k].compress(rows, axis=1)
        ordered = np.sort(values, axis=1)
        total_weight = weights.sum(axis=1)
        total = np.einsum("pn,pn->p", weights, values)
        for place, strength in enumerate(STRENGTHS):
            level = 1 / (1 + strength)
            quantile = ordered[:, int(level * ordered.shape[1])]
            # The pinball loss of x at q is level * x + (1 - level) * q - min(x, q).
            below = np.einsum("pn,pn->p", weights, np.minimum(values, quantile[:, None]))
            pinball = level * total + (1 - level) * quantile * total_weight - below
            losses[:, place] += (strength - 1 / strength) * pinball
    return losses


def strength_to_erase(room: float, losses: Floats) -> float:
    """The L at which the loss uses up `room`, or the largest of `STRENGTHS` if none does."""
    scale = np.interp(room, np.maximum.accumulate(losses), np.log(STRENGTHS))
    return float(np.exp(scale))
