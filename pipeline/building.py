"""From a table to all its results: the shared models, the splits, interim reports, the tables and the report."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .io.progress import progress_bar, say
from .report.publishing import add_report
from .runs import interim, sources, study
from .runs.checkpoints import Checkpoints
from .runs.folder import RunFolder
from .runs.manifest import Manifest, Timings, new_manifest, write_manifest
from .runs.runner import Runner, WorkUnit
from .runs.splits import FinishedSplits, split_name
from .runs.study import Inputs
from .settings import Settings

if TYPE_CHECKING:
    from .study import Study

_LEARNING = "Learning and evaluating"


class Build:
    """One run's work in a locked folder. Making it reads the table, and `results` does the rest."""

    def __init__(
        self,
        runner: Runner,
        folder: RunFolder,
        inputs: Inputs,
        settings: Settings,
        timings: Timings,
        report: bool = True,
    ) -> None:
        self.runner = runner
        self.folder = folder
        self.inputs = inputs
        self.timings = timings
        self.report = report
        self.key = inputs.result_key(settings)
        # The antibiotics list that was used depends on the database.
        self.settings = sources.as_extracted(inputs.table, settings) if inputs.cohort else settings
        with timings.of("reading"):
            self.saved, self.table = runner.step("Read the table", study.prepare, folder, inputs, self.settings)
        self.checkpoints = Checkpoints(folder.work / "splits", self.saved.name)
        self.splits = FinishedSplits(self.checkpoints, self.settings)

    def results(self, stage: Path, *, previous: Path) -> Manifest:
        """Write all the results into `stage`, with what has changed since the run in `previous`, if there is one."""
        from .runs import transport
        from .runs.drift import drift
        from .study.transport import match_population

        inputs = self.inputs
        on_all_data = [WorkUnit(study.POLICY, "Fit the policy", "Fit the policy on all the data", study.policy_arrays)]
        if inputs.other:
            title = "Read the other population"
            other = self.runner.step(title, match_population, study.open_study(self.saved), inputs.other.table)
            name = f"transport-{inputs.other.result_key(Settings())}"
            title = "Judge the policies on the other population"
            arguments = other, inputs.other.hospital
            on_all_data.insert(0, WorkUnit(name, "Transport", title, transport.transport_arrays, arguments))
        computed = self._compute(on_all_data)

        with self.timings.of("summary"):
            found = self._announced(
                "Summarise the splits", study.summarise, self.saved, self.splits.results, stage, inputs
            )
        policy_warnings = study.stage_policies(self.checkpoints, stage, private=self.settings.private_files)
        if inputs.cohort:
            sources.stage_cohort(self.folder, stage, private=self.settings.private_files)
        manifest = self._manifest(key=self.key, splits_computed=computed, **found)
        manifest["warnings"] += policy_warnings
        if inputs.other:
            manifest["transport"] = transport.summarise(self.checkpoints.load(name), inputs, other, stage, manifest)
        manifest["drift"] = drift(previous, stage, manifest)
        if not self.report:
            return write_manifest(stage, manifest)
        return self._announced("Write the report", add_report, stage, manifest)

    def _compute(self, on_all_data: list[WorkUnit]) -> int:
        """Do the units that are not kept, until the splits are complete. Returns how many of those were new."""
        most = self.settings.most_splits
        splits = [
            WorkUnit(split_name(s), "Learn and evaluate", f"Learn and evaluate split {s}", study.split_arrays, (s,))
            for s in range(most)
        ]
        missing = set(self.checkpoints.missing(unit.name for unit in on_all_data + splits))
        new = [unit for unit in splits if unit.name in missing]
        # Workers that read this machine's files can learn while the shared models are fitted here.
        if not self.runner.shares_disk or self.inputs.plugins or len(new) < most:
            self._fit_shared_models()
            self.splits.advance(study.open_study(self.saved), missing)
        kept = most - len(new)
        new = [] if self.splits.complete else new
        limit = "up to " * (self.settings.splits == "auto" and bool(new))
        self.runner.tell(
            f"Splits: {limit}{len(new):,} to compute" + f", {kept:,} kept from an earlier run" * bool(kept) + "."
        )

        computing = self.runner.computing(
            [unit for unit in on_all_data if unit.name in missing] + new,
            self.checkpoints,
            shared=self._shared(),
            workers=self.settings.resources.workers,
            n_values=study.n_values(self.table.data),
        )
        with computing as finished:
            self._fit_shared_models()
            with self.timings.of("splits"):
                self._follow(finished, missing, {unit.name for unit in on_all_data})
        return sum(unit.arguments[0] < len(self.splits) for unit in new)

    def _follow(self, finished: Iterator[WorkUnit], missing: set[str], required: set[str]) -> None:
        """Take in the units as they finish, and write interim reports on the way."""
        label = _LEARNING
        reported = 0
        may_report = self.report and interim.is_free(self.folder)
        if self.report and not may_report:
            say(f"{self.folder.path / interim.INTERIM} holds other files than ours, so no interim report goes there.")
        with progress_bar() as update:
            update(label, 0)
            for unit in finished:
                missing.discard(unit.name)
                self.splits.advance(study.open_study(self.saved), missing)
                if self.splits.complete and not missing & required:
                    return
                news = ""
                due = interim.is_due(reported, len(self.splits), self.settings.most_splits)
                if may_report and due and not self.splits.complete:
                    reported = len(self.splits)
                    page = self.runner.step(f"Write the interim report on {reported} splits", self._write_interim)
                    label = f"{_LEARNING} (interim report ready)"
                    news = f"An interim report on {reported} splits can be opened: {page}"
                update(label, len(self.splits) / max(self.splits.expected, len(self.splits)), news)

    def _fit_shared_models(self) -> None:
        if not study.has_shared_models(self.saved):
            arguments = self.saved, self.table, self.inputs, self.settings.resources.workers
            with self.timings.of("preparation"):
                self._announced("Prepare what all splits share", study.fit_shared_models, *arguments)

    def _write_interim(self) -> Path:
        with interim.replacing(self.folder) as partial:
            found = study.summarise(self.saved, self.splits.results, partial, self.inputs, interim=True)
            add_report(partial, self._manifest(interim=True, **found))
        return self.folder.path / interim.INTERIM / "report.html"

    def _manifest(self, **results: Any) -> Manifest:
        inputs = self.inputs
        return new_manifest(
            "run",
            settings=self.settings.model_dump(mode="json"),
            source=inputs.source,
            inputs=inputs.fingerprints,
            plugins=inputs.plugins.description() if inputs.plugins else {},
            timings=self.timings,
            overview=self.table.overview,
            notes=list(self.table.notes),
            warnings=[*inputs.warnings, *self.table.warnings],
            attrition=inputs.attrition,
            comparison=inputs.comparison,
            checks=inputs.checks,
            coverage=inputs.coverage,
            **results,
        )

    def _shared(self) -> "Study | Path":
        """What goes to the workers: the study's folder where that is enough."""
        if self.inputs.plugins:
            return replace(study.open_study(self.saved), plugins=self.inputs.plugins)
        return self.saved if self.runner.shares_disk else study.open_study(self.saved)

    def _announced(self, title: str, function: Callable[..., Any], *arguments: Any) -> Any:
        with progress_bar() as update:
            update(title, 0)
            return self.runner.step(title, function, *arguments)
