from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.hospital import hospital_table
from pipeline.mimic import extract
from pipeline.reading import read_trajectories
from pipeline.sepsis.features import N_ACTIONS
from pipeline.settings import load_settings
from pipeline.study.methods import Label, Plugins
from pipeline.study.prepared import Study
from pipeline.study.safety import action_totals, safety_tables
from pipeline.study.split import learn
from pipeline.synthetic import Hospital, write_hospital
from polar_core.protocols import ask

QUICK = {"dynamics": "linear", "c": [0], "iterations": 2, "n_histories": 20}


def study_of(table, settings, **more):
    """Without the models that only estimates need."""
    data = table.data
    return Study(data, (), data.groups, len(data), table.schema, settings, {}, context=table.context, **more)


def counted(study, policies=None):
    totals = action_totals(study, policies or {})
    tables = safety_tables(study, list(policies or {}), totals)
    return tables["safety"], tables["profile"]


def answers(study):
    learned = learn(study, np.ones(len(study.data), dtype=bool), seed=0)
    return learned, learned.probabilities(study.data, study.context)


@pytest.fixture(scope="module")
def trial():
    settings = load_settings(preset="trial")
    return study_of(hospital_table(Hospital(deaths=True), 1500, 0, settings), settings)


def test_the_rates_equal_a_plain_recount_of_the_cohort(tmp_path):
    settings = load_settings(preset="trial", overrides={"methods": ["no_treatment"], "cohort": {"features": "paper"}})
    write_hospital(tmp_path / "tables", stays=1300, hospital=Hospital(deaths=True))
    cohort = tmp_path / "cohort"
    extract(tmp_path / "tables", cohort, settings.cohort, cache=tmp_path / "cache", threads=1)
    study = study_of(read_trajectories(cohort / "trajectories.parquet"), settings)
    safety, profile = counted(study, answers(study)[1])
    rows = pd.read_parquet(cohort / "trajectories.parquet").merge(pd.read_parquet(cohort / "decisions.parquet"))
    iv, vp = (np.array(study.schema.dose_medians[drug]) for drug in ("iv", "vp"))
    levels = rows["action"].to_numpy(int)
    rows = rows.assign(iv=iv[levels // 5], vp=vp[levels % 5])
    definitions = {
        "untreated_shock": ("MeanBP < 55", "vp = 0 AND iv <= 80"),
        "needless_pressure": ("MeanBP > 95", "vp > 0.65"),
        "abrupt_stop": (f"MeanBP < 65 AND vp_dose >= {study.schema.dose_edges['vp'][1]}", "vp = 0"),
        "fluid_only_shock": ("MeanBP < 65 AND iv_total >= 30 * Weight_kg", "vp = 0"),
    }
    found = safety.set_index(["method", "hazard"])
    for name, (state, action) in definitions.items():
        query = f"SELECT count(*), count(DISTINCT patient_id), avg(({action})::INT) FROM taken WHERE {state}"
        [(decisions, patients, rate)] = duckdb.from_df(rows).query("taken", query).fetchall()
        row = found.loc["clinician", name]
        assert row["suppressed"] == (0 < patients < 11)
        if patients >= 11:
            assert (row["decisions"], row["patients"], row["rate"]) == (decisions, patients, pytest.approx(rate))
    assert found.loc[("no_treatment", "untreated_shock"), "rate"] == 1
    assert found.loc["clinician", "rate"].count() >= 3
    band = profile.query("method == 'clinician' and feature == 'MeanBP' and band_low == 55").iloc[0]
    own = rows.query("55 <= MeanBP < 65")
    assert (band["fluid_dose"], band["vasopressor_share"]) == pytest.approx((own["iv"].mean(), (own["vp"] > 0).mean()))


class Reckless:
    def fit(self, data, *, seed):
        assert not all(stage.all() for stage in data.allowed)
        return self

    def probabilities(self, histories):
        return np.eye(N_ACTIONS)[np.zeros(len(histories), dtype=int)]


def test_learners_give_closed_hazards_no_probability_here_or_for_new_patients(trial):
    methods = ["polar", "dtr_q", "guideline", "no_treatment", "uniform"]
    settings = load_settings(preset="trial", overrides={"methods": methods, "polar": QUICK})
    study = replace(trial, settings=settings, plugins=Plugins({"mine": Reckless()}))
    learned, probabilities = answers(study)
    worst = counted(study, probabilities)[0].groupby("method")["rate"].max()
    assert worst[["polar", "dtr_q", "guideline", "mine"]].tolist() == [0, 0, 0, 0]
    assert (worst["no_treatment"], worst["uniform"]) == (1, pytest.approx(0.2))
    rows = study.data.at_risk(2)
    for label, policy in learned.on_raw().items():
        again = ask(policy, study.data.histories(2).take(rows))
        np.testing.assert_allclose(again, probabilities[label][2][rows], atol=1e-5)


def test_padding_counts_for_nothing(trial):
    rng, data = np.random.default_rng(0), trial.data
    gone = np.column_stack([~data.at_risk(k) for k in range(3)])
    assert gone.any()
    states = [np.where(gone[:, k, None], rng.uniform(0, 100, s.shape), s) for k, s in enumerate(data.states[:3])]
    scrambled = replace(data, states=(*states, data.states[3]), actions=np.where(gone, 24, data.actions))
    policy = [rng.dirichlet(np.ones(N_ACTIONS), len(data)) for _ in range(3)]
    other = [np.where(gone[:, k, None], np.nan, stage) for k, stage in enumerate(policy)]
    before, after = counted(trial, {Label("a"): policy}), counted(replace(trial, data=scrambled), {Label("a"): other})
    for one, two in zip(before, after, strict=True):
        pd.testing.assert_frame_equal(one, two)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(size=st.integers(5, 400), start=st.integers(0, 1000))
def test_no_small_cell_is_shown_or_left_as_a_remainder(trial, size, start):
    study = trial.take(slice(start, start + size))
    safety, profile = counted(study)
    total = study.data.lengths.sum()
    for table in (safety, profile):
        assert not table["patients"].between(1, 10).any()
        assert table.loc[table["suppressed"]].filter(regex="rate|share|dose|decisions").isna().all(axis=None)
    if size < 30:
        return
    for _, bands in profile.groupby("feature"):
        assert not 0 < total - bands["decisions"].sum() < 11
    pressure = profile.query("feature == 'MeanBP'").set_index("band")["decisions"]
    states = safety.set_index("hazard")["decisions"]
    known = pressure.fillna(states.rename({"untreated_shock": "under 55", "needless_pressure": "over 95"}))
    assert not 0 < total - known.sum() < 11
