"""Runs on a schedule, without Prefect."""

import re
import shutil
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest

from pipeline import job
from pipeline.errors import InputError
from pipeline.runs.drift import drift
from pipeline.runs.folder import RunFolder
from pipeline.runs.runner import LocalRunner
from pipeline.settings import load_settings

ROOT = Path(__file__).parents[2]
SETTINGS = load_settings(
    overrides={"splits": 1, "methods": ["dtr_q"], "polar": {"dynamics": "linear", "c": [1], "iterations": 2}}
)


def trial(n, *, effect, age):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(n), "stage": 1, "<i>age": rng.normal(age, 10, n), "marker": rng.normal(size=n)})
    table = table.assign(site=["rare"] * 3 + ["a", "b"] * (n // 2 - 2) + ["a"], action=rng.integers(2, size=n))
    return table.assign(propensity=0.5, reward=effect * table["action"] + rng.normal(size=n))


@pytest.fixture(scope="module")
def schedule(tmp_path_factory):
    home, runs = tmp_path_factory.mktemp("schedule"), {}
    folder, changed = RunFolder(home / "out"), trial(1400, effect=0, age=70)
    for name, table in (("first", trial(1200, effect=1, age=60)), ("changed", changed), ("same", changed)):
        table.to_csv(home / "table.csv", index=False)
        with folder.locked():
            runs[name] = job.run_on_schedule(LocalRunner(), folder, home / "table.csv", SETTINGS)
    return folder, runs


def report(run):
    return (run[0] / "report.html").read_text(encoding="utf-8")


def test_changed_data_are_reported_with_what_moved(schedule):
    found = schedule[1]["changed"][1]["drift"]
    assert found["cohort"][-1] == {"label": "trajectories", "first": 1200, "second": 1400}
    shifts = {row["name"]: row["shift"] for row in found["population"]}
    assert (shifts["<i>age"], shifts["marker"]) == pytest.approx((1, 0), abs=0.1)
    assert [(p["first"]["verdict"], p["second"]["verdict"], p["held"]) for p in found["policies"]] == [
        ("better", "cannot tell", False)
    ]
    assert not found["also_changed"]
    page = report(schedule[1]["changed"])
    assert "Trajectories went from 1,200 to 1,400" in page
    assert "&lt;i&gt;age" in page and "<i>age" not in page


def test_a_rare_category_stays_out_of_the_description(schedule):
    names = [row["name"] for row in schedule[1]["first"][1]["population"]]
    assert "site=a" in names and "site=rare" not in names


@pytest.mark.parametrize("name", ["first", "same"])
def test_the_same_data_report_no_change(schedule, name):
    assert schedule[1][name][1]["drift"] is None
    assert 'id="drift"' not in report(schedule[1][name])
    assert 'id="drift"' in report(schedule[1]["changed"])


def test_the_documented_query_finds_the_changed_conclusion(schedule, monkeypatch):
    folder, runs = schedule
    monkeypatch.chdir(folder.path)
    assert pd.read_parquet("history.parquet")["data_changed"].tolist() == [False, True, False]
    query = re.search(r"```sql\n(.*?)```", (ROOT / "docs" / "transport.md").read_text(encoding="utf-8"), re.S)[1]
    found = duckdb.connect().sql(query).df()
    assert found[["run", "was", "verdict"]].values.tolist() == [[runs["changed"][0].name, "better", "cannot tell"]]


def test_the_history_outlives_deleted_runs_and_never_replaces_a_strangers_file(schedule, tmp_path):
    folder = RunFolder(shutil.copytree(schedule[0].path, tmp_path / "out", symlinks=True))
    shutil.rmtree(folder.path / "runs" / schedule[1]["first"][0].name)
    arguments = LocalRunner(), folder, schedule[0].path.with_name("table.csv"), SETTINGS
    job.run_on_schedule(*arguments)
    assert pd.read_parquet(folder.path / "history.parquet")["trajectories"].tolist() == [1200, 1400, 1400, 1400]
    pd.DataFrame({"mine": [1]}).to_parquet(folder.path / "history.parquet")
    with pytest.raises(InputError, match="not written by this command"):
        job.run_on_schedule(*arguments)


def test_the_last_run_may_be_of_release_0_1(schedule):
    found = drift(ROOT / "tests" / "release_0_1" / "stored" / "run", *schedule[1]["first"])
    assert found["also_changed"] == ["the settings", "the code or its libraries"]
    assert found["policies"][0]["first"]["verdict"] == "cannot tell"


def test_a_rule_has_a_history_like_any_method(tmp_path):
    changes = {"methods": ("clinician",), "rules": {"<b>all": {"action": "1"}}}
    folder = RunFolder(tmp_path / "out")
    for effect in (1, -1):
        trial(400, effect=effect, age=60).to_csv(tmp_path / "table.csv", index=False)
        with folder.locked():
            run = job.run_on_schedule(
                LocalRunner(), folder, tmp_path / "table.csv", SETTINGS.model_copy(update=changes)
            )
    [pair] = run[1]["drift"]["policies"]
    assert (pair["first"]["verdict"], pair["second"]["verdict"]) == ("better", "worse")
    assert "&lt;b&gt;all" in report(run) and "<b>all" not in report(run)
