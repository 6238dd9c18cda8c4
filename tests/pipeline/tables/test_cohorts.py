"""Our own cohorts, with what their metadata and the files beside them tell."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pipeline.mimic import extract
from pipeline.policies.asking import panel_for
from pipeline.policies.probabilities import match_table
from pipeline.policies.saved import SavedPolicy
from pipeline.sepsis import features as sepsis
from pipeline.sepsis.settings import CohortSettings
from pipeline.settings import load_settings
from pipeline.tables.files.forms import frame_of
from tests.pipeline.mimic.ward import Ward
from tests.pipeline.tables.examples import assert_same, assert_same_data, read, refusal

RELEASED = Path(__file__).parents[2] / "release_0_1" / "stored" / "run" / "cohort"
TIME_ZERO = {"eligibility": "time_zero", "antibiotics": "names", "features": "extended"}


@pytest.fixture(scope="module")
def cohorts(mimic_demo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohorts")
    for stages in (3, 11):
        settings = CohortSettings(**TIME_ZERO, stages=stages)
        extract(mimic_demo, folder / str(stages), settings, cache=folder / "cache", threads=1)
    return {stages: folder / str(stages) / "trajectories.parquet" for stages in (3, 11)}


def test_a_time_zero_cohort_needs_no_setting(cohorts):
    table = read(cohorts[11])
    stays = pd.read_parquet(cohorts[11].with_name("stays.parquet")).set_index("id").loc[table.ids]
    assert table.data.lengths.tolist() == stays["decisions"].tolist()
    assert table.data.censored.tolist() == (stays["ending"] == "censored").tolist()
    assert table.schema.features == (sepsis.EXTENDED_FEATURES,) * 12
    assert (table.schema.eligibility, table.data.same_features, table.warnings) == ("time_zero", True, [])
    died = table.extra_rewards["died_in_hospital"]
    assert died[np.arange(len(died)), table.data.lengths - 1].tolist() == stays["died_in_hospital"].tolist()
    assert died.sum() == stays["died_in_hospital"].sum()
    assert set(table.context) == set(sepsis.CONTEXT)
    assert np.isfinite(table.context["iv_total"]).sum() == stays["decisions"].sum()
    assert len(table.schema.dose_medians["vp"]) == 5


def test_fewer_stages_give_the_rewards_of_a_shorter_extraction(cohorts):
    cut, short = read(cohorts[11], stages=3), read(cohorts[3])
    assert_same_data(cut.data, short.data)
    assert "next_sofa_five_organs" in cut.extra_rewards
    for name, values in short.extra_rewards.items():
        np.testing.assert_allclose(cut.extra_rewards[name], values)


def test_a_copy_as_csv_still_knows_its_ends(cohorts, tmp_path):
    pd.read_parquet(cohorts[11]).to_csv(tmp_path / "t.csv", index=False)
    table = read(tmp_path / "t.csv")
    assert_same_data(table.data, read(cohorts[11]).data)
    assert table.warnings == []
    assert "extract again with --stages" in refusal(tmp_path / "t.csv", stages=3)


def test_a_cohort_of_the_first_release_has_all_five_outcomes():
    table = read(RELEASED / "trajectories.parquet")
    bins = pd.read_parquet(RELEASED / "bins.parquet").query("2 <= bin <= 4 and id in @table.ids")
    five = bins[[f"sofa_{organ}" for organ in ("lung", "clotting", "liver", "brain", "kidney")]].sum(axis=1)
    assert table.extra_rewards["next_sofa_five_organs"].ravel().tolist() == (-five).tolist()
    assert {"died_in_hospital", "died_within_90_days", "next_sofa_no_pressor"} <= set(table.extra_rewards)
    assert table.context["action_iv_dose"].ravel().tolist() == bins["iv_dose"].tolist()


def test_a_dataframe_knows_what_its_file_knows_or_says_what_it_lost(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "cohort")
    frame, expected = frame_of(folder / "trajectories.parquet"), read(folder / "trajectories.parquet")
    assert_same(read(frame), expected)
    later = read(frame[frame["id"] > expected.ids[4]])
    np.testing.assert_array_equal(
        later.extra_rewards["died_in_hospital"], expected.extra_rewards["died_in_hospital"][5:]
    )
    own = read(frame.assign(reward=frame["reward"] / 2))
    assert (own.schema.reward, own.extra_rewards) == (None, {})
    frame.to_parquet(tmp_path / "saved.parquet")
    assert read(tmp_path / "saved.parquet").schema.dose_edges == expected.schema.dose_edges
    shutil.rmtree(folder)
    assert "its deaths and other outcomes are unknown" in read(frame).warnings[0]


def test_doses_are_cut_again_at_a_policys_edges():
    own = read(RELEASED / "trajectories.parquet")
    policy = SavedPolicy(None, own.schema.model_copy(update={"dose_edges": dict(sepsis.PUBLISHED_EDGES)}), {})
    table = match_table(RELEASED / "trajectories.parquet", policy, load_settings()).table
    fluid = own.context["action_iv_dose"]
    assert (table.data.actions // 5 == sum(fluid >= edge for edge in (0.001, 50, 180, 530))).all()
    assert (table.data.actions != own.data.actions).any()
    assert (table.schema.dose_edges, table.warnings) == (policy.schema.dose_edges, [])


def test_a_policy_is_never_applied_in_silence_to_doses_by_other_factors(tmp_path):
    ward = Ward()
    for rate in range(1, 6):
        ward.admit().metavision(221749, 1, 11, rate=rate, rateuom="mcg/kg/min")
    modern = ward.extract(tmp_path, vasopressor_factors="modern").out / "trajectories.parquet"
    released = RELEASED / "trajectories.parquet"
    pd.read_parquet(modern).to_csv(tmp_path / "copy.csv", index=False)

    def said(fitted_on, applied_to):
        policy = SavedPolicy(None, read(fitted_on).schema, {})
        sheet = panel_for(policy, applied_to, load_settings(), outcomes=False).sheet
        return [[line for line in lines if "factors" in line] for lines in (sheet.warnings, sheet.notes)]

    assert said(modern, modern) == said(released, released) == [[], []]
    assert "by the paper factors, and the table's by the modern" in said(released, modern)[0][0]
    assert "by the modern factors, and the table's by the paper" in said(modern, released)[0][0]
    assert "The table does not record its own" in said(modern, tmp_path / "copy.csv")[1][0]


def test_a_cohort_of_an_earlier_release_is_not_used_in_silence(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "cohort")
    intact = read(folder / "trajectories.parquet")
    assert any("Extract it again" in note for note in intact.notes)

    bins = pd.read_parquet(folder / "bins.parquet")
    bins.loc[bins["id"].isin(intact.ids[::10]), ["iv_dose", "vp_dose"]] = 0
    bins.to_parquet(folder / "bins.parquet")
    pd.read_parquet(folder / "stays.parquet").assign(died_within_90_days=False).to_parquet(folder / "stays.parquet")
    faulty = read(folder / "trajectories.parquet")
    untreated, undated = faulty.warnings
    assert "took a missing record of inputs for no treatment" in untreated
    assert "90-day mortality is unknown" in undated
    assert set(intact.extra_rewards) - set(faulty.extra_rewards) == {"died_within_90_days"}


def test_unknown_90_day_mortality_is_no_outcome(tmp_path):
    ward = Ward()
    ward.admit()
    ward.admit(dies=20, dod=None)
    table = read(ward.extract(tmp_path).out / "trajectories.parquet")
    assert [name for name in table.extra_rewards if "died" in name] == ["died_in_hospital"]
    assert any(note.startswith("died_within_90_days is no outcome") for note in table.notes)
