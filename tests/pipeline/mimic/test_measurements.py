"""From chart and laboratory rows to one value per bin."""

import pytest
from pytest import approx

from tests.pipeline.mimic.ward import Ward

ward = Ward()
RESPIRATORY_RATE, POTASSIUM, OXYGEN_DEVICE, OXYGEN_FLOW, FOLEY = 618, 50971, 467, 470, 40055

on_border = ward.admit().chart(RESPIRATORY_RATE, 4, 10).chart(RESPIRATORY_RATE, 6, 30).output(FOLEY, 4, 100)


def test_event_on_a_border_counts_once_in_the_earlier_bin(cohort):
    assert cohort.values(on_border, "RR")[:2] == [10, 30]
    assert cohort.values(on_border, "output_4hourly")[:2] == [100, 0]


copied = ward.admit().lab(POTASSIUM, 1, 3).chart(829, 1, 3).chart(1535, 1, 3).lab(POTASSIUM, 2, 5)


def test_charted_copies_of_a_result_count_once(cohort):
    assert cohort.values(copied, "Potassium")[0] == 4


def test_potassium_is_held_for_14_hours_then_stale(cohort):
    assert cohort.values(copied, "Potassium") == [4, 5, 5, 5, 5, 5]
    assert cohort.values(copied, "Potassium_source") == ["measured", "held", "held", "held", "held", "stale"]


not_held = ward.admit().chart(RESPIRATORY_RATE, 0.5, 10).chart(RESPIRATORY_RATE, 1.9, 20)
from_emergency = ward.admit().lab(POTASSIUM, -14, 3).lab(50983, -14.01, 140).lab(51006, -28, 30)


def test_stale_value_is_the_previous_bins_mean(cohort):
    assert cohort.values(not_held, "RR") == [15] * 6


def test_results_from_before_admission_are_held_within_their_time(cohort):
    assert [cohort.values(from_emergency, name)[0] for name in ("Potassium", "Sodium", "BUN")] == [3, None, 30]


gap = ward.admit().lab(POTASSIUM, 9, 3).lab(POTASSIUM, 21, 6)
neighbour = ward.admit()


def test_gaps_are_never_filled_from_the_future_or_another_stay(cohort):
    assert cohort.values(gap, "Potassium") == [None, None, 3, 3, 3, 6]
    assert cohort.values(neighbour, "Potassium") == [None] * 6


FIRST_BINS = {
    "Celsius": (ward.admit().chart(676, 1, 37), "Temp_C", 37),
    "Fahrenheit": (ward.admit().chart(678, 1, 98.6), "Temp_C", 37),
    "Fahrenheit under a Celsius id": (ward.admit().chart(223762, 1, 104), "Temp_C", 40),
    "Celsius under a Fahrenheit id": (ward.admit().chart(223761, 1, 36), "Temp_C", 36),
    "FiO2 as a fraction": (ward.admit().chart(190, 1, 1), "FiO2_1", 1),
    "FiO2 as a percentage": (ward.admit().chart(223835, 1, 40), "FiO2_1", 0.4),
    "limit of the range": (ward.admit().chart(646, 1, 50), "SpO2", 50),
    "never clipped": (ward.admit().chart(646, 1, 101), "SpO2", None),
    "zero pressure": (ward.admit().chart(51, 1, 0).chart(455, 1, 120), "SysBP", 120),
    "error flag": (ward.admit().chart(220277, 1, 60, error=1).chart(220277, 2, 90, error=0), "SpO2", 90),
    "MetaVision arterial systolic": (ward.admit().chart(220050, 1, 110), "SysBP", 110),
    "MetaVision diastolic": (ward.admit().chart(220051, 1, 50).chart(220180, 2, 60), "DiaBP", 55),
    "MetaVision GCS": (ward.admit().chart(220739, 1, 3).chart(223900, 1, 1).chart(223901, 1, 5), "GCS", 9),
    "GCS parts win": (ward.admit().chart(184, 1, 4).chart(723, 1, 5).chart(454, 1, 5).chart(198, 1, 3), "GCS", 14),
    "GCS total": (ward.admit().chart(184, 1, 4).chart(198, 1, 11), "GCS", 11),
    "GCS parts at different times": (ward.admit().chart(184, 1, 4).chart(723, 1, 5).chart(454, 2, 5), "GCS", None),
    "mean pressure": (ward.admit().chart(51, 1, 120).chart(8368, 1, 60), "MeanBP", 80),
    "systolic pressure": (ward.admit().chart(52, 1, 80).chart(8368, 1, 60), "SysBP", 120),
    "diastolic pressure": (ward.admit().chart(52, 1, 80).chart(51, 1, 120), "DiaBP", 60),
    "impossible third pressure": (ward.admit().chart(52, 1, 40).chart(51, 1, 150), "DiaBP", None),
    "venous gas": (ward.admit().lab(50821, 1, 40).lab(50800, 1, "VEN"), "paO2", None),
    "arterial gas": (ward.admit().lab(50821, 1, 90).lab(50800, 1, "ART ").lab(50800, 2, "VEN"), "paO2", 90),
    "venous lactate": (ward.admit().lab(50813, 1, 4).lab(50800, 1, "VEN"), "Arterial_lactate", 4),
    "oxygen ratio": (ward.admit().lab(50821, 1, 90).chart(190, 2, 0.5), "PaO2_FiO2", 180),
    "no ratio without FiO2": (ward.admit().lab(50821, 1, 90), "PaO2_FiO2", None),
    "shock index": (ward.admit().chart(51, 1, 100), "Shock_Index", 0.8),
    "principal diagnosis": (ward.admit().diagnoses("4280"), "elixhauser", 0),
    "one group twice": (ward.admit().diagnoses("0389", "4280", "42822", "042", "V4511"), "elixhauser", 3),
    "one code in two groups": (ward.admit().diagnoses("0389", "4255"), "elixhauser", 2),
    "severe forms replace mild": (ward.admit().diagnoses("0389", "25000", "25040", "1623", "1970"), "elixhauser", 2),
    "gap in a range": (ward.admit().diagnoses("0389", "1730", "15", "E8798"), "elixhauser", 0),
}


