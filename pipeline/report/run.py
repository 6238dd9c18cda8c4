"""What the report knows of a run. Patient rows are reduced to counts here and go no further."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.runs.folder import COHORT
from pipeline.runs.manifest import MANIFEST, Manifest, read_manifest
from pipeline.sepsis import FEATURES, N_STAGES

NO_PRESSOR = "_no_pressor"
METHOD_NAMES = {
    "polar_cv": "POLAR, c by CV",
    "dtr_q": "DTR Q-learning",
    "dtrreg": "DTRreg",
    "ddqn": "DDQN",
    "mopo": "MOPO",
    "milo": "MILO",
    "uniform": "Uniform",
    "no_treatment": "No treatment",
    "imitation": "Imitation",
    "clinician": "Clinicians",
}
ORIGINS = ("measured", "carried", "derived", "unknown")
_CARRIED = ("held", "stale", "first_weight")

Row = dict[Any, Any]


@dataclass(frozen=True)
class Run:
    """The result tables. Those with a method have a `name` column, as the report shows it."""

    manifest: Manifest
    summary: pd.DataFrame
    values: pd.DataFrame
    actions: pd.DataFrame
    weights: pd.DataFrame
    behaviour: pd.DataFrame
    calibration: pd.DataFrame
    origins: pd.DataFrame | None
    """For each feature, the share of states whose value has each of `ORIGINS`. None without a cohort."""
    dose_edges: dict[str, list[float]] | None

    @cached_property
    def policies(self) -> list[Row]:
        """The primary estimate of each policy but the clinicians', with the saved policy first."""
        rows = self.summary[self.summary["is_primary"] & (self.summary["method"] != "clinician")].to_dict("records")
        return sorted(rows, key=lambda row: row["method"] != "polar_cv")

    @cached_property
    def clinicians(self) -> Row:
        return self.summary[self.summary["method"] == "clinician"].to_dict("records")[0]

    def estimates(self, estimator: str) -> list[Row]:
        """One row for each of `policies`, in their order."""
        rows = {row["name"]: row for row in self.summary[self.summary["estimator"] == estimator].to_dict("records")}
        return [rows[policy["name"]] for policy in self.policies]

    def has(self, column: str) -> bool:
        return bool(self.summary[column].notna().any())

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.manifest["settings"])

    @property
    def kind(self) -> str:
        return str(self.manifest["source"]["kind"])

    @property
    def stages(self) -> list[int]:
        return sorted(self.actions["stage"].unique().tolist())

    @property
    def is_sofa(self) -> bool:
        return self.has("value" + NO_PRESSOR)

    @property
    def has_second_reward(self) -> bool:
        return self.is_sofa and not self.summary["value"].equals(self.summary["value" + NO_PRESSOR])

    @property
    def unit(self) -> str:
        if self.settings["scaling"]["rewards"]:
            return "scaled reward units"
        return "SOFA points" if self.is_sofa else "reward units"

    @property
    def level(self) -> str:
        return f"{100 * self.clinicians['confidence']:g}%"


def read_run(folder: Path) -> Run:
    manifest = read_manifest(folder)
    if manifest is None or manifest["command"] != "run":
        raise InputError(
            f"{folder} holds no finished run: {MANIFEST} is missing or not from polar run. Run that first."
        )
    tables = {
        name: _named(_read(folder / f"{name}.parquet").to_pandas())
        for name in ("summary", "values", "actions", "weights", "behaviour", "calibration")
    }
    bins = folder / COHORT / "bins.parquet"
    # Beside a run on a table, a cohort is somebody else's. Users may also delete it before they share a folder.
    if manifest["source"]["kind"] == "table" or not bins.is_file():
        return Run(manifest, **tables, origins=None, dose_edges=None)
    states = _read(bins, filters=[("bin", "<=", N_STAGES + 1)])
    edges = json.loads(states.schema.metadata[b"polar_sepsis"])["dose_edges"]
    return Run(manifest, **tables, origins=_origins(states), dose_edges=edges)


def _read(path: Path, **options: Any) -> pa.Table:
    try:
        with path.open("rb") as file:
            return pq.read_table(file, use_threads=False, **options)
    except (OSError, pa.ArrowException):
        raise InputError(f"{path} is missing or damaged. Repeat the polar run command to write it again.") from None


def _named(table: pd.DataFrame) -> pd.DataFrame:
    if "method" not in table:
        return table
    by_c = table["c"].map({c: f"POLAR, c = {c:.12g}" for c in table["c"].dropna().unique()}).astype(object)
    return table.assign(name=by_c.fillna(table["method"].astype(object).replace(METHOD_NAMES)))


def _origins(states: pa.Table) -> pd.DataFrame:
    rows = {}
    for feature in FEATURES:
        counts = dict.fromkeys(ORIGINS, 0) | {"unknown": states[feature].null_count}
        if f"{feature}_source" in states.column_names:
            source = states[f"{feature}_source"].to_pandas()
            counts |= {"measured": int((source == "measured").sum()), "carried": int(source.isin(_CARRIED).sum())}
        counts["derived"] = len(states) - sum(counts.values())
        rows[feature] = counts
    shares = pd.DataFrame.from_dict(rows, orient="index") / len(states)
    return shares.sort_values(["unknown", "carried"], ascending=False, kind="stable")
