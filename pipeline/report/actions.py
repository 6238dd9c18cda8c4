"""The paper's Figure 4: how often each policy takes each action."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from polar_core.data import Floats

from ..domain import Drug
from .charts import GREY, INK, Chart, Margins, Plot, label_rows, short_label
from .run import Run
from .weights import drawn_stages

SMALLEST_LABELLED = 0.05
MAX_ACTIONS = 8
_MAPS_PER_ROW = 3
_GAP = 0.45  # between maps, in cells
_ROW_GAP = 1.1
_CELL = 0.178
_LABEL_WIDTH = 0.9


def is_dose_grid(run: Run) -> bool:
    """Whether every action is a pair of levels of two drugs."""
    return len(run.domain.drugs) == 2


def actions_chart(run: Run) -> Chart:
    stages = drawn_stages(run)
    description = "Share of patients given each action"
    if not is_dose_grid(run):
        return Chart("actions", description, [_stage_plot(stage, shares_at(run, stage)) for stage in stages])
    rows = -(-len(stages) // _MAPS_PER_ROW)
    down, across = run.domain.drugs
    margins = Margins(left=0.8, right=0.06, top=0.24, bottom=0.54)
    drawn = run.actions[run.actions["stage"].isin(stages)].sort_values(["stage", down.coordinate, across.coordinate])
    plots: list[Plot] = []
    for name in _names(run):
        maps = drawn.loc[drawn["name"] == name, "share"].to_numpy().reshape(-1, down.n_levels, across.n_levels)
        plots.append(
            Plot(
                short_label(name, len(plots), 2.6),
                partial(_draw_maps, run, stages, maps),
                _CELL * (down.n_levels + _ROW_GAP) * rows,
                margins,
            )
        )
    return Chart("actions", description, plots, columns=3 if len(plots) > 4 else 2)


def shares_at(run: Run, stage: int) -> pd.DataFrame:
    """A row for each action, in the table's order, and a column for each policy."""
    shares = run.actions[run.actions["stage"] == stage]
    return shares.pivot(index="action", columns="name", values="share").loc[shares["action"].unique(), _names(run)]


def _level_labels(run: Run, drug: Drug) -> list[str]:
    if not run.dose_edges:
        return [str(level) for level in range(drug.n_levels)]
    edges = [f"{edge:.0f}" if edge >= 100 else f"{edge:.3g}" for edge in run.dose_edges[drug.key]]
    between = [f"{low}\N{EN DASH}{high}" for low, high in pairwise(edges)]
    return ["none", f"< {edges[0]}", *between, f"≥ {edges[-1]}"]


def _axis_label(run: Run, drug: Drug) -> str:
    return f"{drug.name.capitalize()}, {drug.unit if run.dose_edges else 'level'}"


def _names(run: Run) -> list[str]:
    return [row["name"] for row in (run.clinicians, *run.policies)]


def _cells(axes: Axes, shares: Floats, left: float, top: float) -> None:
    """On a square-root scale of colour that all maps share, so that rare actions show and maps compare."""
    x = left + np.arange(shares.shape[1] + 1)
    y = top + np.arange(shares.shape[0] + 1)
    colours = colormaps["Blues"](0.04 + 0.96 * np.sqrt(shares.ravel()))
    mesh = QuadMesh(np.stack(np.meshgrid(x, y), axis=-1), facecolors=colours, edgecolors="white", linewidths=0.6)
    axes.add_collection(mesh, autolim=False)
    for row, column in np.argwhere(shares >= SMALLEST_LABELLED):
        share = shares[row, column]
        colour = "white" if share > 0.38 else INK
        label = f"{100 * share:.0f}"
        size = 6.5 if len(label) < 3 else 5.5
        axes.text(x[column] + 0.5, y[row] + 0.54, label, ha="center", va="center", size=size, color=colour)


def _draw_maps(run: Run, stages: Sequence[int], maps: Floats, axes: Axes) -> None:
    """A cell is one unit square, and y runs downwards. The first column and the lower left map carry the doses."""
    down, across = run.domain.drugs
    pitch = across.n_levels + _GAP
    row_pitch = down.n_levels + _ROW_GAP
    width = pitch * _MAPS_PER_ROW - _GAP
    height = row_pitch * -(-len(stages) // _MAPS_PER_ROW)
    axes.set(xlim=(0, width), ylim=(height, 0))
    axes.set_axis_off()
    for index, (stage, shares) in enumerate(zip(stages, maps, strict=True)):
        row, column = divmod(index, _MAPS_PER_ROW)
        left = pitch * column
        top = row_pitch * row + _ROW_GAP
        _cells(axes, shares[::-1], left, top)
        axes.text(left + across.n_levels / 2, top - 0.25, f"stage {stage}", ha="center", size=7, color=GREY)
        for level, label in enumerate(_level_labels(run, down) if column == 0 else ()):
            axes.text(-0.2, top + down.n_levels - level - 0.35, label, ha="right", size=6.5)
    slanted: dict[str, Any] = {"rotation": 45, "rotation_mode": "anchor", "ha": "right", "va": "center"}
    upright: dict[str, Any] = {"ha": "center", "va": "top"}
    for level, label in enumerate(_level_labels(run, across)):
        axes.text(level + 0.5, height + 0.4, label, size=6.5, **(slanted if run.dose_edges else upright))
    axes.text(pitch, height + 1.0, f"← {_axis_label(run, across)}", size=7)
    axes.text(-3.8, (height + 1.1) / 2, _axis_label(run, down), ha="center", va="center", rotation=90, size=7)


def _stage_plot(stage: int, shares: pd.DataFrame) -> Plot:
    labels = [short_label(str(action), number, _LABEL_WIDTH) for number, action in enumerate(shares.index, start=1)]
    values = shares.to_numpy().T
    if len(labels) > MAX_ACTIONS:
        kept = np.sort(np.argsort(-values.sum(axis=0), kind="stable")[: MAX_ACTIONS - 1])
        values = np.column_stack([values[:, kept], np.delete(values, kept, axis=1).sum(axis=1)])
        labels = [*(labels[index] for index in kept), f"({len(labels) - len(kept)} others)"]

    def draw(axes: Axes) -> None:
        _cells(axes, values, -0.5, -0.5)
        label_rows(axes, list(shares.columns))
        axes.set_xticks(range(len(labels)), labels, rotation=40, rotation_mode="anchor", ha="right", size=7.5)
        axes.set_xlim(-0.5, len(labels) - 0.5)
        axes.spines["bottom"].set_visible(False)

    bottom = 0.25 + min(0.065 * max(map(len, labels)), _LABEL_WIDTH)
    return Plot(f"Stage {stage}: patients given each action, %", draw, 0.18 * len(values), Margins(1.15, bottom=bottom))
