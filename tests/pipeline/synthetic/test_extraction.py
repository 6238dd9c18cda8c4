"""The SQL and the simulation share no code, so their agreement checks both."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

from pipeline.mimic import extract
from pipeline.sepsis.features import CONTEXT, FEATURES, features_of
from pipeline.sepsis.outcomes import DEATHS
from pipeline.sepsis.presets import TRIAL
from pipeline.sepsis.settings import CohortSettings
from pipeline.synthetic import Hospital, course, folder, gives_true_doses, write_hospital
from pipeline.synthetic.rewards import REWARDS

STAYS, SEED = 400, 7
WITH_DEATHS = Hospital(deaths=True, population="second")
TIME_ZERO = {"eligibility": "time_zero", "features": "extended"}
EXTRACTED = {
    "gsn": (Hospital(), CohortSettings()),
    "names": (
        Hospital(),
        CohortSettings(antibiotics="names", action_edges="published", alignment="same_bin", reward="current_sofa"),
    ),
    "six stages": (Hospital(), CohortSettings(stages=6, features="extended", vasopressor_factors="modern")),
    "time zero": (WITH_DEATHS, CohortSettings(**TRIAL["cohort"])),
    "time zero, 17 stages": (WITH_DEATHS, CohortSettings(**TIME_ZERO, stages=17)),
}


@pytest.fixture(scope="module")
def tables_of(tmp_path_factory):
    @cache
    def write(hospital, factors):
        out = tmp_path_factory.mktemp("hospital") / "tables"
        write_hospital(out, stays=STAYS, seed=SEED, hospital=hospital, vasopressor_factors=factors)
        return out

    with pytest.MonkeyPatch.context() as patch:
        for module in (course, folder):
            patch.setattr(module, "BLOCK", 256)  # so that ids and patients run over a border between blocks
        yield write


@pytest.fixture(scope="module", params=EXTRACTED)
def extracted(request, tables_of, tmp_path_factory):
    hospital, settings = EXTRACTED[request.param]
    out = tmp_path_factory.mktemp("extracted") / "cohort"
    tables = tables_of(hospital, "paper" if hospital.deaths else settings.vasopressor_factors)
    assert gives_true_doses(tables, settings.vasopressor_factors)
    extract(tables, out, settings, cache=tables.with_name("cache"), threads=1)
    return out, hospital, STAYS + STAYS // 10 * (settings.antibiotics == "names"), settings


def test_some_stays_fail_each_step_but_none_lacks_its_inputs(extracted):
    stays = pd.read_parquet(extracted[0] / "attrition.parquet")["stays"]
    assert (stays.diff().dropna() < 0).tolist() == [True] * 6 + [False]


@pytest.mark.parametrize("extracted", ["gsn", "names"], indirect=True)
def test_extraction_recovers_every_bin_dose_and_score(extracted):
    out, hospital, n, _ = extracted
    bins = pd.read_parquet(out / "bins.parquet").sort_values(["id", "bin"])
    simulated = pd.concat(
        pd.DataFrame({**one.chart.values, "iv_dose": one.fluid, "vp_dose": one.pressor, "bin": k + 1}).set_index(
            number * course.BLOCK + np.flatnonzero(block.n_bins > k)
        )
        for number, block in enumerate(course.cohort_blocks(n, hospital, SEED))
        for k, one in enumerate(block.bins)
    ).sort_index(kind="stable")
    for column in ("bin", "iv_dose", "vp_dose", "SOFA"):
        np.testing.assert_array_equal(bins[column], simulated[column], err_msg=column)
    for column in FEATURES:
        np.testing.assert_allclose(bins[column].astype(float), simulated[column], rtol=1e-9, err_msg=column)


def test_sample_equals_the_extracted_trajectories(extracted):
    out, hospital, n, settings = extracted
    cohort, n_stages = hospital.sample(n, seed=SEED, settings=settings), settings.stages
    data = cohort.data
    table = pd.read_parquet(out / "trajectories.parquet").merge(pd.read_parquet(out / "rewards.parquet"), how="left")
    decisions = pd.read_parquet(out / "decisions.parquet")

    def by_stage(rows, column, count=n_stages):
        wide = rows.pivot(index="id", columns="stage", values=column)
        return wide.reindex(columns=range(1, count + 1)).to_numpy(float, na_value=np.nan)

    states = np.stack([by_stage(table, name, n_stages + 1).T for name in features_of(settings.features)], axis=-1)
    np.testing.assert_allclose(states, data.states, rtol=1e-9)
    taken, known = (np.column_stack([rows(k) for k in range(n_stages)]) for rows in (data.at_risk, data.observed))
    np.testing.assert_array_equal(by_stage(table, "action"), np.where(taken, data.actions, np.nan))
    for name, simulated in {"reward": data.rewards, **{name: cohort.rewards[name] for name in REWARDS}}.items():
        np.testing.assert_array_equal(by_stage(table, name), np.where(known, simulated, np.nan), err_msg=name)
    for name in CONTEXT:
        np.testing.assert_allclose(by_stage(decisions, name), cohort.context[name], rtol=1e-9, err_msg=name)
    np.testing.assert_array_equal(pd.factorize(by_stage(table, "patient_id")[:, 0])[0], data.patients)
    description = json.loads((out / "cohort.json").read_text())
    assert description["dose_edges"] == cohort.edges
    for dose, medians in cohort.dose_medians.items():
        assert description["dose_medians"][dose] == pytest.approx(medians)
    if hospital.deaths:
        stays = pd.read_parquet(out / "stays.parquet").query("excluded_at.isna()").sort_values("id")
        assert set(stays["ending"]) == {"completed", "death", "discharge", "censored"}
        for death in DEATHS:
            np.testing.assert_array_equal(stays[death].to_numpy(float), cohort.rewards[death].sum(axis=1))
