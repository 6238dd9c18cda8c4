import json
import shutil

import numpy as np
import pandas as pd
import pytest

import polar_sepsis as ps
from pipeline.synthetic import Hospital, write_hospital

QUICK = {"polar": {"dynamics": "linear", "c": [1], "iterations": 2, "n_histories": 20}}
pytestmark = pytest.mark.filterwarnings("ignore::pipeline.errors.DataWarning")


def population(seed, *, effect=1.0, mean=0.0, habit=1.0, n=2000):
    """Treatment gains `effect` times the marker. Clinicians treat by severity, in either direction."""
    rng = np.random.default_rng(seed)
    marker, severity = rng.normal(mean, 1, n), rng.normal(size=n)
    action = rng.random(n) < 1 / (1 + np.exp(-habit * severity))
    reward = effect * marker * action - severity + rng.normal(0, 0.5, n)
    columns = {"marker": marker, "severity": severity, "action": np.where(action, "drug", "none"), "reward": reward}
    return pd.DataFrame({"id": range(n), "stage": 1, **columns})


def study(source, **arguments):
    return ps.study(source, splits=1, methods=["dtr_q"], settings=QUICK, **arguments)


def transported(result):
    return result.transport.query("is_primary and method == 'dtr_q'").iloc[0]


def test_a_gain_is_found_again_under_other_patients_and_habits():
    other = population(1, mean=0.5, habit=-0.7)
    result = study(population(0), test_on=other)
    row, truth = transported(result), (other["marker"].clip(lower=0) - other["marker"] / 2).mean()
    assert row["verdict"] == "better"
    assert row["difference_low"] < truth < row["difference_high"]
    assert list(result.transport) == list(result.outcomes)
    assert "for the other patients too: dtr_q" in str(result)


def test_a_reversed_effect_is_reported_as_a_conclusion_that_did_not_hold(tmp_path):
    population(1, effect=-1, mean=0.5).to_csv(tmp_path / "<b>.csv", index=False)
    study(population(0), out=tmp_path / "out")
    assert transported(study(population(0), test_on=tmp_path / "<b>.csv", out=tmp_path / "out"))["verdict"] == "worse"
    manifest = json.loads((tmp_path / "out" / "manifest.json").read_text(encoding="utf-8"))
    assert manifest["splits_computed"] == 0
    assert [pair["held"] for pair in manifest["transport"]["policies"]] == [False]
    shifts = {row["name"]: row["shift"] for row in manifest["transport"]["population"]}
    assert (shifts["marker"], shifts["severity"]) == pytest.approx((0.5, 0), abs=0.1)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert 'id="transport"' in page and "&lt;b&gt;.csv" in page and "<b>.csv" not in page


def test_the_source_itself_is_no_other_population():
    assert transported(study(population(0), test_on=population(0)))["cause"] == "in_sample"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"test_on": "absent.csv"}, "absent.csv does not exist"),
        ({"hold_out": "metavision"}, "the source is a table"),
        ({"hold_out": "metavision", "test_on": "other.csv"}, "either `test_on` or `hold_out`"),
        ({"test_on": population(1).drop(columns="marker")}, "needs the column 'marker'"),
        ({"test_on": population(1, n=5)}, "at least 10 are needed"),
    ],
)
def test_a_population_that_cannot_serve_is_named(arguments, message):
    with pytest.raises(ps.InputError, match=message):
        study(population(0, n=100), **arguments)


def test_changing_held_out_rows_changes_no_learned_policy(tmp_path):
    write_hospital(tmp_path / "a", stays=120, hospital=Hospital())
    inputs = pd.read_csv(shutil.copytree(tmp_path / "a", tmp_path / "b") / "INPUTEVENTS_MV.csv.gz")
    inputs[["AMOUNT", "RATE"]] *= 0.5
    inputs.to_csv(tmp_path / "b" / "INPUTEVENTS_MV.csv.gz", index=False, float_format="%.10g")
    first, second = (study(tmp_path / name, hold_out="metavision", out=tmp_path / f"out-{name}") for name in "ab")

    cohort = tmp_path / "out-a" / "cohort" / "trajectories.parquet"
    pd.testing.assert_frame_equal(first.policy.recommend(cohort), second.policy.recommend(cohort))
    pd.testing.assert_frame_equal(first.actions, second.actions)
    assert first.policy.schema == second.policy.schema
    assert not first.transport["value"].equals(second.transport["value"])
    held_out = pd.read_parquet(tmp_path / "out-a" / ".polar" / "other-cohort" / "trajectories.parquet")
    assert not set(held_out["patient_id"]) & set(pd.read_parquet(cohort)["patient_id"])
