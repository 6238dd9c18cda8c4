"""The cancer trial of Zhao, Kosorok and Zeng (Statistics in Medicine, 2009). POLAR was not developed on it.

For six months, a dose D between 0 and 1 shrinks the tumour M and raises the toxicity W:

    W' = W + 0.1 M + 1.2 (D - 0.5),    M' = M + 0.15 W - 1.2 (D - 0.5) while M > 0.

A month pays 5 for a fall of either by 0.5 or more and -5 for such a rise, 15 without a tumour, and -60 for a death,
whose log hazard is a constant + W' + M'. Doses are drawn at random, and the first is above 0.5. The constant and the
ten levels of the dose are our choices.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates

from benchmarks.worlds.simulated import Move, Patients, SimulatedWorld
from polar_core.data import Floats, Ints

DOSES = np.linspace(0.05, 0.95, 10)
_LOG_HAZARD = -4.5
_DEATH_REWARD = -60.0
_GRID_STEP = 0.04
_GRID = np.stack(np.meshgrid(np.arange(-4, 7, _GRID_STEP), np.arange(0, 7, _GRID_STEP), indexing="ij"), axis=-1)


def _month(patients: Patients, doses: Floats) -> tuple[Patients, Floats, Floats]:
    """The patients a month later, the reward of those who live, and the risk of death."""
    toxicity, tumour = np.moveaxis(patients, -1, 0)
    new_toxicity = toxicity + 0.1 * tumour + 1.2 * (doses - 0.5)
    new_tumour = np.maximum(tumour + 0.15 * toxicity - 1.2 * (doses - 0.5), 0) * (tumour > 0)
    rewards = _paid_for(new_toxicity - toxicity) + np.where(new_tumour == 0, 15, _paid_for(new_tumour - tumour))
    risk = -np.expm1(-np.exp(_LOG_HAZARD + new_toxicity + new_tumour))
    return np.stack([new_toxicity, new_tumour], axis=-1), rewards, risk


def _paid_for(change: Floats) -> Floats:
    return 5.0 * (change <= -0.5) - 5.0 * (change >= 0.5)


def _q(patients: Patients, later: Floats) -> Floats:
    """Shape (..., doses), from the next month's value on the grid."""
    reached, rewards, risk = _month(patients[..., None, :], DOSES)
    places = (reached - _GRID[0, 0]) / _GRID_STEP
    # The value jumps at a cure, so a small tumour must not borrow from none.
    places[..., 1] = np.where(reached[..., 1] > 0, np.maximum(places[..., 1], 1), 0)
    values = map_coordinates(later, np.moveaxis(places, -1, 0), order=1, mode="nearest")
    return risk * _DEATH_REWARD + (1 - risk) * (rewards + values)


@dataclass(frozen=True)
class Chemotherapy(SimulatedWorld):
    """A patient is a row of the toxicity and the tumour's size. Values come from dynamic programming on a grid."""

    n_stages: int = 6

    @property
    def coordinates(self) -> Floats:
        return DOSES[:, None]

    @cached_property
    def clinician_value(self) -> float:
        return self._at_admission(self._usual_values[0])

    @cached_property
    def attainable_gain(self) -> float:
        """With the doses that the trial gives."""
        best = np.zeros(_GRID.shape[:2])
        for stage in reversed(range(self.n_stages)):
            best = _q(_GRID, best)[..., self._shares(stage) > 0].max(axis=-1)
        return self._at_admission(best) - self.clinician_value

    def admit(self, n: int, rng: np.random.Generator) -> Patients:
        return rng.uniform(0, 2, (n, 2))

    def features(self, patients: Patients) -> Floats:
        return patients

    def usual_care(self, patients: Patients, stage: int) -> Floats:
        return np.tile(self._shares(stage), (len(patients), 1))

    def usual_q(self, patients: Patients, stage: int) -> Floats:
        return _q(patients, self._usual_values[stage + 1])

    def move(self, patients: Patients, actions: Ints, rng: np.random.Generator) -> Move:
        reached, rewards, risk = _month(patients, DOSES[actions])
        died = rng.random(len(patients)) < risk
        return Move(reached, np.where(died, _DEATH_REWARD, rewards), died)

    def _shares(self, stage: int) -> Floats:
        given = np.greater(DOSES, 0 if stage else 0.5)
        return given / given.sum()

    @cached_property
    def _usual_values(self) -> list[Floats]:
        values = [np.zeros(_GRID.shape[:2])]
        for stage in reversed(range(self.n_stages)):
            values.insert(0, _q(_GRID, values[0]) @ self._shares(stage))
        return values

    def _at_admission(self, values: Floats) -> float:
        places = (self.admit(100_000, np.random.default_rng(0)) - _GRID[0, 0]) / _GRID_STEP
        places[:, 1] = np.maximum(places[:, 1], 1)
        return float(map_coordinates(values, places.T, order=1).mean())
