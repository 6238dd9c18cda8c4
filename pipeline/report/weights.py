"""Whether the importance weights can be trusted: the effective sample size, and the behaviour model's calibration."""

from functools import partial
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, NullLocator

from polar_core.ope.verdict import MIN_ESS

from ..simulation.figures import POLAR_MARKERS
from .charts import GREY, RED, Chart, Margins, Plot, label_rows, legend_above
from .run import Run

MAX_STAGES = 6
FEW_PREDICTIONS = 50
_PROBABILITIES = np.array([0, 0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 1])


def drawn_stages(run: Run) -> list[int]:
    """All stages, or as many as a chart can hold, evenly spaced from the first to the last."""
    stages = run.stages
    return [stages[i] for i in np.linspace(0, len(stages) - 1, min(len(stages), MAX_STAGES)).round().astype(int)]


def weights_chart(run: Run) -> Chart:
    plots = []
    top = 0.48 if len(drawn_stages(run)) <= 3 else 0.62
    height = max(0.19 * len(run.policies), 2.5 if len(run.calibration) else 0.6)
    if run.policies:
        margins = Margins(1.15, right=0.3, top=top)
        plots.append(Plot("Patients left after weighting", partial(_draw_ess, run), height, margins))
    if len(run.calibration):
        title = "Calibration of the behaviour model, held out"
        plots.append(Plot(title, partial(_draw_calibration, run), height, Margins(top=top, right=0.2)))
    return Chart("weights-and-calibration", "Diagnostics", plots)


def ess_axis(axes: Axes, which: Literal["x", "y"], n: float) -> None:
    """A logarithmic axis from 1 to the size of a test half, with a line where support becomes thin."""
    axes.set(**{f"{which}scale": "log", f"{which}lim": (0.85, 1.3 * max(n, MIN_ESS))})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(FixedLocator([10**power for power in range(9)]))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:,.0f}")
    axis.set_label_text("Effective sample size, patients (log scale)")
    (axes.axvline if which == "x" else axes.axhline)(MIN_ESS, color=RED, linewidth=0.8, linestyle="--", zorder=1)
    axes.grid(axis=which)


def _stage_styles(run: Run) -> dict[int, dict[str, Any]]:
    stages = drawn_stages(run)
    colours = colormaps["viridis"](np.linspace(0.1, 0.75, len(stages))[::-1])
    return {
        stage: {"color": colour, "marker": marker, "markersize": 3.8, "label": f"stage {stage}"}
        for stage, colour, marker in zip(stages, colours, POLAR_MARKERS, strict=False)
    }


def _draw_ess(run: Run, axes: Axes) -> None:
    names = [row["name"] for row in run.policies]
    ess = run.weights.pivot(index="name", columns="stage", values="ess").loc[names].fillna(0).clip(lower=1)
    rows = np.arange(len(names))
    axes.hlines(rows, ess.min(axis=1), ess.max(axis=1), color="#b8bfc8", linewidth=0.8)
    handles = [axes.plot(ess[stage], rows, ls="", **style)[0] for stage, style in _stage_styles(run).items()]
    label_rows(axes, names)
    ess_axis(axes, "x", run.clinicians["ess"])
    legend_above(axes, handles, 3)


def _draw_calibration(run: Run, axes: Axes) -> None:
    """On square-root axes, since it is errors in small probabilities that change a weight the most."""
    fitted = run.calibration[run.calibration["model"] == "fitted"]
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    handles = []
    for stage, style in _stage_styles(run).items():
        bins = fitted[fitted["stage"] == stage]
        x, y = np.sqrt(bins[["predicted", "observed"]].to_numpy().T)
        full = bins["pairs"].to_numpy() >= FEW_PREDICTIONS
        handles += axes.plot(x[full], y[full], lw=0.7, clip_on=False, **style)
        axes.plot(x[~full], y[~full], ls="", mfc="none", mew=0.7, clip_on=False, **style)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(np.sqrt(_PROBABILITIES), [f"{100 * p:g}" for p in _PROBABILITIES])
    axes.set(xlim=(0, 1), ylim=(0, 1), ylabel="How often it was taken, %")
    axes.set_xlabel("Predicted chance of an action, % (square-root scale)")
    axes.grid()
    legend_above(axes, handles, 3)
