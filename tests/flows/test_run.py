import json
import re
import shutil
import sqlite3
import stat

import pandas as pd
import pytest

from tests.flows.conftest import OWN_PROFILE
from tests.flows.harness import SPLITS, assert_clean, kept_splits, mock_proxy, polar


def test_a_run_writes_every_file_and_says_where(undisturbed):
    assert_clean(undisturbed.done)
    manifest = json.loads((undisturbed.out / "manifest.json").read_text())
    assert manifest["format_version"] == 3
    assert manifest["source"]["kind"] == "synthetic"
    assert manifest["settings"]["splits"] == SPLITS
    assert manifest["inputs"] and manifest["versions"]["torch"] and "splits" in manifest["timings"]
    assert all((undisturbed.out / name).is_file() for name in manifest["files"])
    for name in ("cohort", "policy", "values.parquet", "summary.parquet", "actions.parquet", "report.html"):
        assert (undisturbed.out / name).exists()
    assert str(undisturbed.out / "report.html") in undisturbed.done.stdout
    assert pd.read_parquet(undisturbed.out / "values.parquet")["split"].nunique() == SPLITS


def test_each_step_is_a_prefect_task(undisturbed, tmp_path):
    shutil.copytree(undisturbed.out / ".polar" / "prefect", tmp_path / "prefect")
    database = sqlite3.connect(tmp_path / "prefect" / "prefect.db")
    states = dict(database.execute("SELECT name, state_name FROM task_run"))
    assert database.execute("SELECT state_name FROM flow_run").fetchall() == [("Completed",)]
    database.close()
    for name in ("Extract the cohort", *(f"Learn and evaluate split {split}" for split in range(SPLITS))):
        assert states[name] == "Completed"


def test_a_run_tries_no_address_beyond_loopback(undisturbed):
    if undisturbed.trace is None:
        pytest.skip("needs strace, iproute2 and network namespaces")
    addresses = re.findall(r'inet_addr\("(.*?)"\)|inet_pton\(AF_INET6, "(.*?)"', undisturbed.trace.read_text())
    assert {"".join(address) for address in addresses} == {"127.0.0.1"}
    assert "htons(53)" not in undisturbed.trace.read_text()


def test_the_users_prefect_profile_is_left_alone(undisturbed):
    (profiles,) = (undisturbed.user_home / ".prefect").iterdir()
    assert profiles.read_text() == OWN_PROFILE


def test_the_servers_local_folder_is_removed(undisturbed):
    assert not list(undisturbed.user_home.with_name("tmp").glob("polar-prefect-*"))


def test_patient_rows_are_their_owners_alone(undisturbed):
    cohort = undisturbed.out / "cohort"
    for path in (undisturbed.out / ".polar", cohort, *cohort.iterdir()):
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path


def test_more_splits_computes_only_the_new_ones(undisturbed, hospital, config, server, tmp_path):
    out = shutil.copytree(undisturbed.out, tmp_path / "out")
    (out / "notes.txt").write_text("mine")
    before = {path: path.stat().st_mtime_ns for path in kept_splits(out)}
    more = ("run", hospital, "--out", out, "--config", config, "--splits", SPLITS + 1, "--verbose")

    with mock_proxy() as proxy:
        done = polar(*more, PREFECT_API_URL=server.api_url, **proxy.env)
        assert not proxy.was_called()

    assert_clean(done)
    assert f"Splits: 1 to compute, {SPLITS} kept" in done.stderr
    assert str(out / "values.parquet") in done.stdout
    assert before == {path: path.stat().st_mtime_ns for path in before}
    values = pd.read_parquet(out / "values.parquet")
    earlier = values[values["split"] < SPLITS].reset_index(drop=True)
    pd.testing.assert_frame_equal(earlier, pd.read_parquet(undisturbed.out / "values.parquet"), check_exact=True)
    assert (out / "notes.txt").read_text() == "mine"


def test_the_report_is_rebuilt_from_the_results_alone(undisturbed, tmp_path):
    out = shutil.copytree(undisturbed.out, tmp_path / "out", ignore=shutil.ignore_patterns(".polar", "report.html"))
    assert_clean(polar("report", out))
    assert (out / "report.html").stat().st_size > 0
    assert (out / "cohort" / "trajectories.parquet").is_file()


def test_the_demo_runs_to_the_end_beside_a_proxy_and_concludes_nothing(mimic_demo, linear_config, tmp_path):
    arguments = ("run", mimic_demo, "--out", tmp_path, "--config", linear_config, "--splits", 2, "--workers", 1)
    with mock_proxy() as proxy:
        done = polar(*arguments, **proxy.env)
        assert not proxy.was_called()
    assert_clean(done)
    assert "46 stays" in done.stderr
    assert "cannot tell" in done.stdout
