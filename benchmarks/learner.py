"""POLAR on the synthetic hospitals: its true gains for each c, and its cost by the number of stages.

python -m benchmarks.learner [--preset trial] [--plain-histories 1500]
python -m benchmarks.learner --preset trial --stages 3 17
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from benchmarks.hospital import hospital_table, in_parallel, peak_gb
from benchmarks.learners import FIRST_SEED
from benchmarks.plain_polar import plain_polar
from pipeline.policies.fitting import fit_saved_policy
from pipeline.sepsis.domain import Sepsis
from pipeline.settings import load_settings
from pipeline.study.prepared import study_outcomes
from pipeline.synthetic import Hospital
from pipeline.synthetic.truth import Truth
from pipeline.tables.schema import Schema
from polar_core.data import Floats, Histories
from polar_core.polar.learner import Polar
from polar_core.protocols import Policy, through
from polar_core.scaling import Scaling
from polar_core.threads import one_thread

T = TypeVar("T")


def timed(function: Callable[..., T], *arguments: Any, **options: Any) -> tuple[T, float]:
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


@dataclass(frozen=True)
class WithoutHazards:
    policy: Policy
    schema: Schema

    def probabilities(self, histories: Histories) -> Floats:
        return self.policy.probabilities(Sepsis().close_hazards(histories, self.schema))


def true_gains(seed: int, options: argparse.Namespace) -> pd.DataFrame:
    """Of each policy, for every outcome."""
    settings, hospital = load_settings(preset=options.preset), Hospital(deaths=options.preset == "trial")
    table = hospital_table(hospital, options.stays, seed, settings)
    outcomes = study_outcomes(table, settings)
    truth = Truth.of(hospital, table.schema, settings, outcomes)
    assert truth
    raw = (
        Sepsis().close_hazards_throughout(table.data, table.schema, table.context)
        if settings.avoid_hazards
        else table.data
    )
    scaling, learner = Scaling.fit(raw), Polar(settings.polar)
    train = scaling.apply(raw)
    fit, seconds = timed(learner.fit_grid, train, seed=seed)
    c, cv_seconds = timed(learner.pessimism, train, seed=seed)
    print(f"Seed {seed}: {seconds:.1f} CPU seconds for all c, and {cv_seconds:.1f} to choose c = {c:g}", flush=True)
    policies = {f"c = {c:g}": fit.policy(c) for c in fit.c}
    if options.plain_histories:
        plain, seconds = timed(plain_polar, train, fit, settings.polar, n_histories=options.plain_histories, seed=seed)
        print(f"The plain implementation, given the dynamics and the basis: {seconds:.0f} CPU seconds")
        policies |= {f"plain, c = {c:g}": policy for c, policy in plain.items()}
    acting: list[Policy] = [through(scaling.histories, policy) for policy in policies.values()]
    acting = [WithoutHazards(policy, table.schema) for policy in acting] if settings.avoid_hazards else acting
    gains = truth.gains(acting, seed=1, n=options.patients).T
    result = pd.DataFrame(gains, list(policies), [outcome.name for outcome in outcomes])
    result.loc["polar_cv"] = result.loc[f"c = {c:g}"]
    return result


def cost(job: tuple[int, str | None, int]) -> tuple[float, float]:
    """CPU seconds and peak GB of all that `polar fit` does, in a process of its own, after a small fit."""
    stages, preset, stays = job
    for n, k in ((300, 3), (stays, stages)):
        settings = load_settings(preset=preset, overrides={"cohort": {"stages": k}})
        table = hospital_table(Hospital(deaths=preset == "trial"), n, 0, settings)
        seconds = timed(fit_saved_policy, table.data, table.schema, settings, context=table.context)[1]
    return seconds, peak_gb()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", choices=["trial"], help="also takes the hospital with deaths")
    parser.add_argument("--stays", type=int, default=8133)
    parser.add_argument("--seeds", type=int, default=3, help="training sets to average the true values over")
    parser.add_argument("--patients", type=int, default=10_000, help="new patients behind each true value")
    parser.add_argument("--plain-histories", type=int, default=0, help="above 0, adds the plain implementation")
    parser.add_argument("--stages", nargs="+", type=int, help="measure the cost at these instead")
    options = parser.parse_args()
    if options.stages:
        costs = [in_parallel(cost, [(stages, options.preset, options.stays)], 1)[0] for stages in options.stages]
        for stages, (seconds, memory) in zip(options.stages, costs, strict=True):
            print(f"{stages} stages: {seconds:.1f} CPU seconds ({seconds / costs[0][0]:.1f} times), {memory:.2f} GB")
        return
    with one_thread("sklearn", "torch"):
        gains = pd.concat([true_gains(FIRST_SEED + seed, options) for seed in range(options.seeds)])
    print(gains.groupby(level=0, sort=False).agg(["mean", "min", "max"]).dropna(axis=1).T.round(4).to_string())


if __name__ == "__main__":
    main()
