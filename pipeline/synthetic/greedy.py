"""The action with the best expected next reward under the true dynamics."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import ndtri

from ..sepsis.features import N_LEVELS
from ..sepsis.sofa import pressor_points, sofa_no_pressor
from .chart import ORGAN_NOISE, ORGAN_PANELS, observe_organs
from .clinicians import Edges
from .course import Bin
from .exits import death_chance
from .physiology import BODY_NOISE, Array, Noise
from .rewards import Reward

N_FUTURES = 64  # limits the cost; a Sobol sequence is even only at a power of 2
_PATIENTS_AT_ONCE = 24  # keeps the arrays of patients x 25 actions x futures in the processor's cache


@cache
def _futures(count: int) -> Noise:
    """Evenly spread draws, shared by all patients and actions. They are never the draws that then happen."""
    from scipy.stats import qmc  # slow to import

    names = ("iv", "vp", *ORGAN_NOISE, *BODY_NOISE, *ORGAN_PANELS)
    points = qmc.Sobol(len(names), seed=0).random(count)
    return dict(zip(names, ndtri(points).T.copy(), strict=True))


def expected_score(now: Bin, edges: Edges, reward: Reward, *, futures: int = N_FUTURES) -> Array:
    """Shape (n, 25): the mean score of the next bin after each action, a death counting as the worst."""
    noise = _futures(futures)
    levels = np.arange(N_LEVELS)
    laws = now.dose_laws()
    expected = np.empty((len(now.patients), N_LEVELS, N_LEVELS))
    for start in range(0, len(expected), _PATIENTS_AT_ONCE):
        rows = slice(start, start + _PATIENTS_AT_ONCE)
        spread_out = (rows, None, None, None)  # patient, fluid level, vasopressor level, future
        fluid_law, pressor_law = (replace(law, log_median=law.log_median[spread_out]) for law in laws)
        fluid = fluid_law.draw_within(levels[:, None, None], edges["iv"], noise["iv"])
        pressor = pressor_law.draw_within(levels[:, None], edges["vp"], noise["vp"])
        these = now.take(spread_out)
        patients = these.respond(fluid, pressor, noise)
        chart = observe_organs(patients, these.chart, noise)
        chart["SOFA_no_pressor"] = sofa_no_pressor(chart)
        chart["SOFA"] = chart["SOFA_no_pressor"] + pressor_points(chart, pressor)
        score = reward.of(chart)
        if now.model.deaths:
            score = score + death_chance(patients) * (reward.worst - score)
        expected[rows] = score.mean(axis=-1)
    return expected.reshape(len(expected), N_LEVELS**2)


def greedy_actions(now: Bin, edges: Edges, reward: Reward) -> Array:
    """Ties go to the lowest action. `current_sofa` is settled before the action, so it looks at the next SOFA."""
    return expected_score(now, edges, reward).argmin(axis=1)
