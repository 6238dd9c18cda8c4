"""The paper's two simulation figures. Lines are ours; hollow marks are the published means."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from polar_core.simulation import World, optimal_policy

from .settings import SimulationSettings

# Okabe and Ito's colours. Each series also has its own marker, so that none rests on colour alone.
BASELINE_STYLES = {
    "dtr_q": ("#0072B2", "o", "--"),
    "dtrreg": ("#E69F00", "s", "--"),
    "ddqn": ("#009E73", "^", "--"),
    "mopo": ("#D55E00", "D", "--"),
    "milo": ("#CC79A7", "v", "--"),
    "uniform": ("#777777", "", ":"),
    "no_treatment": ("#777777", "", "-."),
    "imitation": ("#777777", "x", ":"),
}
POLAR_MARKERS = "os^Dvp<>"
# The cell of the paper's figure by iteration.
PAPER_P = 0.75
PAPER_N = 200
DPI = 110


def draw_by_iteration(settings: SimulationSettings, values: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    """Value by iteration, in the cell nearest to the paper's p = 0.75 and n = 200."""
    p = min(settings.p, key=lambda p: abs(p - PAPER_P))
    n = min(settings.n, key=lambda n: abs(math.log(n / PAPER_N)))
    cell = summary[(summary["p"] == p) & (summary["n"] == n)]
    means = values[(values["p"] == p) & (values["n"] == n)].groupby(["c", "iteration"])["value"].mean()
    iterations = np.arange(settings.iterations + 1)

    figure = Figure(figsize=(8, 4.6), dpi=DPI, layout="constrained")
    axes = figure.subplots()
    for row in cell.to_dict("records"):
        style = _style(settings, row["method"], row["c"])
        is_polar = row["method"] == "polar"
        curve = means.xs(row["c"]).to_numpy() if is_polar else np.full(len(iterations), row["value"])
        axes.plot(iterations, curve, markevery=max(1, settings.iterations // 5), **style)
        beside_the_end = 1.04 * settings.iterations
        _mark_published(axes, [beside_the_end], [row["published"]], style)
    axes.set(xlabel="Iteration", ylabel="True value")
    axes.set_title(f"p = {p:g}, n = {n:,}: {_caption(settings)}", fontsize="medium")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    _finish(axes, settings)
    _legend(axes, cell)
    return figure


def draw_by_size(settings: SimulationSettings, summary: pd.DataFrame) -> Figure:
    """Value by n: a column for each p, with POLAR above and the baselines below."""
    is_polar = summary["method"] == "polar"
    parts = [part for part in (summary[is_polar], summary[~is_polar]) if len(part)]
    width = 2.5 + 3.1 * max(len(settings.p), 1.5)  # inches: the legend, and each column
    height = 0.6 + 3.2 * len(parts)  # the title, and each row
    figure = Figure(figsize=(width, height), dpi=DPI, layout="constrained")
    grid = figure.subplots(len(parts), len(settings.p), sharex=True, sharey=True, squeeze=False)
    for part, panels in zip(parts, grid, strict=True):
        for p, axes in zip(reversed(settings.p), panels, strict=True):
            for _, series in part[part["p"] == p].groupby("label", sort=False):
                style = _style(settings, series["method"].iloc[0], series["c"].iloc[0])
                axes.plot(series["n"], series["value"], **style)
                _mark_published(axes, series["n"], series["published"], style)
            axes.set_xscale("log")
            axes.set_xticks(settings.n, [f"{n:,}" for n in settings.n])
            axes.minorticks_off()
            axes.set_title(f"p = {p:g}", fontsize="medium")
            _finish(axes, settings)
        panels[0].set_ylabel("True value")
        _legend(panels[-1], part)
    for axes in grid[-1]:
        axes.set_xlabel("Trajectories, n")
    figure.suptitle(f"Value by sample size: {_caption(settings)}", fontsize="medium")
    return figure


def _caption(settings: SimulationSettings) -> str:
    data_sets = "1 data set" if settings.reps == 1 else f"mean of {settings.reps} data sets"
    dynamics = {"linear": ", linear dynamics", "gp": ", GP dynamics"}[settings.dynamics]
    return data_sets + (dynamics if "polar" in settings.methods else "")


def polar_style(c: float, grid: Sequence[float]) -> tuple[Any, str, str]:
    """Colour, marker and line, as in `BASELINE_STYLES`. More pessimism is darker."""
    rank = grid.index(c)
    lightness = 1 - rank / max(len(grid) - 1, 1)
    colour = colormaps["viridis"](0.85 * lightness)  # its last yellow is too faint on white
    return colour, POLAR_MARKERS[rank % len(POLAR_MARKERS)], "-"


def _style(settings: SimulationSettings, method: str, c: float) -> dict[str, Any]:
    colour: Any
    if method == "polar":
        label = f"POLAR, c = {c:g}"
        colour, marker, line = polar_style(c, settings.c)
    else:
        label = method
        colour, marker, line = BASELINE_STYLES[method]
    return {"label": label, "color": colour, "marker": marker, "linestyle": line, "markersize": 3.5, "linewidth": 1.4}


def _mark_published(axes: Axes, x: Any, published: Any, style: dict[str, Any]) -> None:
    if not np.isnan(published).all():
        axes.plot(x, published, color=style["color"], marker=style["marker"], ms=7, mfc="none", mew=1, linestyle="")


def _finish(axes: Axes, settings: SimulationSettings) -> None:
    axes.axhline(optimal_policy(World(settings.reward)).value, color="black", linewidth=0.8, label="optimal")
    axes.grid(axis="y", alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _legend(axes: Axes, shown: pd.DataFrame) -> None:
    handles = axes.get_legend_handles_labels()[0]
    if shown["published"].notna().any():
        handles.append(Line2D([], [], color="black", marker="o", ms=7, mfc="none", ls="", label="published (hollow)"))
    axes.legend(handles=handles, loc="center left", bbox_to_anchor=(1.01, 0.5), frameon=False, fontsize="small")
