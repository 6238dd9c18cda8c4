"""Two rules after the arms of the trial CLOVERS, whose contrast can be held against that trial's."""

from ..domain import Trial
from ..rules.rule import Rule
from ..tables.schema import Schema
from .bedside import TARGET_PRESSURE
from .features import N_LEVELS
from .outcomes import DEATHS

_RESCUE_PRESSURE = 55  # mmHg: our choice, below which the hazards count a patient as in shock

# Shapiro et al., N Engl J Med 2023;388:499-510. Death before discharge home by day 90: 14.0% against 14.9%.
CLOVERS = Trial(
    name="CLOVERS",
    source="Shapiro et al., NEJM 2023",
    design=(
        "randomised 1,563 patients with septic hypotension to less fluid and earlier vasopressors, or to the "
        "opposite, for 24 hours"
    ),
    policy="less_fluid",
    reference="more_fluid",
    outcomes=tuple(reversed(DEATHS)),
    difference=-0.009,
    low=-0.044,
    high=0.026,
    measure="death before discharge home by day 90",
)


def fluid_rules(schema: Schema) -> dict[str, Rule]:
    """Each moves the clinician's own choice by one level of fluid, since few patients follow any fixed protocol.

    `less_fluid` also starts a vasopressor as soon as the pressure is below its target. `more_fluid` puts off starting
    one until the pressure is far below it. An unknown pressure leaves the vasopressor as chosen.
    """
    columns = {variable.name for variable in schema.stages[0].variables}
    if "MeanBP" not in columns or not schema.stages[0].coordinate_names:
        return {}
    running = "coalesce(vp_dose, 0) > 0" if "vp_dose" in columns else "coalesce(previous_action_vp, action_vp) > 0"
    return {
        CLOVERS.policy: Rule(
            action_iv="greatest(action_iv - 1, 0)",
            action_vp=(
                f"CASE WHEN MeanBP IS NOT NULL AND MeanBP < {TARGET_PRESSURE:g} THEN greatest(action_vp, 1) "
                "ELSE action_vp END"
            ),
        ),
        CLOVERS.reference: Rule(
            action_iv=f"least(action_iv + 1, {N_LEVELS - 1})",
            action_vp=(
                f"CASE WHEN MeanBP IS NOT NULL AND MeanBP >= {_RESCUE_PRESSURE} AND NOT {running} THEN 0 "
                "ELSE action_vp END"
            ),
        ),
    }
