"""Coverage and false verdicts under sampling weights and clusters, from the table to the verdict.

python -m benchmarks.designs [--runs 100] [--first-seed 0] [NAME ...]
"""

import argparse
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import polar_sepsis as ps

Sample = tuple[pd.DataFrame, float]
"""A table, and the true gain of treating everybody."""

_SEVERE_IN_POPULATION = 0.1
_SEVERE_IN_SAMPLE = 0.6
_POPULATION = 1_000_000  # for a truth without a closed form


def weighted(seed: int, *, n: int = 1000, effect: float = 1.0, spread: float = 0.0) -> Sample:
    """The severe are oversampled, and only they gain by treatment. `spread`: the log weights' further deviation."""
    rng = np.random.default_rng(seed)

    def patients(size: int, severe_share: float) -> tuple[np.ndarray, ...]:
        severe = rng.random(size) < severe_share
        x = rng.normal(size=size)
        treated = rng.random(size) < expit(0.6 * x + 0.5 * severe)
        return severe, x, treated, effect * np.where(severe, 1.5, -0.7)

    severe, x, treated, effects = patients(n, _SEVERE_IN_SAMPLE)
    shares = np.where(
        severe, _SEVERE_IN_POPULATION / _SEVERE_IN_SAMPLE, (1 - _SEVERE_IN_POPULATION) / (1 - _SEVERE_IN_SAMPLE)
    )
    weights = shares * np.exp(spread * rng.normal(size=n))
    reward = treated * effects - x - severe + rng.normal(size=n)
    frame = pd.DataFrame({"severe": 1 * severe, "x": x, "w": weights, "action": 1 * treated, "reward": reward})
    _, _, treated, effects = patients(_POPULATION, _SEVERE_IN_POPULATION)
    return frame, float((~treated * effects).mean())


def clustered(
    seed: int, *, n_sites: int, n: int = 1200, effect: float = 0.0, unequal: bool = False, observed: bool = False
) -> Sample:
    """Sites differ in outcome, with an intraclass correlation of 0.2, and each site is assigned as a whole.

    `unequal`: sizes vary as a lognormal's. `observed`: patients are treated one by one, as their site's habit and their
    state suggest, and the effect varies between sites.
    """
    rng = np.random.default_rng(seed)
    sizes = np.exp(0.7 * unequal * rng.normal(size=n_sites))
    site = np.repeat(np.arange(n_sites), np.maximum(2, (n * sizes / sizes.sum()).round().astype(int)))
    x = rng.normal(size=len(site))
    if observed:
        treated = rng.random(len(site)) < expit(0.7 * x + 0.7 * rng.normal(size=n_sites)[site])
        effects = effect + 0.5 * rng.normal(size=n_sites)[site]
    else:
        treated = (rng.random(n_sites) < 0.5)[site]
        effects = np.full(len(site), effect)
    reward = treated * effects + 0.5 * x + 0.5 * rng.normal(size=n_sites)[site] + rng.normal(size=len(site))
    frame = pd.DataFrame({"site": site, "x": x, "action": 1 * treated, "reward": reward})
    return (frame if observed else frame.assign(propensity=0.5)), effect / 2


def without_propensity(seed: int, **design: Any) -> Sample:
    frame, gain = clustered(seed, **design)
    return frame.drop(columns="propensity"), gain


def weighted_clusters(seed: int, **design: Any) -> Sample:
    """Each site has a weight, as in a survey of hospitals."""
    frame, gain = clustered(seed, **design)
    weights = np.exp(0.5 * np.random.default_rng([seed, 1]).normal(size=frame["site"].max() + 1))
    return frame.assign(w=weights[frame["site"]]), gain


DESIGNS: dict[str, Callable[[int], Sample]] = {
    "weights": weighted,
    "weights, no effect": partial(weighted, effect=0),
    "spread weights, no effect": partial(weighted, effect=0, spread=0.8),
    "20 sites, no effect": partial(clustered, n_sites=20),
    "20 unequal sites, no propensity, no effect": partial(without_propensity, n_sites=20, unequal=True),
    "20 sites, observed care, no mean effect": partial(clustered, n_sites=20, observed=True),
    "50 weighted sites, no effect": partial(weighted_clusters, n_sites=50),
    "50 unequal sites": partial(clustered, n_sites=50, unequal=True, effect=0.8),
    "200 sites, no effect": partial(clustered, n_sites=200),
    "8 sites, no effect": partial(clustered, n_sites=8),
}


def covers(row: Mapping[str, Any], gain: float) -> bool:
    """A missing interval does not."""
    return bool(row["difference_low"] <= gain <= row["difference_high"])


def run(design: Callable[[int], Sample], seed: int) -> dict[str, Any]:
    frame, gain = design(seed)
    table = {setting: column for setting, column in (("weights", "w"), ("cluster", "site")) if column in frame}
    try:
        row = ps.evaluate(frame, ps.Rule.always(1), settings={"table": table, "seed": seed}).verdict.iloc[0]
    except ps.InputError:
        return {"refused": True}
    return {
        "refused": False,
        "truth": gain,
        "error": row["difference"] - gain,
        "covers": covers(row, gain),
        "verdict": row["verdict"] != "cannot tell",
        "half-width": (row["difference_high"] - row["difference_low"]) / 2,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ps.DataWarning)
    for name in arguments.names:
        seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
        runs = pd.DataFrame([run(DESIGNS[name], seed) for seed in seeds]).astype(float)
        print(
            f"{name}: truth {runs['truth'].mean():+.3f}, bias {runs['error'].mean():+.3f}, "
            f"1.96 sd {1.96 * runs['error'].std():.3f}, median half-width {runs['half-width'].median():.3f}; "
            f"of {len(runs)} runs {runs['covers'].sum():.0f} cover, {runs['verdict'].sum():.0f} give a verdict, "
            f"{runs['refused'].sum():.0f} are refused",
            flush=True,
        )


if __name__ == "__main__":
    main()
