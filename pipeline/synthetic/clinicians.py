"""How the clinicians dose, and with that what a dose level means."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr, ndtri

from polar_core.data import Histories

from ..sepsis.features import FEATURES, N_LEVELS
from ..sepsis.sofa import pressure_score, sofa_no_pressor
from .model import Habits
from .physiology import Array

Edges = Mapping[str, Sequence[float]]
_ROOT = 5
"""This root of a positive dose is normal. Real doses are less skewed than a log-normal law."""


@dataclass(frozen=True)
class DoseLaw:
    """No dose, or a skewed one that is rounded to `decimals` and kept between one such step and `largest`."""

    chance: Array
    log_median: Array
    spread: float
    decimals: int
    largest: float

    @property
    def typical(self) -> Array:
        """The median dose, times the chance of any."""
        return self.chance * np.exp(self.log_median)

    def draw(self, normal: Array) -> Array:
        """The dose that a clinician gives, for a standard normal draw."""
        share_above = ndtr(-normal) / self.chance
        dose = self._rounded(-ndtri(np.minimum(share_above, 1)))
        return np.where(share_above < 1, dose, 0.0)

    def level_probabilities(self, edges: Sequence[float]) -> Array:
        """Shape (n, 5)."""
        above = self._share_above(self._first_doses(edges), self.log_median[:, None])
        return np.column_stack([1 - self.chance, self.chance[:, None] * -np.diff(above, axis=1)])

    def level_and_rank(self, edges: Sequence[float], normal: Array) -> tuple[Array, Array]:
        """The level of the dose that `draw` gives, and its rank within that level as a standard normal draw."""
        uniform = ndtr(normal)
        chances = self.level_probabilities(edges)
        cumulative = chances.cumsum(axis=1)
        level = (cumulative[:, :-1] < uniform[:, None]).sum(axis=1)
        rows = np.arange(len(level))
        share_above = (cumulative[rows, level] - uniform) / np.maximum(chances[rows, level], 1e-300)
        return level, -ndtri(share_above.clip(1e-12, 1 - 1e-12))

    def draw_within(self, level: Array, edges: Sequence[float], normal: Array) -> Array:
        """The dose that a clinician gives when it falls in `level`. An empty level gives its lower edge."""
        first = self._first_doses(edges)
        positive_level = np.maximum(level, 1)
        low = first[positive_level - 1]
        high = first[positive_level]
        # The inverse of the distribution function, between the level's two ends.
        above_low = self._share_above(low, self.log_median)
        above_high = self._share_above(high, self.log_median)
        share_above = above_low + ndtr(normal) * (above_high - above_low)
        dose = self._rounded(-ndtri(share_above))
        within_level = np.maximum(np.minimum(dose, high - self._step), low)
        return np.where(level > 0, within_level.round(self.decimals), 0.0)

    @property
    def _step(self) -> float:
        return 10.0**-self.decimals

    def _rounded(self, normal: Array) -> Array:
        dose = np.exp(self.log_median) * np.maximum(1 + self.spread * normal / _ROOT, 0) ** _ROOT
        return np.clip(dose, self._step, self.largest).round(self.decimals)

    def _first_doses(self, edges: Sequence[float]) -> Array:
        """The smallest possible dose of levels 1 to 4, then infinity."""
        steps = np.ceil((np.array([0, *edges, np.inf]) / self._step).round(6))
        return np.maximum(steps, 1) * self._step

    def _share_above(self, dose: Array, log_median: Array) -> Array:
        """The share of positive doses that reach `dose` after rounding."""
        limit = np.where(dose > self.largest + self._step / 2, np.inf, np.log(dose - self._step / 2))
        normal = _ROOT * np.expm1((limit - log_median) / _ROOT) / self.spread
        return np.where(dose < 1.5 * self._step, 1.0, ndtr(-normal))


def dose_laws(chart: Mapping[str, Array], had_fluid: Array | float, habits: Habits) -> tuple[DoseLaw, DoseLaw]:
    """Independent laws for the next bin's fluid and vasopressor.

    They use the 43 features of the last bin and whether it had any fluid (0.5 when that is not on record).
    """
    # SOFA shows whether a vasopressor runs, and whether above 0.1, so a reader of the features knows that too.
    pressor_points = chart["SOFA"] - sofa_no_pressor(chart)
    running = pressor_points > 0
    high = running & (pressor_points + pressure_score(chart) == 4)

    low_pressure = np.clip((72 - chart["MeanBP"]) / 10, -2, 2.5)
    fast_pulse = np.clip((chart["HR"] - 90) / 20, -1.5, 2.5)
    lactate = np.log(np.clip(np.nan_to_num(chart["Arterial_lactate"], nan=1.8), 1, 8) / 1.8)
    oliguria = (chart["output_4hourly"] > 0) & (chart["output_4hourly"] < 120)
    oxygen = np.maximum(chart["FiO2_1"] - 0.5, 0)

    dry = 0.35 * low_pressure + 0.35 * fast_pulse + 0.35 * lactate + 0.3 * oliguria + 0.45 * running - 0.8 * oxygen
    # The chances stay away from 0 and 1, so that every action is possible in every state.
    fluid = DoseLaw(
        chance=np.minimum(expit(0.6 + 0.9 * dry + 1.0 * running + 1.5 * had_fluid + habits.fluid_odds), 0.97),
        log_median=5.35 + 0.8 * dry + habits.fluid_dose,
        spread=1.45,
        decimals=0,
        largest=5000,
    )
    log_odds_of_starting = -3.5 + 1.4 * low_pressure + 0.5 * lactate + habits.pressor_odds
    log_odds_of_going_on = 1.5 + 1.0 * high + 0.7 * low_pressure + 0.3 * lactate
    pressor = DoseLaw(
        chance=np.clip(expit(np.where(running, log_odds_of_going_on, log_odds_of_starting)), 0.01, 0.97),
        log_median=-2.4 + 1.1 * high + 0.3 * low_pressure + 0.35 * lactate + habits.pressor_dose,
        spread=0.9,
        decimals=3,
        largest=2,
    )
    return fluid, pressor


@dataclass(frozen=True)
class ClinicianPolicy:
    """The clinicians' exact probabilities of the 25 actions, for histories in clinical units under causal alignment."""

    edges: Edges
    habits: Habits

    def probabilities(self, histories: Histories) -> Array:
        chart = dict(zip(FEATURES, histories.states[-1].T[: len(FEATURES)], strict=True))
        had_fluid = histories.actions[:, -1] >= N_LEVELS if histories.stage else 0.5
        fluid, pressor = dose_laws(chart, had_fluid, self.habits)
        of_fluid = fluid.level_probabilities(self.edges["iv"])
        of_pressor = pressor.level_probabilities(self.edges["vp"])
        joint = of_fluid[:, :, None] * of_pressor[:, None, :]
        return joint.reshape(len(histories), N_LEVELS**2)
