"""What changed between a run and the one before it. All of it is aggregate."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ..io.arrow import read_frame
from ..study.population import Row, compare
from ..study.wording.comparisons import drift_in_words
from ..study.wording.names import policy_name
from .manifest import Manifest, read_manifest

CONCLUSION_COLUMNS = {
    "method": "string",
    "c": "float64",
    **dict.fromkeys(("conclusion", "verdict", "cause"), "string"),
    **dict.fromkeys(("difference", "difference_low", "difference_high"), "float64"),
}


def conclusions_in(folder: Path) -> pd.DataFrame | None:
    """One row per policy of a finished run. A run of release 0.1 has verdicts alone. None if its files are damaged."""
    try:
        if (folder / "conclusions.parquet").exists():
            rows = read_frame(folder / "conclusions.parquet")
        else:
            rows = read_frame(folder / "summary.parquet").query("is_primary")
    except (OSError, pa.ArrowException):
        return None
    rows = rows[rows["method"] != "clinician"]
    return rows.reindex(columns=list(CONCLUSION_COLUMNS)).astype(CONCLUSION_COLUMNS).reset_index(drop=True)


def drift(previous: Path, current: Path, manifest: Manifest) -> dict[str, Any] | None:
    """How the results in `current`, with their `manifest`, differ from those in `previous`. None for the same data."""
    before = read_manifest(previous)
    if (
        not before
        or before["command"] != "run"
        or sorted(before["inputs"].values()) == sorted(manifest["inputs"].values())
    ):
        return None
    earlier_steps = {step["label"]: step["stays"] for step in before["attrition"]}
    cohort = [
        {"label": step["label"], "first": earlier_steps.get(step["label"]), "second": step["stays"]}
        for step in manifest["attrition"]
    ]
    earlier_size = before.get("trajectories") or min(earlier_steps.values(), default=None)
    found = {
        "since": before["finished"],
        "also_changed": _other_changes(before, manifest),
        "cohort": [*cohort, {"label": "trajectories", "first": earlier_size, "second": manifest["trajectories"]}],
        "population": compare(before.get("population", []), manifest["population"]),
        "policies": paired_conclusions(conclusions_in(previous), conclusions_in(current)),
    }
    return found | {"lines": drift_in_words(found)}


def paired_conclusions(first: pd.DataFrame | None, second: pd.DataFrame | None) -> list[Row]:
    """For each policy that both have: its verdict, conclusion and gain in each, and whether the first two `held`."""
    if first is None or second is None:
        return []
    earlier = {policy_name(row["method"], row["c"]): row for row in _records(first)}
    pairs = []
    for two in _records(second):
        if one := earlier.get(name := policy_name(two["method"], two["c"])):
            words = [word for word in ("verdict", "conclusion") if one[word] and two[word]]
            pairs.append({"name": name, "first": one, "second": two, "held": all(one[w] == two[w] for w in words)})
    return pairs


def _records(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    """With None for null, as JSON has no NaN."""
    rows = frame.reindex(columns=list(CONCLUSION_COLUMNS)).to_dict("records")
    return [{name: None if pd.isna(value) else value for name, value in row.items()} for row in rows]


def _other_changes(before: Manifest, now: Manifest) -> list[str]:
    """What else may have moved the results. Settings that the earlier release did not know count with the code."""

    def differs(old: Any, new: Any) -> bool:
        if isinstance(old, dict) and isinstance(new, dict):
            return any(
                differs(old[key], new[key]) for key in (old.keys() & new.keys()) - {"resources", "format_version"}
            )
        return bool(old != new)

    code = before["versions"].get("code") != now["versions"]["code"]
    return ["the settings"] * differs(before["settings"], now["settings"]) + ["the code or its libraries"] * code
