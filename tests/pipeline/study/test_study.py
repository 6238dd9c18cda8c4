import re
from dataclasses import replace
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest

from benchmarks.hospital import hospital_table
from pipeline.domains import domain_of
from pipeline.errors import InputError
from pipeline.mimic import extract
from pipeline.reading import read_trajectories
from pipeline.sepsis.adjustment import with_sofa_parts
from pipeline.settings import METHODS, load_settings
from pipeline.study import Study, headline, prepare_study, run_split, study_key, write_results
from pipeline.study.methods import LEARNERS, Label, no_treatment_actions
from pipeline.study.results import evaluation_tables, judged_tables
from pipeline.study.split import DESCRIBED_SPLITS, evaluation_half, learn
from pipeline.study.summary import outcomes_table
from pipeline.synthetic import Hospital
from pipeline.tables.schema import Schema, StageSchema
from polar_core import storage

RESULTS_PAGE = "\n".join(
    (Path(__file__).parents[3] / "docs" / name).read_text(encoding="utf-8") for name in ("results.md", "verdicts.md")
)
KEYS = {
    "values": ["split", "method", "c", "iteration", "estimator"],
    "summary": ["method", "c", "estimator"],
    "outcomes": ["outcome", "method", "c", "estimator"],
    "contrasts": ["outcome", "method", "c", "reference", "reference_c"],
    "sensitivity": ["outcome", "method", "c", "confounding"],
    "confounders": ["feature"],
    "subgroups": ["outcome", "method", "c", "group", "level"],
    "actions": ["method", "c", "stage", "action"],
    "weights": ["method", "c", "stage"],
    "behaviour": ["model", "stage"],
    "calibration": ["model", "stage", "bin_low"],
}


def read(folder, name):
    return pd.read_parquet(folder / f"{name}.parquet")


@pytest.mark.parametrize("name", KEYS)
def test_keys_are_unique_and_every_column_is_documented(folder, name):
    table = read(folder, name)
    assert len(table)
    assert not table.duplicated(KEYS[name]).any()
    section = RESULTS_PAGE.split(f"### `{name}.parquet`")[1].split("\n#")[0]
    section += RESULTS_PAGE.split("### `summary.parquet`")[1].split("\n#")[0] * (name == "outcomes")
    assert [column for column in table if f"`{column.removesuffix('_no_pressor')}`" not in section] == []


@pytest.mark.parametrize("query", re.findall(r"```sql\n(.*?)```", RESULTS_PAGE, re.DOTALL))
def test_the_documented_queries_run(folder, query, monkeypatch):
    monkeypatch.chdir(folder)
    assert len(duckdb.connect().sql(query).df())


def test_the_summary_is_the_mean_of_the_splits_final_values(folder):
    final = read(folder, "values").query("is_final").groupby(KEYS["summary"], dropna=False)[["value", "ess"]].mean()
    summary = read(folder, "summary").sort_values(KEYS["summary"])
    np.testing.assert_allclose(summary[["value", "ess"]], final)


def test_every_c_starts_from_the_same_policy(folder):
    wis = read(folder, "values").query("estimator == 'wis' and split == 1")
    curves = wis.query("method == 'polar'")
    assert curves.groupby("c")["iteration"].apply(list).tolist() == [[0, 1, 2, 3, 4]] * 5
    assert np.ptp(curves.query("iteration == 0")["value"]) < 1e-4 < np.ptp(curves.query("iteration == 3")["value"])


def test_the_clinicians_value_and_shares_are_those_of_the_test_half(study, splits, folder):
    tests = [study.data.take(evaluation_half(study, split)[0]) for split in range(3)]
    observed = read(folder, "values").query("method == 'clinician'")["value"]
    np.testing.assert_allclose(observed, [test.rewards.sum(axis=1).mean() for test in tests])
    shares = read(folder, "actions").set_index(["method", "stage", "action"])["share"].sort_index()
    assert shares["clinician", 2, 0] == pytest.approx(np.mean([(test.actions[:, 1] == 0).mean() for test in tests]))
    assert shares["no_treatment", 3, 0] == 1


def test_without_a_vasopressor_both_rewards_have_the_same_true_value(folder):
    row = read(folder, "summary").query("method == 'no_treatment'").iloc[0]
    assert row["true_value"] == pytest.approx(row["true_value_no_pressor"], abs=0.15)
    assert row["true_difference"] > 0 > row["true_difference_no_pressor"]


def test_a_patient_is_never_on_both_sides(study):
    in_test, patients = evaluation_half(study, 0)[0], study.data.patients
    assert len(set(patients)) < len(patients)
    assert not set(patients[in_test]) & set(patients[~in_test])
    assert (in_test != evaluation_half(study, 1)[0]).any()


def test_the_test_half_changes_neither_the_choice_of_c_nor_any_fit(study):
    in_test, data = evaluation_half(study, 0)[0][:, None], study.data
    altered = replace(
        data,
        states=tuple(np.where(in_test, 100 - 7 * state, state) for state in data.states),
        actions=np.where(in_test, 24 - data.actions, data.actions),
        rewards=np.where(in_test, -data.rewards, data.rewards),
        propensities=data.propensities[::-1],
    )
    learned, other = (learn(s, ~in_test[:, 0], seed=0) for s in (study, replace(study, data=altered)))
    assert learned.chosen_c == other.chosen_c
    histories = learned.scaling.histories(data.histories(2))
    np.testing.assert_array_equal(histories.states, other.scaling.histories(data.histories(2)).states)
    for policy, other_policy in zip(learned.policies.values(), other.policies.values(), strict=True):
        np.testing.assert_array_equal(policy.probabilities(histories), other_policy.probabilities(histories))


