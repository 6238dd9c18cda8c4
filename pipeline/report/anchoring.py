"""The gain against the share of decisions changed, from usual care to POLAR."""

from functools import partial
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from .charts import BLUE, FAINT, GREY, INK, ORANGE, Chart, Margins, Plot, legend_above
from .run import Run

_HEIGHT = 1.9


def anchoring_chart(run: Run) -> Chart:
    points = run.further.get("anchoring")
    plots = []
    if points is not None and (~points["is_guess"] & (points["changed_share"] > 0)).any():
        draw = partial(_draw, run, points)
        plots.append(Plot("From usual care to POLAR", draw, _HEIGHT, Margins(left=0.62, right=0.2, top=0.62)))
    return Chart("anchoring", "Gain against the share of decisions changed", plots)


def _draw(run: Run, points: pd.DataFrame, axes: Axes) -> None:
    shown = points[~points["is_guess"]]
    # The chosen point has its own strength in each split, so it need not lie on the curve.
    curve = shown[shown["point"] != "chosen"]
    x = curve["changed_share"]
    axes.axhline(0, color=INK, lw=0.8)
    handles: list[object] = [*axes.plot(x, curve["difference"], color=BLUE, lw=1.4, marker=".", label="estimate")]
    band: dict[str, Any] = {"color": BLUE, "alpha": 0.15, "lw": 0, "label": f"{run.level} interval"}
    handles.append(axes.fill_between(x, curve["difference_low"], curve["difference_high"], **band))

    for row in shown[shown["point"] == "chosen"].to_dict("records"):
        share = row["changed_share"]
        axes.vlines(share, row["difference_low"], row["difference_high"], color=ORANGE, lw=2, zorder=4)
        handles += axes.plot(share, row["difference"], "o", color=ORANGE, zorder=5, label="anchored POLAR")
    for share in points.loc[points["point"] == "POLAR", "changed_share"]:
        handles.append(axes.axvline(share, color=GREY, lw=0.9, ls="--", label="POLAR"))

    right = min(1.05 * float(points["changed_share"].max()), 1.0)
    last_shown = float(shown["changed_share"].max())
    if (points["changed_share"] > last_shown).any():
        handles.append(axes.axvspan(last_shown, right, color=FAINT, lw=0, zorder=0, label="the data cannot speak"))
    axes.set(xlim=(0, right), xlabel="Share of the clinicians' decisions changed", ylabel=f"Difference, {run.unit}")
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.locator_params(nbins=5)
    legend_above(axes, handles, 3)
