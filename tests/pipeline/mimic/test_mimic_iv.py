"""What differs in MIMIC-IV, the faults that others have met there, and the parts for a test in a later period."""

import pandas as pd
import pytest

from pipeline.errors import InputError
from pipeline.mimic import Part
from pipeline.mimic.definitions import MIMIC_IV, data_tables
from pipeline.sepsis.settings import CohortSettings
from tests.pipeline.mimic.ward import Cohort, Ward, at

ward = Ward(MIMIC_IV)
SPECIMEN, PAO2, DEVICE, FLOW = 52033, 50821, 226732, 223834


def test_names_is_the_default_and_a_choice_is_kept(cohort):
    assert (cohort.result.database, cohort.record["database"]) == (MIMIC_IV, MIMIC_IV)
    assert cohort.record["settings"]["antibiotics"] == cohort.result.settings.antibiotics == "names"
    for given, expected in (({}, ["gsn", "names"]), ({"antibiotics": "gsn"}, ["gsn", "gsn"])):
        stored = CohortSettings.model_validate(CohortSettings(**given).model_dump())
        assert [stored.for_database(name).antibiotics for name in ("MIMIC-III", MIMIC_IV)] == expected


def test_no_published_figure_is_shown(cohort):
    assert set(cohort.result.comparison[["published", "source"]].stack()) == {""}
    assert not any("published for" in warning for warning in cohort.result.warnings)


returned = ward.admit(age=60, anchor_year=2145)
grown_old = ward.admit(age=87, anchor_year=2147)
grown_up = ward.admit(age=16, anchor_year=2148)


def test_age_and_year_count_from_the_anchor(cohort):
    assert [cohort.values(stay, "age")[0] for stay in (returned, grown_old, grown_up)] == [65, 91.4, 18]
    assert (cohort.fact(returned, "anchor_year_group"), cohort.fact(returned, "earliest_year")) == ("2011 - 2013", 2016)


@pytest.mark.parametrize(
    "stay",
    [ward.admit().metavision(item, 1, 2, rate=1, rateuom="mcg/kg/min") for item in (221749, 229630, 229631, 229632)],
)
def test_fault_26_phenylephrine_has_four_items(cohort, stay):
    assert cohort.values(stay, "vp_dose")[0] == 0.45


from_emergency = ward.admit(infected=False).antibiotic(1).culture(-3, hadm_id=None).lab(50813, -2, 4, hadm_id=None)
ticked = ward.admit(infected=False).antibiotic(1).chart(225722, 1, 1)


def test_fault_27_cultures_and_results_need_no_admission(cohort):
    assert cohort.fact(from_emergency, "onset") == at(-3)
    assert cohort.values(from_emergency, "Arterial_lactate")[0] == 4
    assert cohort.fact(ticked, "onset") is None


hourly = ward.admit().metavision(222315, 1, 2, rate=2.4, rateuom="units/hour")
hourly.metavision(222315, 5, 6, rate=0.12, rateuom="units/hour").metavision(
    222315, 9, 10, rate=0.04, rateuom="units/min"
)


def test_fault_28_vasopressin_goes_by_its_unit(cohort):
    assert cohort.values(hourly, "vp_dose")[:3] == [0.2, 0.01, 0.2]


def test_the_modern_factors_weigh_only_phenylephrine_and_vasopressin_less(tmp_path):
    drugs = Ward(MIMIC_IV)
    stay = drugs.admit().metavision(222315, 1, 2, rate=2.4, rateuom="units/hour")
    for hour, item in zip((5, 9, 13, 17), (229630, 221906, 221289, 221662), strict=True):
        stay.metavision(item, hour, hour + 1, rate=2, rateuom="mcg/kg/min")
    assert drugs.extract(tmp_path).values(stay, "vp_dose")[:5] == [0.2, 0.9, 2, 2, 0.02]
    assert drugs.extract(tmp_path, vasopressor_factors="modern").values(stay, "vp_dose")[:5] == [0.1, 0.2, 2, 2, 0.02]


recent = [
    ward.admit(anchor_year_group=group).metavision(225158, 1, 2, amount=amount, amountuom="ml")
    for group, amount in (("2014 - 2016", 1000), ("2020 - 2022", 3000))
]


def test_fault_29_only_later_anchor_groups_are_held_out(cohort):
    tables, folder = cohort.out.parent / "tables", cohort.out.parent / "parts"
    earlier, later = (Cohort(tables, folder, part=Part("since-2014", held_out=side)) for side in (False, True))
    assert set(later.files["stays"]["id"]) == {stay.id for stay in recent}
    # Stays of 2016 and 2014 at the earliest, by patients whom MIMIC-III may hold, are on neither side.
    on_neither = set(cohort.files["stays"]["id"]) - {*earlier.files["stays"]["id"], *later.files["stays"]["id"]}
    assert on_neither == {returned.id, grown_old.id}
    assert earlier.fact(grown_up, "earliest_year") == 2013
    assert later.record["dose_edges"]["iv"] == [1500, 2000, 2500]
    assert later.result.attrition["stays"][:3].tolist() == [len(cohort.files["stays"]), 2, 2]
    assert earlier.fact(ticked, "excluded_at") == cohort.fact(ticked, "excluded_at") + 1
    with pytest.raises(InputError, match=r"divides MIMIC-III, and .* holds MIMIC-IV. Use --hold-out since-2014"):
        Cohort(tables, folder, part=Part("metavision", held_out=True))


