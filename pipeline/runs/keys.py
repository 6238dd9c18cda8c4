"""Keys of kept work: whatever could change a result has to change its key."""

import hashlib
import json
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

import pipeline
import polar_core

DISTRIBUTION = "polar-sepsis"
NUMERICAL_LIBRARIES = ("numpy", "scipy", "scikit-learn", "torch", "gpytorch")
OTHER_LIBRARIES = ("duckdb", "pandas", "pyarrow", "matplotlib", "prefect")


def digest(*parts: object) -> str:
    """A short name for JSON-like values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def code_version() -> str:
    """A digest of our Python source and the numerical libraries' versions. The cohort has a key of its own."""
    sources = {}
    for package in (polar_core, pipeline):
        root = Path(package.__path__[0])
        for path in root.rglob("*.py"):
            sources[path.relative_to(root.parent).as_posix()] = file_digest(path)
    # The report changes no value, and a "+cpu" build of a library is the same release.
    sources = {name: value for name, value in sources.items() if not name.startswith("pipeline/report")}
    return digest(sources, [metadata.version(name).split("+")[0] for name in NUMERICAL_LIBRARIES])


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in (DISTRIBUTION, *NUMERICAL_LIBRARIES, *OTHER_LIBRARIES)}
    return {**libraries, "python": platform.python_version(), "code": code_version()}
