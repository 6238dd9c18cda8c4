"""`polar run` and `polar extract` from Python, without a Prefect server."""

import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from polar_core.nuisance.adapters import NuisanceModels
from polar_core.protocols import Learner

from .. import job
from ..errors import InputError
from ..idle_settings import idle_settings
from ..io.arrow import read_frame
from ..rules.rule import Rule, problem_with_name
from ..runs import sources
from ..runs.folder import COHORT, RunFolder
from ..runs.runner import LocalRunner
from ..runs.study import ANCHORED_POLICY, POLICY
from ..settings import METHODS, Settings
from ..study.methods import Plugins
from ..tables.files.forms import Source, as_frame, frame_of, is_frame
from .arguments import PathLike, SettingsLike, path_from, settings_from, warn
from .policies import TreatmentPolicy, load_policy
from .results import Result, as_html
from .spelling import messages_for_python


@dataclass(frozen=True, repr=False)
class StudyResult(Result):
    """The `Result` of a study."""

    policy: TreatmentPolicy = field(kw_only=True)
    """POLAR fitted to all the data, with c chosen by cross-validation."""
    anchored_policy: TreatmentPolicy | None = field(default=None, kw_only=True)
    """The same for `polar_anchored`, if that was among the methods."""
    elsewhere: list[str] = field(kw_only=True)
    """Which conclusions held for the patients of `test_on` or `hold_out`."""

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.elsewhere])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + as_html(self.elsewhere)


@dataclass(frozen=True, repr=False)
class Cohort:
    """A sepsis cohort, which holds patient rows. `fit`, `evaluate` and `study` take it in place of a table."""

    folder: Path
    """Its files. Without `out` they are temporary, and go when this object does."""
    attrition: pd.DataFrame
    """The stays left after each inclusion step."""
    warnings: list[str]
    """What looked wrong in the source."""

    @cached_property
    def trajectories(self) -> pd.DataFrame:
        """One row per stay and stage. Its `attrs` carry the dose edges, the settings and the cohort's path."""
        return frame_of(Path(self))

    @cached_property
    def stays(self) -> pd.DataFrame:
        """One row per ICU stay. `excluded_at` names the step that left it out, and is null for those in the cohort."""
        return read_frame(self.folder / "stays.parquet")

    @cached_property
    def checks(self) -> pd.DataFrame:
        """One row per check and table: what was found, how often, and what was done."""
        return read_frame(self.folder / "checks.parquet")

    @cached_property
    def coverage(self) -> pd.DataFrame:
        """One row per period or bedside system and kind of record: how many stays have such a record."""
        return read_frame(self.folder / "coverage.parquet")

    def __fspath__(self) -> str:
        return str(self.folder / "trajectories.parquet")

    def __repr__(self) -> str:
        return self.attrition.to_string(index=False)

    def _repr_html_(self) -> str:
        return as_html(["ICU stays left after each inclusion step"], self.attrition, self.warnings)


def study(
    source: Source | None = None,
    *,
    splits: int | Literal["auto"] | None = None,
    methods: Sequence[str] | None = None,
    learners: Mapping[str, Learner] | None = None,
    rules: Mapping[str, Rule | TreatmentPolicy] | None = None,
    reference: str | Sequence[str] | None = None,
    behaviour_model: Any = None,
    q_model: Any = None,
    out: PathLike | None = None,
    test_on: Source | None = None,
    hold_out: str | None = None,
    preset: str | None = None,
    seed: int | None = None,
    stays: int | None = None,
    settings: SettingsLike = None,
) -> StudyResult:
    """Learn policies on random halves of the patients and judge them on the others, as `polar run` does.

    Splits run in worker processes. With your own learners or models they run in this process, unless the setting
    `resources.workers` is above 1, and earlier results in `out` are never reused.

    Args:
        source: A MIMIC folder, a cohort or a trajectory table. Without one, a synthetic hospital.
        splits: How many random splits; by default 200. "auto" stops once more would change little.
        methods: Which of our methods to run; by default all. An empty list runs your `learners` alone.
        learners: Your own, by the name that their rows get in `method`.
        rules: Stated rules to judge beside the learned policies, by name. A policy that was fitted to other
            patients with the same columns may be among them. It, or a function, counts as a learner of your own.
        reference: The method or rule that `result.contrasts` compares the others with; by default `polar_cv`.
        behaviour_model: As for `evaluate`.
        q_model: As for `evaluate`.
        out: A folder for the files of `polar run`, with the report. Without one, nothing stays on disk.
        test_on: Another MIMIC folder, cohort or table to judge the policies on, which gives `result.transport`.
        hold_out: The same for later patients of the source: "metavision" or "since-2014".
        preset: A bundle of settings.
        seed: Seeds every random choice.
        stays: The size of the synthetic hospital.
        settings: As for `fit`. The arguments above override it.
    """
    if methods is not None:
        methods = methods.replace(",", " ").split() if isinstance(methods, str) else list(methods) or ["clinician"]
    with messages_for_python():
        frame = as_frame(test_on) if is_frame(test_on) else None
        other = None if test_on is None or frame is not None else str(path_from(test_on, "test_on"))
        overrides = {"splits": splits, "methods": methods, "preset": preset, "seed": seed, "reference": reference}
        checked = settings_from(settings, **overrides, test_on=other, hold_out=hold_out)
        checked, functions, fitted = _with_rules(checked, {} if rules is None else rules)
        warn(idle_settings(checked))  # at once, as a study may take an hour
        models = NuisanceModels(behaviour_model, q_model)
        plugins = Plugins({} if learners is None else learners, models, functions, fitted)
        data = None if source is None else _table_or_path(source)
        kept = None if out is None else path_from(out, "out")
        result = _run(data, checked, plugins, kept, stays=stays, test_on=frame)
    return replace(result, warnings=warn(result.warnings))


