import gzip
import shlex
import shutil
import signal
import subprocess
import sys

import pandas as pd
import pytest
import typer.main

from flows.cli import app as cli
from pipeline.runs.folder import RunFolder
from tests.flows.harness import assert_refused, dead_port, polar

COMMANDS = typer.main.get_command(cli.app).commands


@pytest.fixture
def here(monkeypatch, capsys, tmp_path):
    """Run a command that needs no Prefect in this process, which saves the imports."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *arguments: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["polar", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return subprocess.CompletedProcess(arguments, stop.value.code, *capsys.readouterr())

    return run


def modules_loaded_by(*arguments):
    done = polar(*arguments, PYTHONPROFILEIMPORTTIME="1")
    assert done.returncode == 0, done.stderr
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_import_nothing_heavy(flag):
    assert not modules_loaded_by(flag) & {"numpy", "pandas", "pydantic", "prefect", "torch", "duckdb"}


def test_extract_needs_no_prefect(hospital, tmp_path):
    assert not modules_loaded_by("extract", hospital, "--out", tmp_path) & {"prefect", "torch", "sklearn"}
    assert pd.read_parquet(tmp_path / "cohort" / "attrition.parquet")["stays"].iloc[-1] == 80


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_an_example_that_parses(name, here):
    assert "Example: polar " + name in here(name, "--help").stdout
    COMMANDS[name].make_context(name, shlex.split(COMMANDS[name].epilog)[3:])


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("run nowhere", "nowhere does not exist"),
        ("run --methods polar,magic", "magic"),
        ("run --splits 0", "splits"),
        ("run --preset mine", "preset"),
        ("run --antibiotics all", "antibiotics"),
        ("run --config absent.toml", "absent.toml"),
        ("run . --stays 5", "--stays"),
        ("simulate --p 1.5", "p cannot be"),
        ("simulate --n many", "n cannot be"),
        ("simulate --c=-1", "c cannot be"),
        ("simulate --methods magic", "magic"),
        ("fit table.csv --c=-1", "c cannot be"),
        ("serve . --cron daily", "--cron"),
        ("serve . --cron '0 0 30 2 *'", "--cron"),
        ("serve . --cron '0 2 * * *' --timezone Mars/Olympus", "--timezone"),
    ],
)
def test_bad_flags_are_refused_before_any_work(command, words, here, tmp_path):
    assert_refused(here(*shlex.split(command), "--out", "out"), words)
    assert not list(tmp_path.iterdir())


def rewrite(path, change):
    path.write_bytes(gzip.compress(change(gzip.decompress(path.read_bytes()))))


def cut_off(data):
    path = data / "LABEVENTS.csv.gz"
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


DAMAGE = {
    "PRESCRIPTIONS": lambda data: (data / "PRESCRIPTIONS.csv.gz").unlink(),
    "valuenum": lambda data: rewrite(data / "CHARTEVENTS.csv.gz", lambda text: text.replace(b"VALUENUM", b"X", 1)),
    "LABEVENTS": cut_off,
    "empty": lambda data: rewrite(data / "PRESCRIPTIONS.csv.gz", lambda text: text.splitlines(keepends=True)[0]),
}


@pytest.mark.parametrize("word", DAMAGE)
def test_bad_tables_give_one_message_and_no_output(word, here, hospital, tmp_path):
    DAMAGE[word](shutil.copytree(hospital, tmp_path / "data"))
    assert_refused(here("extract", "data", "--out", "out"), word)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("command", ["extract", "run"])
def test_a_first_run_that_lacks_memory_keeps_the_tables_that_it_read(command, hospital, server, tmp_path):
    arguments = command, str(hospital), "--out", "out", "--duckdb-memory", "40MB"
    assert_refused(polar(*arguments, cwd=tmp_path, PREFECT_API_URL=server.api_url), "--duckdb-memory")
    assert any((tmp_path / "out" / ".polar" / "sources").rglob("*.parquet"))


def test_bad_input_found_inside_the_flow_gives_one_message_too(hospital, server, tmp_path):
    cut_off(shutil.copytree(hospital, tmp_path / "data"))
    done = polar("run", "data", "--out", "out", cwd=tmp_path, PREFECT_API_URL=server.api_url)
    assert_refused(done, "LABEVENTS")
    assert not (tmp_path / "out").exists()


def test_an_unreachable_prefect_server_is_named(tmp_path):
    with dead_port() as port:
        done = polar("run", "--out", tmp_path / "out", PREFECT_API_URL=f"http://127.0.0.1:{port}/api")
    assert_refused(done, "PREFECT_API_URL", str(port))


def test_out_never_replaces_a_strangers_file(here, tmp_path):
    (tmp_path / "summary.parquet").write_text("mine")
    assert_refused(here("run", "--out", "."), "summary.parquet", "not written by")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_extract_never_puts_another_cohort_under_a_finished_run(here, hospital, undisturbed, tmp_path):
    out = shutil.copytree(undisturbed.out, tmp_path / "out")
    assert_refused(here("extract", hospital, "--out", out, "--antibiotics", "names"), "finished run")
    assert RunFolder(out).cohort_record() == RunFolder(undisturbed.out).cohort_record()


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path):
    done = polar("synth", "--stays", 1, "--out", tmp_path / "Größe", PYTHONIOENCODING="ascii")
    assert done.returncode == 0, done.stderr
    assert "Gr\\xf6\\xdfe" in done.stdout


def test_report_needs_a_finished_run(here):
    assert_refused(here("report", "."), "no finished run")


def test_a_policy_is_fitted_applied_and_judged_on_a_synthetic_hospital(here, config, tmp_path):
    table = "out/cohort/trajectories.parquet"
    for command in (
        "synth --stays 60 --out data",
        "extract data --out out",
        f"fit {table} --out out --c 5 --config {config}",
        f"recommend out/policy {table} --out advice.csv",
        f"evaluate {table} --policy advice.csv --out judged --config {config}",
    ):
        done = here(*shlex.split(command))
        assert done.returncode == 0, done.stderr
    assert "wis" in set(pd.read_parquet(tmp_path / "judged" / "summary.parquet")["estimator"])
