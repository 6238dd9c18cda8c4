"""Onset, window and the inclusion steps."""

import re

import pytest

from tests.pipeline.mimic.ward import HEART_RATE, Ward, at

ward = Ward()


def uninfected(**options):
    return ward.admit(infected=False, **options)


@pytest.fixture(scope="module")
def by_name(tmp_path_factory):
    return ward.extract(tmp_path_factory.mktemp("names"), antibiotics="names")


ORDERS = {
    "intravenous vancomycin": ({"drug": "Vancomycin HCl", "gsn": "043952"}, False, True),
    "listed eye drops": ({"drug": "Ciprofloxacin 0.3% Ophth Soln", "route": "OU"}, True, False),
    "listed antifungal": ({"drug": "Fluconazole"}, True, False),
    "one of several codes": ({"gsn": "000001 008880 000002"}, True, True),
    "code without its zeros": ({"gsn": "8880"}, True, True),
    "part of a longer code": ({"gsn": "1008880"}, False, True),
    "carrier": ({"drug_type": "BASE"}, True, False),
    "penicillamine": ({"drug": "Penicillamine"}, True, False),
    "by ear": ({"route": "LEFT EAR"}, True, False),
    "on the skin": ({"route": "tp "}, True, False),
    "no route or type": ({"route": None, "drug_type": None}, True, True),
}
ordered = {name: uninfected().culture(0).antibiotic(0, **order) for name, (order, _, _) in ORDERS.items()}


@pytest.mark.parametrize("name", ORDERS)
def test_what_each_list_takes_for_an_antibiotic(cohort, by_name, name):
    found = tuple(extracted.fact(ordered[name], "onset") is not None for extracted in (cohort, by_name))
    assert found == ORDERS[name][1:]


ONSETS = {
    "antibiotic first": (uninfected().antibiotic(0).culture(24), 0),
    "culture first": (uninfected().culture(-40).antibiotic(32), -40),
    "culture too late": (uninfected().antibiotic(0).culture(24.01), None),
    "culture too early": (uninfected().culture(-40).antibiotic(32.01), None),
    "earliest pair, not nearest": (uninfected().culture(9).culture(-30).antibiotic(20).antibiotic(10), -30),
    "48 h before the stay": (uninfected().culture(-48).antibiotic(0), -48),
    "an earlier pair is passed over": (uninfected().culture(-49).culture(-2).antibiotic(0), -2),
    "at the end of the stay": (uninfected().culture(24).antibiotic(24), None),
    "charted culture": (uninfected().chart(938, 2, "sent").antibiotic(3), 2),
    "ticked box": (uninfected().chart(225722, 2, 1).antibiotic(3), 2),
    "unticked box": (uninfected().chart(225722, 2, 0).antibiotic(3), None),
    "charted in error": (uninfected().chart(225722, 2, 1, error=1).antibiotic(3), None),
    "culture with a date alone": (uninfected().add("microbiologyevents", chartdate=at(0)).antibiotic(3), 0),
    "order without a date": (uninfected().culture(0).antibiotic(None), None),
}


@pytest.mark.parametrize("name", ONSETS)
def test_onset_is_the_earlier_event_of_the_earliest_pair(cohort, name):
    stay, hour = ONSETS[name]
    assert cohort.fact(stay, "onset") == at(hour)


early = uninfected(leaves=200).culture(-10).antibiotic(0)
late = uninfected(leaves=200).culture(50).antibiotic(60)


def test_window_lies_within_the_icu_stay(cohort):
    assert [cohort.fact(early, name) for name in ("t0", "t_end", "n_bins")] == [at(0), at(38), 9]
    assert [cohort.fact(late, name) for name in ("t0", "t_end", "n_bins")] == [at(26), at(98), 18]


def test_bins_without_events_are_kept(cohort):
    assert cohort.values(early, "bin") == list(range(1, 10))


EXCLUSIONS = {
    "ordinary": (ward.admit(), None),
    "just 18": (ward.admit(age=18), None),
    "child": (ward.admit(age=17.99), 1),
    "still there": (ward.admit(leaves=None), 1),
    "no infection": (uninfected(), 2),
    "just four bins": (ward.admit(leaves=16), None),
    "leaves early": (ward.admit(leaves=15.99), 3),
    "dies early": (ward.admit(dies=15), 3),
    "death recorded before admission": (ward.admit(dies=-5), 3),
    "dies after four bins": (ward.admit(dies=17), None),
    "heart rate only held": (ward.admit(monitored=False), 4),
    "much urine": (ward.admit().output(40055, 21, 5000).output(40055, 22, 5000).output(40055, 23, 2001), 5),
    "fluid at the limit": (ward.admit().carevue(30018, 2, amount=10_000, amountuom="ml"), None),
    "absurd fluid": (ward.admit().carevue(30018, 2, amount=1e30, amountuom="ml"), 5),
    "no organ failure, no urine charted": (ward.admit(jaundiced=False), 6),
    "organ failure in the last bin": (ward.admit(jaundiced=False).lab(50885, 23, 2), None),
}
for hour in (1, 8, 13):
    EXCLUSIONS["heart rate only held"][0].chart(HEART_RATE, hour, 80)


@pytest.mark.parametrize("name", EXCLUSIONS)
def test_each_stay_is_judged_by_its_own_rows(cohort, name):
    stay, step = EXCLUSIONS[name]
    assert cohort.fact(stay, "excluded_at") == step
    assert bool(cohort.values(stay, "bin")) == (step is None)


def test_attrition_counts_the_stays_left(cohort):
    excluded_at = cohort.files["stays"]["excluded_at"].fillna(8)
    assert cohort.result.attrition["stays"].tolist() == [(excluded_at > step).sum() for step in range(8)]
    assert cohort.result.n_stays == cohort.files["trajectories"]["id"].nunique()


def test_stays_lost_at_step_three_are_counted_by_cause(cohort):
    assert cohort.record["lost_at_step_3"] == {"death": 2, "discharge": 1, "window": 2}
    assert cohort.result.comparison.set_index("figure").loc["lost at step 3 to death", "ours"] == "2"


masked = ward.admit(age=300)
dies_later = ward.admit(dies=90 * 24)
outlives = ward.admit(dies=91 * 24)


def test_masked_age(cohort):
    assert cohort.values(masked, "age") == [91.4] * 6
    assert cohort.fact(early, "age") == 60


def test_death_within_90_days(cohort):
    assert [cohort.fact(stay, "died_within_90_days") for stay in (dies_later, outlives, masked)] == [True, False, False]


def test_warnings(cohort):
    text = " ".join(cohort.result.warnings)
    assert "expected 12,000 to 22,000" in text
    assert "No stay received a vasopressor" in text
    assert "leaves a dose level empty" in text
    assert "Albumin" in text
    assert re.search(r"DIAGNOSES_ICD has (\d+) stays with no row of use in it, of \1", text)
    assert cohort.record["dose_edges"]["vp"] == [0.08, 0.22, 0.45]
