"""How often the verdict is "better", and how often its interval holds the truth, in worlds where that is known.

python -m benchmarks.verdicts
python -m benchmarks.verdicts --parts held-back development --runs 20
"""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import polar_sepsis as ps
from benchmarks.worlds import oberst
from benchmarks.worlds.observed_care import WORLDS, World
from benchmarks.worlds.wards import hospital, icu_sepsis, oberst_sontag, trial, with_contrasts
from pipeline.reading import read_trajectories
from pipeline.settings import load_settings
from pipeline.study.methods import Label
from pipeline.study.results import evaluation_tables
from pipeline.synthetic import Hospital
from polar_core.ope.verdict import NO_FIGURE_CAUSES

FIRST_SEED = 3000
"""The estimators were developed on lower ones."""

Job = tuple[str, int, Callable[[int], pd.DataFrame]]
"""A world's name, its number of runs, and what gives the rows of one run from its seed."""


def small_world(world: World, seed: int, **evaluation: Any) -> pd.DataFrame:
    """The gain of each of the world's two policies, and their contrast."""
    settings = load_settings(overrides={**world.settings, "seed": seed, "evaluation": evaluation})
    table = read_trajectories(world.sample(seed)[0], table=settings.table, cohort=settings.cohort)
    states = table.data.states[: world.stages]
    policies = {
        Label("plain"): [world.probabilities(x) for x in states],
        Label("modified"): [world.modified_probabilities(x) for x in states],
    }
    rows = with_contrasts(evaluation_tables(table, policies, settings))
    truths = {"plain": world.gain, "modified": world.modified_gain, "plain - modified": world.gain - world.modified_gain}
    return rows.assign(true_difference=rows["method"].map(truths), kind=world.kind, held_back=world.held_back)


def subgroups(seed: int, *, effect: float) -> pd.DataFrame:
    """Treating all helps two of three groups by `effect`, and harms the third as much."""
    table, policy = replace(WORLDS["gain"], effect=0, n=1500).sample(seed)
    table["ward"] = np.array(["a", "b", "c"])[table["id"] % 3]
    table["reward"] += table["action"] * np.where(table["ward"] == "b", -effect, effect)
    cells = ps.evaluate(table, policy, settings={"table": {"groups": ["ward"]}}).tables["subgroups"]
    right = cells["verdict"].tolist() == (["better", "worse", "better"] if effect else ["cannot tell"] * 3)
    return pd.DataFrame({"all_groups_right": [right]})


