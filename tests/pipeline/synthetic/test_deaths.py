"""The hospital in which patients die, and the second population."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.hospital import hospital_table
from pipeline.errors import InputError
from pipeline.sepsis.features import EXTENDED_FEATURES, PUBLISHED_EDGES
from pipeline.sepsis.outcomes import DEATHS, REWARD_OF_OUTCOME
from pipeline.sepsis.settings import CohortSettings
from pipeline.settings import Settings
from pipeline.study.prepared import study_outcomes
from pipeline.synthetic import Hospital, read_hospital, write_hospital
from pipeline.synthetic.course import draw_noise, first_bin
from pipeline.synthetic.exits import death_chance, loss_chance
from pipeline.synthetic.rewards import REWARDS
from pipeline.synthetic.truth import Truth
from tests.pipeline.synthetic.test_hospital import NO_TREATMENT, UNIFORM, Tilted, assert_same_mean

HOSPITAL = Hospital(deaths=True)
FIVE_ORGANS = "next_sofa_five_organs"
TRIAL = CohortSettings(eligibility="time_zero", features="extended", reward=FIVE_ORGANS)


def chart(data, stage):
    return dict(zip(EXTENDED_FEATURES, data.states[stage].T, strict=True))


def values(hospital, policy, n=500, settings=TRIAL):
    return hospital.true_values(
        policy, edges=PUBLISHED_EDGES, n=n, seed=0, settings=settings, greedy_reward=FIVE_ORGANS
    )


@pytest.mark.parametrize(
    ("hospital", "returns", "deaths"),
    [(Hospital(), -32918, 197), (HOSPITAL, -34717, 366), (Hospital(1.0, True, "second", True), -38436, 466)],
)
def test_the_hospitals_stay_as_they_were_fixed(hospital, returns, deaths):
    rewards = hospital.sample(2000, seed=0).rewards
    assert (rewards["next_sofa"].sum(), rewards["died_in_hospital"].sum()) == (returns, deaths)


@pytest.mark.parametrize(("hospital", "stages"), [(HOSPITAL, 3), (Hospital(1.0, True, "second", True), 5)])
def test_weighting_the_cohort_gives_the_true_values(hospital, stages):
    """Exits are drawn in the cohort and integrated out in the truth, so each checks the other."""
    settings = TRIAL.model_copy(update={"stages": stages, "action_edges": "published"})
    cohort = hospital.sample(16_000, seed=1, settings=settings)
    data, clinicians = cohort.data, hospital.clinician_policy(cohort.edges)
    policy, ratio, followed = Tilted(clinicians), np.ones(len(data)), 1.0 - data.censored
    for stage in range(stages):
        rows = data.at_risk(stage)
        histories, taken = data.histories(stage).take(rows), (np.arange(rows.sum()), data.actions[rows, stage])
        ratio[rows] *= policy.probabilities(histories)[taken] / clinicians.probabilities(histories)[taken]
        stayed = ~np.isnan(data.states[stage + 1]).all(axis=1)
        followed[stayed] /= 1 - loss_chance(chart(data, stage))[stayed]
    assert ratio.mean() == pytest.approx(1, abs=0.04)
    for care, weights in (("clinician", 1), (policy, ratio)):
        for name, true in values(hospital, care, 8000, settings).items():
            departure = cohort.rewards[name].sum(axis=1) - true.mean()
            assert_same_mean(weights * (1 if name in DEATHS else followed) * departure, true - true.mean())


def test_dying_early_is_the_worst_outcome():
    cohort = HOSPITAL.sample(4000, seed=0, settings=TRIAL)
    returns = cohort.data.rewards.sum(axis=1)
    worst = returns == returns.min()
    assert returns.min() == -3 * 20
    assert (cohort.data.lengths[worst] == 1).all()
    assert cohort.rewards["died_in_hospital"][worst, 0].all()


@pytest.mark.parametrize(("vasoplegia", "helps"), [(35.0, True), (-5.0, False)])
def test_a_vasopressor_saves_lives_and_organs_in_shock_and_costs_both_without_it(vasoplegia, helps):
    n, rng = 2000, np.random.default_rng(0)
    now = first_bin(n, HOSPITAL, rng)
    now, noise = replace(now, patients=replace(now.patients, vasoplegia=np.full(n, vasoplegia))), draw_noise(n, rng)
    without, treated = (now.treat(np.full(n, 250), np.full(n, dose), noise) for dose in (0.0, 0.2))
    for harm in (lambda one: death_chance(one.patients), lambda one: REWARDS[FIVE_ORGANS].of(one.chart.values)):
        assert (harm(treated).mean() < harm(without).mean()) == helps
    assert (death_chance(without.patients).mean() > 0.05) == helps


def test_without_a_treatment_effect_no_policy_changes_organs_or_deaths():
    first, *others = (values(Hospital(0, deaths=True), policy, 100) for policy in ("clinician", UNIFORM, NO_TREATMENT))
    for other in others:
        for name in (FIVE_ORGANS, *DEATHS):
            np.testing.assert_array_equal(other[name], first[name])


def test_greedy_is_better_than_the_clinicians_and_no_treatment_worse():
    greedy, usual, none = (values(HOSPITAL, policy) for policy in ("greedy", "clinician", NO_TREATMENT))
    assert greedy[FIVE_ORGANS].mean() > usual[FIVE_ORGANS].mean() > none[FIVE_ORGANS].mean()
    assert greedy[DEATHS[0]].mean() < usual[DEATHS[0]].mean() < none[DEATHS[0]].mean()


class Rule:
    """More fluid for a fast pulse, and a vasopressor for low pressure."""

    def probabilities(self, histories):
        now = dict(zip(EXTENDED_FEATURES, histories.states[-1].T, strict=True))
        needs_pressor = now["MeanBP"] < np.where(now["vp_dose"] > 0.05, 78, 65)
        return np.eye(25)[5 * np.where(now["HR"] > 95, 4, 2) + 2 * needs_pressor]


@pytest.mark.parametrize("deaths", [False, True])
@pytest.mark.parametrize(("reversed_effect", "sign"), [(False, 1), (True, -1)])
def test_a_reversed_effect_turns_a_gain_into_a_loss(deaths, reversed_effect, sign):
    hospital = Hospital(deaths=deaths, population="second", reversed_effect=reversed_effect)
    settings = CohortSettings(eligibility=hospital.eligibility, features="extended")
    rule, usual = (values(hospital, policy, 1000, settings)[FIVE_ORGANS] for policy in (Rule(), "clinician"))
    assert sign * (rule - usual).mean() > 3 * (rule - usual).std() / 1000**0.5


def test_the_second_population_is_older_and_treated_otherwise():
    first, second = (Hospital(population=name).sample(2000, seed=0) for name in ("first", "second"))
    age = EXTENDED_FEATURES.index("age")
    assert second.data.states[0][:, age].mean() > first.data.states[0][:, age].mean() + 3
    histories = first.data.histories(0)
    (fluid, pressor), (less_fluid, more_pressor) = (
        Hospital(population=name).clinician_policy(first.edges).probabilities(histories).mean(axis=0)
        @ first.data.action_coordinates[0]
        for name in ("first", "second")
    )
    assert less_fluid < fluid - 0.2
    assert more_pressor > pressor + 0.05


def test_the_folder_remembers_its_hospital(tmp_path):
    hospital = Hospital(0.5, deaths=True, population="second", reversed_effect=True)
    write_hospital(tmp_path, stays=1, hospital=hospital)
    assert read_hospital(tmp_path) == hospital


@pytest.mark.parametrize("change", [{"deaths": "yes"}, {"reversed_effect": 1}, {"population": ["second"]}])
def test_bad_fields_are_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        Hospital(**change)


@pytest.mark.parametrize("deaths", [False, True])
def test_there_is_a_truth_only_under_the_hospitals_own_eligibility(deaths, monkeypatch):
    monkeypatch.setattr("pipeline.synthetic.truth._PATIENTS_FOR_CLINICIANS", 200)
    hospital, other = Hospital(deaths=deaths), Hospital(deaths=not deaths)
    settings = Settings(cohort=CohortSettings(eligibility=hospital.eligibility, stages=5, features="extended"))
    table = hospital_table(hospital, 50, 0, settings)
    outcomes = study_outcomes(table, settings)
    truth = Truth.of(hospital, table.schema, settings, outcomes)
    for outcome, value, gain in zip(outcomes, truth.clinician_values, truth.gains([Rule()], seed=0, n=20), strict=True):
        assert np.isnan(value) == np.isnan(gain) == (REWARD_OF_OUTCOME[outcome.name] in DEATHS and not deaths)
    assert -35 < truth.clinician_values[0] < -22
    assert Truth.of(other, table.schema, settings, outcomes) is None
    with pytest.raises(InputError, match=f"use Hospital.deaths={deaths}"):
        other.sample(5, seed=0, settings=settings.cohort)