def _table_or_path(source: Source) -> pd.DataFrame | Path:
    return as_frame(source) if is_frame(source) else path_from(source, "source", "a DataFrame or a path")


def _with_rules(
    settings: Settings, rules: Mapping[str, Rule | TreatmentPolicy]
) -> tuple[Settings, dict[str, Rule], dict[str, TreatmentPolicy]]:
    """Expressions become settings, so that a run can be resumed and can use all cores. Also gives the rest."""
    if not isinstance(rules, Mapping):
        raise InputError('rules must give each rule a name, as in rules={"all": Rule.always("treat")}.')
    for name, rule in rules.items():
        if problem := problem_with_name(name, METHODS):
            raise InputError(problem)
        if not isinstance(rule, Rule | TreatmentPolicy):
            raise InputError(
                f"The rule {name!r} is a {type(rule).__name__}. Give a Rule, such as Rule(action=...), or a fitted "
                "policy. Judge a table of probabilities with `evaluate`."
            )
        if name in settings.rules:
            raise InputError(f"The rule {name!r} is in the settings too. Rename one of them.")
    fitted = {name: policy for name, policy in rules.items() if isinstance(policy, TreatmentPolicy)}
    stated = {name: rule for name, rule in rules.items() if isinstance(rule, Rule)}
    expressions = {name: rule.expressions for name, rule in stated.items() if rule.expressions}
    functions = {name: rule for name, rule in stated.items() if name not in expressions}
    return settings.model_copy(update={"rules": {**settings.rules, **expressions}}), functions, fitted


def _run(
    source: pd.DataFrame | Path | None,
    settings: Settings,
    plugins: Plugins,
    out: Path | None,
    *,
    stays: int | None,
    test_on: pd.DataFrame | None,
) -> StudyResult:
    with ExitStack() as stack:
        folder = RunFolder(out or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="polar-"))))
        job.check_run(folder, source, settings, stays)
        stack.enter_context(folder.locked())
        runner = LocalRunner(parallel_by_default=not plugins)
        size = stays or sources.PAPER_STAYS
        manifest = job.run_into(
            runner, folder, source, settings, stays=size, plugins=plugins, test_on=test_on, report=bool(out)
        )
        files = [Path(name) for name in manifest["files"]]
        results = [file for file in files if file.suffix == ".parquet" and len(file.parts) == 1]
        tables = {file.stem: read_frame(folder.path / file) for file in results}
        policy = load_policy(folder.path / POLICY)
        has_anchored = any(file.parts[0] == ANCHORED_POLICY for file in files)
        anchored = load_policy(folder.path / ANCHORED_POLICY) if has_anchored else None
    transport = manifest.get("transport", {"lines": [], "warnings": []})
    warnings = manifest["warnings"] + transport["warnings"]
    return StudyResult(
        tables, manifest["notes"], warnings, out, policy=policy, anchored_policy=anchored, elsewhere=transport["lines"]
    )


def extract(
    source: PathLike, *, out: PathLike | None = None, preset: str | None = None, settings: SettingsLike = None
) -> Cohort:
    """Build the sepsis cohort from raw MIMIC tables, as `polar extract` does.

    Args:
        source: The folder of the tables.
        out: A folder that keeps the cohort and the cache of the filtered tables. Without one, both are temporary.
        preset: A bundle of settings.
        settings: As for `fit`.
    """
    with messages_for_python(), ExitStack() as cleanup:
        checked = settings_from(settings, preset=preset)
        tables = path_from(source, "source")
        path = Path(tempfile.mkdtemp(prefix="polar-")) if out is None else path_from(out, "out")
        if out is None:
            cleanup.callback(shutil.rmtree, path, ignore_errors=True)
        folder = sources.check_extraction(tables, path)
        with folder.locked():
            extraction = sources.extract_into(folder, tables, checked)
        cohort = Cohort(path.absolute() / COHORT, extraction.attrition, list(extraction.warnings))
        weakref.finalize(cohort, cleanup.pop_all().close)
    cohort.warnings[:] = warn(cohort.warnings)
    return cohort