@pytest.mark.parametrize("name", FIRST_BINS)
def test_value_in_first_bin(cohort, name):
    stay, column, expected = FIRST_BINS[name]
    assert cohort.values(stay, column)[0] == approx(expected)


OXYGEN = [
    ("None", None, 0.21),
    ("Nasal cannula", 0, 0.21),
    ("Cannula", 0.5, 0.24),
    ("Nasal Cannula ", 2, 0.28),
    ("Cannula", 2.5, 0.32),
    ("Cannula", 40, 0.7),
    ("Non-Rebreather", None, None),
    ("Non-rebreather", 8, 0.7),
    ("Non-rebreather", 9.9, 0.8),
    ("Non-rebreather", 10, 0.9),
    ("Non-rebreather", 15, 1.0),
    ("Trach mask ", 0, None),
    ("Trach mask ", 10, 0.66),
    (None, 4, 0.36),
    (None, 13, 0.75),
]


def on_oxygen(device, flow):
    stay = ward.admit()
    if device is not None:
        stay.chart(226732, 1, device)
    return stay if flow is None else stay.chart(OXYGEN_FLOW, 2, flow)


@pytest.mark.parametrize(("stay", "fio2"), [(on_oxygen(device, flow), fio2) for device, flow, fio2 in OXYGEN])
def test_fio2_from_device_and_flow(cohort, stay, fio2):
    assert cohort.values(stay, "FiO2_1")[0] == fio2


weaned = ward.admit().chart(190, -1, 0.5).chart(OXYGEN_DEVICE, 2, "Face Tent").chart(OXYGEN_DEVICE, 2, "Cannula")
weaned.chart(OXYGEN_FLOW, 4, 2)


def test_held_fio2_comes_before_the_flow_and_the_later_row_breaks_a_tie(cohort):
    assert cohort.values(weaned, "FiO2_1") == [0.5, 0.5, 0.5, 0.28, 0.28, 0.21]
    assert cohort.values(weaned, "FiO2_1_source") == ["held"] * 3 + ["derived"] * 3


weighed_late = ward.admit().chart(762, 1, 2).chart(762, 9, 70).chart(763, 17, 74)
weighed_after_window = ward.admit(leaves=200).chart(226512, 150, 90)


def test_first_weight_looks_ahead(cohort):
    assert cohort.values(weighed_late, "Weight_kg") == [70, 70, 70, 70, 74, 74]
    assert cohort.values(weighed_late, "Weight_kg_source")[:4] == ["first_weight", "first_weight", "measured", "held"]
    assert set(cohort.values(weighed_after_window, "Weight_kg")) == {90}


irrigated = ward.admit().output(FOLEY, 1, 50).output(227488, 1, 3000).output(227489, 2, 3200)
irrigated.output(227488, 5, 3000).output(227489, 9, 3100)
passing = ward.admit().output(40060, -1, 400).output(FOLEY, 0, 30).output(FOLEY, 5, 100).output(226633, 9, 50)
passing.output(FOLEY, 6, 5001).output(FOLEY, 6, -10).output(FOLEY, 7, 70, iserror=1).output(227510, 7, 200)


def test_irrigation_is_netted_per_bin_and_never_negative(cohort):
    assert cohort.values(irrigated, "output_4hourly")[:3] == [250, 0, 3100]
    assert cohort.values(irrigated, "output_total")[:3] == [250, 50, 350]
    assert cohort.values(irrigated, "sofa_kidney")[:3] == [0, 0, 0]


def test_total_output_includes_what_came_before(cohort):
    assert cohort.values(passing, "output_4hourly")[:3] == [0, 100, 0]
    assert cohort.values(passing, "output_total")[:3] == [430, 530, 580]


def test_values_out_of_range_are_counted(cohort):
    assert cohort.record["skipped_rows"]["measurement_out_of_range"] == 3
