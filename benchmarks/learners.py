"""The true share of the attainable gain that each learner wins, by world and size, and how often POLAR warns.

python -m benchmarks.learners [--worlds Oberst-5 A3] [--methods polar pooled_q] [--results FILE] [--figure FILE]
"""

import argparse
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from benchmarks.pooled_q import fit_pooled_q
from benchmarks.worlds import oberst
from benchmarks.worlds.chemotherapy import Chemotherapy
from benchmarks.worlds.episodes import Episodes
from benchmarks.worlds.icu_sepsis import IcuSepsis
from benchmarks.worlds.learning import KEPT_BACK, WORLDS
from polar_core.baselines import Baseline
from polar_core.data import Trajectories
from polar_core.polar.learner import Polar
from polar_core.polar.selection import AgainstUsualCare
from polar_core.protocols import Policy, through
from polar_core.scaling import Scaling
from polar_core.settings import PolarSettings
from polar_core.threads import one_thread

PUBLISHED = {
    "Oberst-5": oberst.Oberst(5),
    "Oberst-20": oberst.Oberst(20),
    "ICU-Sepsis": IcuSepsis(),
    "ICU-Sepsis-0": IcuSepsis(discharge="zero"),
    "Episodes": Episodes(layout=3),
    "Chemotherapy": Chemotherapy(),
}
ALL_WORLDS = {**PUBLISHED, "Episodes-dev": Episodes(layout=0), **WORLDS}
SIZES = {
    "Oberst": (2000, 8000),
    "ICU": (1000, 8133),
    "Episodes": (2000, 8000),
    "Chemotherapy": (1000, 4000),
    "A": (300, 1000, 8133),
    "B": (500, 4000),
    "C": (500, 5000),
    "D": (500, 4000),
    "N": (500, 2000),
}
RIVALS = ("pooled_q", "boosted_q", "dtr_q", "dtrreg", "ddqn", "mopo", "milo")
PAPERS_FORMS = {"plain_gp": {"gp": {"mean": "constant"}}, "additive_basis": {"basis": "additive"}}
FIRST_SEED = 5000  # development used seeds below 110
PATIENTS = 2000
KEY = ["world", "n", "seed", "learner"]


def sizes(world: str) -> tuple[int, ...]:
    return SIZES[world.split("-")[0].rstrip("0123456789")]


def policies(learner: str, data: Trajectories, seed: int) -> Iterator[tuple[str, Policy, AgainstUsualCare | None]]:
    """Each of a learner's methods, with its policy and what its own cross-validation says of it."""
    if learner in PAPERS_FORMS:
        yield learner, Polar(PolarSettings.model_validate(PAPERS_FORMS[learner])).fit(data, seed=seed), None
    elif learner == "pooled_q":
        yield learner, fit_pooled_q(data), None
    elif learner == "polar":
        for polar in (Polar(), *(Polar(c=c) for c in Polar().settings.c)):
            method = "polar_cv" if polar.c is None else f"c = {polar.c:g}"
            yield method, polar.fit(data, seed=seed), polar.against_usual_care(data, seed=seed)
    else:
        yield learner, Baseline(learner).fit(data, seed=seed), None


def measure(name: str, n: int, seed: int, learners: Sequence[str]) -> pd.DataFrame:
    world = ALL_WORLDS[name]
    raw = world.sample(n, seed)
    scaling = Scaling.fit(raw)
    data = scaling.apply(raw)
    rows = []
    for learner in learners:
        gains: dict[AgainstUsualCare | None, float] = {}  # polar_cv is one of the others
        start = time.process_time()
        for method, policy, estimate in policies(learner, data, seed):
            row = dict(zip(KEY, (name, n, seed, learner), strict=True), method=method, cpu=time.process_time() - start)
            if estimate not in gains:
                gains[estimate] = world.gain(through(scaling.histories, policy), n=PATIENTS, seed=seed)[0]
            row |= {"gain": gains[estimate], "share": 100 * gains[estimate] / world.attainable_gain}
            if estimate is not None:
                row |= {"estimate": estimate.gain, "error": estimate.standard_error, "warned": float(estimate.worse)}
            if method == "polar_cv":
                row["c"] = Polar().pessimism(data, seed=seed)
            rows.append(row)
            start = time.process_time()
    return pd.DataFrame(rows)


