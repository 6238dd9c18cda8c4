"""False verdicts where treatment has no effect: under `--splits auto`, and with fixed numbers of splits.

python -m benchmarks.stopping
"""

import argparse
from collections.abc import Iterator

import pandas as pd

from benchmarks.anchored import OUTSIDE, as_table, without_effect, world_named
from benchmarks.worlds.learning import WORLDS
from pipeline.settings import load_settings
from pipeline.study import SplitResult, prepare_study, run_split
from pipeline.study.stopping import splits_needed
from pipeline.study.summary import outcomes_table
from polar_core.threads import one_thread


def one_study(world: str, seed: int, options: argparse.Namespace) -> Iterator[dict[str, object]]:
    """A row for each policy and each way to stop. All ways see the same splits."""
    data = without_effect(world_named(world, seed).sample(options.patients, seed), seed)
    settings = load_settings(overrides={"methods": options.methods, "seed": seed, "splits": "auto"})
    study = prepare_study(as_table(data), settings)
    splits: list[SplitResult] = []
    while len(splits) < min(splits_needed(study, splits), settings.most_splits):
        splits.append(run_split(study, len(splits)))
    stops = {"auto": len(splits)} | {str(count): count for count in options.fixed}
    splits += [run_split(study, split) for split in range(len(splits), max(options.fixed))]
    for stop, count in stops.items():
        outcomes = outcomes_table(study, splits[:count]).query("is_primary and method != 'clinician'")
        for verdict in outcomes["verdict"]:
            found = {name: verdict == name for name in ("better", "worse")}
            yield {"world": world, "stop": stop, "splits": count, **found}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worlds", nargs="+", default=["B1", "C1"], choices=[*OUTSIDE, *WORLDS])
    parser.add_argument("--methods", nargs="+", default=["dtr_q", "uniform"], help="quick ones by default")
    parser.add_argument("--patients", type=int, default=1000)
    parser.add_argument("--fixed", nargs="+", type=int, default=[10, 50])
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=7000)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    with one_thread("sklearn"):
        rows = pd.DataFrame(row for name in options.worlds for seed in seeds for row in one_study(name, seed, options))
    counts = {"verdicts": ("better", "size"), "better": ("better", "sum"), "worse": ("worse", "sum")}
    print(rows.groupby(["world", "stop"], sort=False).agg(splits=("splits", "mean"), **counts).to_string())


if __name__ == "__main__":
    main()
