"""The wall time of whole `polar run` commands on all cores, beside those of another release.

python -m benchmarks.study --code FOLDER_OF_ANOTHER_RELEASE [--jobs demo auto default] [--their-splits 40]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

OURS = Path(__file__).resolve().parents[1]
SPLITS = 200
JOBS = {"demo": ["--stays", "4000", "--splits", "2"], "auto": ["--splits", "auto"], "default": []}


def timed(arguments: list[str], code: Path, out: Path) -> tuple[float, dict[str, float]]:
    """Seconds in all, and for each step. `interim` is when the first interim report was there."""
    command = [sys.executable, "-m", "flows", "run", *arguments, "--out", str(out)]
    environment = {**os.environ, "PYTHONPATH": str(code)}
    first_interim = {}
    start = time.perf_counter()
    with subprocess.Popen(command, cwd=code, env=environment, stdout=subprocess.DEVNULL) as run:
        while run.poll() is None:
            if not first_interim and (out / "interim" / "report.html").exists():
                first_interim["interim"] = round(time.perf_counter() - start)
            time.sleep(0.2)
    if run.returncode:
        sys.exit(f"{' '.join(command)} failed.")
    return time.perf_counter() - start, json.loads((out / "manifest.json").read_text())["timings"] | first_interim


def distances(early: Path, whole: Path) -> pd.Series:
    """For each gain, how far that of the early stop lies from that of all splits, in half-widths."""
    key = ["outcome", "method", "c"]
    few, many = (
        pd.read_parquet(folder / "outcomes.parquet").query("is_primary and method != 'clinician'").set_index(key)
        for folder in (early, whole)
    )
    half_widths = (many["difference_high"] - many["difference_low"]) / 2
    return ((few["difference"] - many["difference"]).abs() / half_widths).sort_values(ascending=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--code", type=Path, help="the checkout of another release")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--their-splits", type=int, default=SPLITS, help="fewer are scaled up to 200")
    parser.add_argument("--out", type=Path, help="keep the run folders here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.out or Path(scratch)).resolve()
        theirs = {}
        if options.code and "demo" in options.jobs:
            theirs["demo"] = timed(JOBS["demo"], options.code.resolve(), folder / "their-demo")[0]
        if options.code and {"auto", "default"} & set(options.jobs):
            seconds, steps = timed(["--splits", str(options.their_splits)], options.code.resolve(), folder / "theirs")
            seconds += steps["splits"] * (SPLITS / options.their_splits - 1)
            theirs |= dict.fromkeys(("auto", "default"), seconds)
        for job in options.jobs:
            seconds, steps = timed(JOBS[job], OURS, folder / job)
            splits = json.loads((folder / job / "manifest.json").read_text())["splits"]
            ratio = f", {seconds / theirs[job]:.2f} times the other release's {theirs[job]:.0f} s" if theirs else ""
            print(f"{job}: {splits} splits in {seconds:.0f} s{ratio}. {steps}", flush=True)
        if {"auto", "default"} <= set(options.jobs):
            print(f"The gains of auto that lie farthest from those of {SPLITS} splits, in half-widths:")
            print(distances(folder / "auto", folder / "default").head().round(3).to_string())


if __name__ == "__main__":
    main()
