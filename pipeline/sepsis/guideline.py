"""A guideline-like rule, after Surviving Sepsis 2021. The guideline is no complete policy, so this rule is our own."""

from dataclasses import dataclass

import numpy as np

from polar_core.data import Bools, Floats, Histories, Trajectories
from polar_core.storage import storable

from ..tables.schema import Schema
from .bedside import RESUSCITATION, TARGET_PRESSURE, Bedside
from .features import ACTION_COORDINATES, N_ACTIONS, N_LEVELS

__all__ = ["Guideline", "GuidelineRule"]

_HIGH_LACTATE = 4.0  # mmol/L
_WEANING_PRESSURE = 75.0  # mmHg
_USUAL_WEIGHT = 80.0  # kg, where none is charted


@dataclass(frozen=True)
class Guideline:
    """A learner for raw trajectories. It learns only the commonest level of fluid outside resuscitation."""

    schema: Schema

    def fit(self, data: Trajectories, *, seed: int) -> "GuidelineRule":
        counts = np.zeros(N_LEVELS)
        for k in range(data.n_stages):
            others = data.at_risk(k) & ~_needs_fluid(Bedside.of(data.histories(k), self.schema))
            counts += np.bincount(data.actions[others, k] // N_LEVELS, minlength=N_LEVELS)[:N_LEVELS]
        # Quartiles make the levels about equally common. Were it the top one, everybody would be resuscitated.
        return GuidelineRule(self.schema, int(counts[:-1].argmax()))


@storable
@dataclass(frozen=True)
class GuidelineRule:
    """A policy for raw histories. Where its action is closed, it takes the nearest open one, the higher in a tie."""

    schema: Schema
    usual_fluid: int

    def probabilities(self, histories: Histories) -> Floats:
        patients = Bedside.of(histories, self.schema)
        pressure = patients["MeanBP"]
        fluid = np.where(_needs_fluid(patients), N_LEVELS - 1, self.usual_fluid)
        step = (pressure < TARGET_PRESSURE).astype(int) - (pressure > _WEANING_PRESSURE)
        pressor = np.clip(np.nan_to_num(patients.pressor_level) + step, 0, N_LEVELS - 1)
        wanted = np.column_stack([fluid, pressor])
        distance = np.abs(wanted[:, None] - ACTION_COORDINATES).sum(axis=2) - np.arange(N_ACTIONS) / N_ACTIONS
        if histories.allowed is not None:
            distance[~histories.allowed] = np.inf
        return np.eye(N_ACTIONS)[distance.argmin(axis=1)]


def _needs_fluid(patients: Bedside) -> Bools:
    hypoperfused = (patients["MeanBP"] < TARGET_PRESSURE) | (patients["Arterial_lactate"] >= _HIGH_LACTATE)
    weight = np.nan_to_num(patients["Weight_kg"], nan=_USUAL_WEIGHT)
    return hypoperfused & (patients.fluid_so_far < RESUSCITATION * weight)
