"""Alignment, rewards, causality and determinism."""

import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from pipeline.mimic.definitions import MIMIC_III, data_tables
from pipeline.sepsis.features import FEATURES, PUBLISHED_EDGES
from pipeline.sepsis.settings import CohortSettings
from tests.pipeline.mimic.ward import Cohort, Ward

ward = Ward()

treated = ward.admit()
for index, (volume, rate, platelets) in enumerate([(0, 0, 200), (50, 0.08, 120), (180, 0, 60), (530, 0.45, 10)]):
    hour = 4 * index + 1
    treated.carevue(30018, hour, amount=volume, amountuom="ml").lab(51265, hour, platelets)
    treated.metavision(221906, hour, hour + 1, rate=rate, rateuom="mcg/kg/min")


@pytest.mark.parametrize(
    ("alignment", "reward", "actions", "rewards"),
    [
        ("causal", "next_sofa", [12, 15, 24], [-6, -4, -10]),
        ("causal", "next_sofa_no_pressor", [12, 15, 24], [-3, -4, -6]),
        ("same_bin", "current_sofa", [0, 12, 15], [-2, -6, -4]),
    ],
)
def test_alignment_and_reward(tmp_path, alignment, reward, actions, rewards):
    cohort = ward.extract(tmp_path, action_edges="published", alignment=alignment, reward=reward)
    assert cohort.values(treated, "SOFA", "trajectories") == [2, 6, 4, 10]
    assert cohort.values(treated, "action", "trajectories") == [*actions, None]
    assert cohort.values(treated, "action_iv", "trajectories")[:3] == [action // 5 for action in actions]
    assert cohort.values(treated, "reward", "trajectories") == [*rewards, None]
    assert cohort.values(treated, reward, "rewards") == rewards
    assert cohort.record["dose_edges"] == {dose: list(edges) for dose, edges in PUBLISHED_EDGES.items()}


def test_table_has_the_promised_columns_and_metadata(cohort):
    schema = pq.read_schema(cohort.out / "trajectories.parquet")
    assert schema.names == ["id", "patient_id", "stage", "action", "action_iv", "action_vp", "reward", *FEATURES]
    assert json.loads(schema.metadata[b"polar_sepsis"]) == {
        "format_version": 3,
        "dose_edges": cohort.record["dose_edges"],
        "dose_medians": cohort.record["dose_medians"],
        "settings": CohortSettings(antibiotics="gsn").model_dump(),
    }
    assert cohort.files["trajectories"]["action"].dropna().between(0, 24).all()


def add_events(stay, seed, start, end):
    """Random events of every kind in the hours (start, end], many of them on a bin's border."""
    rng = np.random.default_rng(seed)
    ranges = {
        row["variable"]: (row["lowest"], row["highest"]) for row in data_tables(MIMIC_III)["variables"].to_pylist()
    }

    def hour():
        return start + rng.integers(1, end - start + 1) - rng.choice([0, 0, 0.99])

    for item in data_tables(MIMIC_III)["measurement_items"].to_pylist():
        add = stay.lab if item["source_table"] == "labevents" else stay.chart
        if item["concept"] in ("oxygen_device", "specimen"):
            add(item["itemid"], hour(), str(rng.choice(["Cannula", "Non-Rebreather", "ART"])))
        elif not item["concept"].startswith("culture") and rng.random() < 0.5:
            add(item["itemid"], hour(), rng.uniform(*ranges.get(item["concept"], (1, 4))))
    for item in (40055, 40060, 227488, 227489) * 2:
        stay.output(item, hour(), rng.uniform(0, 100))
    for _ in range(3):
        stay.carevue(30047, hour(), rate=rng.uniform(0, 9), rateuom="mcgmin")
        stay.metavision(221749, begins := hour(), begins + 5, rate=rng.uniform(0, 0.2), rateuom="mcg/kg/min")
        stay.metavision(225158, begins := hour(), begins + 7, amount=rng.uniform(0, 900), amountuom="ml")
    return stay


def twins(stage, seed):
    """Two stays that share all events up to the decision of this stage, and none after it."""
    pasts = [add_events(ward.admit().chart(762, -9, 70), seed, -8, 4 * stage) for _ in range(2)]
    return stage, *(add_events(past, [seed, future], 4 * stage, 30) for future, past in enumerate(pasts, 1))


@pytest.mark.parametrize(("stage", "one", "other"), [twins(stage, seed) for stage in (1, 2, 3) for seed in range(4)])
def test_nothing_after_a_decision_changes_its_state(cohort, stage, one, other):
    states = cohort.files["trajectories"].set_index(["id", "stage"])[list(FEATURES)]
    assert states.loc[one.id].loc[:stage].equals(states.loc[other.id].loc[:stage])
    assert not states.loc[one.id].loc[stage + 1].equals(states.loc[other.id].loc[stage + 1])


def test_row_order_and_threads_change_nothing(cohort, tmp_path):
    again = Cohort(ward.write(tmp_path / "tables", reverse=True), tmp_path, threads=3)
    for name, table in cohort.files.items():
        pd.testing.assert_frame_equal(again.files[name], table, check_exact=True)
