"""The anchored policy in worlds with a known truth: what it wins, how often it loses, and whether a gain is shown.

python -m benchmarks.anchored safety
python -m benchmarks.anchored shown --worlds oberst episodes
python -m benchmarks.anchored hospital --preset trial --stays 16265
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.hospital import hospital_table
from benchmarks.worlds import oberst
from benchmarks.worlds.chemotherapy import Chemotherapy
from benchmarks.worlds.episodes import Episodes
from benchmarks.worlds.icu_sepsis import IcuSepsis
from benchmarks.worlds.learning import WORLDS
from pipeline.settings import load_settings
from pipeline.study import prepare_study, run_split
from pipeline.study.methods import Label
from pipeline.study.results import evaluation_tables
from pipeline.study.summary import outcomes_table
from pipeline.synthetic import Hospital
from pipeline.tables import TrajectoryTable
from pipeline.tables.schema import Schema, StageSchema, Variable
from polar_core.anchored.learner import Anchored
from polar_core.data import Floats, Trajectories
from polar_core.protocols import AnyPolicy, ask, through
from polar_core.scaling import Scaling
from polar_core.threads import one_thread


class Survival(IcuSepsis):
    """ICU-Sepsis with a reward of -1 for a death. It gives no true gain."""

    attainable_gain = np.nan

    def sample(self, n: int, seed: int, *, propensities: bool = False) -> Trajectories:
        data, died = self.sample_with_deaths(n, seed, propensities=propensities)
        return replace(data, rewards=-died.values)

    def gain(self, policy: AnyPolicy, n: int = 0, seed: int = 0) -> tuple[float, float]:
        return np.nan, np.nan


# A run's seed also picks the layout of the world like EpiCare. Those from 3 on were kept out of development.
OUTSIDE: dict[str, Callable[[int], Any]] = {
    "oberst": lambda seed: oberst.Oberst(n_stages=5),
    "oberst_20": lambda seed: oberst.Oberst(n_stages=20),
    "episodes": lambda seed: Episodes(layout=3 + seed % 4),
    "chemotherapy": lambda seed: Chemotherapy(),
    "icu_sepsis": lambda seed: IcuSepsis(),
    "icu_sepsis_death": lambda seed: Survival(n_stages=8),
}
LOSS = 0.05
"""Of the attainable gain."""


def world_named(name: str, seed: int) -> Any:
    return OUTSIDE[name](seed) if name in OUTSIDE else WORLDS[name]


def learned(data: Trajectories, seed: int) -> dict[str, AnyPolicy]:
    """The anchored policy and POLAR, for raw histories."""
    scaling = Scaling.fit(data)
    scaled = scaling.apply(data)
    anchored = Anchored()
    policies = {"polar_anchored": anchored.fit(scaled, seed=seed), "polar_cv": anchored.polar.fit(scaled, seed=seed)}
    return {name: through(scaling.histories, policy) for name, policy in policies.items()}


def as_table(data: Trajectories) -> TrajectoryTable:
    def variables(state: Floats) -> tuple[Variable, ...]:
        return tuple(Variable(name=f"x{j}") for j in range(state.shape[1]))

    stages = [
        StageSchema(variables=variables(state), actions=tuple(range(n_actions)))
        for state, n_actions in zip(data.states, data.n_actions, strict=False)
    ]
    closing = variables(data.states[-1]) if len(data.states) > data.n_stages else ()
    return TrajectoryTable(data, np.arange(len(data)), Schema(stages=tuple(stages), closing=closing))


def judged(data: Trajectories, policies: dict[str, AnyPolicy], repeats: int | None) -> pd.DataFrame:
    """The primary estimate of each policy, by method."""
    answers = {}
    for name, policy in policies.items():
        stages = []
        for stage, n_actions in enumerate(data.n_actions):
            rows = data.at_risk(stage)
            answer = ask(policy, data.histories(stage).take(rows))
            stages.append(np.full((len(data), *answer.shape[1:]), 1 / n_actions, dtype=np.float32))
            stages[-1][rows] = answer
        answers[Label(name)] = stages
    settings = load_settings(overrides={"reference": ["clinician"], "evaluation": {"repeats": repeats}})
    summary = evaluation_tables(as_table(data), answers, settings)["summary"]
    return summary[summary["is_primary"]].set_index("method")


def without_effect(data: Trajectories, seed: int) -> Trajectories:
    """The same states and actions, with rewards that follow the first state alone, which also guides the actions."""
    first = np.nan_to_num(data.states[0])
    prognosis = ((first - first.mean(axis=0)) / (first.std(axis=0) + 1e-9))[:, :4].sum(axis=1)
    rewards = np.zeros(data.rewards.shape)
    rewards[:, 0] = prognosis + np.random.default_rng(seed).normal(0, 2, len(data))
    return replace(data, rewards=rewards)


def safety(options: argparse.Namespace) -> pd.DataFrame:
    rows = []
    for name in options.worlds:
        for n in options.patients:
            for seed in options.seeds:
                world = world_named(name, seed)
                gain = world.gain(learned(world.sample(n, seed), seed)["polar_anchored"], 1000, seed)[0]
                share = gain / world.attainable_gain
                rows.append({"world": name, "n": n, "wins": share, "loses": share < -LOSS, "still": abs(share) < 1e-5})
                print(rows[-1], flush=True)
    table = pd.DataFrame(rows)
    print(f"It lost over {LOSS:.0%} of the attainable gain in {table['loses'].sum()} of {len(table)} fits.")
    by_world = table.groupby(["world", "n"], sort=False)
    return by_world.mean().assign(worst=by_world["wins"].min())


def shown(options: argparse.Namespace) -> pd.DataFrame:
    """Learn from so many patients, and judge on as many others."""
    rows = []
    for name in options.worlds:
        for seed in options.seeds:
            world = world_named(name, seed)
            train, test = (world.sample(options.patients[0], seed + shift) for shift in (0, 10**5))
            if options.no_effect:
                train = without_effect(train, seed)
                test = without_effect(test, seed + 1)
            policies = learned(train, seed)
            estimates = judged(test, policies, options.repeats)
            for method, policy in policies.items():
                truth = 0.0 if options.no_effect else world.gain(policy, 2000, seed)[0]
                row = _row(estimates.loc[method], truth) | {"wins": truth / world.attainable_gain}
                rows.append({"world": name, "method": method} | row)
                print(rows[-1], flush=True)
    return pd.DataFrame(rows).groupby(["world", "method"], sort=False).mean()


def hospital(options: argparse.Namespace) -> pd.DataFrame:
    """The study of `polar run`, with POLAR and the anchored policy alone, in a new hospital for each seed."""
    rows = []
    for seed in options.seeds:
        overrides = {"methods": ["polar_cv", "polar_anchored"], "seed": seed}
        place = Hospital(deaths=options.preset == "trial")
        if options.no_effect:
            place = Hospital(0, deaths=place.deaths)
            overrides["cohort"] = {"reward": "next_sofa_no_pressor"}  # SOFA itself counts the drug
        settings = load_settings(preset=options.preset, overrides=overrides)
        study = prepare_study(hospital_table(place, options.stays, seed, settings), settings, hospital=place)
        outcomes = outcomes_table(study, [run_split(study, split) for split in range(options.splits)])
        for _, estimate in outcomes[outcomes["is_primary"] & (outcomes["method"] != "clinician")].iterrows():
            rows.append(estimate[["outcome", "method"]].to_dict() | _row(estimate, estimate["true_difference"]))
            if estimate["outcome"] in (study.outcomes[0].name, "died_in_hospital"):
                print(rows[-1], flush=True)
    return pd.DataFrame(rows).groupby(["outcome", "method"], sort=False).mean()


def cost(options: argparse.Namespace) -> pd.DataFrame:
    """CPU seconds of a split with every default method, with and without the anchored policy."""
    settings = load_settings(preset=options.preset)
    place = Hospital(deaths=options.preset == "trial")
    study = prepare_study(hospital_table(place, options.stays, 0, settings), settings, hospital=place)
    others = tuple(method for method in settings.methods if method != "polar_anchored")
    studies = {"with": study, "without": replace(study, settings=settings.model_copy(update={"methods": others}))}
    run_split(study, options.splits)  # loads the libraries, some of which a small split would not need
    seconds: dict[str, list[float]] = {name: [] for name in studies}
    for split in range(options.splits):
        for name, each in studies.items():
            start = time.process_time()
            run_split(each, split)
            seconds[name].append(time.process_time() - start)
    table = pd.DataFrame(seconds)
    return table.assign(ratio=table["with"] / table["without"])


def _row(estimate: Any, truth: float) -> dict[str, float]:
    low = estimate["difference_low"]
    high = estimate["difference_high"]
    found = {
        "true": truth,
        "estimate": estimate["difference"],
        "half_width": (high - low) / 2,
        "covers": low - 1e-6 <= truth <= high + 1e-6,
        "better": estimate["verdict"] == "better",
        "changed": estimate["changed_share"],
    }
    return {name: round(float(value), 4) for name, value in found.items()}


def main() -> None:
    jobs = {job.__name__: job for job in (safety, shown, hospital, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--worlds", nargs="+", default=["oberst", "episodes"], choices=[*OUTSIDE, *WORLDS])
    parser.add_argument("--patients", nargs="+", type=int, default=[4000])
    parser.add_argument("--no-effect", action="store_true", help="for shown and hospital: no action has an effect")
    parser.add_argument("--repeats", type=int, help="for shown: the setting evaluation.repeats; 1 is fastest")
    parser.add_argument("--preset", choices=["trial"], help="also takes the hospital with deaths")
    parser.add_argument("--stays", type=int, default=4000)
    parser.add_argument("--splits", type=int, default=2)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=2000, help="lower ones were used in development")
    options = parser.parse_args()
    options.seeds = range(options.first_seed, options.first_seed + options.runs)
    with one_thread("sklearn", "torch"):
        print(jobs[options.job](options).round(4).to_string())


if __name__ == "__main__":
    main()
