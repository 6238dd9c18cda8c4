"""The true share of the attainable gain that each learner wins, by world and size, with learning curves.

python -m benchmarks.learners [--worlds A3 B3] [--methods polar dtr_q] [--results FILE] [--figure FILE]
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from benchmarks.worlds.icu_sepsis import IcuSepsis
from benchmarks.worlds.learning import KEPT_BACK, WORLDS
from polar_core.baselines import Baseline
from polar_core.data import Trajectories
from polar_core.polar.learner import Polar
from polar_core.protocols import Policy
from polar_core.scaling import OnRawHistories, Scaling
from polar_core.settings import PolarSettings
from polar_core.threads import one_thread

ALL_WORLDS = {**WORLDS, "ICU-Sepsis": IcuSepsis()}
SIZES = {"A": (300, 1000, 8133), "B": (500, 4000), "C": (500, 5000), "D": (500, 4000), "I": (1000, 8133)}
SIZES["N"] = (500, 2000)
RIVALS = ("dtr_q", "dtrreg", "boosted_q", "ddqn", "mopo", "milo")
PAPERS_FORMS = {"plain_gp": {"gp": {"mean": "constant"}}, "additive_basis": {"basis": "additive"}}
FIRST_SEED = 100  # development used seeds below 10
PATIENTS = 2000
COLUMNS = ["world", "n", "seed", "learner", "method", "gain", "share"]


def policies(learner: str, data: Trajectories, seed: int) -> Iterator[tuple[str, Policy]]:
    if learner in PAPERS_FORMS:
        yield learner, Polar(PolarSettings.model_validate(PAPERS_FORMS[learner])).fit(data, seed=seed)
        return
    if learner != "polar":
        yield learner, Baseline(learner).fit(data, seed=seed)
        return
    yield "polar_cv", Polar().fit(data, seed=seed)
    for c in Polar().settings.c:
        yield f"c = {c:g}", Polar(c=c).fit(data, seed=seed)


def measure(name: str, n: int, seed: int, learners: Sequence[str]) -> pd.DataFrame:
    world = ALL_WORLDS[name]
    raw = world.sample(n, seed)
    scaling = Scaling.fit(raw)
    data, rows = scaling.apply(raw), []
    for learner in learners:
        for method, policy in policies(learner, data, seed):
            gain = world.gain(OnRawHistories(scaling, policy), n=PATIENTS, seed=seed)[0]
            rows.append((name, n, seed, learner, method, gain, 100 * gain / world.attainable_gain))
    return pd.DataFrame(rows, columns=COLUMNS)


def draw(results: pd.DataFrame, path: Path) -> None:
    """A panel for each world, with one standard error either side of `polar_cv`."""
    from matplotlib.figure import Figure

    worlds = list(results["world"].unique())
    figure = Figure(figsize=(2.5 * len(worlds) + 1.2, 3.3), layout="constrained")
    for axes, world in zip(figure.subplots(1, len(worlds), sharey=True, squeeze=False)[0], worlds, strict=True):
        shares = results[results["world"] == world].groupby(["method", "n"])["share"]
        means, errors = shares.mean(), shares.sem()
        for index, method in enumerate(RIVALS):
            if method in means:
                axes.plot(means[method], marker="osv^DX"[index], markersize=4, linewidth=1, label=method)
        ours = means["polar_cv"]
        axes.errorbar(ours.index, ours, errors["polar_cv"], color="black", marker="o", linewidth=2, label="polar_cv")
        axes.axhline(0, color="grey", linewidth=0.6)
        axes.set(title=world, xscale="log", xlabel="patients", ylim=(-50, 104))
        axes.set_xticks(ours.index, [f"{n:,}" for n in ours.index])
        axes.minorticks_off()
    figure.axes[0].set_ylabel("% of the attainable gain")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worlds", nargs="+", default=[*KEPT_BACK, "ICU-Sepsis"], choices=list(ALL_WORLDS))
    parser.add_argument("--methods", nargs="+", default=["polar", *RIVALS], choices=["polar", *RIVALS, *PAPERS_FORMS])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--results", type=Path, help="a CSV file that keeps every run, so that a benchmark can resume")
    parser.add_argument("--figure", type=Path, help="where to draw the learning curves")
    options = parser.parse_args()
    runs = [pd.read_csv(options.results)] if options.results and options.results.exists() else []
    cells = [(name, n) for name in options.worlds for n in SIZES[name[0]]]
    done = {row for run in runs for row in run[COLUMNS[:4]].itertuples(index=False, name=None)}
    with one_thread("sklearn", "torch"):
        for seed in range(FIRST_SEED, FIRST_SEED + options.seeds):
            for name, n in cells:
                if missing := [method for method in options.methods if (name, n, seed, method) not in done]:
                    runs.append(measure(name, n, seed, missing))
                    if options.results:
                        pd.concat(runs).to_csv(options.results, index=False)
    results = pd.concat(runs)
    results = results[results["world"].isin(options.worlds) & results["learner"].isin(options.methods)]
    shares = results.pivot_table("share", ["world", "n"], "method", sort=False).sort_index()
    ours = results[results["method"] == "polar_cv"].groupby(["world", "n"])
    extra = {"its error": ours["share"].sem(), "its gain": ours["gain"].mean()} if len(ours) else {}
    print(shares.round(1).assign(**extra).round(2).to_string())
    if options.figure:
        draw(results, options.figure)


if __name__ == "__main__":
    main()
