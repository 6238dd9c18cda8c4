"""The time-zero cohort: who enters, how trajectories end, and what each end is worth."""

import numpy as np
import pytest
from pydantic import ValidationError

from pipeline.sepsis.features import CONTEXT, EXTENDED_FEATURES
from pipeline.sepsis.settings import CohortSettings
from tests.pipeline.mimic.ward import BILIRUBIN, HEART_RATE, Ward, at

ward = Ward()
SALINE, NOREPINEPHRINE, PLATELETS = 225158, 221906, 51265


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    settings = {"eligibility": "time_zero", "features": "extended", "reward": "next_sofa_five_organs"}
    return ward.extract(tmp_path_factory.mktemp("trial"), **settings)


def fluid(stay, start, end, amount):
    return stay.metavision(SALINE, start, end, amount=amount, amountuom="ml")


def dated(stay, midnight):
    return stay.add("microbiologyevents", chartdate=at(midnight))


STARTS = {
    "culture first": (ward.admit(infected=False).culture(1).antibiotic(6), 6),
    "antibiotic first": (ward.admit(infected=False).antibiotic(2).culture(7), 7),
    "the pair that is complete first": (ward.admit(infected=False).culture(9).culture(1).antibiotic(3), 3),
    "a date alone is the end of its day": (dated(ward.admit(infected=False, leaves=60), 0).antibiotic(3), 24),
    "a date alone, and a timed culture": (dated(ward.admit(infected=False), 0).culture(7).antibiotic(3), 7),
    "a date alone, the day before": (dated(ward.admit(infected=False), -24).antibiotic(3), 3),
    "known before admission": (ward.admit(infected=False).culture(-9).antibiotic(-3), 0),
}


@pytest.mark.parametrize("name", STARTS)
def test_time_zero_is_when_both_events_have_happened(trial, name):
    stay, hour = STARTS[name]
    assert trial.fact(stay, "t0") == at(hour)


EXCLUDED = {
    "leaves at the first decision": (ward.admit(leaves=4), 3),
    "dies before it": (ward.admit(dies=3), 3),
    "monitored only later": (ward.admit(monitored=False).chart(HEART_RATE, 5, 80), 4),
    "absurd fluid in bin 1": (fluid(ward.admit(), 1, 2, 10_001), 5),
    "organ failure only later": (ward.admit(jaundiced=False).lab(BILIRUBIN, 4.01, 9), 6),
}


@pytest.mark.parametrize("name", EXCLUDED)
def test_exclusions(trial, name):
    stay, step = EXCLUDED[name]
    assert [trial.fact(stay, column) for column in ("excluded_at", "decisions", "ending")] == [step, None, None]


# Each has 2 liver points throughout.
ENDINGS = {
    "completed": (ward.admit().lab(PLATELETS, 13, 60), "completed", [-2, -2, -4]),
    "dies in bin 2": (ward.admit(dies=5), "death", [-60]),
    "dies at the end of bin 3": (ward.admit(dies=12), "death", [-2, -40]),
    "dies in the last bin": (ward.admit(dies=16), "death", [-2, -2, -20]),
    "dies afterwards": (ward.admit(dies=16.01), "completed", [-2, -2, -2]),
    "dies 4 h after leaving": (ward.admit(leaves=6, dies=10), "death", [-60]),
    "dies later on the ward": (ward.admit(leaves=6, dies=10.01), "discharge", [-6]),
    "leaves in bin 3": (ward.admit(leaves=11).lab(PLATELETS, 7, 120).lab(PLATELETS, 9, 10), "discharge", [-3, -6]),
    "charting stops": (ward.admit(monitored=False).chart(HEART_RATE, 1, 80), "censored", [None]),
    "absurd fluid in bin 4": (fluid(ward.admit(), 13, 14, 10_001), "censored", [-2, -2, None]),
    "dies uncharted": (ward.admit(monitored=False, dies=7).chart(HEART_RATE, 1, 80), "death", [-60]),
}


@pytest.mark.parametrize("name", ENDINGS)
def test_endings_and_their_rewards(trial, name):
    stay, ending, rewards = ENDINGS[name]
    closing = [None] * (ending == "completed")
    assert (trial.fact(stay, "ending"), trial.fact(stay, "decisions")) == (ending, len(rewards))
    assert trial.values(stay, "reward", "trajectories") == rewards + closing
    assert trial.values(stay, "censored", "trajectories") == [reward is None for reward in rewards] + [0] * len(closing)
    assert None not in trial.values(stay, "action", "trajectories")[: len(rewards)]


sickest = ward.admit().lab(BILIRUBIN, 0.5, 30).lab(PLATELETS, 1, 5).lab(50912, 1, 9).chart(198, 1, 3).chart(52, 1, 40)
sickest.chart(779, 1, 50).chart(190, 1, 1).metavision(NOREPINEPHRINE, 0, 12, rate=1, rateuom="mcg/kg/min")
sickest.lab(PLATELETS, 13, 25)