def test_repeating_a_split_does_not_narrow_the_intervals(study, splits):
    once, often = (outcomes_table(study, [splits[0]] * count) for count in (1, 50))
    np.testing.assert_allclose(
        once[["ci_low", "difference_high"]], often[["ci_low", "difference_high"]], rtol=1e-5, atol=1e-3
    )


def test_a_saved_study_gives_the_same_split(study, splits, tmp_path):
    study.save(tmp_path)
    again = storage.to_arrays(run_split(Study.open(tmp_path), 1))
    for name, array in storage.to_arrays(splits[1]).items():
        np.testing.assert_array_equal(again[name], array, err_msg=name)


def test_a_policys_estimates_do_not_depend_on_the_other_methods(study, splits):
    alone = run_split(replace(study, settings=study.settings.model_copy(update={"methods": ("imitation",)})), 0)
    values = (split.evaluation.values.sel(policy=Label("imitation")).value for split in (alone, splits[0]))
    np.testing.assert_allclose(*values, atol=1e-3)


def test_the_clinicians_alone(study, tmp_path):
    alone = replace(study, settings=study.settings.model_copy(update={"methods": ("clinician",)}))
    assert headline(write_results(alone, [run_split(alone, 0)], tmp_path))[0]["method"].tolist() == ["clinician"]


def test_the_key_follows_data_and_settings_but_not_the_number_of_splits():
    def key(seed=0, **changes):
        settings = load_settings(overrides=changes)
        return study_key(hospital_table(Hospital(), 20, seed, settings), settings)

    assert key() == key(splits=3, resources={"workers": 1})
    assert len({key(), key(1), key(polar={"c": [1]}), key(evaluation={"clip": 5})}) == 4


def test_the_evaluation_is_told_whether_a_vasopressor_already_runs():
    table = hospital_table(Hospital(), 300, 0, load_settings())
    added = with_sofa_parts(table.data, table.schema.features).states[1][:, -2:]
    np.testing.assert_array_equal(added[:, 0], -table.extra_rewards["next_sofa_no_pressor"][:, 0])
    np.testing.assert_array_equal(added[:, 1] > 0, table.data.actions[:, 0] % 5 > 0)


def test_the_anchored_policys_check_is_told_so_too():
    table = hospital_table(Hospital(), 300, 0, load_settings())
    domain = domain_of(table.schema)
    data = domain.with_confounders(table.data, table.schema)
    running = data.take(slice(100)).confounders[1][:, 1] > 0
    np.testing.assert_array_equal(running, table.data.actions[:100, 0] % 5 > 0)
    assert domain.with_confounders(data, table.schema) is data  # or two policies could not share one fit


def test_late_splits_leave_the_hazards_rates_as_they_are(study, splits):
    late = run_split(study, DESCRIBED_SPLITS)
    before, after = (judged_tables(study, some) for some in (splits, [*splits, late]))
    pd.testing.assert_frame_equal(after["safety"], before["safety"])
    assert after["summary"]["splits"].max() == 4


def test_a_few_hundred_patients_with_long_histories_get_no_verdict():
    """On this cohort random doses seem clearly better than the clinicians', and in truth are worth the same."""
    settings = load_settings(overrides={"cohort": {"reward": "next_sofa_no_pressor"}})
    policies = {Label("policy"): [np.full((500, 25), 0.04)] * 3}
    summary = evaluation_tables(hospital_table(Hospital(), 500, 1, settings), policies, settings)["summary"]
    assert summary["verdict"][0] == "cannot tell"
    assert summary["reason"][0].endswith("1,350 are needed")


def test_every_method_has_its_learners():
    assert set(LEARNERS) == set(METHODS)


def test_too_few_patients_to_split():
    settings = load_settings()
    with pytest.raises(InputError, match="cannot be split"):
        prepare_study(hospital_table(Hospital(), 3, 0, settings), settings)


@pytest.mark.parametrize(("actions", "expected"), [(("drug", "Placebo"), [1]), ((0, 1), [0]), (("A", "B"), None)])
def test_no_treatment_needs_an_action_that_says_so(actions, expected):
    assert no_treatment_actions(Schema(stages=(StageSchema(variables=(), actions=actions),))) == expected


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("preset", [None, "authors"])
def test_on_the_demo_every_method_runs_and_nothing_is_concluded(mimic_demo, tmp_path, preset):
    settings = load_settings(preset=preset)
    extract(mimic_demo, tmp_path / "cohort", settings.cohort, cache=tmp_path / "cache")
    study = prepare_study(read_trajectories(tmp_path / "cohort" / "trajectories.parquet"), settings)
    summary = write_results(study, [run_split(study, 0)], tmp_path)["summary"]
    assert set(summary["method"]) == set(METHODS)
    assert set(summary.query("method != 'clinician'")["verdict"]) == {"cannot tell"}
    assert summary.loc[summary["value"].isna(), "null_reason"].notna().all()
    table, conclusions = headline(summary)
    assert conclusions[0].startswith("Nothing can be concluded")
    if preset:
        assert table.set_index("method").loc["polar c=20", "published"] == "2.328"
        assert 0 < summary.query("method == 'clinician'")["value"].item() < 3
