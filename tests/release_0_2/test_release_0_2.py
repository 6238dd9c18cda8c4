"""What release 0.2 stored and promised still works. No newly computed estimate is pinned."""

import json
import runpy
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import polar_sepsis as ps
from flows.cli.app import app
from pipeline import job
from pipeline.runs.folder import RunFolder
from pipeline.runs.runner import LocalRunner
from pipeline.settings import Settings, load_settings
from polar_core import storage
from tests.release_0_1.test_release_0_1 import assert_kept, assert_same_advice, observed_mean, polar, read

pytestmark = pytest.mark.filterwarnings("ignore::pipeline.api.DataWarning")

HERE = Path(__file__).parent
STORED = HERE / "stored"
COHORT = STORED / "run/cohort/trajectories.parquet"
SCHEDULED = sorted(run.name for run in (STORED / "schedule/runs").iterdir())
POLICIES = ["ends", "plain", "repeats", "theory"]
QUICK = {"polar": {"dynamics": "linear", "iterations": 2, "n_histories": 20}}


def assert_released_columns(new_folder, old_folder):
    for table in old_folder.glob("*.parquet"):
        assert set(read(new_folder / table.name)) >= set(read(table)), table.name


@pytest.mark.parametrize("part", ["policies", "studies", "cohorts", "arrays"])
def test_the_program_runs(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(HERE / "program.py"))[part]()


@pytest.mark.parametrize(
    ("policy", "table", "answers"),
    [
        *((f"{name}/policy", f"{name}/patients.csv", f"{name}/recommendations.parquet") for name in POLICIES),
        ("run/policy", "sepsis_patients.csv", "sepsis_recommendations.parquet"),
        (f"schedule/runs/{SCHEDULED[-1]}", "schedule_patients.csv", "schedule_recommendations.parquet"),
    ],
)
def test_a_policy_gives_its_answers_again_and_after_saving_anew(policy, table, answers, tmp_path):
    assert_same_advice(ps.recommend(STORED / policy, STORED / table), read(STORED / answers))
    ps.load_policy(STORED / policy).save(tmp_path / "again")
    assert_same_advice(ps.recommend(tmp_path / "again", STORED / table), read(STORED / answers))


