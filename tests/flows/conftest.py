"""The costly things that these tests share: a hospital, a real Prefect server, and one undisturbed run."""

import re
import shutil
import signal
import subprocess
from dataclasses import dataclass
from pathlib import Path

import httpx
import pytest

from pipeline.synthetic import write_hospital
from tests.flows.harness import POLAR, SMALL_STUDY, background, crowded_folder, polar, wait_for

OWN_PROFILE = 'active = "mine"\n\n[profiles.mine]\nPREFECT_SERVER_ANALYTICS_ENABLED = true\n'
ONLY_LOOPBACK = ("unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "-")


@pytest.fixture(scope="session")
def hospital(tmp_path_factory) -> Path:
    folder = tmp_path_factory.mktemp("hospital") / "tables"
    write_hospital(folder, stays=80)
    return folder


@pytest.fixture(scope="session")
def config(tmp_path_factory) -> Path:
    path = tmp_path_factory.mktemp("settings") / "small.toml"
    path.write_text(SMALL_STUDY)
    return path


@pytest.fixture(scope="session")
def linear_config(config) -> Path:
    """Cheaper still, for tests that do not compare values."""
    path = config.with_name("linear.toml")
    path.write_text(SMALL_STUDY.replace("gp = { inducing_points = 8, steps = 2 }", 'dynamics = "linear"'))
    return path


@dataclass
class Server:
    api_url: str
    home: Path
    output: str

    def post(self, route: str, **body):
        def answered():
            """The server answers 503 while SQLite is busy, and Prefect's own client then asks again."""
            response = httpx.post(f"{self.api_url}/{route}", json=body, timeout=60, trust_env=False)
            return response.status_code != httpx.codes.SERVICE_UNAVAILABLE and response

        response = wait_for(answered, every=0.5)
        return response.raise_for_status().json() if response.content else None


@pytest.fixture(scope="session")
def server(tmp_path_factory, hospital):
    """The real server that `polar serve` starts when it is given none. Its own schedule waits for a leap day."""
    folder = tmp_path_factory.mktemp("server")
    command = [*POLAR, "serve", hospital, "--out", folder / "idle", "--cron", "0 0 29 2 *", "--port", 0]
    with background(command, folder / "log", cwd=folder, HOME=str(folder)) as serving:
        address = serving.wait_for(lambda: re.search(r"Prefect UI: (http://127\.0\.0\.1:\d+)", serving.output))[1]
        yield Server(f"{address}/api", folder / "idle" / ".polar" / "server", serving.output)
        serving.stop(signal.SIGKILL)


@dataclass
class Run:
    out: Path
    done: subprocess.CompletedProcess
    user_home: Path
    trace: Path | None


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory, hospital, config) -> Run:
    """A default run on two workers, from an awkward folder, and with only loopback where the system allows that."""
    folder = tmp_path_factory.mktemp("undisturbed")
    out, home, trace = folder / "résultats [1] 'a' {b} $c?", folder / "home", folder / "network.trace"
    (home / ".prefect").mkdir(parents=True)
    (folder / "tmp").mkdir()
    (home / ".prefect" / "profiles.toml").write_text(OWN_PROFILE)
    watched = (
        *ONLY_LOOPBACK,
        "strace",
        "-f",
        "--seccomp-bpf",
        "-e",
        "trace=connect,sendto,sendmsg,sendmmsg",
        "-o",
        trace,
    )
    can_watch = shutil.which("unshare") and subprocess.run([*watched, "true"], capture_output=True).returncode == 0
    done = polar(
        *("run", hospital, "--out", out, "--config", config, "--workers", 2),
        before=watched if can_watch else (),
        cwd=crowded_folder(folder / "work"),
        HOME=str(home),
        TMPDIR=str(folder / "tmp"),
    )
    assert done.returncode == 0, done.stderr
    return Run(out, done, home, trace if can_watch else None)