def report(results: pd.DataFrame) -> None:
    table = results.pivot_table("share", ["world", "n"], "method", sort=False).round(1)
    ours = results[results["method"] == "polar_cv"]
    if not len(ours):
        print(table.to_string())
        return
    cells = ours.groupby(["world", "n"])
    by_seed = results.pivot_table("share", ["world", "n", "seed"], "method")
    lead = (by_seed["polar_cv"] - by_seed["c = 0"]).groupby(["world", "n"])
    columns = {
        "its error": cells["share"].sem(),
        "its gain": cells["gain"].mean(),
        "estimate": cells["estimate"].mean(),
        "lead on c = 0": lead.mean(),
        "lead's error": lead.sem(),
        "median c": cells["c"].median(),
        "CPU s": cells["cpu"].mean(),
    }
    print(table.assign(**columns).round(2).to_string())
    losers = ours[ours["share"] < -10]
    winners = ours[ours["share"] >= 100 / 3]
    print(f"Of {len(ours)} fits, {len(losers)} lose over a tenth of the attainable gain.", end=" ")
    print(f"{(losers['warned'] == 0).sum()} of those get no warning.")
    print(f"{len(winners)} win a third of it, and {winners['warned'].sum():.0f} of those get the warning.")


def draw(results: pd.DataFrame, path: Path) -> None:
    """A panel for each world, with one standard error either side of `polar_cv`."""
    from matplotlib.figure import Figure

    worlds = list(results["world"].unique())
    n_columns = min(len(worlds), 4)
    n_rows = -(-len(worlds) // n_columns)
    figure = Figure(figsize=(2.6 * n_columns + 1.2, 2.6 * n_rows), layout="constrained")
    panels = figure.subplots(n_rows, n_columns, sharey=True, squeeze=False)
    for axes, world in zip(panels.flat, worlds, strict=False):
        shares = results[results["world"] == world].groupby(["method", "n"])["share"]
        means = shares.mean()
        for index, (method, marker) in enumerate(zip(RIVALS, "osv^DXP", strict=True)):
            if method in means:
                axes.plot(means[method], f"C{index}", marker=marker, markersize=4, linewidth=1, label=method)
        ours = means["polar_cv"]
        axes.errorbar(
            ours.index, ours, shares.sem()["polar_cv"], color="black", marker="o", linewidth=2, label="polar_cv"
        )
        axes.axhline(0, color="grey", linewidth=0.6)
        axes.set(title=world, xscale="log", xlabel="patients", ylim=(-50, 104))
        axes.set_xticks(ours.index, [f"{n:,}" for n in ours.index])
        axes.minorticks_off()
    for axes in panels.flat[len(worlds) :]:
        axes.set_visible(False)
    figure.supylabel("% of the attainable gain")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worlds", nargs="+", default=[*PUBLISHED, *KEPT_BACK], choices=list(ALL_WORLDS))
    parser.add_argument(
        "--methods", nargs="+", default=["polar", *RIVALS[:3]], choices=["polar", *RIVALS, *PAPERS_FORMS]
    )
    parser.add_argument("--patients", nargs="+", type=int, help="default: each world's own sizes")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--results", type=Path, help="a CSV file that keeps every run, so that a benchmark can resume")
    parser.add_argument("--figure", type=Path, help="where to draw the learning curves")
    options = parser.parse_args()
    worlds = [name for name in options.worlds if oberst.available() or not name.startswith("Oberst")]
    if worlds != options.worlds:
        print(f"Oberst and Sontag's simulator is left out: set {oberst.VARIABLE} to its arrays.")
    if not worlds:
        return
    runs = [pd.read_csv(options.results)] if options.results and options.results.exists() else []
    cells = [(name, n) for name in worlds for n in options.patients or sizes(name)]
    done = {row for run in runs for row in run[KEY].itertuples(index=False, name=None)}
    with one_thread("sklearn", "torch"):
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            for name, n in cells:
                if missing := [method for method in options.methods if (name, n, seed, method) not in done]:
                    runs.append(measure(name, n, seed, missing))
                    if options.results:
                        pd.concat(runs).to_csv(options.results, index=False)
    results = pd.concat(runs)
    results = results[results["world"].isin(worlds) & results["learner"].isin(options.methods)]
    report(results)
    if options.figure:
        draw(results, options.figure)


if __name__ == "__main__":
    main()
