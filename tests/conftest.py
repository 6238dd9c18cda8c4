"""What all tests share."""

import os
from pathlib import Path

import pytest

# Set before NumPy is imported: tests run side by side, and threads would only fight over the cores.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")


def _named_by(variable: str, what: str) -> Path:
    if not os.environ.get(variable):
        pytest.skip(f"set {variable} to {what}")
    return Path(os.environ[variable]).resolve()


@pytest.fixture(scope="session")
def mimic_demo() -> Path:
    """The open 100-patient MIMIC-III demo."""
    return _named_by("POLAR_MIMIC_DEMO", "the folder of the MIMIC-III demo")


@pytest.fixture(scope="session")
def mimic_iv_demo() -> Path:
    """The open 100-patient MIMIC-IV demo."""
    return _named_by("POLAR_MIMIC_IV_DEMO", "the folder of the MIMIC-IV demo")


@pytest.fixture(scope="session")
def real_data() -> Path:
    """The folder of the three real studies."""
    return _named_by("POLAR_REAL_DATA", "the folder of the real studies")


@pytest.fixture(scope="session")
def oberst_mdp() -> Path:
    """The exact arrays of Oberst and Sontag's sepsis simulator."""
    return _named_by("POLAR_OBERST_MDP", "the file mdp.npz of Oberst and Sontag's simulator")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Keep together, under `-n`, the tests that share costly fixtures: each file, and all of `flows`."""
    flows = Path(__file__).parent / "flows"
    for item in items:
        item.add_marker(pytest.mark.xdist_group("flows" if item.path.is_relative_to(flows) else item.path.stem))


def pytest_make_parametrize_id(val: object, argname: str) -> str | None:
    """Keep bytes out of tests' names: gzip and zip stamp the time into theirs, and workers must agree on the names."""
    return argname if isinstance(val, bytes) else None
