"""Small real runs, made once, with their reports."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pipeline.mimic import extract
from pipeline.reading import read_trajectories
from pipeline.report import write_report
from pipeline.runs.manifest import new_manifest, write_manifest
from pipeline.runs.study import records
from pipeline.settings import load_settings
from pipeline.study import prepare_study, run_split, write_results
from pipeline.synthetic import Hospital, write_hospital
from tests.pipeline.report.pages import AWKWARD, GROUP, OUTCOME

QUICK = {
    "splits": 1,
    "polar": {"dynamics": "linear", "c": [10], "iterations": 3, "n_histories": 20},
    "evaluation": {"behaviour_folds": 2, "q_folds": 2},
}


def finish(folder, table, settings, hospital=None, **fields):
    trajectories = read_trajectories(table, table=settings.table)
    study = prepare_study(trajectories, settings, hospital=hospital)
    write_results(study, [run_split(study, 0)], folder)
    empty = {"inputs": {}, "notes": [], "warnings": [], "attrition": [], "comparison": []}
    write_manifest(folder, new_manifest("run", settings=settings.model_dump(mode="json"), **empty | fields))
    with warnings.catch_warnings(action="error"):
        write_report(folder)
    return folder


@pytest.fixture(scope="session")
def hospital_run(tmp_path_factory):
    work, folder = tmp_path_factory.mktemp("work"), tmp_path_factory.mktemp("hospital run")
    settings = load_settings(overrides=QUICK | {"methods": ["polar", "polar_tree", "uniform", "guideline"]})
    write_hospital(work / "tables", stays=120)
    cohort = extract(work / "tables", folder / "cohort", settings.cohort, cache=work / "cache", threads=1)
    return finish(
        folder,
        folder / "cohort" / "trajectories.parquet",
        settings,
        Hospital(),
        source={"kind": "synthetic", "name": "synthetic hospital"},
        attrition=records(cohort.attrition),
        comparison=records(cohort.comparison),
        coverage=cohort.shown_coverage,
    )


@pytest.fixture(scope="session")
def table_run(tmp_path_factory):
    """One stage with known propensities and awkward names. Doing nothing earns 2 more than any other action."""
    rng, n = np.random.default_rng(0), 900
    chances = pd.Series(3.0, ["none", *AWKWARD, "rare", "rarer"]).mask(lambda s: s.index.str.startswith("rare"), 1)
    chances /= chances.sum()
    action = rng.choice(chances.index, n, p=chances)
    table = pd.DataFrame({"id": range(n), "stage": 1, AWKWARD[0]: rng.normal(size=n), "action": action})
    table = table.assign(reward=2.0 * (action == "none") + rng.normal(0, 0.5, n), propensity=chances[action].to_numpy())
    table[GROUP], table[OUTCOME] = rng.choice(AWKWARD[:2], n), rng.integers(2, size=n)
    named = {"groups": [GROUP], "outcomes": {OUTCOME: {"better": "lower"}}}
    return finish(
        tmp_path_factory.mktemp("table [run]"),
        table,
        load_settings(overrides=QUICK | {"methods": ["no_treatment"], "table": named}),
        source={"kind": "table", "name": AWKWARD[0]},
        inputs={AWKWARD[0]: "0123"},
        notes=[f"The column `{AWKWARD[0]}` is a number."],
        warnings=[AWKWARD[1]],
    )
