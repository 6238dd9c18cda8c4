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

FIRST_SEED = 6000
"""The estimators were developed on lower ones."""

TRIALS = [
    (0.5, 0.5),
    (0.15, 0.85),
    (0.33, 0.33, 0.34),
    (0.1, 0.3, 0.3, 0.3),
    (0.2,) * 5,
    (0.1, 0.1, 0.2, 0.1, 0.2, 0.3),
]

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
    truths = {
        "plain": world.gain,
        "modified": world.modified_gain,
        "plain - modified": world.gain - world.modified_gain,
    }
    return rows.assign(true_difference=rows["method"].map(truths), kind=world.kind, held_back=world.held_back)


def subgroups(seed: int, *, effect: float) -> pd.DataFrame:
    """Treating all helps two of three groups by `effect`, and harms the third as much."""
    table, policy = replace(WORLDS["gain"], effect=0, n=1500).sample(seed)
    table["ward"] = np.array(["a", "b", "c"])[table["id"] % 3]
    table["reward"] += table["action"] * np.where(table["ward"] == "b", -effect, effect)
    cells = ps.evaluate(table, policy, settings={"table": {"groups": ["ward"]}}).tables["subgroups"]
    right = cells["verdict"].tolist() == (["better", "worse", "better"] if effect else ["cannot tell"] * 3)
    return pd.DataFrame({"all_groups_right": [right]})


def jobs(part: str, runs: int, **evaluation: Any) -> Iterator[Job]:
    if part in ("held-back", "development"):
        for name, world in WORLDS.items():
            if world.held_back == (part == "held-back"):
                yield name, runs, partial(small_world, world, **evaluation)
    elif part == "groups":
        yield "one group harmed", runs // 2, partial(subgroups, effect=1)
        yield "no group affected", 5 * runs // 2, partial(subgroups, effect=0)
    elif part == "trials":
        for chances in TRIALS:
            yield f"trial of {chances}", runs, partial(trial, chances=chances)
    elif part == "icu":
        yield "ICU-Sepsis, 2,000 stays", runs, partial(icu_sepsis, stays=2000, **evaluation)
    elif part == "oberst" and oberst.available():
        yield "Oberst, 5 stages", runs, partial(oberst_sontag, stays=4000, n_stages=5, **evaluation)
        yield "Oberst, 20 stages", max(runs // 5, 1), partial(oberst_sontag, stays=8000, n_stages=20, **evaluation)
    elif part == "hospital":
        methods = ["polar_cv", "polar_anchored", "dtr_q", "uniform", "no_treatment", "imitation"]
        demo = partial(hospital, stays=4000, splits=2, methods=methods)
        yield "hospital", runs, partial(demo, world=Hospital())
        # Without an effect the reward must leave out SOFA's vasopressor term, or withholding the drug is a true gain.
        yield "hospital, no effect", runs, partial(demo, world=Hospital(0), cohort={"reward": "next_sofa_no_pressor"})
        yield "hospital with deaths", runs, partial(demo, world=Hospital(deaths=True), preset="trial", stays=8000)


def marked(rows: pd.DataFrame) -> pd.DataFrame:
    """The primary estimator's rows. An interval is `shown` unless the cause says that the data cannot speak."""
    rows = rows[rows["is_primary"].fillna(False).astype(bool) & (rows["method"] != "clinician")]
    truth = rows["true_difference"]
    gain = truth.where(rows["better"] == "higher", -truth)
    shown = ~rows["cause"].isin(NO_FIGURE_CAUSES)
    covers = truth.between(rows["difference_low"], rows["difference_high"])
    return rows.assign(
        better=rows["verdict"] == "better",
        worse=rows["verdict"] == "worse",
        no_gain=gain <= 0,
        no_loss=gain >= 0,
        shown=shown,
        covers=covers,
        misses=shown & ~covers & truth.notna(),
        error=rows["difference"] - truth,
        width=rows["difference_high"] - rows["difference_low"],
    )


def scores(rows: pd.DataFrame) -> pd.DataFrame:
    """By world and policy. `too_wide` is the median width over 3.92 root mean squared errors."""
    by_policy = marked(rows).groupby(["world", "outcome", "method"], dropna=False, sort=False)
    table = by_policy.agg(
        runs=("better", "size"),
        truth=("true_difference", "mean"),
        bias=("error", "mean"),
        rmse=("error", lambda errors: np.sqrt(np.square(errors).mean())),
        width=("width", "median"),
        **{name: (name, "sum") for name in ("better", "worse", "covers", "shown", "misses")},
        least_l=("confounding_to_erase", "min"),
        most_l=("confounding_to_erase", "max"),
        cause=("cause", lambda causes: causes.mode().max()),
        seconds=("seconds", "median"),
    )
    return table.assign(too_wide=table["width"] / (3.92 * table["rmse"]))


def totals(rows: pd.DataFrame) -> pd.DataFrame:
    """Over the small worlds without a hidden confounder: false verdicts, and the coverage of the intervals shown."""
    fair = marked(rows[rows["kind"].notna() & (rows["kind"] != "hidden")])
    fair = fair.assign(false_better=fair["better"] & fair["no_gain"], false_worse=fair["worse"] & fair["no_loss"])
    counts = ["no_gain", "false_better", "no_loss", "false_worse", "covers", "shown", "misses"]
    return fair.groupby("method").agg(runs=("better", "size"), **{name: (name, "sum") for name in counts})


def estimators(rows: pd.DataFrame) -> pd.DataFrame:
    """Over the small worlds with overlap and without a hidden confounder."""
    fair = rows[rows["kind"].notna() & ~rows["kind"].isin(["fixed rule", "hidden"]) & (rows["method"] != "clinician")]
    errors = fair.assign(
        squared=np.square(fair["difference"] - fair["true_difference"]),
        covers=fair["true_difference"].between(fair["difference_low"], fair["difference_high"]),
    )
    means = errors.groupby(["method", "estimator"])[["squared", "covers"]].mean()
    return pd.DataFrame({"rmse": np.sqrt(means["squared"]), "coverage": means["covers"]})


def report(rows: pd.DataFrame) -> str:
    parts = []
    if "all_groups_right" in rows:
        parts.append(rows["all_groups_right"].dropna().astype(int).groupby(rows["world"]).agg(["size", "sum"]))
    if "verdict" in rows:
        parts.append(scores(rows))
    if "width_over_fitted" in rows:
        parts.append(marked(rows).groupby("world")["width_over_fitted"].agg(["median", "max"]).dropna())
    if "kind" in rows:
        parts += [totals(rows), estimators(rows)]
    return "\n\n".join(part.round(3).to_string() for part in parts)


def main() -> None:
    parts = ["held-back", "development", "groups", "trials", "icu", "oberst", "hospital"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="in each world; the largest get a share of it")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--worlds", default="", help="a regular expression for the names of those to run")
    parser.add_argument("--repeats", type=int, help="the setting evaluation.repeats; 1 is fastest")
    parser.add_argument("--save", help="a parquet file for every estimate, rewritten after each world")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    results = []
    for name, runs, run in (job for part in options.parts for job in jobs(part, options.runs, repeats=options.repeats)):
        if not re.search(options.worlds, name):
            continue
        for seed in range(options.first_seed, options.first_seed + runs):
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