@pytest.mark.parametrize("name", POLICIES)
def test_a_policy_gives_its_explanations_again(name):
    old = read(STORED / name / "explanations.parquet")
    new = ps.explain(STORED / name, STORED / name / "patients.csv")
    pd.testing.assert_frame_equal(new[old.columns], old, check_dtype=False, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", sorted(path.name for path in (STORED / "learners").iterdir() if path.is_dir()))
def test_a_baseline_or_tree_gives_its_answers_again_and_after_saving_anew(name, tmp_path):
    policy = storage.load(STORED / "learners" / name)
    storage.save(policy, tmp_path)
    with np.load(STORED / "learners/answers.npz") as answers:
        for stage, expected in enumerate(answers[name]):
            states = tuple(answers["states"][: stage + 1])
            histories = ps.Histories(states, answers["actions"][:, :stage], answers["allowed"][stage])
            np.testing.assert_allclose(policy.probabilities(histories), expected, atol=1e-5)
            np.testing.assert_allclose(storage.load(tmp_path).probabilities(histories), expected, atol=1e-5)


@pytest.mark.parametrize("policy", ["policy", "recommendations.parquet"])
def test_a_policy_and_its_recommendations_can_be_evaluated(policy):
    result = ps.evaluate(STORED / "ends/patients.csv", STORED / "ends" / policy, settings=STORED / "ends.toml")
    for name in ("summary", "outcomes", "conclusions", "subgroups", "sensitivity", "confounders"):
        assert set(result.tables[name]) >= set(read(STORED / f"ends/{name}.parquet")), name
    assert set(result.outcomes["outcome"]) >= set(read(STORED / "ends/outcomes.parquet")["outcome"])
    assert np.isfinite(observed_mean(result.summary))


def test_the_cohort_can_be_fitted_and_evaluated():
    advice = ps.fit(COHORT, c=1, settings=QUICK).recommend(STORED / "sepsis_patients.csv")
    assert set(advice) >= set(read(STORED / "sepsis_recommendations.parquet"))
    result = ps.evaluate(COHORT, STORED / "run/policy")
    assert set(result.outcomes["outcome"]) >= set(read(STORED / "run/outcomes.parquet")["outcome"])


def test_the_report_is_rebuilt(tmp_path):
    run = shutil.copytree(STORED / "run", tmp_path / "run")
    polar("report", run, cwd=tmp_path)
    assert "elsewhere" in (run / "report.html").read_text(encoding="utf-8")  # the other population's name
    for table in (STORED / "run").rglob("*.parquet"):
        assert (run / table.relative_to(STORED / "run")).read_bytes() == table.read_bytes()


def test_a_study_takes_the_old_folder_as_ours_and_writes_the_released_columns(tmp_path):
    run = shutil.copytree(STORED / "run", tmp_path / "run")
    settings = Settings(splits=1, methods=["polar_cv", "polar_tree", "guideline"], **QUICK)
    folder = RunFolder(run)
    job.check_run(folder, COHORT, settings, None)
    with folder.locked():  # as `ps.study` does, without the time that a report takes
        job.run_into(LocalRunner(), folder, COHORT, settings, stays=0, test_on=read(COHORT), report=False)
    assert json.loads((run / "manifest.json").read_text(encoding="utf-8"))["settings"]["splits"] == 1
    for table in (STORED / "run").glob("*.parquet"):
        assert set(read(run / table.name)) >= set(read(table)), table.name


def test_a_schedule_goes_on_from_its_history(tmp_path):
    """As `polar serve` does at each tick, without its server."""
    folder = RunFolder(shutil.copytree(STORED / "schedule", tmp_path / "schedule"))
    (folder.path / "latest").symlink_to(Path("runs", SCHEDULED[-1]))
    read(STORED / "scheduled.csv")[20:].to_csv(tmp_path / "scheduled.csv", index=False)
    settings = load_settings(STORED / "schedule.toml")
    with folder.locked():
        run, manifest = job.run_on_schedule(LocalRunner(), folder, tmp_path / "scheduled.csv", settings)
    assert manifest["drift"]
    assert_released_columns(run, STORED / "schedule/runs" / SCHEDULED[-1])
    old = read(STORED / "schedule/history.parquet")
    new = read(folder.path / "history.parquet")
    assert set(new["run"]) == {*SCHEDULED, run.name}
    kept = new.loc[new["run"].isin(SCHEDULED), old.columns].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept, old, check_dtype=False)


def trial(tmp_path, name):
    """A table that the settings file of this name can read."""
    table = read(HERE.parent / "release_0_1/stored/train.csv").assign(chance=1 / 3, open="wait|low|high")
    table = table.rename(columns={"stage": "visit", "action": "drug", "reward": "benefit", "patient_id": "person"})
    if name == "every_key":
        table = table.rename(columns={"id": "episode"}).drop(columns="action_dose")
        table = table.assign(remark="none", ward=1, lost=0, died=(table["benefit"] < -1).astype(int))
    else:
        table = table.pivot(index=["id", "person", "sex"], columns="visit")
        table.columns = [f"{column}_{visit}" for column, visit in table.columns]
        table = table.reset_index().rename(columns={"id": "subject"}).assign(marker_3=lambda t: t["marker_2"] / 2)
    table.to_excel(tmp_path / "trial.xlsx", sheet_name="visits", index=False)
    return tmp_path / "trial.xlsx"


@pytest.mark.parametrize("name", ["every_key", "wide"])
def test_a_settings_file_keeps_every_value(name, tmp_path):
    file = STORED / f"{name}.toml"
    ps.fit(trial(tmp_path, name), c=1, settings=file).save(tmp_path / "policy")
    given = tomllib.loads(file.read_text())
    given.pop("format_version", None)  # a later release may record its own
    assert_kept(given, json.loads((tmp_path / "policy/policy.json").read_text(encoding="utf-8"))["settings"])


def test_the_commands_keep_their_flags():
    commands = typer.main.get_command(app).commands
    for name, flags in json.loads((STORED / "flags.json").read_text()).items():
        assert {flag for parameter in commands[name].params for flag in parameter.opts} >= set(flags), name
