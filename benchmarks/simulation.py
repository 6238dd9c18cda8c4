"""Time POLAR's whole linear grid on all cores, and print its largest gaps to the published Figure 2.

Run from the repository's root: python benchmarks/simulation.py [--reps 100] [--workers N]
"""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor

import psutil

from pipeline.simulation import jobs, run_job
from pipeline.simulation.output import collect, summarise
from pipeline.simulation.settings import simulation_settings

BUDGET_SECONDS = 20 * 60


def main() -> None:
    cores = len(psutil.Process().cpu_affinity()) if hasattr(psutil.Process, "cpu_affinity") else os.cpu_count()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=100)
    parser.add_argument("--workers", type=int, default=cores)
    arguments = parser.parse_args()
    settings = simulation_settings(methods="polar", reps=arguments.reps)

    start = time.perf_counter()
    with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(run_job, jobs(settings)))
    wall, used = time.perf_counter() - start, os.times()
    print(f"{len(settings.p) * len(settings.n)} cells x {settings.reps} repetitions x {len(settings.c)} values of c")
    print(f"{wall:.0f} s on {arguments.workers} workers, {used.children_user + used.children_system:.0f} CPU s")
    print(f"The budget for 100 repetitions on two cores is {BUDGET_SECONDS} s.")

    summary = summarise(settings, collect(results))
    summary["gap"] = summary["value"] - summary["published"]
    for sizes, cells, limit in (("n < 1000", summary["n"] < 1000, 0.06), ("n >= 1000", summary["n"] >= 1000, 0.03)):
        gaps = summary.loc[cells, "gap"].abs()
        print(f"\n{sizes}: {(gaps <= limit).sum()} of {len(gaps)} cells within {limit}. The largest gaps:")
        largest = summary.loc[gaps.nlargest(3).index, ["p", "n", "c", "value", "standard_error", "published", "gap"]]
        print(largest.round(3).to_string(index=False))


if __name__ == "__main__":
    main()
