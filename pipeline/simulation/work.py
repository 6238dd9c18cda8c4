"""The study as jobs: a few data sets of one p and n, with either POLAR or the baselines fitted to each."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polar_core.data import Trajectories
from polar_core.settings import PolarSettings
from polar_core.simulation import World, sample_trajectories, true_value
from polar_core.threads import one_thread

from ..io.digests import digest
from .settings import SimulationSettings

REPS_PER_JOB = 10  # enough to outweigh the cost of a task, and few enough that a stopped run loses little
N_ROLLOUTS = 16  # they share their noise across actions; 4 lose up to 0.01 at large c, and 48 gain nothing
NO_ITERATION = -1

Row = tuple[str, float, int, float]
"""Method, c, iteration and true value."""


@dataclass(frozen=True)
class Job:
    """Some repetitions of one cell. `settings` holds a single p and n, and nothing that the result is free of."""

    settings: SimulationSettings
    reps: range

    @property
    def name(self) -> str:
        learners = f"polar-{self.settings.dynamics}" if "polar" in self.settings.methods else "baselines"
        return f"{learners}-p{self.settings.p[0]}-n{self.settings.n[0]}-reps{self.reps[0]}-{self.reps[-1]}"

    @property
    def key(self) -> str:
        """Equal for jobs with equal results, so that a longer or wider study can reuse those of a smaller one."""
        return digest(self.settings.model_dump_json(), str(self.reps))


def jobs(settings: SimulationSettings) -> list[Job]:
    """All the work, with the first repetitions of every cell ahead of the later ones."""
    shared: dict[str, Any] = settings.model_dump(include={"behaviour", "reward", "seed"})
    learners: list[dict[str, Any]] = []
    if "polar" in settings.methods:
        learners.append({"methods": ("polar",), **settings.model_dump(include={"c", "dynamics", "iterations"})})
    if baselines := tuple(method for method in settings.methods if method != "polar"):
        learners.append({"methods": baselines})

    work = []
    for first in range(0, settings.reps, REPS_PER_JOB):
        reps = range(first, min(first + REPS_PER_JOB, settings.reps))
        for learner, p, n in product(learners, settings.p, settings.n):
            work.append(Job(SimulationSettings(p=(p,), n=(n,), **shared, **learner), reps))
    return work


def run_job(job: Job) -> dict[str, NDArray[Any]]:
    """The job's rows of `values.parquet`, as one array per column. Baselines have a NaN c and iteration -1."""
    settings = job.settings
    world = World(settings.reward)
    (p,) = settings.p
    (n,) = settings.n
    learn = _polar_rows if "polar" in settings.methods else _baseline_rows
    rows = []
    with one_thread():
        for rep in job.reps:
            data, seed = data_set(settings, p, n, rep)
            rows += [(p, n, rep, *row) for row in learn(world, data, settings, seed)]
    names = ("p", "n", "rep", "method", "c", "iteration", "value")
    return {name: np.array(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)}


def data_set(settings: SimulationSettings, p: float, n: int, rep: int) -> tuple[Trajectories, int]:
    """One repetition's data, which are the same for every method, and the seed with which to fit them."""
    rng = np.random.default_rng([settings.seed, round(p * 1e9), n, rep])
    data = sample_trajectories(World(settings.reward), n, p=p, rng=rng, behaviour=settings.behaviour)
    return data, int(rng.integers(2**31))


def polar_settings(settings: SimulationSettings) -> PolarSettings:
    """Algorithm S1 in its literal form, as the paper's simulation runs it."""
    return PolarSettings(
        c=settings.c,
        iterations=settings.iterations,
        dynamics=settings.dynamics,
        inputs="state",
        units="raw",
        step_size=1,
        past_actions="columns",
        histories="uniform",
        n_histories=500,
        n_rollouts=N_ROLLOUTS,
        n_splines=7,
        spline_degree=3,
        critic_ridge=0,
        within_support=False,
    )


def _polar_rows(world: World, data: Trajectories, settings: SimulationSettings, seed: int) -> Iterator[Row]:
    from polar_core.polar.loop import fit_polar

    fit = fit_polar(data, polar_settings(settings), seed=seed, reward=world.reward, noise=world.noise)
    for c, values in zip(fit.c, true_value(world, fit.probabilities), strict=True):
        for iteration, value in enumerate(values):
            yield "polar", float(c), iteration, float(value)


def _baseline_rows(world: World, data: Trajectories, settings: SimulationSettings, seed: int) -> Iterator[Row]:
    from polar_core.baselines import fit_baseline

    for method in settings.methods:
        policy = fit_baseline(method, data, seed=seed, within_support=False)
        yield method, np.nan, NO_ITERATION, float(true_value(world, policy.probabilities))
