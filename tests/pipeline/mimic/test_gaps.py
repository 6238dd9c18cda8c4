"""A gap in the records is not care that was withheld."""

import pandas as pd
import pytest

from pipeline.errors import InputError
from pipeline.mimic.definitions import DATABASES, MIMIC_IV
from tests.pipeline.mimic.ward import Ward

SALINE = 225158
NOREPINEPHRINE = 221906
FOLEY = 226559
CREATININE = 50912
SODIUM = 50983
PLATELETS = 51265
PAO2 = 50821
SPECIMEN = 52033


@pytest.mark.parametrize("eligibility", ["paper", "time_zero"])
@pytest.mark.parametrize("database", DATABASES)
def test_a_stay_without_inputs_leaves_and_one_without_outputs_has_unknown_urine(tmp_path, database, eligibility):
    ward = Ward(database)
    untreated = ward.admit()
    treated_only_later = ward.admit(has_inputs=False).metavision(SALINE, 500, 501, amount=100, amountuom="ml")
    unrecorded = ward.admit(has_inputs=False)
    of_unknown_sofa = ward.admit(has_inputs=False, jaundiced=False)
    uninfected = ward.admit(has_inputs=False, infected=False)
    without_outputs = ward.admit(has_outputs=False)
    cohort = ward.extract(tmp_path, eligibility=eligibility)

    stays = (untreated, treated_only_later, unrecorded, of_unknown_sofa, uninfected, without_outputs)
    assert [cohort.fact(stay, "excluded_at") for stay in stays] == [None, None, 7, 7, 2, None]
    assert cohort.result.attrition["stays"].tolist()[-2:] == [5, 3]
    (warning,) = (warning for warning in cohort.result.warnings if "no row of any item" in warning)
    assert "3 stays" in warning
    assert "2 left the cohort" in warning
    for column in ("output_4hourly", "output_total"):
        assert set(cohort.values(untreated, column)) == {0}
        assert set(cohort.values(without_outputs, column)) == {None}


def test_a_source_without_any_inputs_is_refused(tmp_path):
    ward = Ward()
    ward.admit(has_inputs=False)
    with pytest.raises(InputError, match=r"no stay is left after step 7 \(Inputs were recorded\)"):
        ward.extract(tmp_path)


def cared_for(ward, *, lacking=(), **options):
    stay = ward.admit(has_inputs="inputs" not in lacking, **options)
    if not {"inputs", "fluid"} & set(lacking):
        stay.metavision(SALINE, 1, 2, amount=500, amountuom="ml")
    if not {"inputs", "vasopressor"} & set(lacking):
        stay.metavision(NOREPINEPHRINE, 1, 2, rate=0.1, rateuom="mcg/kg/min")
    if "urine" not in lacking:
        stay.output(FOLEY, 2, 300)
    for item, value in {CREATININE: 1, SODIUM: 140, PLATELETS: 200, PAO2: 90, SPECIMEN: "ART."}.items():
        if item not in lacking:
            stay.lab(item, 1, value, specimen_id=stay.id)
    return stay.chart(220615, 1, 1)  # a charted copy of the creatinine


def gaps(cohort, division):
    rows = cohort.result.coverage.query("is_gap and division == @division")
    return {(row.stratum, row.kind if pd.isna(row.variable) else row.variable) for row in rows.itertuples()}


@pytest.fixture(scope="module")
def periods(tmp_path_factory):
    ward = Ward(MIMIC_IV)
    for number in range(12):
        cared_for(ward, anchor_year_group="2008 - 2010", lacking=[CREATININE, "urine"])
        cared_for(ward, anchor_year_group="2011 - 2013", lacking=["fluid"] if number < 2 else [])
        cared_for(ward, anchor_year_group="2014 - 2016", lacking=[PLATELETS, SPECIMEN])
        # They came back nine years after their anchor year, so only the stay's own years show this gap whole.
        cared_for(ward, anchor_year_group="2008 - 2010", anchor_year=2141, lacking=["inputs"])
        cared_for(ward, anchor_year_group="2020 - 2022", anchor_year=2148, lacking=["fluid", "vasopressor"])
    return ward.extract(tmp_path_factory.mktemp("periods"))


def test_each_period_is_compared_with_the_others_by_kind_of_record(periods):
    assert gaps(periods, "period") == {
        ("2008 - 2010", "urine"),
        ("2008 - 2010", "Creatinine"),
        ("2014 - 2016", "blood_count"),
        ("2014 - 2016", "specimen_labels"),
        ("2017 - 2019", "inputs"),
        ("2020 - 2022", "fluid"),
        ("2020 - 2022", "vasopressor"),
    }
    fluid = periods.files["coverage"].query("division == 'period' and kind == 'fluid'")
    assert fluid[["stays", "stays_with"]].values.tolist() == [[12, 12], [12, 10], [12, 12], [12, 0]]


def test_one_warning_names_the_period_and_all_that_it_lacks(periods):
    (warning,) = (warning for warning in periods.result.warnings if "2020 - 2022" in warning)
    assert (
        "intravenous fluid in INPUTEVENTS (stays that have it: 0%; elsewhere: all but a few), vasopressors" in warning
    )


def test_what_is_shown_points_to_no_few_patients(periods):
    shown = {(cell["stratum"], cell["label"]): cell for cell in periods.result.shown_coverage}
    fluid = [cell for (_, label), cell in shown.items() if label == "intravenous fluid"]
    assert [cell["share"] for cell in fluid] == ["100%", "too few to show", "100%", "0%"]
    assert [cell["is_gap"] for cell in fluid] == [False, False, False, True]
    assert shown["2008 - 2010", "blood chemistry"]["is_gap"]  # by one of its variables


def test_a_bedside_system_is_compared_with_the_other(tmp_path):
    ward = Ward()
    for _ in range(8):
        cared_for(ward, system="metavision")
        cared_for(ward, system="carevue", lacking=["vasopressor"])
    assert gaps(ward.extract(tmp_path), "bedside_system") == {("carevue", "vasopressor")}


def test_the_many_stays_of_one_patient_make_no_gap(tmp_path):
    ward = Ward()
    returning = cared_for(ward, system="carevue", lacking=["vasopressor"])
    for _ in range(8):
        cared_for(ward, system="metavision")
        cared_for(ward, system="carevue", lacking=["vasopressor"])
        ward.rows["icustays"][-1]["subject_id"] = returning.keys["subject_id"]
    assert gaps(ward.extract(tmp_path), "bedside_system") == set()


def test_a_kind_that_is_missing_everywhere_is_named(tmp_path):
    ward = Ward(MIMIC_IV)
    for _ in range(15):
        cared_for(ward, lacking=[SPECIMEN])
    cohort = ward.extract(tmp_path)
    assert ("all stays", "specimen_labels") in gaps(cohort, "whole")
    assert not {"fluid", "urine", "blood_gases"} & {kind for _, kind in gaps(cohort, "whole")}
    assert any("venous ones raise SOFA" in warning for warning in cohort.result.warnings)
