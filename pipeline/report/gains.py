"""Forest plots of each policy's difference from the clinicians."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from polar_core.data import Floats

from ..domain import Row
from ..study.columns import DIFFERENCE
from ..study.conclusions import is_guess
from ..study.wording.names import outcome_name
from .charts import AMBER, BLUE, GREY, INK, ORANGE, RED, Chart, Margins, Plot, label_rows, legend_above
from .run import Run

_STYLES = ((BLUE, "o", 1.7, 4.2), (ORANGE, "s", 0.9, 2.8), (GREY, "D", 0.9, 2.8))
_CONCLUSION_STYLES: dict[str, dict[str, Any]] = {
    "better": {"color": BLUE, "weight": "bold"},
    "fragile": {"color": AMBER, "weight": "bold"},
    "mixed": {"color": AMBER, "weight": "bold"},
    "worse": {"color": RED, "weight": "bold"},
    "cannot tell": {"color": GREY},
}
_TRUTH: dict[str, Any] = {"color": INK, "marker": "x", "markersize": 4.5, "markeredgewidth": 0.9, "linestyle": ""}


def gains_chart(run: Run) -> Chart:
    """The primary estimator alone, beside each conclusion."""
    policies = run.merged_policies
    plot = _plot(
        run, policies, f"{run.difference_title}, with {run.level} interval", [run.primary], [run.reward], run.reward
    )

    def draw(axes: Axes) -> None:
        plot.draw(axes)
        for y, row in enumerate(policies):
            style = _CONCLUSION_STYLES[row["conclusion"]]
            axes.text(1.03, y, row["conclusion"], transform=axes.get_yaxis_transform(), va="center", size=7, **style)

    return Chart("gains", "Forest plot", [replace(plot, draw=draw, margins=plot.margins._replace(right=0.6))])


def estimators_chart(run: Run) -> Chart:
    titles = {run.reward: "The study's reward"}
    if run.second_outcome:
        titles[run.second_outcome] = outcome_name(run.second_outcome, run.domain)
    plots = [
        _plot(run, run.policies, title, run.shown_estimators, list(titles), outcome)
        for outcome, title in titles.items()
    ]
    return Chart("gains-by-estimator", f"{run.difference_title} by three estimators", plots)


def axis_limits(points: Floats, others: Floats) -> tuple[float, float]:
    """Room for 0 and all `points`, and for as many of `others` as lie near them."""
    points = np.append(points[np.isfinite(points)], 0.0)
    others = others[np.isfinite(others)]
    reach = max(np.ptp(points) / 2, 2 * float(np.quantile(np.abs(others), 0.25)) if len(others) else 0) or 1.0
    shown = np.append(points, others.clip(points.min() - reach, points.max() + reach))
    margin = 0.06 * np.ptp(shown) or 1.0
    return float(shown.min() - margin), float(shown.max() + margin)


def _numbers(run: Run, policies: list[Row], estimator: str, columns: Sequence[str], outcome: str) -> Floats:
    """Shape (columns, policies), with NaN in place of a guess."""
    rows = [run.estimate(policy, estimator, outcome) for policy in policies]
    shown = [[np.nan if name in DIFFERENCE and is_guess(row) else row[name] for row in rows] for name in columns]
    return np.array(shown, dtype=np.float64)


def _plot(
    run: Run, policies: list[Row], title: str, estimators: Sequence[str], outcomes: Sequence[str], outcome: str
) -> Plot:
    points = [_numbers(run, policies, run.primary, ("difference", "true_difference"), each) for each in outcomes]
    others = [_numbers(run, policies, estimator, DIFFERENCE, each) for estimator in estimators for each in outcomes]
    limits = axis_limits(np.ravel(points), np.ravel(others))
    height = max(0.6, len(policies) * (0.13 + 0.075 * len(estimators)))
    return Plot(title, partial(_draw, run, policies, estimators, outcome, limits), height, Margins(left=1.15, top=0.48))


def _draw(
    run: Run, policies: list[Row], estimators: Sequence[str], outcome: str, limits: tuple[float, float], axes: Axes
) -> None:
    rows = np.arange(len(policies), dtype=np.float64)
    offsets = 0.27 * (np.arange(len(estimators)) - (len(estimators) - 1) / 2)
    axes.barh(rows[::2], 1, 1, transform=axes.get_yaxis_transform(), color="#f3f5f7", zorder=0)
    axes.axvline(0, color=INK, linewidth=0.8, zorder=1)
    handles = []
    for estimator, offset, style in zip(estimators, offsets, _STYLES, strict=False):
        _intervals(axes, style, rows + offset, _numbers(run, policies, estimator, DIFFERENCE, outcome), limits)
        colour, marker, width, _ = style
        handles.append(
            Line2D(
                [],
                [],
                color=colour,
                marker=marker,
                ms=3.5,
                lw=width,
                label=estimator if len(estimators) > 1 else "estimate",
            )
        )
    estimated = _numbers(run, policies, run.primary, ["difference"], outcome)[0]
    for y in rows[np.isnan(estimated)]:
        axes.text(0.01, y, "no estimate", transform=axes.get_yaxis_transform(), size=6, color=GREY, va="center")
    if run.has("true_difference"):
        truth = _numbers(run, policies, run.primary, ["true_difference"], outcome)[0]
        handles += axes.plot(truth, rows + offsets[0], label="true gain", zorder=5, **_TRUTH)
    label_rows(axes, [row["name"] for row in policies])
    axes.set(xlim=limits, xlabel=run.difference_axis)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.grid(axis="x")
    legend_above(axes, handles, len(handles))


def _intervals(
    axes: Axes,
    style: tuple[str, str, float, float],
    y: Floats,
    numbers: Floats,
    limits: tuple[float, float],
) -> None:
    """An arrowhead marks what runs off the axis, and a hollow mark has no interval."""
    colour, marker, width, size = style
    value, low, high = numbers
    inset = 0.015 * (limits[1] - limits[0])
    left = limits[0] + inset
    right = limits[1] - inset
    bounded = np.isfinite(low) & np.isfinite(high)
    inside = (value >= left) & (value <= right)
    axes.hlines(y[bounded], low[bounded].clip(left, right), high[bounded].clip(left, right), colour, lw=width)
    for chosen, x, shape, fill in (
        (inside & bounded, value, marker, colour),
        (inside & ~bounded, value, marker, "white"),
        (np.fmin(value, low) < left, np.full_like(y, left), "<", colour),
        (np.fmax(value, high) > right, np.full_like(y, right), ">", colour),
    ):
        if chosen.any():
            axes.plot(x[chosen], y[chosen], ls="", marker=shape, ms=size, color=colour, mfc=fill, mew=0.8, zorder=4)
