"""The steps of the main job, as plain functions. `job` puts them in order."""

import os
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..io.atomic import atomic_folder
from ..io.digests import array_digest, digest, file_digest
from ..settings import Settings
from .checkpoints import Arrays, Checkpoints, keep_newest, pack_folder, unpack_folder
from .folder import RunFolder, set_privacy
from .manifest import MANIFEST
from .resources import default_workers
from .versions import code_version

if TYPE_CHECKING:
    import pandas as pd

    from polar_core.data import Trajectories

    from ..mimic import Extraction
    from ..study import SplitResult, Study
    from ..study.methods import Plugins
    from ..synthetic import Hospital
    from ..tables import TrajectoryTable

_WITH_MODELS = "with-models"
_POLL_SECONDS = 0.2

POLICY = "policy"
ANCHORED_POLICY = "policy-anchored"
RESULT_TABLES = (
    "summary",
    "outcomes",
    "values",
    "actions",
    "behaviour",
    "calibration",
    "weights",
    "conclusions",
    "safety",
    "profile",
    "contrasts",
    "sensitivity",
    "subgroups",
    "confounders",
    "transport",
    "rules",
    "changes",
    "changed_patients",
    "anchoring",
)
RESULT_NAMES = (
    MANIFEST,
    POLICY,
    ANCHORED_POLICY,
    "report.html",
    "figures",
    *(f"{name}.parquet" for name in RESULT_TABLES),
)


@dataclass(frozen=True)
class Inputs:
    """The trajectories of a run, and what the manifest says about them."""

    table: "Path | pd.DataFrame"
    identity: str
    """Changes whenever the trajectories may have."""
    source: dict[str, str]
    fingerprints: dict[str, str]
    cohort: Path | None = None
    hospital: "Hospital | None" = None
    attrition: list[dict[str, Any]] = field(default_factory=list)
    comparison: list[dict[str, Any]] = field(default_factory=list)
    checks: list[dict[str, Any]] = field(default_factory=list)
    """Those of the extraction that found something."""
    coverage: list[dict[str, Any]] = field(default_factory=list)
    """The share of stays with each kind of record, without small cells."""
    warnings: list[str] = field(default_factory=list)
    other: "Inputs | None" = None
    """The population of `test_on` or `hold_out`."""
    plugins: "Plugins | None" = None
    nonce: str = ""
    """Unique where there are `plugins`, whose code no key can follow."""

    def result_key(self, settings: Settings) -> str:
        shaping = settings.model_dump(mode="json", exclude={"resources"})
        other = self.other and self.other.result_key(settings)
        return digest(self.identity, self.source, repr(self.hospital), shaping, code_version(), self.nonce, other)


def table_inputs(table: "Path | pd.DataFrame") -> Inputs:
    if not isinstance(table, Path):
        from pandas.util import hash_pandas_object

        rows = array_digest(hash_pandas_object(table.astype(str)).to_numpy())
        fingerprint = digest(rows, list(map(str, table.dtypes.items())), repr(table.attrs))
        return Inputs(table, fingerprint, {"kind": "table", "name": "a DataFrame"}, {"a DataFrame": fingerprint})
    try:
        fingerprint = _folder_digest(table) if table.is_dir() else file_digest(table)
    except PermissionError:
        raise InputError(f"{table} may not be read by this user. Change its permissions.") from None
    return Inputs(table, fingerprint, {"kind": "table", "name": table.name}, {table.name: fingerprint})


def _folder_digest(folder: Path) -> str:
    from ..tables.files.parquet import parquet_parts

    return digest([(part.relative_to(folder).as_posix(), file_digest(part)) for part in parquet_parts(folder)])


def cohort_inputs(cohort: Path, tables: Path, extraction: "Extraction") -> Inputs:
    from ..synthetic import gives_true_doses, read_hospital

    hospital = read_hospital(tables)
    name = "synthetic hospital" if hospital else tables.resolve().name
    source = {"kind": "synthetic" if hospital else "mimic", "name": name, "database": extraction.database}
    warnings = list(extraction.warnings)
    if hospital and not gives_true_doses(tables, extraction.settings.vasopressor_factors):
        hospital = None
        warnings.append(
            "This synthetic hospital was charted by the paper's vasopressor factors, so under others it has no true "
            'values. Set cohort.vasopressor_factors = "paper", or write it again with polar synth --deaths.'
        )
    return Inputs(
        table=cohort / "trajectories.parquet",
        identity=extraction.key,
        source=source,
        fingerprints=extraction.fingerprints,
        cohort=cohort,
        hospital=hospital,
        attrition=records(extraction.attrition),
        comparison=records(extraction.comparison),
        checks=records(extraction.checks[extraction.checks["count"] > 0]),
        coverage=extraction.shown_coverage,
        warnings=warnings,
    )


