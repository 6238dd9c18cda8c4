"""The paper's Figure 3: weighted importance sampling by iteration, and how many patients it rests on."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.optimize import isotonic_regression

from polar_core.data import Floats

from ..domain import Row
from ..simulation.figures import BASELINE_STYLES, polar_style
from .charts import GREY, INK, Chart, Margins, Plot, short_label
from .run import Run
from .weights import ess_axis

_HEIGHT = 3.2
_LEGEND_COLUMNS = 3
_LINE_HEIGHT = 0.125
_SHORT_NAMES = {"dtr_q": "DTR-Q", "boosted_q": "Boosted Q"}


def iterations_chart(run: Run) -> Chart:
    wis = run.values[(run.values["estimator"] == "wis") & (run.values["method"] == "polar")]
    curves = wis.groupby(["name", "iteration"])[["value", "ess"]].mean()
    height = max(_HEIGHT, 1.1 * _LINE_HEIGHT * (len(run.policies) + 1))
    legend = 0.15 * math.ceil(len(run.settings["polar"]["c"]) / _LEGEND_COLUMNS) + 0.05
    draw_values = partial(_draw_values, run, curves, height)
    draw_ess = partial(_draw_ess, run, curves)
    plots = [
        Plot("Value by weighted importance sampling", draw_values, height, Margins(left=0.62, right=1.2)),
        Plot("Patients behind that value", draw_ess, height - legend, Margins(left=0.7, top=0.3 + legend)),
    ]
    return Chart("value-by-iteration", "Weighted importance sampling by iteration", plots)


def spread(positions: Floats, gap: float) -> Floats:
    """The nearest places, in the same order, that are at least `gap` apart."""
    order = np.argsort(positions, kind="stable")
    steps = gap * np.arange(len(positions))
    places = np.empty(len(positions))
    places[order] = isotonic_regression(positions[order] - steps).x + steps
    return places


def _style(run: Run, row: Row, **changes: Any) -> dict[str, Any]:
    colour: Any
    if row["method"] == "polar":
        (colour, marker, line) = polar_style(row["c"], run.settings["polar"]["c"])
        width = 1.3
    else:
        in_ink = {"clinician": (INK, "", "-"), "polar_cv": (INK, "*", ":")}
        colour, marker, line = (BASELINE_STYLES | in_ink).get(row["method"], (GREY, "", "-."))
        width = 1.3 if row["method"] == "clinician" else 0.8
    layer = 3 if row["method"] == "polar" else 2
    return {"color": colour, "marker": marker, "ms": 3, "ls": line, "lw": width, "zorder": layer, **changes}


def _iteration_axis(run: Run, axes: Axes) -> int:
    last = int(run.settings["polar"]["iterations"])
    axes.set(xlim=(0, last), xlabel="Iteration of POLAR")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    return last


def _draw_values(run: Run, curves: pd.DataFrame, height: float, axes: Axes) -> None:
    last = _iteration_axis(run, axes)
    rows = [*run.estimates("wis"), run.clinicians]
    for row in rows:
        style = _style(run, row, clip_on=False)
        if row["method"] == "polar":
            curve = curves.loc[row["name"], "value"]
            axes.plot(np.array(curve.index), np.array(curve), markevery=max(1, last // 5), **style)
        else:
            axes.plot([0, last], [row["value"]] * 2, markevery=[1], **style)
        if pd.notna(row["published_value"]):
            mark = _style(run, row, marker=style["marker"] or "o", ms=6, mfc="none", mew=0.9, ls="", zorder=4)
            axes.plot([0.94 * last], [row["published_value"]], **mark)
    axes.set_ylabel(f"Value, {run.unit} ({run.clinicians['better']} is better)")
    axes.yaxis.set_major_locator(MaxNLocator(9, steps=[1, 2, 5, 10]))

    # Each line is named at its end, as a legend of fifteen entries could not be read.
    bottom, top = axes.get_ylim()
    ends = np.nan_to_num((np.array([row["value"] for row in rows]) - bottom) / (top - bottom), nan=0.0)
    gap = _LINE_HEIGHT / height
    places = spread(ends, gap)
    rank = places.argsort().argsort()
    places = places.clip(gap * rank, 1 - gap * (len(rows) - 1 - rank))
    for number, (row, end, place) in enumerate(zip(rows, ends, places, strict=True), 1):
        name = short_label(_SHORT_NAMES.get(row["method"], row["name"]), number, 1.03)
        if pd.isna(row["value"]):
            name = f"c = {row['c']:.12g}: none" if pd.notna(row["c"]) else f"{name}: none"
        else:
            colour = _style(run, row)["color"]
            axes.plot([1.02, 1.08], [end, place], transform=axes.transAxes, color=colour, lw=0.6, clip_on=False)
        weight = "bold" if row["method"] == "clinician" else "normal"
        axes.text(1.095, place, name, transform=axes.transAxes, va="center", size=7, weight=weight)


def _draw_ess(run: Run, curves: pd.DataFrame, axes: Axes) -> None:
    last = _iteration_axis(run, axes)
    for row in run.policies:
        if row["method"] == "polar":
            curve = curves.loc[row["name"], "ess"]
            style = _style(run, row, markevery=max(1, last // 5), label=f"c = {row['c']:.12g}")
            axes.plot(np.array(curve.index), np.array(curve).clip(1), clip_on=False, **style)
    ess_axis(axes, "y", run.clinicians["ess"])
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=_LEGEND_COLUMNS, fontsize=7)
