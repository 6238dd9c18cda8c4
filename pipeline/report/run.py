"""What the report knows of a run. Patient rows are reduced to counts here and go no further."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from polar_core.ope.verdict import PRIMARY_ESTIMATOR

from ..domain import Domain, Row
from ..domains import domain_of_results
from ..errors import InputError
from ..io.arrow import parquet_file
from ..runs.folder import COHORT
from ..runs.manifest import MANIFEST, Manifest, read_manifest
from ..study.conclusions import ANCHORED, changes_nothing, every_outcome, is_guess, is_randomised, rows_of
from ..study.wording.answers import Answer, answers
from ..study.wording.conclusions import conclusions_table
from ..study.wording.names import AS_ASSIGNED, METHOD_NAMES, usual_care

ORIGINS = ("measured", "carried", "derived", "unknown")
_ORIGIN_OF_SOURCE = {
    "measured": "measured",
    "derived": "derived",
    **dict.fromkeys(("held", "stale", "first_weight"), "carried"),
}

_TABLES = ("values", "actions", "weights", "behaviour", "calibration")
# A run has those that apply to its data, and one of release 0.1 has none.
_FURTHER_TABLES = (
    "outcomes",
    "conclusions",
    "safety",
    "profile",
    "subgroups",
    "sensitivity",
    "confounders",
    "rules",
    "contrasts",
    "changed_patients",
    "anchoring",
)


@dataclass(frozen=True)
class Run:
    """The result tables. Those with a method have a `name` column, as the report shows it."""

    manifest: Manifest
    domain: Domain
    outcomes: pd.DataFrame
    """By every estimator."""
    values: pd.DataFrame
    actions: pd.DataFrame
    weights: pd.DataFrame
    behaviour: pd.DataFrame
    calibration: pd.DataFrame
    further: dict[str, pd.DataFrame]
    """Those of `_FURTHER_TABLES` that the run has. `outcomes` holds the primary estimator's rows alone."""
    origins: pd.DataFrame | None
    """For each feature, the share of states whose value has each of `ORIGINS`. None without a cohort."""
    dose_edges: dict[str, list[float]] | None

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The reward's rows of `outcomes`."""
        return self.outcomes[self.outcomes["outcome"] == self.reward]

    @cached_property
    def policies(self) -> list[Row]:
        """The primary estimate and the conclusion of each policy, with the saved policies first."""
        primary = self.summary[self.summary["is_primary"]].to_dict("records")
        rows = [row for row in primary if row["method"] != "clinician"]
        concluded = [self.rows("conclusions", row)[0] | row for row in rows]
        return sorted(concluded, key=lambda row: row["method"] not in ("polar_cv", ANCHORED))

    @cached_property
    def merged_policies(self) -> list[Row]:
        """The same, with one row for all neighbouring values of c that get the same conclusion: their middle one."""

        def kind(row: Row) -> tuple[object, ...]:
            return (row["conclusion"], is_guess(row)) if row["method"] == "polar" else (row["name"],)

        merged = []
        for _, alike in groupby(self.policies, key=kind):
            rows = list(alike)
            middle = rows[len(rows) // 2]
            name = f"POLAR, c = {rows[0]['c']:.12g} to {rows[-1]['c']:.12g}" if len(rows) > 1 else middle["name"]
            merged.append(middle | {"name": name})
        return merged

    @cached_property
    def answers(self) -> list[Answer]:
        """What the page opens with."""
        return answers(self.further)

    @cached_property
    def leaders(self) -> list[Row]:
        """Those of `policies`."""
        names = [_name(answer.reward["method"], answer.reward["c"]) for answer in self.answers]
        return [row for name in names for row in self.policies if row["name"] == name]

    @cached_property
    def lead(self) -> Row | None:
        """The policy that the page examines: the first of the leaders on which the data can speak, or the first."""
        judged = [row for row in self.leaders if not is_guess(row) and not changes_nothing(row)]
        return next(iter(judged or self.leaders), None)

    @cached_property
    def contrasts(self) -> list[Row]:
        """Each has the names of its two policies as `pair`. Values of c that share a row count once."""
        kept = {_name(row["method"], row["c"]) for row in self.merged_policies}
        rows = self.further["contrasts"].to_dict("records") if "contrasts" in self.further else []
        pairs = [(_name(row["method"], row["c"]), _name(row["reference"], row["reference_c"])) for row in rows]
        return [row | {"pair": pair} for row, pair in zip(rows, pairs, strict=True) if pair[0] in kept]

    def rows(self, table: str, policy: Row, **equal: Any) -> list[Row]:
        """A policy's rows in one of the `further` tables, or those of them with the values `equal`."""
        rows = rows_of(self.further.get(table), policy)
        return [row for row in rows if all(row[column] == value for column, value in equal.items())]

    @property
    def confounders(self) -> list[Row]:
        """The strongest recorded ones, by the 95th percentile, which also shows one that is strong in few patients."""
        table = self.further.get("confounders")
        return [] if table is None else table.dropna().nlargest(8, "odds_ratio_95").to_dict("records")

    @property
    def primary(self) -> str:
        """The estimator behind the verdicts, which depends on the release that made the run."""
        return str(self.policies[0]["estimator"]) if self.policies else PRIMARY_ESTIMATOR

    @property
    def shown_estimators(self) -> tuple[str, str, str]:
        return self.primary, "wdr" if self.primary == "fqe" else "fqe", "wis"

    @property
    def is_evaluation(self) -> bool:
        """Whether policies from elsewhere were judged on all of a table, with no learning and no splits."""
        return bool(self.manifest["command"] == "evaluate")

    @property
    def randomised(self) -> bool:
        return is_randomised(self.clinicians)

    @property
    def usual_care(self) -> str:
        return usual_care(self.clinicians)

    @property
    def difference_word(self) -> str:
        """For the reward: a difference in a loss is no gain."""
        return "Gain" if self.clinicians["better"] == "higher" else "Difference"

    @property
    def difference_title(self) -> str:
        return f"{self.difference_word} {'over' if self.clinicians['better'] == 'higher' else 'from'} {self.usual_care}"

    @property
    def difference_axis(self) -> str:
        side = "right" if self.clinicians["better"] == "higher" else "left"
        return f"{self.difference_word}, {self.unit} ({side} is better)"

    @property
    def stated_rules(self) -> dict[str, dict[str, str]]:
        """The expressions of the rules that were judged. A function has none."""
        return dict(self.manifest.get("rules") or {})

    @property
    def too_few(self) -> bool:
        return bool(self.clinicians["test_patients"] < self.clinicians["patients_needed"])

    @property
    def database(self) -> str | None:
        """Release 0.1 read MIMIC-III alone, and did not record that."""
        return None if self.kind == "table" else str(self.manifest["source"].get("database") or "MIMIC-III")

    @cached_property
    def clinicians(self) -> Row:
        return self._rows[self.reward, METHOD_NAMES["clinician"], "mean"]

    def estimate(self, policy: Row, estimator: str, outcome: str | None = None) -> Row:
        """By default on the reward."""
        return self._rows[outcome or self.reward, _name(policy["method"], policy["c"]), estimator]

    def estimates(self, estimator: str, outcome: str | None = None) -> list[Row]:
        """One row for each of `policies`, in their order."""
        return [self.estimate(policy, estimator, outcome) for policy in self.policies]

    @cached_property
    def _rows(self) -> dict[tuple[str, str, str], Row]:
        rows = self.outcomes.to_dict("records")
        return {(row["outcome"], _name(row["method"], row["c"]), row["estimator"]): row for row in rows}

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
    def reward(self) -> str:
        """Its name among the outcomes."""
        return str(self.outcomes["outcome"].iloc[0])

    @property
    def is_score(self) -> bool:
        """Whether the reward is one of the domain's, with a name and a unit."""
        return self.reward != "reward"

    @property
    def second_outcome(self) -> str | None:
        """The domain's other form of the reward, if the run has it."""
        second = self.domain.second_outcome
        return second if second != self.reward and second in set(self.outcomes["outcome"]) else None

    @property
    def unit(self) -> str:
        if self.settings["scaling"]["rewards"]:
            return "scaled reward units"
        return str(self.clinicians["unit"]) if self.is_score else "reward units"

    @property
    def level(self) -> str:
        return f"{100 * self.clinicians['confidence']:g}%"


def read_run(folder: Path) -> Run:
    manifest = read_manifest(folder)
    if manifest is None or manifest["command"] not in ("run", "evaluate"):
        raise InputError(
            f"{folder} holds no finished run: {MANIFEST} is missing or not from polar run. Run that first."
        )
    tables = {name: _named(_read(folder / f"{name}.parquet")) for name in _TABLES}
    further = {
        name: _read(folder / f"{name}.parquet") for name in _FURTHER_TABLES if f"{name}.parquet" in manifest["files"]
    }
    stored = {"summary": _read(folder / "summary.parquet"), **tables, **further}
    if "conclusions" not in further:
        further["conclusions"] = conclusions_table(stored)
    domain = domain_of_results(stored)
    outcomes = _named(every_outcome(stored))
    if is_randomised(outcomes.iloc[0].to_dict()):
        for table in (outcomes, *tables.values()):
            if "name" in table:
                table.loc[table["method"] == "clinician", "name"] = AS_ASSIGNED
    further["outcomes"] = outcomes[outcomes["is_primary"]].assign(domain=domain.name)
    run = Run(
        manifest,
        domain,
        outcomes,
        **tables,
        further=further,
        origins=None,
        dose_edges=manifest.get("dose_edges"),
    )
    if run.database == "MIMIC-IV":  # the paper's values are of MIMIC-III
        outcomes["published_value"] = float("nan")
    bins = folder / COHORT / "bins.parquet"
    # Beside a run on a table, a cohort is somebody else's. Users may also delete it before they share a folder.
    if run.kind == "table" or not bins.is_file():
        return run
    with _opened(bins) as file:
        edges = json.loads(file.schema_arrow.metadata[b"polar_sepsis"])["dose_edges"]
        return replace(run, origins=_origins(file, run.domain.cohort_features, len(run.stages)), dose_edges=edges)


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with path.open("rb") as file:
            yield parquet_file(file)
    except (OSError, pa.ArrowException):
        raise InputError(f"{path} is missing or damaged. Repeat the polar run command to write it again.") from None


def _read(path: Path) -> pd.DataFrame:
    with _opened(path) as file:
        return file.read(use_threads=False).to_pandas()


def _named(table: pd.DataFrame) -> pd.DataFrame:
    if "method" not in table:
        return table
    return table.assign(name=list(map(_name, table["method"], table["c"])))


def _name(method: str, c: float) -> str:
    return METHOD_NAMES.get(method, method) if pd.isna(c) else f"POLAR, c = {c:.12g}"


def _origins(bins: pq.ParquetFile, features: Sequence[str], n_stages: int) -> pd.DataFrame:
    """Over the bins that are states. One column at a time, to need little memory."""

    def column(name: str) -> pa.ChunkedArray:
        return bins.read([name], use_threads=False)[name]

    is_state = pa.array(column("bin").to_numpy() <= n_stages + 1)
    rows = {}
    for feature in features:
        counts = dict.fromkeys(ORIGINS, 0)
        if f"{feature}_source" in bins.schema_arrow.names:
            for found in column(f"{feature}_source").filter(is_state).value_counts().to_pylist():
                counts[_ORIGIN_OF_SOURCE.get(found["values"], "unknown")] += found["counts"]
        else:
            unknown = column(feature).filter(is_state).null_count
            counts |= {"unknown": unknown, "derived": is_state.true_count - unknown}
        rows[feature] = counts
    shares = pd.DataFrame.from_dict(rows, orient="index") / is_state.true_count
    return shares.sort_values(["unknown", "carried"], ascending=False, kind="stable")
