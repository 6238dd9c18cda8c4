"""A user's program, written against release 0.2. Every later release must run it.

It uses every public name that the program of release 0.1 does not. It writes into the working folder.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, Ridge

import polar_sepsis as ps
from pipeline.cohort_settings import CohortSettings
from pipeline.synthetic import Hospital, read_hospital, write_hospital
from polar_core.baselines import fit_baseline

QUICK = {"polar": {"dynamics": "linear", "iterations": 2, "n_histories": 20, "c": [0, 5]}}


def is_text(lines):
    return not isinstance(lines, str) and all(isinstance(line, str) for line in lines)


def markers(n, first=0):
    rng = np.random.default_rng(first)
    table = pd.DataFrame({"id": np.repeat(range(first, first + n), 2), "stage": [1, 2] * n})
    table["marker"] = rng.normal(size=2 * n)
    table["action"] = rng.choice(["wait", "treat"], size=2 * n)
    table["reward"] = table["marker"] * (table["action"] == "treat") + rng.normal(0, 0.5, size=2 * n)
    return table


def check_result(result):
    assert isinstance(result, ps.Result)
    assert {"summary", "outcomes", "conclusions"} <= set(result.tables)
    assert {"method", "estimator", "value", "difference"} <= set(result.summary)
    assert {"outcome", "method", "value"} <= set(result.outcomes)
    assert {"method", "verdict"} <= set(result.verdict)
    assert set(result.verdict["verdict"].dropna()) <= {"better", "worse", "cannot tell"}
    assert is_text(result.notes) and is_text(result.warnings) and is_text(result.conclusions)
    assert len(result.conclusions) and str(result) and result._repr_html_()


def policies():
    assert isinstance(ps.__version__, str)
    assert issubclass(ps.DataWarning, UserWarning) and issubclass(ps.InputError, ValueError)
    held_out = markers(80, 1000)
    policy = ps.fit(table=markers(80), c="auto", settings=QUICK)
    assert isinstance(policy, ps.TreatmentPolicy) and policy.c in (0, 5) and is_text(policy.notes)
    policy.save("policy", private=False)
    assert ps.load_policy(folder="policy").c == policy.c

    advice = policy.recommend(held_out, settings=None)
    pd.testing.assert_frame_equal(ps.recommend(policy="policy", table=held_out, settings=None), advice)
    reasons = policy.explain(held_out, settings=None)
    assert {"id", "stage", "feature", "contribution"} <= set(reasons) and "(baseline)" in set(reasons["feature"])
    pd.testing.assert_frame_equal(ps.explain(policy="policy", table=held_out, settings=None), reasons)

    check_result(policy.evaluate(held_out, behaviour_model=LogisticRegression(), q_model=Ridge(), settings=None))
    result = ps.evaluate(table=held_out, policy=advice, behaviour_model=None, q_model=None, settings=None)
    check_result(result)
    assert result.folder is None


class Threshold:
    """A learner, and its own policy."""

    def fit(self, data, *, seed):
        assert isinstance(data, ps.Trajectories) and isinstance(seed, int)
        self.threshold = np.median(data.states[0][data.at_risk(0)])
        return self

    def probabilities(self, histories):
        assert isinstance(histories, ps.Histories)
        return np.eye(2)[(histories.states[-1][:, 0] < self.threshold).astype(int)]


def studies():
    assert isinstance(Threshold(), ps.Learner) and isinstance(Threshold(), ps.Policy)
    result = ps.study(
        source=markers(80),
        splits=1,
        methods=["polar_cv"],
        learners={"mine": Threshold()},
        behaviour_model=LogisticRegression(),
        q_model=Ridge(),
        out="study",
        test_on=markers(40, 1000),
        hold_out=None,
        preset=None,
        seed=1,
        stays=None,
        settings=QUICK,
    )
    check_result(result)
    assert isinstance(result, ps.StudyResult) and isinstance(result.policy, ps.TreatmentPolicy)
    assert set(result.summary["method"]) >= {"mine", "polar_cv", "clinician"}
    assert len(result.values) and len(result.transport) and is_text(result.elsewhere)
    assert (Path(result.folder) / "report.html").is_file()


def cohorts():
    hospital = Hospital(treatment_effect=1.0, deaths=True, population="second", reversed_effect=True)
    settings = CohortSettings(eligibility="time_zero", stages=2, features="extended")
    sample = hospital.sample(20, seed=0, settings=settings)
    assert sample.data.n_stages == 2 and sample.context and sample.dose_medians
    returns = hospital.true_values("clinician", edges=sample.edges, n=10, seed=0, settings=settings)
    assert {"next_sofa_five_organs", "died_in_hospital", "died_within_90_days"} <= set(returns)

    write_hospital("hospital", stays=12, seed=1, hospital=hospital)
    assert read_hospital("hospital") == hospital
    cohort = ps.extract(source="hospital", out="extracted", preset="trial", settings={"resources": {"workers": 1}})
    assert isinstance(cohort, ps.Cohort) and Path(cohort.folder).is_dir() and is_text(cohort.warnings)
    assert len(cohort.attrition) and isinstance(cohort.checks, pd.DataFrame) and cohort.trajectories.attrs
    assert cohort.stays["excluded_at"].isna().sum() == cohort.trajectories["id"].nunique()


def arrays():
    rng = np.random.default_rng(0)
    states = (rng.random((60, 2)), rng.random((60, 2)))
    actions, rewards = rng.integers(2, size=(60, 2)), rng.normal(size=(60, 2))
    lengths, censored = np.repeat([1, 2], [10, 50]), np.arange(60) < 4
    allowed = (np.ones((60, 2), bool), np.tile([False, True], (60, 1)))
    patients, propensities = np.arange(60) // 2, np.full((60, 2), 0.5)
    data = ps.Trajectories(
        states, actions, rewards, (np.eye(2),) * 2, patients, propensities, True, lengths, censored, allowed
    )
    assert (len(data), data.n_stages, data.n_actions, data.groups.max()) == (60, 2, (2, 2), 29)
    assert data.same_features and data.patients is patients and data.propensities is propensities
    assert [rows(0).sum() for rows in (data.at_risk, data.observed, data.continues)] == [60, 56, 50]
    assert len(data.take(slice(5))) == 5

    first = ps.Histories(states=states[:1], actions=actions[:, :0], allowed=None)
    assert first.extend(actions=actions[:, 0], states=states[1]).stage == 1
    for name, options in [("boosted_q", {"within_support": False}), ("no_treatment", {"no_treatment": [0, 0]})]:
        assert (fit_baseline(name, data, seed=0, **options).probabilities(data.histories(1)) == [0, 1]).all()

    death = ps.Outcome(name="died", values=rewards, unit="", better="lower", bounds=(0, 1), known_if_censored=True)
    assert (death.better, death.bounds, death.known_if_censored) == ("lower", (0, 1), True)

    arms = ps.Estimates.mean(np.array([[1.0, 2.0, 6.0], [0.0, 2.0, 4.0]])).labelled(arm=("drug", "placebo"))
    assert float((arms.sel(arm="drug") - arms.sel(arm="placebo")).value) == 1
    assert arms.influence.shape == (2, 3) and arms.axes == {"arm": ("drug", "placebo")}
    assert ps.Estimates.stack(axis="kind", parts={"a": arms, "b": arms}).value.shape == (2, 2)
    assert ps.Estimates.average(splits=[arms, arms]).value.tolist() == [3, 2]
    assert arms.clustered(clusters=np.array([0, 0, 1]), n_clusters=2).influence.shape == (2, 2)
    np.testing.assert_allclose(arms.subgroup(members=np.array([True, True, False])).value, [1.5, 1])
    low, high = arms.interval(confidence=0.9)
    assert (low < arms.value).all() and (arms.value < high).all()


if __name__ == "__main__":
    policies()
    studies()
    cohorts()
    arrays()
