"""The open demo, against figures from a separate implementation of the same definitions."""

import pytest

from tests.pipeline.mimic.ward import Cohort

EXPECTED = {
    "gsn": {
        "attrition": [136, 135, 58, 53, 49, 49, 46, 46],
        "patients, bins, CareVue stays": [35, 420, 11],
        "mean age, male, died in hospital": [69.5, 27, 9],
        "mean SOFA": [5.13, 5.15, 4.78, 4.61],
        "stays with a vasopressor": [13, 11, 9, 8],
        "stays with fluid": [40, 37, 39, 38],
        "fluid quartiles": [40.0, 156.8, 500.0],
        "vasopressor quartiles": [0.1, 0.18, 0.24],
    },
    "names": {
        "attrition": [136, 135, 91, 79, 73, 73, 70, 70],
        "patients, bins, CareVue stays": [50, 594, 25],
        "mean age, male, died in hospital": [72.6, 39, 19],
        "mean SOFA": [5.40, 5.40, 5.19, 5.03],
        "stays with a vasopressor": [20, 18, 17, 16],
        "stays with fluid": [56, 57, 58, 57],
        "fluid quartiles": [43.5, 180.7, 500.0],
        "vasopressor quartiles": [0.075, 0.175, 0.45],
    },
}


@pytest.fixture(scope="module")
def demo(mimic_demo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    return {antibiotics: Cohort(mimic_demo, folder, antibiotics=antibiotics, threads=2) for antibiotics in EXPECTED}


@pytest.mark.parametrize("antibiotics", EXPECTED)
def test_check_figures(demo, antibiotics):
    cohort = demo[antibiotics]
    stays, bins = cohort.files["stays"].query("excluded_at.isna()"), cohort.files["bins"]
    by_bin = bins.query("bin <= 4").groupby("bin")
    assert {
        "attrition": cohort.result.attrition["stays"].tolist(),
        "patients, bins, CareVue stays": [stays.patient_id.nunique(), len(bins), (stays.dbsource == "carevue").sum()],
        "mean age, male, died in hospital": [
            round(stays.age.mean(), 1),
            (stays.gender == "M").sum(),
            stays.died_in_hospital.sum(),
        ],
        "mean SOFA": by_bin["SOFA"].mean().round(2).tolist(),
        "stays with a vasopressor": by_bin["vp_dose"].agg(lambda doses: (doses > 0).sum()).tolist(),
        "stays with fluid": by_bin["iv_dose"].agg(lambda doses: (doses > 0).sum()).tolist(),
        "fluid quartiles": [round(edge, 1) for edge in cohort.record["dose_edges"]["iv"]],
        "vasopressor quartiles": [round(edge, 3) for edge in cohort.record["dose_edges"]["vp"]],
    } == EXPECTED[antibiotics]


@pytest.mark.parametrize(("stages", "endings", "decisions"), [(3, [67, 3, 1, 3], 219), (11, [44, 5, 19, 6], 661)])
def test_check_figures_from_time_zero(demo, mimic_demo, stages, endings, decisions):
    cohort = Cohort(mimic_demo, demo["names"].out.parent, antibiotics="names", eligibility="time_zero", stages=stages)
    first = cohort.files["bins"].query("bin == 1")
    assert cohort.result.attrition["stays"].tolist() == [136, 135, 91, 88, 85, 85, 74, 74]
    assert (round(first["SOFA"].mean(), 2), (first["vp_dose"] > 0).sum()) == (6.47, 26)
    assert list(cohort.record["endings"].values()) == endings
    assert cohort.files["stays"]["decisions"].sum() == len(cohort.files["decisions"]) == decisions


def test_unknown_shares_in_the_first_bin(demo):
    first = demo["gsn"].files["bins"].query("bin == 1")
    expected = {"Ionised_Ca": 0.78, "Albumin": 0.59, "paO2": 0.52, "SGOT": 0.46, "Arterial_lactate": 0.26, "HR": 0}
    assert first[list(expected)].isna().mean().round(2).to_dict() == expected


def test_comparison_shows_ours_beside_the_published(demo):
    comparison = demo["gsn"].result.comparison.set_index("figure")
    assert comparison.loc["stays", ["ours", "published"]].tolist() == ["46", "16,265; 17,083"]
    assert comparison.loc[["mean age", "male, %", "mean first SOFA"], "ours"].tolist() == ["69.5", "58.7", "5.1"]


@pytest.mark.parametrize(
    ("file", "key"),
    [
        ("attrition", ["step"]),
        ("stays", ["id"]),
        ("bins", ["id", "bin"]),
        ("rewards", ["id", "stage"]),
        ("trajectories", ["id", "stage"]),
    ],
)
def test_keys_are_unique_and_sorted(demo, file, key):
    index = demo["names"].files[file].set_index(key).index
    assert index.is_unique
    assert index.is_monotonic_increasing


def test_one_thread_gives_the_same_bytes_as_two(demo, mimic_demo, tmp_path):
    alone = Cohort(mimic_demo, tmp_path, antibiotics="names", threads=1)
    assert alone.record == demo["names"].record  # which holds each file's checksum


@pytest.fixture(scope="module")
def later_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("later")


EXPECTED_IV = {
    "gsn": (
        [140, 140, 70, 60, 57, 57, 52, 52],
        [41, 546, 62.7, 26, 9, 14, 5.83, 38, 30],
        [[6.08, 6.35, 6.56, 6.44], [19, 22, 19, 18], [52, 51, 52, 51]],
        [98.4, 269.5, 615.6, 0.1, 0.26, 0.455],
    ),
    "auto": (
        [140, 140, 90, 76, 71, 71, 66, 66],
        [51, 651, 63.6, 34, 11, 18, 5.61, 46, 38],
        [[5.95, 6.26, 6.36, 6.17], [25, 27, 23, 22], [65, 65, 66, 65]],
        [100.2, 316.6, 705.9, 0.1, 0.2, 0.455],
    ),
}


@pytest.mark.parametrize("antibiotics", EXPECTED_IV)
def test_check_figures_of_mimic_iv(mimic_iv_demo, later_folder, antibiotics):
    cohort = Cohort(mimic_iv_demo, later_folder, antibiotics=antibiotics)
    attrition, totals, per_bin, edges = EXPECTED_IV[antibiotics]
    stays, bins = cohort.files["stays"].query("excluded_at.isna()"), cohort.files["bins"]
    by_bin = bins.query("bin <= 4").assign(vp=bins["vp_dose"] > 0, iv=bins["iv_dose"] > 0).groupby("bin")
    assert cohort.result.attrition["stays"].tolist() == attrition
    assert [
        *(stays.patient_id.nunique(), len(bins), round(stays.age.mean(), 1), (stays.gender == "M").sum()),
        *(stays.died_in_hospital.sum(), stays.died_within_90_days.sum(), round(by_bin["elixhauser"].mean()[1], 2)),
        *((stays.earliest_year >= 2013).sum(), (stays.anchor_year_group >= "2014").sum()),
    ] == totals
    assert [list(by_bin["SOFA"].mean().round(2)), list(by_bin["vp"].sum()), list(by_bin["iv"].sum())] == per_bin
    assert [*cohort.record["dose_edges"]["iv"], *cohort.record["dose_edges"]["vp"]] == pytest.approx(edges, rel=0.006)
    assert cohort.result.warnings == []


@pytest.mark.parametrize(("stages", "endings", "decisions"), [(3, [75, 0, 2, 0], 230), (11, [55, 1, 21, 0], 758)])
def test_check_figures_of_mimic_iv_from_time_zero(mimic_iv_demo, later_folder, stages, endings, decisions):
    cohort = Cohort(mimic_iv_demo, later_folder, eligibility="time_zero", stages=stages)
    first = cohort.files["bins"].query("bin == 1")
    assert cohort.result.attrition["stays"].tolist() == [140, 140, 90, 86, 85, 85, 77, 77]
    assert (round(first["SOFA"].mean(), 2), (first["vp_dose"] > 0).sum()) == (7.03, 34)
    assert (list(cohort.record["endings"].values()), len(cohort.files["decisions"])) == (endings, decisions)


def test_the_demo_raises_no_alarm_and_its_wrong_values_are_mended(demo):
    cohort = demo["names"]
    assert not any(extracted.result.checks["matters"].any() for extracted in demo.values())
    assert cohort.count("fewer_rows", "CHARTEVENTS") == cohort.count("more_rows", "CHARTEVENTS") == 0
    assert cohort.files["bins"].query("id == 222779")["Weight_kg"].between(96, 107).all()
    assert cohort.count("weights_in_pounds", "CHARTEVENTS") > 0
