"""Three real studies with known answers: our contrast beside the textbook peers', over ten seeds.

POLAR_REAL_DATA=FOLDER python -m benchmarks.real_studies [--doubleml]

docs/benchmarks-verdicts.md says where the files come from. DoubleML is no dependency of ours: `pip install DoubleML`.
"""

import argparse
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.aipw import aipw, double_ml
from pipeline.reading import read_trajectories
from pipeline.settings import load_settings
from pipeline.study.methods import Label
from pipeline.study.results import evaluation_tables
from pipeline.tables import TrajectoryTable

FIRST_SEED = 2200
"""The estimators were developed on lower ones."""

_AFTER_THE_CATHETER = ["dschdte", "dthdte", "lstctdte", "death", "survial_d30"]
_ACTG_BASELINE = "age wtkg hemo homo drugs karnof oprior z30 preanti race gender str2 strat symptom cd40 cd80"
_STAR_STAGES = [
    {"state": ["gender", "ethnicity", "birth", "lunchk", "schoolk"], "action": "stark"},
    {"state": ["scorek", "lunch1", "school1"], "action": "star1"},
    {"state": ["score1", "lunch2", "school2"], "action": "star2"},
    {"state": ["score2", "lunch3", "school3"], "action": "star3", "reward": "score3"},
]


class RealStudy(NamedTuple):
    """The question is always `arm` minus always `other`."""

    table: TrajectoryTable
    arm: Any
    other: Any

    def number(self, label: Any) -> int:
        return self.table.schema.stages[0].actions.index(label)


def _read(frame: pd.DataFrame, **table: Any) -> TrajectoryTable:
    settings = load_settings(overrides={"table": table})
    return read_trajectories(frame, table=settings.table, cohort=settings.cohort)


def catheter(folder: Path) -> RealStudy:
    """The reward is survival to day 30, in points."""
    rows = pd.read_csv(folder / "rhc.csv.gz").drop(columns=[*_AFTER_THE_CATHETER, "sadmdte", "adld3p", "urin1"])
    rows["reward"] = 100 * (1 - rows.pop("death_d30"))
    return RealStudy(_read(rows.rename(columns={"patient": "id", "rhc": "action"}).assign(stage=1)), "Yes", "No")


def actg(folder: Path, *, propensity: bool = False) -> RealStudy:
    """The reward is the CD4 count at 20 weeks."""
    rows = pd.read_csv(folder / "actg175.csv.gz").rename(columns={"pidnum": "id", "arms": "action", "cd420": "reward"})
    rows = rows[["id", *_ACTG_BASELINE.split(), "action", "reward"]].assign(stage=1)
    return RealStudy(_read(rows.assign(propensity=0.25) if propensity else rows), 1, 0)


def star(folder: Path) -> RealStudy:
    """The reward is the sum of the scores in reading and mathematics, in the third grade."""
    table = _read(pd.read_csv(folder / "star.csv.gz"), early_end="censored", wide={"id": "id", "stages": _STAR_STAGES})
    return RealStudy(table, "small", "regular")


def studies(folder: Path) -> dict[str, RealStudy]:
    return {
        "RHC": catheter(folder),
        "ACTG175": actg(folder),
        "ACTG175, known propensity": actg(folder, propensity=True),
        "STAR": star(folder),
    }


def contrast(study: RealStudy, seed: int) -> dict[str, Any]:
    """The row of contrasts.parquet."""
    data = study.table.data
    policies = {
        Label(str(label)): [np.tile(np.eye(size)[study.number(label)], (len(data), 1)) for size in data.n_actions]
        for label in (study.arm, study.other)
    }
    rows = evaluation_tables(study.table, policies, load_settings(overrides={"seed": seed}))["contrasts"]
    return rows.assign(half_width=(rows["difference_high"] - rows["difference_low"]) / 2).iloc[0].to_dict()


def runs(study: RealStudy, seeds: range, double_ml_seeds: int) -> Iterator[dict[str, Any]]:
    data = study.table.data
    question = data, study.number(study.arm), study.number(study.other)
    for seed in seeds:
        start = time.process_time()
        row = contrast(study, seed)
        yield row | {"estimator": "ours", "seed": seed, "seconds": time.process_time() - start}
        peers = {"AIPW": aipw}
        if data.n_stages == 1 and data.propensities is None and seed < seeds.start + double_ml_seeds:
            peers["DoubleML"] = double_ml
        for name, peer in peers.items():
            start = time.process_time()
            estimate = peer(*question, seed)
            is_clear = abs(estimate.difference) > estimate.half_width
            verdict = "cannot tell" if not is_clear else "better" if estimate.difference > 0 else "worse"
            seconds = time.process_time() - start
            yield estimate._asdict() | {"estimator": name, "seed": seed, "verdict": verdict, "seconds": seconds}


def report(rows: pd.DataFrame) -> pd.DataFrame:
    of_aipw = rows[rows["estimator"] == "AIPW"].set_index(["study", "seed"])["half_width"]
    rows = rows.join(of_aipw.rename("of_aipw"), on=["study", "seed"])
    rows["over_aipw"] = rows["half_width"] / rows["of_aipw"]
    return rows.groupby(["study", "estimator"], sort=False).agg(
        runs=("seed", "size"),
        median=("difference", "median"),
        lowest=("difference", "min"),
        highest=("difference", "max"),
        half_width=("half_width", "median"),
        narrowest=("half_width", "min"),
        widest=("half_width", "max"),
        most_over_aipw=("over_aipw", "max"),
        better=("verdict", lambda verdicts: (verdicts == "better").sum()),
        worse=("verdict", lambda verdicts: (verdicts == "worse").sum()),
        seconds=("seconds", "median"),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--doubleml", type=int, nargs="?", const=10, default=0, help="in so many of the seeds")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    rows = [
        row | {"study": name}
        for name, study in studies(Path(os.environ["POLAR_REAL_DATA"])).items()
        for row in runs(study, seeds, options.doubleml)
    ]
    print(report(pd.DataFrame(rows)).round(2).to_string())


if __name__ == "__main__":
    main()
