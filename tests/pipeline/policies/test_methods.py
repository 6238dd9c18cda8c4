"""`fit` takes every method of a study by name, and its policy can be saved, asked and evaluated."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import polar_sepsis as ps
from pipeline.api import commands
from pipeline.study import methods
from polar_core.baselines import BASELINES
from polar_core.storage import storable

pytestmark = pytest.mark.filterwarnings("ignore::pipeline.api.DataWarning")

QUICK = {"polar": {"dynamics": "linear", "iterations": 5, "n_histories": 20}}
STORED = Path(__file__).parents[2] / "release_0_2/stored"


def markers(n, seed):
    """The drug helps where the marker is above 0. The clinicians give it to three in ten."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": range(n), "stage": 1, "marker": rng.normal(size=n)})
    table["action"] = rng.choice(["drug", "none"], size=n, p=[0.3, 0.7])
    return table.assign(reward=table["marker"] * (table["action"] == "drug") + rng.normal(0, 0.3, n))


TRAINING, HELD_OUT = markers(300, 0), markers(100, 1)
NEW = pd.DataFrame({"id": [1, 2], "stage": 1, "marker": [1.2, -1.2]})


def chances_of_the_drug(advice):
    return advice.loc[advice["action"] == "drug", "probability"].to_numpy()


@pytest.mark.parametrize("method", ["polar_cv", "polar_tree", *BASELINES])
def test_a_method_is_fitted_saved_and_asked(method, tmp_path):
    commands.fit_to_folder(TRAINING, tmp_path, settings=QUICK, method=method)
    policy = ps.load_policy(tmp_path)
    advice = policy.recommend(NEW)
    expected = {"uniform": [0.5, 0.5], "no_treatment": [0, 0], "imitation": [0.3, 0.3], "milo": [0, 0]}
    np.testing.assert_allclose(chances_of_the_drug(advice), expected.get(method, [1, 0]), atol=0.1)
    assert policy.method == method.removesuffix("_cv")
    assert (policy.c is None) == advice["uncertainty"].isna().all() == (method in BASELINES)
    assert "proposed" not in advice


def test_a_baseline_is_evaluated_under_its_name_and_not_explained():
    policy = ps.fit(TRAINING, method="dtr_q")
    assert repr(policy) == "<dtr_q policy, for 1 stage>"
    verdict = policy.evaluate(HELD_OUT).verdict
    assert verdict[["method", "verdict"]].to_numpy().tolist() == [["dtr_q", "better"]]
    with pytest.raises(ps.InputError, match="a policy of dtr_q has no such form"):
        policy.explain(NEW)


def test_a_rule_of_the_domain_is_saved_with_its_schema(tmp_path):
    policy = ps.fit(STORED / "run/cohort/trajectories.parquet", method="guideline")
    policy.save(tmp_path / "policy")
    advice = ps.recommend(tmp_path / "policy", STORED / "sepsis_patients.csv")
    pd.testing.assert_frame_equal(advice, policy.recommend(STORED / "sepsis_patients.csv"))
    assert advice.query("probability == 1")["action"].nunique() > 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "sac"}, "no method 'sac'. Give one of polar, "),
        ({"method": ["dtr_q"]}, "no method"),
        ({"method": "clinician"}, "give imitation"),
        ({"method": "guideline"}, "a table of the disease"),
        ({"method": "no_treatment"}, "an action that does nothing"),
        ({"method": "dtr_q", "c": 5}, "dtr_q has none"),
    ],
)
def test_what_cannot_be_fitted_is_refused(arguments, message):
    with pytest.raises(ps.InputError, match=message):
        ps.fit(TRAINING.replace({"none": "rest"}), **arguments)


@storable
@dataclass(frozen=True)
class WithholdsFromTheWell:
    """A learner and its modified policy: no drug below the median marker, and else what the clinician chose."""

    def fit(self, data, *, seed):
        return self

    def modified_probabilities(self, histories):
        return np.where(histories.states[-1][:, :, None] < 0.5, [[0.0, 1], [0, 1]], np.eye(2))


def test_a_modified_policy_needs_only_its_entry(monkeypatch, tmp_path):
    monkeypatch.setitem(methods.LEARNERS, "withhold", lambda settings, schema: {None: WithholdsFromTheWell()})
    ps.fit(TRAINING, method="withhold").save(tmp_path / "policy")
    patients = pd.DataFrame({"id": range(4), "stage": 1, "marker": [1, 1, -1, 1]})
    patients["action"] = ["drug", "none", "drug", None]
    advice = ps.recommend(tmp_path / "policy", patients)
    np.testing.assert_allclose(chances_of_the_drug(advice), [1, 0, 0, 0.3], atol=0.1)
    assert advice["proposed"][::2].fillna("").tolist() == ["drug", "none", "drug", ""]
    for _ in range(2):  # the second time, it has to know the file for its own
        commands.recommend_to_file(tmp_path / "policy", patients, tmp_path / "advice.csv")

    gains = ps.evaluate(markers(600, 2), tmp_path / "policy").summary.query("is_primary and method == 'withhold'")
    assert gains["difference"].item() == pytest.approx(0.3 / np.sqrt(2 * np.pi), abs=0.04)
