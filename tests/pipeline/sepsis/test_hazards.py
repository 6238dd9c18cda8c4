from types import SimpleNamespace

import numpy as np
import pytest

from pipeline.sepsis.bedside import Bedside, level_doses
from pipeline.sepsis.domain import Sepsis
from pipeline.sepsis.features import ACTION_COORDINATES, FEATURES, PUBLISHED_EDGES
from pipeline.sepsis.groups import sepsis_groups
from pipeline.sepsis.guideline import Guideline, GuidelineRule
from pipeline.synthetic import Hospital
from polar_core.data import Histories, Trajectories

MEDIANS = {"iv": (0, 30, 85, 320, 946), "vp": (0, 0.04, 0.13, 0.27, 0.68)}
COLUMNS = ("MeanBP", "Arterial_lactate", "Weight_kg", "vp_dose", "iv_total")


def schema_of(columns=COLUMNS, **changes):
    facts = {"domain": "sepsis", "dose_edges": PUBLISHED_EDGES, "dose_medians": MEDIANS, "alignment": "causal"}
    return SimpleNamespace(features=[columns] * 4, **facts | changes)


def patient(pressure, lactate=1.0, weight=70.0, pressor=0.0, fluid=0.0, allowed=None):
    return Histories((np.array([[pressure, lactate, weight, pressor, fluid]]),), np.empty((1, 0), int), allowed)


NO_PRESSOR = {0, 5, 10, 15, 20}


@pytest.mark.parametrize(
    ("histories", "closed"),
    [
        (patient(54.9), {0, 5}),
        (patient(55), set()),
        (patient(95), set()),
        (patient(95.1), {4, 9, 14, 19, 24}),
        (patient(64, pressor=0.22), NO_PRESSOR),
        (patient(64, pressor=0.219), set()),
        (patient(65, pressor=0.5), set()),
        (patient(64, fluid=2100), NO_PRESSOR),
        (patient(64, fluid=2099), set()),
        (patient(64, fluid=9000, weight=np.nan), set()),
        (patient(np.nan, pressor=1, fluid=9000), set()),
    ],
)
def test_each_hazard_closes_its_actions_from_its_threshold(histories, closed):
    assert set(np.flatnonzero(~Sepsis().close_hazards(histories, schema_of()).allowed[0])) == closed


def test_what_the_table_closed_stays_closed_and_something_stays_open():
    def left(*given):
        histories = patient(50, allowed=np.isin(np.arange(25), given)[None])
        return list(np.flatnonzero(Sepsis().close_hazards(histories, schema_of()).allowed[0]))

    assert left(0, 1, 7) == [1, 7]
    assert left(0, 5) == [0, 5]


def test_without_doses_in_the_state_the_earlier_actions_tell_them():
    states = (np.array([[60.0, 1, 60]]),) * 3
    bedside = Bedside.of(Histories(states, np.array([[20, 23]])), schema_of(COLUMNS[:3]))
    assert (bedside.pressor_level[0], bedside.fluid_so_far[0]) == (3, 2 * 946)


def test_sofa_tells_who_is_on_a_vasopressor_at_the_first_decision():
    cohort = Hospital().sample(1500, seed=0)
    levels = Bedside.of(cohort.data.histories(0), schema_of(FEATURES)).pressor_level
    dose = cohort.context["vp_dose"][:, 0]
    np.testing.assert_array_equal(levels, np.select([dose > 0.1, dose > 0], [3, 1], 0))
    told, inferred = (sepsis_groups(cohort.data, [FEATURES], context) for context in (cohort.context, None))
    np.testing.assert_array_equal(told["shock"], inferred["shock"])
    assert told.keys() - inferred.keys() == {"sex", "ventilation"}
    lactate = cohort.data.states[0][:, FEATURES.index("Arterial_lactate")]
    np.testing.assert_array_equal(told["lactate"] == "unknown", np.isnan(lactate))
    np.testing.assert_array_equal(told["lactate"] == "4 or more", lactate >= 4)


def test_a_table_without_medians_has_doses_inside_each_level():
    doses = level_doses(schema_of(dose_medians=None), "iv")
    assert list(np.searchsorted(PUBLISHED_EDGES["iv"], doses[1:])) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("histories", "levels"),
    [
        (patient(60), (4, 1)),
        (patient(60, fluid=2100, pressor=0.5), (2, 4)),
        (patient(70, lactate=4, pressor=0.1), (4, 2)),
        (patient(75, pressor=0.1), (2, 2)),
        (patient(76, pressor=0.1), (2, 1)),
        (patient(90), (2, 0)),
        (patient(np.nan, lactate=np.nan, pressor=0.1), (2, 2)),
        (patient(60, allowed=np.isin(np.arange(25), [0, 15, 17])[None]), (3, 2)),
    ],
)
def test_the_guideline_like_rule(histories, levels):
    probabilities = GuidelineRule(schema_of(), usual_fluid=2).probabilities(histories)[0]
    assert probabilities.max() == 1
    assert divmod(probabilities.argmax(), 5) == levels


def test_the_usual_fluid_comes_from_decisions_taken_outside_resuscitation():
    actions = np.array([[15, 0, 0], [16, 0, 0], [5, 0, 0], *[[10, 0, 0]] * 3, *[[20, 0, 0]] * 3])
    states = (np.array([[80.0, 1, 70, 0, 0]] * 3 + [[60, 1, 70, 0, 0]] * 3 + [[80, 1, 70, 0, 0]] * 3),) * 3
    data = Trajectories(states, actions, np.zeros((9, 3)), (ACTION_COORDINATES,) * 3, lengths=np.ones(9, int))
    assert Guideline(schema_of()).fit(data, seed=0).usual_fluid == 3
