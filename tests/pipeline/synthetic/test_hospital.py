from dataclasses import dataclass, replace

import numpy as np
import pytest

from pipeline.errors import InputError
from pipeline.sepsis.features import FEATURES, PUBLISHED_EDGES
from pipeline.sepsis.settings import CohortSettings
from pipeline.synthetic import Hospital
from pipeline.synthetic.course import BLOCK

HOSPITAL = Hospital()


@dataclass
class Constant:
    row: np.ndarray

    def probabilities(self, histories):
        return np.tile(self.row, (len(histories), 1))


UNIFORM, NO_TREATMENT = Constant(np.full(25, 1 / 25)), Constant(np.eye(25)[0])


@dataclass
class Tilted:
    """The clinicians, with a taste for more fluid and less vasopressor."""

    clinicians: object

    def probabilities(self, histories):
        fluid, pressor = np.divmod(np.arange(25), 5)
        weights = self.clinicians.probabilities(histories) * np.exp(0.25 * fluid - 0.5 * pressor)
        return weights / weights.sum(axis=1, keepdims=True)


@pytest.fixture(scope="module")
def cohort():
    return HOSPITAL.sample(16_265, seed=0)


def feature(cohort, name, stage=0):
    return cohort.data.states[stage][:, FEATURES.index(name)]


def assert_same_mean(first, second):
    error = np.hypot(first.std() / len(first) ** 0.5, second.std() / len(second) ** 0.5)
    assert abs(first.mean() - second.mean()) < 3 * error


def test_the_cohort_resembles_the_published_one(cohort):
    assert [state.shape for state in cohort.data.states] == [(16_265, 43)] * 4
    assert 62 < feature(cohort, "age").mean() < 68
    assert 5 < feature(cohort, "SOFA").mean() < 7.2
    assert feature(cohort, "SOFA").min() == 2
    assert 0.8 < len(np.unique(cohort.data.patients)) / 16_265 < 0.95
    for name, share in {"Ionised_Ca": 0.78, "Albumin": 0.59, "paO2": 0.52, "SGOT": 0.47, "HR": 0}.items():
        assert np.isnan(feature(cohort, name)).mean() == pytest.approx(share, abs=0.06)
    assert np.nanmean(feature(cohort, "SGOT")) > 2 * np.nanmedian(feature(cohort, "SGOT"))
    for dose, published in PUBLISHED_EDGES.items():
        assert cohort.edges[dose] == pytest.approx(published, rel=0.35)


def test_sicker_patients_get_more_and_infusions_continue(cohort):
    fluid, pressor = np.divmod(cohort.data.actions, 5)
    sick = feature(cohort, "SOFA") >= 8
    assert fluid[sick, 0].mean() > fluid[~sick, 0].mean() + 0.3
    assert pressor[sick, 0].mean() > pressor[~sick, 0].mean() + 0.5
    assert (pressor == 0).mean() > 0.7
    assert (pressor[pressor[:, 0] > 0, 1] > 0).mean() > 0.75
    assert all(len(np.unique(actions)) == 25 for actions in cohort.data.actions.T)


def test_the_clinicians_true_value_is_the_cohorts_mean_return(cohort):
    by_dose = HOSPITAL.true_values("clinician", edges=cohort.edges, n=40_000, seed=0)
    by_level = HOSPITAL.true_values(HOSPITAL.clinician_policy(cohort.edges), edges=cohort.edges, n=40_000, seed=0)
    for name in by_dose:
        assert_same_mean(by_dose[name], cohort.rewards[name].sum(axis=1))
        difference = by_dose[name] - by_level[name]
        assert abs(difference.mean()) < 3 * difference.std() / 200


def test_propensities_from_the_chart_alone_match_the_actions(cohort):
    data, clinicians = cohort.data, HOSPITAL.clinician_policy(cohort.edges)
    for stage in range(3):
        probabilities = clinicians.probabilities(data.histories(stage))
        assert probabilities.min() > 0
        np.testing.assert_allclose(probabilities.sum(axis=1), 1)
        surprise = np.eye(25)[data.actions[:, stage]] - probabilities
        for group in (slice(None), feature(cohort, "SOFA", stage) >= 8, feature(cohort, "MeanBP", stage) < 70):
            spread = np.sqrt((probabilities * (1 - probabilities))[group].sum(axis=0))
            assert np.abs(surprise[group].sum(axis=0) / spread).max() < 4


@pytest.mark.parametrize("action_edges", ["quartiles", "published"])
def test_importance_sampling_on_levels_finds_the_true_gain(action_edges):
    cohort = HOSPITAL.sample(16_265, seed=1, settings=CohortSettings(action_edges=action_edges))
    data, clinicians = cohort.data, HOSPITAL.clinician_policy(cohort.edges)
    policy, weights = Tilted(clinicians), np.ones(len(data))
    for stage in range(3):
        histories, taken = data.histories(stage), (np.arange(len(data)), data.actions[:, stage])
        weights *= policy.probabilities(histories)[taken] / clinicians.probabilities(histories)[taken]
    # The first SOFA, which no action changes, takes most of the variance away.
    change = data.rewards.sum(axis=1) + 3 * feature(cohort, "SOFA")
    terms = (weights - 1) * (change - change.mean())
    values = [HOSPITAL.true_values(p, edges=cohort.edges, n=40_000, seed=0)["next_sofa"] for p in (policy, clinicians)]
    assert terms.mean() > 8 * terms.std() / len(terms) ** 0.5
    assert_same_mean(terms, values[0] - values[1])


