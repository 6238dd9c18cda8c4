"""All that the splits of a study share, computed once."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polar_core import storage
from polar_core.data import Floats, Ints, Outcome, Rows, Trajectories, patient_folds
from polar_core.nuisance.adjustment import Adjustment, affordable_repeats, fit_adjustment
from polar_core.nuisance.propensities import PropensityError
from polar_core.nuisance.stage_models import known_rows
from polar_core.ope.evaluation import taken
from polar_core.threads import one_thread

from ..domain import Domain
from ..domains import domain_of
from ..errors import InputError
from ..io.digests import array_digest, digest
from ..io.mapped import map_arrays, save_arrays
from ..policies.beside import check_same_schema, fitted_to
from ..policies.fitting import check_size
from ..policies.stated import stated_rules
from ..rules.rule import Rule
from ..settings import Settings
from ..small_cells import Cell, shown_cells
from ..synthetic import Hospital
from ..synthetic.truth import Truth
from ..tables import TrajectoryTable
from ..tables.making.suspicions import cluster_hints
from ..tables.schema import Schema
from .diagnostics import behaviour_diagnostics, confounder_strengths
from .methods import Label, Plugins, learners_for
from .pairs import check_reference

MIN_PATIENTS = 4

# Splits report influences summed over fixed random clusters of patients. Intervals lose almost nothing by it, and a
# split's result stays small and holds no patient's row.
MAX_CLUSTERS = 400

_ARRAYS_FILE = "arrays.bin"
_ARRAYS = ("data", "outcomes", "clusters", "n_clusters", "groups", "context", "adjustment", "cells", "in_sample")


@dataclass(frozen=True)
class Study:
    """Holds patient rows."""

    data: Trajectories
    """Raw, with the propensities of the sampling estimators, unless each split fits its own."""
    outcomes: tuple[Outcome, ...]
    """The reward first."""
    clusters: Ints
    """Shape (n,): the independent unit of each trajectory."""
    n_clusters: int
    schema: Schema
    settings: Settings
    diagnostics: dict[str, list[dict[str, Any]]]
    """The rows of behaviour.parquet, calibration.parquet and confounders.parquet."""
    truth: Truth | None = None
    plugins: Plugins = field(default_factory=Plugins)
    """Not saved."""
    groups: dict[str, NDArray[np.str_]] = field(default_factory=dict)
    """For each way of making subgroups, every trajectory's level."""
    context: dict[str, Floats] = field(default_factory=dict)
    """That of the table."""
    adjustment: Adjustment | None = None
    """The cross-fitted models. Only a study that evaluates nothing can do without."""
    cells: tuple[Cell, ...] = ()
    """The subgroups that may be shown."""
    in_sample: tuple[str, ...] = ()
    """The methods whose policies were fitted to some of these trajectories."""

    @property
    def domain(self) -> Domain:
        return domain_of(self.schema)

    @property
    def rules(self) -> dict[str, Rule]:
        """Those that a study judges beside its learners."""
        return stated_rules(self.settings, self.schema, self.plugins.rules)

    def take(self, rows: Rows) -> "Study":
        outcomes = tuple(outcome.take(rows) for outcome in self.outcomes)
        groups = {name: levels[rows] for name, levels in self.groups.items()}
        context = {name: values[rows] for name, values in self.context.items()}
        taken = replace(self, data=self.data.take(rows), outcomes=outcomes, clusters=self.clusters[rows])
        return replace(taken, groups=groups, context=context, adjustment=self.adjustment and self.adjustment.take(rows))

    def save(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        save_arrays(storage.to_arrays({name: getattr(self, name) for name in _ARRAYS}), folder / _ARRAYS_FILE)
        description = {
            "schema": self.schema.model_dump(mode="json"),
            "settings": self.settings.model_dump(mode="json"),
            "diagnostics": self.diagnostics,
            "truth": self.truth,
        }
        (folder / "study.json").write_text(json.dumps(description), encoding="utf-8")

    @classmethod
    def open(cls, folder: Path) -> "Study":
        """The arrays are memory-mapped, so that the processes of one machine share them."""
        arrays = map_arrays(folder / _ARRAYS_FILE)
        description = json.loads((folder / "study.json").read_text(encoding="utf-8"))
        schema = Schema.model_validate(description["schema"])
        settings = Settings.model_validate(description["settings"])
        truth = description["truth"] and Truth(*description["truth"])
        rest = {"schema": schema, "settings": settings, "diagnostics": description["diagnostics"], "truth": truth}
        return cls(**storage.from_arrays(arrays), **rest)


def prepare_evaluation(table: TrajectoryTable, settings: Settings, plugins: Plugins | None = None) -> Study:
    """All that it takes to judge policies on the whole table."""
    study = _gather(table, settings, plugins)
    return with_shared_models(study, table, repeats=affordable_repeats(study.data, len(study.outcomes)))


def prepare_learning(table: TrajectoryTable, settings: Settings, plugins: Plugins | None = None) -> Study:
    """All that the learners of a split need. It fits nothing, so it takes no time."""
    data = table.data if settings.split_by == "patient" else replace(table.data, patients=None)
    n_patients = int(data.groups.max()) + 1
    if n_patients < MIN_PATIENTS:
        units = "patients" if data.clusters is None else "clusters"
        raise InputError(
            f"{table.name}: {n_patients} {units} cannot be split into a training and a test half. "
            f"Give data on at least {MIN_PATIENTS}, and on thousands for a result."
        )
    check_size(data, settings, table.name)  # every run saves a POLAR policy, whatever its methods
    # Clusters and subgroups hold whole patients even where splits do not.
    study = _gather(table, settings, plugins)
    learners = learners_for(settings, table.schema, study.plugins.learners)
    stated = [*study.rules, *study.plugins.fitted]
    for name in stated:
        if any(label.method == name for label in learners):
            raise InputError(f"Both a rule and a learner are named {name!r}. Rename the rule.")
    check_reference([*learners, *map(Label, stated)], settings.reference)
    for name, policy in study.plugins.fitted.items():
        check_same_schema(name, policy, table.schema)
    study = replace(study, in_sample=fitted_to(study.plugins.fitted, table.data))
    clusters = patient_folds(table.data.groups, MAX_CLUSTERS, np.random.default_rng(settings.seed))
    data = replace(study.data, patients=data.patients)
    return replace(study, data=data, clusters=clusters, n_clusters=int(clusters.max()) + 1)


def prepare_study(
    table: TrajectoryTable,
    settings: Settings,
    *,
    hospital: Hospital | None = None,
    plugins: Plugins | None = None,
    threads: int = 1,
) -> Study:
    """All that `run_split` needs. `hospital` made the data, and knows the truth."""
    study = with_shared_models(prepare_learning(table, settings, plugins), table, threads=threads)
    with one_thread():
        truth = Truth.of(hospital, table.schema, settings, study.outcomes) if hospital else None
    return replace(study, truth=truth)


def with_shared_models(study: Study, table: TrajectoryTable, *, threads: int = 1, repeats: int = 1) -> Study:
    """Cross-fit all the models that depend on neither a split nor a policy. The setting goes before `repeats`."""
    data = study.data
    settings = study.settings
    classifier = study.plugins.models.behaviour
    seen = adjusted(data, table.schema)
    n_folds = settings.evaluation.behaviour_folds
    with one_thread("sklearn"):
        try:
            adjustment = fit_adjustment(
                seen,
                study.outcomes,
                n_folds=n_folds,
                seed=settings.seed,
                repeats=settings.evaluation.repeats or repeats,
                classifier=classifier,
                threads=threads,
            )
        except PropensityError as error:
            column = table.propensity_columns[error.stage] if table.propensity_columns else "propensity"
            problem = " ".join([str(error), *cluster_hints(table.screening)])
            raise InputError(f"{table.name}, column `{column}`: {problem}") from None
        strengths = [] if table.schema.randomised else confounder_strengths(adjustment, seen, table.schema)
    diagnostics: dict[str, list[dict[str, Any]]] = {"behaviour": [], "calibration": [], "confounders": strengths}
    if data.propensities is None and (settings.evaluation.behaviour == "cross_fitted" or classifier is not None):
        diagnostics |= behaviour_diagnostics(adjustment)
        data = replace(data, propensities=taken(adjustment.behaviour, data.actions).T.astype(np.float64, order="C"))
    return replace(study, data=data, diagnostics=diagnostics, adjustment=adjustment)


def _gather(table: TrajectoryTable, settings: Settings, plugins: Plugins | None) -> Study:
    """The outcomes and the subgroups."""
    outcomes = study_outcomes(table, settings)
    data = replace(table.data, rewards=table.schema.reward_sign * outcomes[0].values)
    groups = {**domain_of(table.schema).subgroups(table), **table.groups}
    return Study(
        data,
        outcomes,
        data.groups,
        int(data.groups.max()) + 1,
        table.schema,
        settings,
        diagnostics={},
        plugins=plugins or Plugins(),
        groups=groups,
        context=table.context,
        cells=shown_cells(groups, data.patient_numbers),
    )


def adjusted(data: Trajectories, schema: Schema) -> Trajectories:
    """The data as the evaluation's models see them."""
    return domain_of(schema).with_adjusters(data, schema)


def study_outcomes(table: TrajectoryTable, settings: Settings) -> tuple[Outcome, ...]:
    """The reward, then whatever else the table lets us judge a policy on."""
    outcomes = domain_of(table.schema).outcomes(table)
    if settings.scaling.rewards:
        unit = "scaled reward units"
        outcomes = [o if o.bounds else replace(o, values=_unit_range(o, table.data), unit=unit) for o in outcomes]
    return (*outcomes, *table.outcomes)


def _unit_range(outcome: Outcome, data: Trajectories) -> Floats:
    known = np.where(known_rows(data, outcome).T, outcome.values, np.nan)
    low = np.fmin.reduce(known)
    high = np.fmax.reduce(known)
    return np.nan_to_num((known - low) / np.where(high > low, high - low, 1))


def study_key(table: TrajectoryTable, settings: Settings, *, hospital: Hospital | None = None) -> str:
    """Changes whenever the result of a split may."""
    arrays = storage.to_arrays((table.data, study_outcomes(table, settings), table.groups, table.context))
    shaping = settings.model_dump_json(exclude={"splits", "resources", "private_files"})
    return digest(shaping, table.schema.model_dump_json(), repr(hospital), list(map(array_digest, arrays.values())))