def prepare(folder: RunFolder, inputs: Inputs, settings: Settings) -> tuple[Path, "TrajectoryTable"]:
    """Read the table, and save what the learners need unless it is kept. Returns that folder too."""
    from ..policies.stated import read_with_rules
    from ..study import prepare_learning, study_key

    settings = settings.model_copy(update={"test_on": None})  # it changes no split
    table = read_with_rules(inputs.table, settings, inputs.plugins.rules if inputs.plugins else None)
    key = study_key(table, settings, hospital=inputs.hospital)
    saved = folder.work / "study" / digest(key, code_version(), inputs.nonce)
    if not saved.exists():
        with atomic_folder(saved, private=True) as unfinished:
            prepare_learning(table, settings, inputs.plugins).save(unfinished)
    keep_newest(saved, 1)
    return saved, table


def has_shared_models(saved: Path) -> bool:
    return (saved / _WITH_MODELS).exists()


def fit_shared_models(saved: Path, table: "TrajectoryTable", inputs: Inputs, workers: int | None) -> None:
    """Do the work that all splits share, and save the whole study inside the folder of `prepare`."""
    from ..study import prepare_study

    threads = workers or default_workers(n_values(table.data))
    settings = open_study(saved).settings
    study = prepare_study(table, settings, hospital=inputs.hospital, plugins=inputs.plugins, threads=threads)
    with atomic_folder(saved / _WITH_MODELS, private=True) as unfinished:
        study.save(unfinished)


def open_study(saved: Path) -> "Study":
    """With the shared models, if they are there yet."""
    return _open(saved / _WITH_MODELS if has_shared_models(saved) else saved)


@lru_cache(maxsize=1)
def _open(folder: Path) -> "Study":
    """Once per process. The arrays are memory-mapped, so all the workers of a machine share one copy."""
    from ..study import Study

    return Study.open(folder)


def _with_shared_models(saved: Path, parent: int) -> "Study":
    """Wait for the process that fits them. If that fails it stops its workers, and if it is killed they notice."""
    while not has_shared_models(saved):
        if os.getppid() != parent:
            os._exit(1)
        time.sleep(_POLL_SECONDS)
    return open_study(saved)


def n_values(data: "Trajectories") -> int:
    """The size of a cohort, as far as memory goes: its features, and for each action a probability."""
    return sum(state.size for state in data.states) + len(data) * sum(data.n_actions)


def opened(study: "Study | Path") -> "Study":
    return open_study(study) if isinstance(study, Path) else study


def split_arrays(study: "Study | Path", split: int) -> Arrays:
    from polar_core import storage

    from ..study import run_split

    prepared = partial(_with_shared_models, study, os.getppid()) if isinstance(study, Path) else None
    return storage.to_arrays(run_split(opened(study), split, prepared))


def policy_arrays(study: "Study | Path") -> Arrays:
    from ..policies.fitting import fit_saved_policy
    from ..study.methods import learner_for

    study = opened(study)
    # The result must not depend on whether the fitted propensities are there yet.
    data = replace(study.data, propensities=None)
    settings = study.settings
    # Both are done here, once, so that both policies get the same data, and share POLAR's fit to it.
    data = study.domain.with_confounders(data, study.schema)
    if settings.avoid_hazards:
        data = study.domain.close_hazards_throughout(data, study.schema, study.context)
    methods = {POLICY: "polar"}
    if "polar_anchored" in settings.methods:
        methods[ANCHORED_POLICY] = "polar_anchored"
    unrecorded = ("splits", "resources")  # the checkpoint outlives changes to these
    with tempfile.TemporaryDirectory() as scratch:
        for name, method in methods.items():
            learner = learner_for(method, None, settings, study.schema)
            policy = fit_saved_policy(
                data,
                study.schema,
                settings,
                method=method,
                learner=learner,
                context=study.context,
                unrecorded=unrecorded,
            )
            policy.save(Path(scratch, name))
        return pack_folder(Path(scratch))


def summarise(
    saved: Path, splits: "Sequence[SplitResult]", out: Path, inputs: Inputs, *, interim: bool = False
) -> dict[str, Any]:
    """Write the tables into `out`, and return what the manifest says of the results."""
    from ..study import brief, headline, write_results
    from ..study.population import describe

    study = open_study(saved)
    tables = write_results(study, splits, out, interim=interim, real=inputs.source["kind"] == "mimic")
    table, conclusions = headline(tables)
    short_table, paragraphs = brief(tables)
    return {
        "splits": len(splits),
        "headline": records(table),
        "conclusions": conclusions,
        "brief": {"table": records(short_table), "paragraphs": paragraphs},
        "rules": {name: rule.expressions for name, rule in study.rules.items() if rule.expressions},
        "trajectories": len(study.data),
        "dose_edges": study.schema.dose_edges,
        "population": describe(study),
    }


def stage_policies(checkpoints: Checkpoints, stage: Path, *, private: bool) -> list[str]:
    """Put the policies in place, and return the warnings about POLAR."""
    from ..policies.saved import SavedPolicy
    from ..study.wording.cross_validation import usual_care_warnings

    unpack_folder(checkpoints.load(POLICY), stage)
    for folder in (stage / POLICY, stage / ANCHORED_POLICY):
        if folder.exists():
            set_privacy(folder, private=private)
    return usual_care_warnings(SavedPolicy.load(stage / POLICY).fitted)


def records(frame: "pd.DataFrame") -> list[dict[str, Any]]:
    return [{str(name): value for name, value in row.items()} for row in frame.to_dict("records")]
