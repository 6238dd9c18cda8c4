"""What the benchmarks on the synthetic hospital share, and the true values of simple policies in both hospitals.

python -m benchmarks.hospital
"""

import multiprocessing
import resource
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.runs.resources import default_workers
from pipeline.sepsis.features import ACTION_COORDINATES, N_ACTIONS, features_of
from pipeline.sepsis.outcomes import DEATHS
from pipeline.settings import Settings
from pipeline.synthetic import Hospital
from pipeline.tables import TrajectoryTable
from pipeline.tables.schema import Schema, StageSchema, Variable
from polar_core.data import Histories

PAPER_STAYS = 16_265


def hospital_table(hospital: Hospital, stays: int, seed: int, settings: Settings) -> TrajectoryTable:
    """What extraction and reading would give for this hospital, without the files."""
    cohort = hospital.sample(stays, seed=seed, settings=settings.cohort)
    variables = tuple(Variable(name=name) for name in features_of(settings.cohort.features))
    stage = StageSchema(
        variables=variables,
        actions=tuple(range(N_ACTIONS)),
        coordinate_names=("action_iv", "action_vp"),
        coordinates=ACTION_COORDINATES.tolist(),
    )
    schema = Schema(
        stages=(stage,) * settings.cohort.stages,
        closing=variables,
        domain="sepsis",
        dose_edges=cohort.edges,
        dose_medians=cohort.dose_medians,
        alignment=settings.cohort.alignment,
        reward=settings.cohort.reward,
        eligibility=settings.cohort.eligibility,
        cohort=settings.cohort.model_dump(mode="json"),
    )
    return TrajectoryTable(
        cohort.data, np.arange(len(cohort.data)), schema, extra_rewards=cohort.rewards, context=cohort.context
    )


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_parallel(function: Callable[[Any], Any], jobs: Iterable[Any], workers: int | None) -> list[Any]:
    with ProcessPoolExecutor(workers or default_workers(), multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, jobs))


@dataclass(frozen=True)
class Fixed:
    """The same probabilities for everybody."""

    row: np.ndarray

    def probabilities(self, histories: Histories) -> np.ndarray:
        return np.tile(self.row, (len(histories), 1))


def print_true_values(hospital: Hospital, targets: list[str], outcomes: list[str]) -> None:
    edges = hospital.sample(PAPER_STAYS, seed=0).edges
    fixed = {"uniform": np.full(N_ACTIONS, 1 / N_ACTIONS), "no treatment": np.eye(N_ACTIONS)[0]}
    fixed["always fluid level 3, no vasopressor"] = np.eye(N_ACTIONS)[15]
    policies: list[tuple[str, Any, str]] = [("clinicians", "clinician", targets[0])]
    policies += [(f"greedy for `{target}`", "greedy", target) for target in targets]
    policies += [(name, Fixed(row), targets[0]) for name, row in fixed.items()]
    print(f"\n| policy | {' | '.join(f'`{name}`' for name in outcomes)} |\n| --- |{' ---: |' * len(outcomes)}")
    for label, policy, target in policies:
        values = hospital.true_values(policy, edges=edges, n=20_000, seed=0, greedy_reward=target)
        print(f"| {label} |", *(f"{values[name].mean():{'.1%' if name in DEATHS else '.2f'}} |" for name in outcomes))


if __name__ == "__main__":
    both = ["next_sofa", "next_sofa_no_pressor"]
    print_true_values(Hospital(), both, both)
    print_true_values(Hospital(deaths=True), ["next_sofa_five_organs"], ["next_sofa", "next_sofa_five_organs", *DEATHS])
