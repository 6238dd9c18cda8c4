"""What a policy truly does to new patients."""

from collections.abc import Callable
from copy import deepcopy
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from polar_core.data import Histories
from polar_core.protocols import AnyPolicy, ModifiedPolicy, given_choice

from ..errors import InputError
from ..sepsis.features import N_ACTIONS, N_LEVELS
from ..sepsis.outcomes import DEATHS
from . import exits
from .clinicians import Edges
from .course import MAX_BINS, Bin, Stream, draw_noise, first_bin, generator
from .model import Model
from .physiology import Array, Noise
from .rewards import REWARDS

Care = Callable[[Bin, Noise], Bin]
"""Takes patients through their next bin."""


def expected_outcomes(model: Model, care: Care, *, n: int, seed: int, n_stages: int) -> dict[str, Array]:
    """Each patient's outcomes under `care` for `n_stages` decisions and usual care afterwards, with nobody lost.

    Exits are not drawn. Every patient goes on, weighted by the chance of still being there, which gives the same mean
    with far less noise.
    """
    now, luck = _new_patients(model, n, seed)
    luck = deepcopy(luck)  # the cached generator must stay where it is
    outcomes = (*REWARDS, *DEATHS) if model.deaths else tuple(REWARDS)
    totals = {name: np.zeros(n) for name in outcomes}
    # The chances of being in the ICU after the latest bin, and of dying or leaving during it.
    present = np.ones(n)
    dying = np.zeros(n)
    leaving = np.zeros(n)
    for stage in range(MAX_BINS - 1 if model.deaths else n_stages):
        before = now
        treat = care if stage < n_stages else Bin.usual_care
        now = treat(before, draw_noise(n, luck))
        if model.deaths:
            dying = present * exits.death_chance(now.patients)
            leaving = (present - dying) * exits.discharge_chance(now.patients, now.index)
            present = present - dying - leaving
            record_ends = leaving + present * (now.index == MAX_BINS - 1)
            for death, chance in zip(DEATHS, exits.later_death_chances(now.patients), strict=True):
                totals[death] += dying + record_ends * chance
        if stage < n_stages:
            for name, reward in REWARDS.items():
                score_before = reward.of(before.chart.values)
                score_after = reward.of(now.chart.values)
                totals[name] -= (dying * reward.worst + leaving * score_before) * (n_stages - stage)
                totals[name] -= present * (score_after if reward.after else score_before)
    return totals


@lru_cache(maxsize=2)
def _new_patients(model: Model, n: int, seed: int) -> tuple[Bin, np.random.Generator]:
    rng = generator(seed, Stream.TRUTH)
    return first_bin(n, model, rng), rng


def at_levels(now: Bin, actions: Array, edges: Edges, noise: Noise) -> Bin:
    """The next bin, with doses as the clinicians give them within each action's levels."""
    fluid_law, pressor_law = now.dose_laws()
    fluid = fluid_law.draw_within(actions // N_LEVELS, edges["iv"], noise["iv"])
    pressor = pressor_law.draw_within(actions % N_LEVELS, edges["vp"], noise["vp"])
    return now.treat(fluid, pressor, noise)


class Following:
    """Care by a policy. It remembers the histories, so it serves one group of patients."""

    def __init__(self, policy: AnyPolicy, edges: Edges, features: str) -> None:
        self._policy = policy
        self._edges = edges
        self._features = features
        self._states: list[Array] = []
        self._actions: list[Array] = []

    def __call__(self, now: Bin, noise: Noise) -> Bin:
        self._states.append(now.state(self._features))
        earlier = np.array(self._actions, dtype=np.int64).reshape(-1, len(now.patients)).T
        histories = Histories(tuple(self._states), earlier)
        uniform = ndtr(noise["action"])
        if not isinstance(self._policy, ModifiedPolicy):
            self._actions.append(_choose(self._policy.probabilities(histories), histories, uniform))
            return at_levels(now, self._actions[-1], self._edges, noise)

        fluid, pressor = now.dose_laws()
        fluid_level, fluid_rank = fluid.level_and_rank(self._edges["iv"], noise["iv"])
        pressor_level, pressor_rank = pressor.level_and_rank(self._edges["vp"], noise["vp"])
        changes = self._policy.modified_probabilities(histories)
        actions = _choose(given_choice(changes, N_LEVELS * fluid_level + pressor_level), histories, uniform)
        self._actions.append(actions)
        # A dose whose level is kept is the clinician's own, so a policy that changes nothing gains exactly 0.
        new_fluid = fluid.draw_within(actions // N_LEVELS, self._edges["iv"], fluid_rank)
        new_pressor = pressor.draw_within(actions % N_LEVELS, self._edges["vp"], pressor_rank)
        return now.treat(
            np.where(actions // N_LEVELS == fluid_level, fluid.draw(noise["iv"]), new_fluid),
            np.where(actions % N_LEVELS == pressor_level, pressor.draw(noise["vp"]), new_pressor),
            noise,
        )


def _choose(answer: Array, histories: Histories, uniform: Array) -> Array:
    probabilities = np.asarray(answer, dtype=np.float64)
    if probabilities.shape != (len(histories), N_ACTIONS):
        raise InputError(
            f"The policy gave probabilities of shape {probabilities.shape}. Give one column per action, 25."
        )
    cumulative = probabilities.cumsum(axis=1)
    if not ((probabilities >= 0).all() and np.allclose(cumulative[:, -1], 1, atol=1e-3)):
        raise InputError(
            f"The policy's probabilities at stage {histories.stage + 1} are negative, unknown or do not sum to 1. "
            "Check that it copes with NaN, which marks a value that was never measured."
        )
    threshold = uniform * cumulative[:, -1]
    return (cumulative < threshold[:, None]).sum(axis=1)
