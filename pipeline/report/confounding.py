"""How far hidden confounding could move the leading policy's gain, beside the strength of recorded confounders."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, NullLocator

from ..domain import Row
from ..study.conclusions import is_guess
from .charts import BLUE, GREY, INK, RED, Chart, Margins, Plot, label_rows, legend_above
from .run import Run

_HEIGHT = 1.8
_TICKS = (1, 1.25, 1.5, 2, 3, 5, 10, 20)


def confounding_chart(run: Run) -> Chart:
    lead = run.lead
    plots = []
    curve = (
        run.rows("sensitivity", lead, outcome=lead["outcome"])
        if lead and not is_guess(lead) and not run.too_few
        else []
    )
    if lead and any(np.isfinite(row["difference"]) for row in curve):
        recorded = run.confounders
        draw = partial(_draw_curve, run, lead, curve, recorded)
        plots.append(Plot("The gain at worst, under a hidden confounder", draw, _HEIGHT, Margins(0.7, 0.2, 0.62)))
        if recorded:
            draw = partial(_draw_recorded, lead, recorded)
            plots.append(Plot("The strength of recorded confounders", draw, _HEIGHT, Margins(1.5, 0.2, 0.62)))
    return Chart("hidden-confounding", "Sensitivity to hidden confounding", plots)


def _strength_axis(axes: Axes, lead: Row, largest: float) -> list[object]:
    """Returns the legend's entry for the strength that erases the gain, if there is one."""
    axes.set(xscale="log", xlim=(1, largest), xlabel="Factor on the odds of treatment")
    axes.xaxis.set_major_locator(FixedLocator([tick for tick in _TICKS if largest <= 6 or tick == round(tick)]))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter("{x:g}")
    if not 1 <= (erasing := lead["confounding_to_erase"]) <= largest:
        return []
    return [axes.axvline(erasing, color=RED, lw=1, ls="--", label=f"erases the gain: {erasing:.2f}")]


def _draw_curve(run: Run, lead: Row, curve: Sequence[Row], recorded: Sequence[Row], axes: Axes) -> None:
    reach = max(2, np.nan_to_num(lead["confounding_to_erase"]) ** 2)  # beyond that, the losses dwarf the gain
    curve = [row for row in curve if row["confounding"] <= reach]
    strength, worst, limit = (np.array([row[name] for row in curve]) for name in ("confounding", "difference", "limit"))
    axes.axhline(0, color=INK, lw=0.8)
    handles: list[object] = [*axes.plot(strength, worst, color=BLUE, lw=1.8, label="worst-case gain")]
    handles.append(axes.fill_between(strength, limit, worst, color=BLUE, alpha=0.15, lw=0, label="its interval"))
    handles += _strength_axis(axes, lead, float(strength.max()))
    if medians := [row["odds_ratio_median"] for row in recorded if row["odds_ratio_median"] <= strength.max()]:
        handles += axes.plot(medians, np.zeros(len(medians)), "o", ms=3.5, color=GREY, label="recorded confounders")
    axes.set_ylabel(f"{run.difference_word}, {run.unit}")
    axes.grid()
    legend_above(axes, handles, 2)


def _draw_recorded(lead: Row, recorded: Sequence[Row], axes: Axes) -> None:
    median, high = (np.array([row[name] for row in recorded]) for name in ("odds_ratio_median", "odds_ratio_95"))
    rows = np.arange(len(recorded))
    largest = float(np.clip(1.1 * np.nanmax([*high, 2]), 1.1 * median.max(), None))
    handles: list[object] = [*axes.plot(median, rows, "o", ms=4, color=GREY, clip_on=False, label="median patient")]
    handles.append(axes.hlines(rows, median, high, color=GREY, lw=1, label="to the 95th percentile"))
    label_rows(axes, [row["feature"] for row in recorded], 1.4)
    handles += _strength_axis(axes, lead, largest)
    axes.grid(axis="x")
    legend_above(axes, handles, 2)