def test_without_a_treatment_effect_only_the_vasopressor_term_differs():
    hospital = Hospital(treatment_effect=0)
    policies = ("clinician", "greedy", UNIFORM, NO_TREATMENT)
    values = [hospital.true_values(policy, edges=PUBLISHED_EDGES, n=200, seed=0) for policy in policies]
    for value in values:
        np.testing.assert_array_equal(value["next_sofa_no_pressor"], values[-1]["next_sofa"])
    assert values[0]["next_sofa"].mean() < values[-1]["next_sofa"].mean()
    cohort = hospital.sample(2000, seed=0)
    treated = cohort.data.actions[:, 0] % 5 > 0
    returns = cohort.rewards["next_sofa_no_pressor"].sum(axis=1)
    assert returns[treated].mean() < returns[~treated].mean() - 3


@pytest.mark.parametrize("reward", ["next_sofa", "next_sofa_no_pressor"])
def test_greedy_beats_the_clinicians_and_fixed_doses(reward):
    def value(policy):
        return HOSPITAL.true_values(policy, edges=PUBLISHED_EDGES, n=800, seed=0, greedy_reward=reward)[reward].mean()

    assert value("greedy") > max(value(policy) for policy in ("clinician", *map(Constant, np.eye(25))))


def test_a_policy_sees_the_chart_and_its_own_actions_and_cannot_change_them():
    seen = []

    class Scribbler:
        def probabilities(self, histories):
            seen.append((histories.stage, histories.actions.copy(), np.isnan(histories.states[-1]).any()))
            histories.states[-1][:] = 0
            return Constant(np.eye(25)[7]).probabilities(histories)

    first, again = (
        HOSPITAL.true_values(policy, edges=PUBLISHED_EDGES, n=50, seed=3)["next_sofa"]
        for policy in (Scribbler(), Constant(np.eye(25)[7]))
    )
    np.testing.assert_array_equal(first, again)
    assert [(stage, actions.shape, gaps) for stage, actions, gaps in seen] == [(k, (50, k), True) for k in range(3)]
    assert (seen[2][1] == 7).all()


@pytest.mark.parametrize("n", [1, 100, BLOCK + 1])
def test_a_small_cohort_is_the_start_of_a_large_one(cohort, n):
    small = HOSPITAL.sample(n, seed=0).data
    np.testing.assert_array_equal(small.states[3], cohort.data.states[3][:n])
    np.testing.assert_array_equal(small.patients, cohort.data.patients[:n])
    assert not np.array_equal(HOSPITAL.sample(n, seed=1).data.states[0], small.states[0], equal_nan=True)


@pytest.mark.parametrize("effect", [-1, 2.5, np.nan, "1", None, True])
def test_a_bad_treatment_effect_is_refused(effect):
    with pytest.raises(InputError, match="treatment_effect"):
        replace(HOSPITAL, treatment_effect=effect)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 0}, "n is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"policy": "best"}, "no policy named"),
        ({"greedy_reward": "survival"}, "greedy_reward"),
        ({"edges": {"iv": [1, 2, 3]}}, "dose edges"),
        ({"edges": {"iv": [3, 2, 1], "vp": [1, 2, 3]}}, "dose edges"),
        ({"policy": Constant(np.full(5, 0.2))}, "shape"),
        ({"policy": Constant(np.full(25, np.nan))}, "NaN"),
    ],
)
def test_bad_arguments_to_true_values_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        HOSPITAL.true_values(**{"policy": UNIFORM, "edges": PUBLISHED_EDGES, "n": 5, "seed": 0} | change)


class Changing:
    """Turns each of the clinicians' choices into `targets[choice]`."""

    def __init__(self, targets):
        self.targets = targets

    def modified_probabilities(self, histories):
        return np.tile(np.eye(25)[self.targets], (len(histories), 1, 1))


class Changed:
    """The same as a plain policy, from the clinicians' exact probabilities."""

    def __init__(self, clinicians, targets):
        self.clinicians, self.targets = clinicians, targets

    def probabilities(self, histories):
        return self.clinicians.probabilities(histories) @ np.eye(25)[self.targets]


def test_a_modified_policy_acts_on_the_true_clinicians():
    hospital, edges = Hospital(), {"iv": (50, 180, 530), "vp": (0.08, 0.22, 0.45)}

    def returns(policy):
        return hospital.true_values(policy, edges=edges, n=8000, seed=0)["next_sofa"]

    assert np.array_equal(returns(Changing(np.arange(25))), returns("clinician"))
    more_fluid = np.where(np.arange(25) < 20, np.arange(25) + 5, np.arange(25))
    differences = returns(Changing(more_fluid)) - returns(Changed(hospital.clinician_policy(edges), more_fluid))
    assert abs(differences.mean()) < 3 * differences.std() / np.sqrt(8000)