renumbered = ward.admit().lab(52546, 1, 2.0)


def test_fault_30_a_test_under_an_unknown_id_is_named_as_missing(cohort):
    (warning,) = (warning for warning in cohort.result.warnings if warning.startswith("Unknown in every state"))
    assert "Creatinine" in warning
    assert "Total_bili" not in warning


def test_fault_31_an_order_that_stops_before_it_starts_counts(cohort, tmp_path):
    path = ward.write(tmp_path / "tables") / "PRESCRIPTIONS.csv"
    pd.read_csv(path, dtype=str).assign(stoptime="2100-01-01 00:00:00").to_csv(path, index=False)
    assert Cohort(path.parent, tmp_path).record["crc32"] == cohort.record["crc32"]


ringers = ward.admit().metavision(225828, 1, 2, amount=500, amountuom="ml", statusdescription="ChangeDose/Rate")
ringers.metavision(225827, 5, 6, amount=1, amountuom="L", statusdescription="Paused")


def test_fault_32_lactated_ringers_counts(cohort):
    assert cohort.values(ringers, "iv_dose")[:2] == [500, 1000]


acidotic = ward.admit().chart(223830, 1, 7.1)


def test_fault_33_a_charted_ph_is_read(cohort):
    assert cohort.values(acidotic, "Arterial_pH")[0] == 7.1


# One code of each group, from the list of Quan et al. 2005.
ICD_10 = "I5023 I480 I350 I2699 I739 I10 G8220 G20 J449 E119 E1122 E039 N186 K7460 K259 B20 C8330 C787 C3490 M069 D696 "
ICD_10 += "E6601 E43 E871 D500 D509 F1020 F1120 F209 F329"
coded = {code: ward.admit().diagnoses("A419", code, icd_version=10) for code in ICD_10.split()}
all_groups = ward.admit().diagnoses("A419", *coded, icd_version=10)
NO_GROUP = [
    ward.admit().diagnoses("0389", "E8788", "E8700", icd_version=9),
    ward.admit().diagnoses("I5023", "C7A00", "C7B00", "E041", "I4581", "V4511", icd_version=10),
]


def test_fault_34_each_icd_10_group_is_found_and_versions_never_mix(cohort):
    groups = data_tables(MIMIC_IV)["comorbidity_codes"].to_pandas().groupby("icd_version")["comorbidity"].agg(set)
    assert groups[9] == groups[10]
    assert {code: cohort.values(stay, "elixhauser")[0] for code, stay in coded.items()} == dict.fromkeys(coded, 1)
    assert cohort.values(all_groups, "elixhauser")[0] == 28  # diabetes and cancer count once each
    assert [cohort.values(stay, "elixhauser")[0] for stay in NO_GROUP] == [0, 0]


gases = ward.admit().lab(PAO2, 5, 70)
for number, (label, value) in enumerate({"ART.": 90, "VEN.": 40, "CENTRAL VENOUS.": 30, "MIX.": 35}.items(), 10**6):
    gases.lab(SPECIMEN, 1, label, specimen_id=number).lab(PAO2, 1, value, specimen_id=number)


def test_fault_35_gases_go_by_specimen_and_its_full_stop(cohort):
    assert cohort.values(gases, "paO2")[:2] == [90, 70]
    assert cohort.count("other_specimens", "LABEVENTS") == 3


two_devices = ward.admit().chart(FLOW, 1, 10).chart(DEVICE, 1, "Non-rebreather").chart(DEVICE, 1, "Trach mask ")
two_devices.chart(DEVICE, 5, "Face tent").chart(DEVICE, 5, "None")


def test_of_two_devices_the_one_with_more_oxygen_counts(cohort):
    assert cohort.values(two_devices, "FiO2_1")[:2] == [0.9, 0.66]


commented = ward.admit().lab(51265, 1, None, comments="<5*.").lab(50861, 1, "___", comments="<5.")
commented.lab(50931, 1, None, comments="GREATER THAN 500.  VERIFIED.").lab(51006, 1, None, comments=">24 HOURS OLD.")


def test_bounds_in_the_comments(cohort):
    found = [cohort.values(commented, name)[0] for name in ("Platelets_count", "SGPT", "Glucose", "BUN")]
    assert found == [5, 5, 500, None]


def test_metavision_part_shares_no_patient_and_nothing_of_the_later_period(tmp_path):
    older = Ward()
    early, late, _, returner = (older.admit(system=name) for name in ("carevue", "metavision", "both", "carevue"))
    older.admit(system="metavision")
    older.rows["icustays"][-1]["subject_id"] = returner.keys["subject_id"]
    earlier, later = (older.extract(tmp_path, part=Part("metavision", held_out=side)) for side in (False, True))
    assert [set(side.files["stays"]["id"]) for side in (earlier, later)] == [{early.id, returner.id}, {late.id}]
    del older.rows["icustays"][1]
    with pytest.raises(InputError, match=r"held-out cohort .* is empty.* needs a source with both periods"):
        older.extract(tmp_path, part=Part("metavision", held_out=True))
