"""The synthetic hospital as a folder of MIMIC-III tables."""

import json
import os
from collections.abc import Callable, Iterator
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from polar_core.formats import FORMAT_VERSION, check_format

from ..errors import InputError
from ..io.atomic import atomic_folder
from ..io.digests import file_digest
from .admissions import admission_tables
from .course import BLOCK, Course, Stream, cohort_blocks, generator, simulate
from .csv_tables import FILE_NAMES, open_tables
from .hospital import Hospital, require_whole_number
from .infusions import infusion_tables
from .measurements import measurement_tables
from .physiology import Array
from .records import FLAWS_UNDER_ANY_SETTING, Flaw, make_records

MARKER = "synthetic.json"
MODEL_VERSION = 1
"""Raise it with any change to the patients or clinicians: older tables must not get the new model's true values."""
_DEFAULT_HOSPITAL = Hospital()
_FACTORS = ("paper", "modern")
_FIELDS_SINCE_0_2 = ("deaths", "population", "reversed_effect")


class _StayCounts(NamedTuple):
    """The stays in the cohort under each list of antibiotics, and in the tables."""

    gsn: int
    names: int
    all: int

    @classmethod
    def for_cohort_of(cls, stays: int) -> "_StayCounts":
        with_names = stays + stays // 10
        excluded = max(stays // 8, len(FLAWS_UNDER_ANY_SETTING))  # at least one for each way to fail
        return cls(stays, with_names, with_names + excluded)


def write_hospital(
    out: str | os.PathLike[str],
    *,
    stays: int,
    seed: int = 0,
    hospital: Hospital = _DEFAULT_HOSPITAL,
    vasopressor_factors: Literal["paper", "modern"] = "paper",
    progress: Callable[[str, float], None] | None = None,
) -> None:
    """Write raw MIMIC-III tables in which exactly `stays` stays pass inclusion under `gsn` and its `eligibility`.

    A tenth as many again pass under `names` alone, and others fail each step. `out` must be new, empty or an
    unchanged earlier hospital, which is replaced. `progress` gets a label and the share done.

    The tables give the simulated doses under `vasopressor_factors`. Those of the hospital with deaths, which
    `--preset trial` uses, do so under either set.
    """
    require_whole_number("stays", stays, least=1)
    require_whole_number("seed", seed, least=0)
    if not isinstance(hospital, Hospital):
        raise InputError(f"hospital is {hospital!r}. Give a Hospital, such as Hospital(treatment_effect=1.0).")
    if vasopressor_factors not in _FACTORS:
        raise InputError(f"vasopressor_factors is {vasopressor_factors!r}. Give 'paper' or 'modern'.")
    n_stays = _StayCounts.for_cohort_of(int(stays))
    for_any_factors = hospital.deaths or vasopressor_factors == "modern"
    target = Path(out).resolve()
    try:
        _require_replaceable(target)
        with atomic_folder(target) as partial:
            n_rows = _write_tables(partial, n_stays, hospital, int(seed), for_any_factors, progress)
            marker = {
                "format_version": FORMAT_VERSION,
                "model_version": MODEL_VERSION,
                "note": "Made-up patients, written by polar-sepsis. No row comes from a real person.",
                "seed": int(seed),
                **asdict(hospital),
                "vasopressor_factors": _FACTORS if for_any_factors else ["paper"],
                "stays": n_stays._asdict(),
                "rows": n_rows,
                "sha256": {name: file_digest(partial / name) for name in FILE_NAMES.values()},
            }
            (partial / MARKER).write_text(json.dumps(marker, indent=2) + "\n", encoding="utf-8")
            _require_replaceable(target)  # files may have arrived meanwhile
    except OSError as error:
        raise InputError(
            f"Cannot write the hospital to {out}: {error.strerror or error}. Choose a writable folder with free space."
        ) from error


def read_hospital(folder: str | os.PathLike[str]) -> Hospital | None:
    """The hospital behind a folder's tables, or None unless they are exactly as `write_hospital` left them."""
    folder = Path(folder)
    marker = _read_marker(folder)
    if marker is None or marker.get("model_version") != MODEL_VERSION:
        return None
    try:
        tables = [path for path in folder.iterdir() if _is_table(path)]
        if len(tables) == len(FILE_NAMES) and all(_is_unchanged(path, marker) for path in tables):
            fields = {name: marker[name] for name in _FIELDS_SINCE_0_2 if name in marker}
            return Hospital(marker["treatment_effect"], **fields)
    except (OSError, KeyError, InputError):
        pass
    return None


def gives_true_doses(folder: str | os.PathLike[str], vasopressor_factors: str) -> bool:
    """Whether a hospital's tables give the simulated doses under these factors. If not, they have no true values."""
    marker = _read_marker(Path(folder)) or {}
    # Releases 0.1 and 0.2 charted every hospital by the paper's factors.
    return vasopressor_factors in marker.get("vasopressor_factors", ["paper"])


def _write_tables(
    folder: Path,
    n_stays: _StayCounts,
    hospital: Hospital,
    seed: int,
    for_any_factors: bool,
    progress: Callable[[str, float], None] | None,
) -> dict[str, int]:
    """Returns the number of rows in each table."""
    n_written = 0
    with open_tables(folder) as writer:
        for number, (course, flaws, repeats) in enumerate(_blocks(n_stays, hospital, seed)):
            rng = generator(seed, Stream.CHARTING, number)
            records = make_records(course, flaws, rng, repeats=repeats)
            tables = chain(
                admission_tables(records, rng),
                measurement_tables(records, rng),
                infusion_tables(records, rng, for_any_factors=for_any_factors),
            )
            writer.append(records.stays["person"], tables)
            n_written += len(course)
            if progress:
                progress("Writing the synthetic hospital", n_written / n_stays.all)
    return writer.n_rows


def _blocks(n_stays: _StayCounts, hospital: Hospital, seed: int) -> Iterator[tuple[Course, Array, bool]]:
    """Each block's stays, their flaws, and whether a person may have several of them."""
    for block, course in enumerate(cohort_blocks(n_stays.names, hospital, seed)):
        numbers = block * BLOCK + np.arange(len(course))
        flaws = np.where(numbers < n_stays.gsn, 0, Flaw.UNLISTED_ANTIBIOTIC.value)
        yield course, flaws, True

    n_excluded = n_stays.all - n_stays.names
    for block, start in enumerate(range(0, n_excluded, BLOCK)):
        n = min(BLOCK, n_excluded - start)
        course = simulate(n, hospital, generator(seed, Stream.EXCLUDED, block))
        yield course, np.resize(FLAWS_UNDER_ANY_SETTING, n), False


def _is_table(path: Path) -> bool:
    name = path.name.upper()
    return name.partition(".CSV")[0] in FILE_NAMES and name.endswith((".CSV", ".CSV.GZ"))


def _require_replaceable(target: Path) -> None:
    if not target.exists():
        return
    if not target.is_dir():
        raise InputError(f"{target} is a file. Give a new or empty folder for the hospital.")
    marker = _read_marker(target)
    for path in sorted(target.iterdir()):
        if marker is None or not (path.name == MARKER or _is_unchanged(path, marker)):
            raise InputError(
                f"{target} holds {path.name}, which is not an unchanged file of a synthetic hospital and would be "
                "lost. Give a new or empty folder."
            )
    if target == Path.cwd() or os.path.ismount(target):
        raise InputError(
            f"{target} is the current folder or a mount point, so it cannot be replaced in one step. "
            f"Give a folder inside it, such as {target / 'hospital'}."
        )


def _read_marker(folder: Path) -> dict[str, Any] | None:
    try:
        marker = json.loads((folder / MARKER).read_text(encoding="utf-8"))
        check_format(marker["format_version"], MARKER)
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return marker if isinstance(marker.get("sha256"), dict) else None


def _is_unchanged(path: Path, marker: dict[str, Any]) -> bool:
    return path.name in marker["sha256"] and path.is_file() and file_digest(path) == marker["sha256"][path.name]
