"""Where the values in the cohort's states come from, and how many are unknown."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from .charts import BLUE, RED, SKY, Chart, Margins, Plot, label_rows, legend_above

_COLOURS = {"unknown": RED, "carried": SKY, "derived": "#d5dae0", "measured": BLUE}


def missingness_chart(origins: pd.DataFrame) -> Chart:
    half = -(-len(origins) // 2)
    parts = {"Features most often unknown": origins.iloc[:half], "The other features": origins.iloc[half:]}
    margins = Margins(left=1.15, right=0.2, top=0.48)
    plots = [Plot(title, partial(_draw, part), 0.135 * len(part), margins) for title, part in parts.items()]
    return Chart("missingness", "Origin of the values in the states", plots)


def _draw(origins: pd.DataFrame, axes: Axes) -> None:
    shares = 100 * origins[list(_COLOURS)].to_numpy()
    ends = shares.cumsum(axis=1)
    for colour, lefts, rights in zip(_COLOURS.values(), (ends - shares).T, ends.T, strict=True):
        y = np.arange(len(origins))
        corners = [[lefts, y - 0.38], [rights, y - 0.38], [rights, y + 0.38], [lefts, y + 0.38]]
        axes.add_collection(PolyCollection(list(np.transpose(corners, (2, 0, 1))), facecolors=colour))
    label_rows(axes, list(origins.index))
    axes.set(xlim=(0, 100), xticks=range(0, 101, 25), xlabel="States, %")
    legend_above(axes, [Patch(color=colour, label=name) for name, colour in _COLOURS.items()], len(_COLOURS))
