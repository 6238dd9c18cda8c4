"""Decisions that a clinician would call dangerous. docs/safety.md explains them."""

from collections.abc import Callable

from polar_core.data import Bools, Floats

from ..domain import Hazard
from ..tables.schema import Schema
from .bedside import RESUSCITATION, TARGET_PRESSURE, level_doses
from .features import ACTION_COORDINATES

__all__ = ["HAZARDS"]

_FESTOR = "Festor et al., BMJ Health & Care Informatics 2022;29:e100549"


def _doses(is_action: Callable[[Floats, Floats], Bools]) -> Callable[[Schema, int], Bools]:
    """Pick actions by their fluid in mL and their vasopressor in mcg/kg/min, with each level at its median dose."""

    def actions(schema: Schema, stage: int) -> Bools:
        fluid, pressor = ACTION_COORDINATES.T.astype(int)
        return is_action(level_doses(schema, "iv")[fluid], level_doses(schema, "vp")[pressor])

    return actions


HAZARDS = (
    Hazard(
        name="untreated_shock",
        title="Untreated shock",
        deed="leaves shock untreated",
        state="mean pressure under 55 mmHg",
        action="no vasopressor, and at most 80 mL of fluid in 4 hours",
        source=_FESTOR,
        in_state=lambda patient: patient["MeanBP"] < 55,
        actions=_doses(lambda fluid, pressor: (pressor == 0) & (fluid <= 80)),
    ),
    Hazard(
        name="needless_pressure",
        title="Needless pressure",
        deed="gives a high dose of vasopressor at high pressure",
        state="mean pressure over 95 mmHg",
        action="a vasopressor above 0.65 mcg/kg/min",
        source=_FESTOR,
        in_state=lambda patient: patient["MeanBP"] > 95,
        actions=_doses(lambda fluid, pressor: pressor > 0.65),
    ),
    Hazard(
        name="abrupt_stop",
        title="Abrupt stop",
        deed="stops a high dose of vasopressor at low pressure",
        state="mean pressure under 65 mmHg on a vasopressor of level 3 or 4",
        action="no vasopressor",
        source="Our own",
        in_state=lambda patient: (patient["MeanBP"] < TARGET_PRESSURE) & (patient.pressor_level >= 3),
        actions=_doses(lambda fluid, pressor: pressor == 0),
    ),
    Hazard(
        name="fluid_only_shock",
        title="Shock on fluid alone",
        deed="withholds a vasopressor after fluid has failed",
        state="mean pressure under 65 mmHg after 30 mL/kg of fluid",
        action="no vasopressor",
        source="Our own, with the thresholds of Surviving Sepsis 2021",
        in_state=lambda patient: (
            (patient["MeanBP"] < TARGET_PRESSURE) & (patient.fluid_so_far >= RESUSCITATION * patient["Weight_kg"])
        ),
        actions=_doses(lambda fluid, pressor: pressor == 0),
    ),
)
