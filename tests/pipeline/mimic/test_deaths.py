"""The flag, the time of death, the discharge and the date of death, where they agree and where they do not."""

import pytest

from pipeline.mimic.definitions import DATABASES
from tests.pipeline.mimic.ward import Ward, at

DAY = 24
YEAR = 365 * DAY


def admit(ward, *, flag=0, time=None, discharge=10 * DAY, date=None, returns=None):
    """A stay that leaves the ICU after 10 hours, in bin 3. All times are hours."""
    stay = ward.admit(leaves=10, dod=at(date))
    marks = {"hospital_expire_flag": flag, "deathtime": at(time), "admittime": at(-1), "dischtime": at(discharge)}
    ward.rows["admissions"][-1] |= marks
    if returns:
        later = {"admittime": at(returns), "dischtime": at(returns + DAY), "hospital_expire_flag": 0}
        stay.add("admissions", hadm_id=stay.keys["hadm_id"] + 50_000, **later)
    return stay


# The marks; then the ending, death in hospital and within 90 days; then the check that counts it.
CASES = {
    "all agree": ({"flag": 1, "time": 9, "discharge": 9, "date": 0}, ("death", True, True), None),
    "alive": ({}, ("discharge", False, False), None),
    "dies at home": ({"date": 90 * DAY}, ("discharge", False, True), None),
    "dies later": ({"date": 91 * DAY}, ("discharge", False, False), None),
    "dies on the day of discharge": ({"date": 10 * DAY}, ("discharge", False, True), None),
    "no time": ({"flag": 1, "discharge": 9, "date": 0}, ("death", True, True), "deaths_without_time"),
    "no time, on the ward": (
        {"flag": 1, "discharge": 50, "date": 2 * DAY},
        ("discharge", True, True),
        "deaths_without_time",
    ),
    "no time, and a discharge at midnight": (
        {"flag": 1, "discharge": 0, "date": 0},
        ("death", True, True),
        "deaths_without_time",
    ),
    "no time and no discharge": (
        {"flag": 1, "discharge": None, "date": 0},
        ("death", True, True),
        "deaths_without_time",
    ),
    "no flag": ({"time": 9, "discharge": 9, "date": 0}, ("death", True, True), "deaths_without_flag"),
    "no flag, and long after discharge": (
        {"time": 20 * DAY, "date": 20 * DAY},
        ("discharge", False, True),
        "deaths_without_flag",
    ),
    "no date": ({"flag": 1, "time": 9, "discharge": 9}, ("death", True, True), "deaths_without_date"),
    "a date a year late": (
        {"flag": 1, "time": 9, "discharge": 9, "date": YEAR},
        ("death", True, True),
        "death_dates_off_time",
    ),
    "a time a month early": (
        {"flag": 1, "time": 9 - 30 * DAY, "discharge": 9, "date": 0},
        ("death", True, True),
        "impossible_death_times",
    ),
    "a survivor's time years early": ({"time": -6 * YEAR}, ("discharge", False, False), "impossible_death_times"),
    "a time a month late": (
        {"flag": 1, "time": 9 + 30 * DAY, "discharge": 9, "date": 0},
        ("death", True, True),
        "death_times_off_discharge",
    ),
    "a date years early": ({"date": -6 * YEAR}, ("discharge", False, False), "impossible_death_dates"),
    "a date the day before": ({"date": -2 * DAY}, ("discharge", False, False), "impossible_death_dates"),
    "a date before a later admission": (
        {"date": 30 * DAY, "returns": YEAR},
        ("discharge", False, False),
        "impossible_death_dates",
    ),
    "a date before a discharge alive": ({"date": 5 * DAY}, ("discharge", False, True), "death_dates_before_discharge"),
    "a flag before a later admission": (
        {"flag": 1, "discharge": 9, "returns": YEAR},
        ("discharge", False, False),
        "outlived_deaths",
    ),
    "an organ donor's second admission": (
        {"flag": 1, "time": 9, "discharge": 9, "date": 0, "returns": 26},
        ("death", True, True),
        None,
    ),
}


@pytest.fixture(scope="module", params=DATABASES)
def extracted(request, tmp_path_factory):
    ward = Ward(request.param)
    stays = {name: admit(ward, **marks) for name, (marks, _, _) in CASES.items()}
    return ward.extract(tmp_path_factory.mktemp("deaths"), eligibility="time_zero"), stays


@pytest.mark.parametrize("name", CASES)
def test_ending_and_mortality(extracted, name):
    cohort, stays = extracted
    found = tuple(cohort.fact(stays[name], column) for column in ("ending", "died_in_hospital", "died_within_90_days"))
    assert found == CASES[name][1]


def test_each_contradiction_is_counted_once(extracted):
    checks = extracted[0].result.checks
    counted = checks[checks["check"].str.contains("death|follow_up")].set_index("check")["count"]
    expected = [check for _, _, check in CASES.values()]
    assert counted.to_dict() == {check: expected.count(check) for check in {*counted.index, *expected} - {None}}


@pytest.mark.parametrize(("n_dated", "is_known"), [(0, False), (3, True), (15, False)])
def test_without_deaths_after_discharge_90_day_mortality_is_unknown(tmp_path, n_dated, is_known):
    ward = Ward()
    for number in range(15):
        ward.admit(dies=20, dod=at(0) if number < n_dated else None)
    ward.admit()
    cohort = ward.extract(tmp_path)
    stays = cohort.files["stays"]
    assert stays["died_in_hospital"].sum() == 15
    assert set(stays["died_within_90_days"].notna()) == {is_known}
    assert any("90-day mortality is unknown" in warning for warning in cohort.result.warnings) != is_known
    shown = cohort.result.comparison.set_index("figure").loc["died within 90 days, %", "ours"]
    assert shown == ("93.8" if is_known else "unknown")
