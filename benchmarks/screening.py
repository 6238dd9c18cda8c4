"""False alarms of the screening for misleading columns: no honest world, hospital or demo should raise one.

python -m benchmarks.screening [--seeds 2]

The screening trusts the features of a sepsis cohort. So the hospitals and the demos are also read as plain tables,
in which nothing is trusted. The demos and Oberst's world are found as in the tests.
"""

import argparse
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

import polar_sepsis as ps
from benchmarks.worlds import learning, oberst, observed_care
from benchmarks.worlds.chemotherapy import Chemotherapy
from benchmarks.worlds.episodes import Episodes
from benchmarks.worlds.icu_sepsis import IcuSepsis
from pipeline.reading import read_trajectories
from pipeline.sepsis.features import features_of
from pipeline.settings import load_settings
from pipeline.synthetic import Hospital
from pipeline.tables import TableSettings
from polar_core.data import Trajectories

Case = tuple[str, Any, dict[str, Any]]
"""A name, a table and its settings."""

_ENDS = {"censored": "lost"}


def as_table(data: Trajectories, names: Sequence[str] | None = None) -> pd.DataFrame:
    """A row for each decision."""
    stages = []
    for stage in range(data.n_stages):
        state = data.states[stage]
        rows = pd.DataFrame(state, columns=names or [f"x{j}" for j in range(state.shape[1])])
        rows = rows.assign(id=np.arange(len(data)), stage=stage + 1, action=data.actions[:, stage])
        observed = data.observed(stage)
        rows = rows.assign(reward=np.where(observed, data.rewards[:, stage], np.nan), lost=1 * ~observed)
        stages.append(rows[data.at_risk(stage)])
    return pd.concat(stages, ignore_index=True)


def worlds(seed: int, n: int) -> Iterator[Case]:
    for name, world in observed_care.WORLDS.items():
        yield name, world.sample(seed)[0], world.settings.get("table", {}) | {"randomised": world.selection == 0}
    simulated: dict[str, Any] = {**learning.WORLDS, "episodes": Episodes(), "chemotherapy": Chemotherapy()}
    simulated |= {f"ICU-Sepsis, {kind}": IcuSepsis(discharge=kind) for kind in ("last_score", "zero")}
    if oberst.available():
        simulated |= {f"Oberst, {stages}": oberst.Oberst(n_stages=stages) for stages in (5, 20)}
    for name, world in simulated.items():
        yield name, as_table(world.sample(n, seed)), _ENDS


def hospitals(seed: int, n: int) -> Iterator[Case]:
    for preset in (None, "trial"):
        cohort = load_settings(preset=preset).cohort
        data = Hospital(deaths=bool(preset)).sample(n, seed=seed, settings=cohort).data
        yield f"hospital, preset {preset}", as_table(data, features_of(cohort.features)), _ENDS


def demos() -> Iterator[Case]:
    for variable in filter(os.environ.get, ("POLAR_MIMIC_DEMO", "POLAR_MIMIC_IV_DEMO")):
        for preset in (None, "trial"):
            cohort = ps.extract(os.environ[variable], preset=preset, settings={"resources": {"workers": 1}})
            yield f"{variable}, preset {preset}", cohort, {}
            table = read_trajectories(cohort)
            yield f"{variable}, preset {preset}, plain", as_table(table.data, table.schema.features[0]), _ENDS


def alarms(source: Any, table: dict[str, Any]) -> list[str]:
    try:
        findings = read_trajectories(source, table=TableSettings(**table)).screening.findings
    except ps.InputError as error:
        return [str(error)]
    return [f"{kind} {columns}" for kind, columns in findings]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ps.DataWarning)
    groups = {"demos": demos()}
    for seed in range(arguments.seeds):
        size = 300 if seed % 2 else 4000  # small tables are ordered by luck, and large ones show every slight pattern
        groups |= {f"worlds, seed {seed}": worlds(seed, size), f"hospitals, seed {seed}": hospitals(seed, size)}
    for group, cases in groups.items():
        found = {name: alarms(source, table) for name, source, table in cases}
        print(f"{group}: {sum(map(bool, found.values()))} of {len(found)} tables raise an alarm", flush=True)
        for name, raised in found.items():
            print(*(f"  {name}: {alarm}\n" for alarm in raised), sep="", end="")


if __name__ == "__main__":
    main()
