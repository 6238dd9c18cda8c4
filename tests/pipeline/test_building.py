"""`--splits auto`, interim reports, and learning while the shared models are fitted."""

import json
import shutil
from argparse import Namespace

import numpy as np
import pandas as pd
import pytest

import polar_sepsis as ps
from benchmarks.stopping import one_study
from pipeline import building
from pipeline.errors import InputError
from pipeline.report.publishing import rebuild_report
from pipeline.runs import interim
from pipeline.runs.folder import RunFolder
from pipeline.runs.manifest import write_manifest
from pipeline.settings import load_settings

QUICK = {"polar": {"dynamics": "linear", "c": [1], "iterations": 2}}


def trial(n=400):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(n), "marker": rng.normal(size=n), "action": rng.integers(2, size=n)})
    return table.assign(propensity=0.5, reward=table["marker"] * table["action"] + rng.normal(size=n))


def study(out=None, splits="auto", workers=1, table=None):
    settings = QUICK | {"resources": {"workers": workers}}
    return ps.study(trial() if table is None else table, splits=splits, methods=["dtr_q"], out=out, settings=settings)


def primary(result):
    return result.summary.query("is_primary and method == 'dtr_q'").iloc[0]


@pytest.fixture(scope="module")
def undisturbed():
    return study()


@pytest.fixture
def blank_reports(monkeypatch):
    """Drawing takes longer than all the splits."""

    def add_report(stage, manifest):
        (stage / "report.html").write_text("")
        return write_manifest(stage, manifest)

    monkeypatch.setattr(building, "add_report", add_report)


def test_auto_stops_at_the_first_split_that_meets_its_rule(undisturbed):
    row = primary(undisturbed)
    assert 10 < row["splits"] < 200
    assert row["split_error"] <= 0.1 * (row["difference_high"] - row["difference_low"]) / 2
    before = primary(study(splits=int(row["splits"]) - 1))
    assert before["split_error"] > 0.1 * (before["difference_high"] - before["difference_low"]) / 2


def test_auto_finds_no_effect_where_there_is_none():
    options = Namespace(patients=400, methods=["uniform"], fixed=[2])
    rows = pd.DataFrame(one_study("C1", 0, options)).set_index("stop")
    assert rows.loc["auto", "splits"] >= 10 and not rows[["better", "worse"]].any(axis=None)


def test_the_split_error_is_the_standard_error_of_the_splits_gains(undisturbed):
    row = primary(undisturbed)
    values = undisturbed.values.query("is_final").pivot(index="split", columns="estimator", values="value")
    gains = values[row["estimator"]] - values["mean"]
    assert row["split_error"] == pytest.approx(gains.std() / len(gains) ** 0.5, rel=1e-3)


def test_workers_that_start_before_the_shared_models_give_the_same_results(undisturbed):
    pd.testing.assert_frame_equal(study(workers=2).outcomes, undisturbed.outcomes, check_exact=True)


def test_a_run_stopped_in_an_interim_write_loses_nothing(undisturbed, tmp_path, monkeypatch, blank_reports, capsys):
    write = building.add_report

    def stopped_at_the_second(stage, manifest):
        if manifest["splits"] > 2:
            raise KeyboardInterrupt
        return write(stage, manifest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(building, "add_report", stopped_at_the_second)
        study(tmp_path)
    assert str(tmp_path / "interim" / "report.html") in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {".polar", "interim"}
    summary = pd.read_parquet(tmp_path / "interim" / "summary.parquet")
    assert summary["interim"].all() and (summary["splits"] == 2).all()

    resumed = study(tmp_path)
    pd.testing.assert_frame_equal(resumed.outcomes, undisturbed.outcomes, check_exact=True)
    assert json.loads((tmp_path / "manifest.json").read_text())["splits_computed"] == primary(resumed)["splits"] - 10
    assert not (tmp_path / "interim").exists()


def test_splits_kept_from_a_longer_run_do_not_move_the_stop(undisturbed, tmp_path, blank_reports):
    study(tmp_path, splits=int(primary(undisturbed)["splits"]) + 3)
    pd.testing.assert_frame_equal(study(tmp_path).outcomes, undisturbed.outcomes, check_exact=True)
    assert json.loads((tmp_path / "manifest.json").read_text())["splits_computed"] == 0


def test_the_interim_report_says_what_it_is(tmp_path, monkeypatch):
    def stop(folder):
        if (folder.path / "interim").exists():
            raise KeyboardInterrupt

    monkeypatch.setattr(interim, "remove", stop)
    with pytest.raises(KeyboardInterrupt):
        study(tmp_path, splits=8)
    assert "<b>Interim report,</b> after 2 splits" in (tmp_path / "interim" / "report.html").read_text()
    assert "Interim" not in (tmp_path / "report.html").read_text()
    with pytest.raises(InputError, match="interim results"):
        rebuild_report(tmp_path / "interim")
    assert interim.is_free(RunFolder(tmp_path))
    shutil.copy(tmp_path / "report.html", tmp_path / "interim" / "mine.html")
    assert not interim.is_free(RunFolder(tmp_path))


def test_a_users_own_interim_folder_is_left_alone(tmp_path, blank_reports):
    (tmp_path / "interim").mkdir()
    (tmp_path / "interim" / "notes.txt").write_text("mine")
    study(tmp_path, splits=8)
    assert [path.name for path in (tmp_path / "interim").iterdir()] == ["notes.txt"]


@pytest.mark.parametrize("splits", [0, "many", 1.5, 10**6])
def test_other_splits_are_refused(splits):
    with pytest.raises(InputError, match=r"`splits` cannot be .* 'auto', or a whole number"):
        load_settings(overrides={"splits": splits})
