"""What is given in each band of a few features, by the policies that a reader can follow and by the clinicians."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..domain import Band, Banding, Measure, Row
from .charts import BLUE, INK, ORANGE, RED, SKY, Chart, Margins, Plot, legend_above, short_label
from .run import Run

_LEAD: dict[str, Any] = {"color": BLUE, "marker": "o", "lw": 2, "zorder": 4}
_OTHERS: dict[str, dict[str, Any]] = {
    **{method: {"color": RED, "marker": "v", "lw": 1, "ls": "-."} for method in ("polar_cv", "polar_anchored")},
    "clinician": {"color": INK, "marker": "s", "lw": 1.3, "zorder": 3},
    "polar_tree": {"color": SKY, "marker": "^", "lw": 1, "ls": "--"},
    "guideline": {"color": ORANGE, "marker": "D", "lw": 1, "ls": ":"},
}

Line = tuple[Row, dict[str, Any]]


def profile_chart(run: Run) -> Chart:
    lines = [(run.lead, _LEAD)] if run.lead else []
    shown = [row for row in (run.clinicians, *run.policies) if row["method"] in _OTHERS and row is not run.lead]
    lines += [(row, _OTHERS[row["method"]]) for row in shown]
    plots = []
    margins = Margins(top=0.34 + 0.14 * -(-len(lines) // 2))
    bandings = run.domain.bandings
    for measure in run.domain.measures:
        values = [band[measure.column] for row, _ in lines for band in run.rows("profile", row)]
        if np.isfinite(values).any():
            draw = partial(_draw, run, lines, measure, float(np.nanmax(values)) or 1.0)
            plots += [Plot(f"{measure.title}, by {each.name}", partial(draw, each), 1.35, margins) for each in bandings]
    return Chart("profile", "What the policies give", plots, columns=len(bandings))


def _draw(run: Run, lines: Sequence[Line], measure: Measure, top: float, banding: Banding, axes: Axes) -> None:
    bands = banding.bands[:-1]  # the last is that of unknown values
    handles = []
    for row, style in lines:
        found = run.rows("profile", row, feature=banding.feature)[: len(bands)]
        values = [measure.factor * band[measure.column] for band in found]
        handles += axes.plot(values, ms=3.5, clip_on=False, label=short_label(row["name"], 1), **style)
    axes.set_xticks(range(len(bands)), [_tick(band) for band in bands])
    axes.set(xlim=(-0.4, len(bands) - 0.6), ylim=(0, 1.05 * measure.factor * top))
    axes.set(xlabel=banding.axis, ylabel=measure.axis)
    axes.locator_params(axis="y", nbins=5)
    axes.grid(axis="y")
    legend_above(axes, handles, 2)


def _tick(band: Band) -> str:
    _, low, high = band
    if np.isinf(high):
        return f"{'≥' if low == round(low) else '>'} {low:g}"
    return f"< {high:g}" if np.isinf(low) else f"{low:g}\N{EN DASH}{high:g}"