def jobs(part: str, runs: int) -> Iterator[Job]:
    if part in ("held-back", "development"):
        yield from (
            (name, runs, partial(small_world, world))
            for name, world in WORLDS.items()
            if world.held_back == (part == "held-back")
        )
        return
    if part == "groups":
        yield "one group harmed", runs // 2, partial(subgroups, effect=1)
        yield "no group affected", 5 * runs // 2, partial(subgroups, effect=0)
    elif part == "icu":
        yield "ICU-Sepsis, 2,000 stays", runs, partial(icu_sepsis, stays=2000)
        yield "ICU-Sepsis, 8,133 stays", max(runs // 13, 1), partial(icu_sepsis, stays=8133)
    else:
        learned = {"methods": ["polar_cv", "dtr_q", "uniform", "no_treatment"]}
        # Without an effect the reward must leave out SOFA's vasopressor term, or withholding the drug is a true gain.
        idle = partial(hospital, world=Hospital(0), cohort={"reward": "next_sofa_no_pressor"}, **learned)
        full, once = partial(hospital, world=Hospital(), stays=16_265), max(runs // 40, 1)
        yield "hospital, no effect", 2 * once, partial(idle, stays=8000, splits=2)
        yield "hospital", once, partial(full, splits=3, **learned)
        yield "hospital, 200 splits", once, partial(full, splits=200, methods=["no_treatment"])
        trial = partial(hospital, world=Hospital(deaths=True), preset="trial", **learned)
        yield "hospital with deaths", once, partial(trial, stays=16_265, splits=2)


def scores(rows: pd.DataFrame) -> pd.DataFrame:
    """Of the primary estimator. An interval `stands` where the verdict rests on it, and then should hold the truth."""
    rows = rows[rows["is_primary"].fillna(False).astype(bool) & (rows["method"] != "clinician")]
    wanted = [
        "outcome",
        "cause",
        "reason",
        "ess",
        "confounding_to_erase",
        "difference",
        "difference_low",
        "difference_high",
    ]
    rows = rows.assign(**{name: np.nan for name in wanted if name not in rows})
    stands = rows["reason"].astype("string").str.match("the interval|models disagree").fillna(False).astype(bool)
    covers = rows["true_difference"].between(rows["difference_low"], rows["difference_high"])
    return (
        rows.assign(
            better=rows["verdict"] == "better",
            worse=rows["verdict"] == "worse",
            stands=stands,
            covers=covers,
            misses=stands & ~covers & rows["true_difference"].notna(),
            error=rows["difference"] - rows["true_difference"],
            margin=(rows["difference_high"] - rows["difference_low"]) / 2,
        )
        .groupby(["world", "outcome", "method"], dropna=False, sort=False)
        .agg(
            runs=("better", "size"),
            truth=("true_difference", "mean"),
            bias=("error", "mean"),
            sd=("error", "std"),
            margin=("margin", "median"),
            **{name: (name, "sum") for name in ("better", "worse", "covers", "stands", "misses")},
            ess=("ess", "min"),
            least_l=("confounding_to_erase", "min"),
            most_l=("confounding_to_erase", "max"),
            cause=("cause", lambda causes: causes.mode().max()),
            seconds=("seconds", "median"),
        )
    )


def report(rows: pd.DataFrame) -> str:
    parts = []
    if "all_groups_right" in rows:
        parts.append(rows["all_groups_right"].dropna().astype(int).groupby(rows["world"]).agg(["size", "sum"]))
    if "verdict" in rows:
        parts.append(scores(rows).round(3))
    if "estimator" in rows and "kind" in rows:
        fair = rows[rows["kind"].notna() & ~rows["kind"].isin(["fixed rule", "hidden"]) & (rows["method"] == "policy")]
        errors = fair.assign(
            squared=np.square(fair["difference"] - fair["true_difference"]),
            covers=fair["true_difference"].between(fair["difference_low"], fair["difference_high"]),
        )
        means = errors.groupby("estimator")[["squared", "covers"]].mean()
        parts.append(pd.DataFrame({"rmse": np.sqrt(means["squared"]), "coverage": means["covers"]}).round(3))
    return "\n\n".join(part.to_string() for part in parts)


def main() -> None:
    parts = ["held-back", "development", "groups", "icu", "hospital"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40, help="in each small world; the large ones get a share of it")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--worlds", default="", help="a regular expression for the names of those to run")
    parser.add_argument("--code", help="the checkout of another release, for the small worlds")
    parser.add_argument("--save", help="a parquet file for every estimate, rewritten after each world")
    options = parser.parse_args()
    sys.path[:0] = [options.code] if options.code else []
    warnings.simplefilter("ignore", UserWarning)
    results = []
    for name, runs, run in (job for part in options.parts for job in jobs(part, options.runs)):
        if not re.search(options.worlds, name):
            continue
        for seed in range(FIRST_SEED, FIRST_SEED + runs):
            start = time.process_time()
            rows = run(seed)
            results.append(rows.assign(world=name, seed=seed, seconds=time.process_time() - start))
            results[-1].attrs = {}
        print(f"{name}: done", file=sys.stderr, flush=True)
        if options.save:
            pd.concat(results, ignore_index=True).to_parquet(options.save)
    print(report(pd.concat(results, ignore_index=True)))


if __name__ == "__main__":
    main()