@pytest.mark.parametrize("reward", ["next_sofa", "next_sofa_no_pressor", "next_sofa_five_organs"])
def test_dying_early_is_the_worst_outcome(trial, reward):
    returns = trial.files["rewards"].groupby("id")[reward].sum()
    first, second, third = (
        returns[ENDINGS[name][0].id] for name in ("dies in bin 2", "dies at the end of bin 3", "dies in the last bin")
    )
    assert returns.min() == first < returns[sickest.id] < second < third < returns[ENDINGS["completed"][0].id]


cut_short = fluid(ward.admit(dies=6), 4, 8, 400)
cut_very_short = fluid(ward.admit(leaves=4.25), 4, 4.25, 100)


def test_a_bin_cut_short_is_scaled_and_sets_no_edge(trial):
    assert trial.values(cut_short, "action_iv_dose", "decisions") == [400]
    assert trial.values(cut_very_short, "action_iv_dose", "decisions") == [400]
    bins = trial.files["bins"]
    whole = bins[(bins["bin_end"] - bins["bin_start"] == np.timedelta64(4, "h")) & (bins["iv_dose"] > 0)]
    assert trial.record["dose_edges"]["iv"] == pytest.approx(np.percentile(whole["iv_dose"], [25, 50, 75]))
    for level, median in whole.groupby("iv_level")["iv_dose"].median().items():
        assert trial.record["dose_medians"]["iv"][level] == pytest.approx(median)


treated = fluid(fluid(ward.admit(), 1, 2, 100), 5, 10, 500).chart(220339, 3, 5)
treated.metavision(NOREPINEPHRINE, 5, 6, rate=0.2, rateuom="mcg/kg/min")


def test_extended_features_and_context(trial):
    assert list(trial.files["trajectories"])[7:] == ["censored", *EXTENDED_FEATURES]
    assert trial.values(treated, "iv_total", "trajectories") == [100, 400, 600, 600]
    assert {name: trial.values(treated, name, "decisions") for name in CONTEXT} == {
        "action_iv_dose": [300, 200, 0],
        "action_vp_dose": [0.2, 0, 0],
        "vp_dose": [0, 0.2, 0],
        "iv_total": [100, 400, 600],
        "female": [1, 1, 1],
        "ventilated": [1, 1, 0],
    }


def lived(past, future):
    """A stay whose records up to the first decision follow one seed, and all later ones another."""
    before, after = np.random.default_rng(past), np.random.default_rng([past, future])
    dies = after.choice([None, 4.01, 9, 30])
    stay = ward.admit(leaves=after.choice([4.01, 7, 24, 99]), dies=dies, monitored=False, jaundiced=False)
    for rng, hours in ((before, [0.5, 2, 4]), (after, [4.01, 6, 8, 11, 15, 20])):
        for hour in hours:
            if rng.random() < 0.5:
                stay.chart(HEART_RATE, hour, 80)
            stay.lab(BILIRUBIN, hour, rng.choice([0.5, 0.5, 5])).chart(762, hour, rng.uniform(40, 200))
            stay.carevue(30018, hour, amount=rng.choice([100, 11_000], p=[0.93, 0.07]), amountuom="ml")
            if rng.random() < 0.3:
                stay.culture(hour).antibiotic(hour)
    return stay


FUTURES = [[lived(past, future) for future in range(4)] for past in range(16)]


def test_nothing_after_the_first_decision_decides_who_is_in(trial, cohort):
    def steps(extracted):
        return [{extracted.fact(stay, "excluded_at") for stay in stays} for stays in FUTURES]

    assert all(len(found) == 1 for found in steps(trial))
    assert set().union(*steps(trial)) == {None, 4, 5, 6}
    assert any(len(found) > 1 for found in steps(cohort))


long_stay = ward.admit(leaves=200, infected=False).culture(24).antibiotic(24)
for hour in range(17, 100, 4):
    long_stay.chart(HEART_RATE, hour, 80)


@pytest.mark.parametrize(("eligibility", "stages"), [("paper", 1), ("paper", 17), ("time_zero", 17)])
def test_any_number_of_stages(tmp_path, eligibility, stages):
    cohort = ward.extract(tmp_path, eligibility=eligibility, stages=stages)
    assert cohort.values(long_stay, "reward", "trajectories") == [-2] * stages + [None]
    if eligibility == "paper":
        assert set(cohort.files["trajectories"].groupby("id").size()) == {stages + 1}
        assert cohort.result.attrition["label"][4].endswith(f"bins 1-{stages + 1}")


def test_time_zero_needs_causal_alignment():
    with pytest.raises(ValidationError, match="should be 'causal'"):
        CohortSettings(eligibility="time_zero", alignment="same_bin")
