"""Charts are made of plots as wide as a phone. The page lets them flow, and a figure's file sets them in a grid."""

import io
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox

WIDTH = 3.7
"""Inches. Two plots fill a journal's page."""
INK = "#1c2430"
GREY = "#5d6775"
FAINT = "#e4e7eb"
# These four are from Okabe and Ito, and stay apart for colour-blind readers.
BLUE = "#0072B2"
SKY = "#56B4E9"
ORANGE = "#E69F00"
RED = "#D55E00"
AMBER = "#8a5a00"  # dark enough for text

_FONT = "DejaVu Sans"
_PNG_DPI = 200
_LABEL_WIDTH = 1.05
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
_STYLE: dict[str, Any] = {
    "font.family": _FONT,
    "font.size": 8,
    "text.parse_math": False,  # an action may be named `$x$`
    "text.hinting": "none",
    "svg.fonttype": "none",
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": FAINT,
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.fontsize": 7.5,
    "legend.borderaxespad": 0,
    "legend.columnspacing": 1.0,
    "legend.handlelength": 1.3,
    "legend.handletextpad": 0.4,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("axes.edgecolor", "xtick.color", "ytick.color"), GREY),
    **dict.fromkeys(("xtick.major.size", "ytick.major.size"), 2.5),
}


class Margins(NamedTuple):
    """Inches around the axes. Fixed, since finding them by measuring the text would double the time."""

    left: float = 0.6
    right: float = 0.12
    top: float = 0.3
    bottom: float = 0.45


@dataclass(frozen=True)
class Plot:
    title: str
    draw: Callable[[Axes], None]
    height: float
    """Of the axes, in inches."""
    margins: Margins

    @property
    def outer_height(self) -> float:
        return self.height + self.margins.top + self.margins.bottom


@dataclass(frozen=True)
class Chart:
    name: str
    """The stem of its files."""
    description: str
    plots: Sequence[Plot]
    columns: int = 2

    def draw(self, folder: Path) -> list[Markup]:
        """Save the figure as PNG and PDF, and return an `svg` element for each plot."""
        with matplotlib.style.context(["default", _STYLE]):  # the same bytes whatever the user's matplotlibrc says
            figure, boxes = _figure(self.plots, min(self.columns, len(self.plots)))
            figure.savefig(folder / f"{self.name}.png", dpi=_PNG_DPI, pil_kwargs={"compress_level": 1})
            figure.savefig(folder / f"{self.name}.pdf", metadata={"CreationDate": None})
            return [self._svg(figure, index, box) for index, box in enumerate(boxes)]

    def _svg(self, figure: Figure, index: int, box: Bbox) -> Markup:
        for other, axes in enumerate(figure.axes):
            axes.set_visible(other == index)
        text = io.StringIO()
        matplotlib.rcParams["svg.hashsalt"] = f"{self.name}-{index}"  # ids that are repeatable, and unique on the page
        figure.savefig(text, format="svg", bbox_inches=box, metadata=_NO_METADATA)
        return _for_html(text.getvalue(), f"{self.description}: {self.plots[index].title}")


def short_label(label: str, number: int, inches: float = _LABEL_WIDTH) -> str:
    """A user's text that the font lacks, or that is too wide, goes by its number in the page's table."""
    font = get_font(findfont(_FONT))
    if not label.isprintable() or not all(font.get_char_index(ord(character)) for character in label):
        return f"no. {number}"
    shortened = (f"{label[:length]}… no. {number}" for length in range(min(len(label), 60), -1, -1))
    return next(text for text in (label, *shortened) if _width(text) <= inches)


@lru_cache(maxsize=1024)
def _width(text: str) -> float:
    """In inches, at the size of a label."""
    return (
        text_to_path.get_text_width_height_descent(text, FontProperties(family=[_FONT], size=7.5), ismath=False)[0] / 72
    )


def label_rows(axes: Axes, names: Sequence[str], inches: float = _LABEL_WIDTH) -> None:
    """Name rows 0, 1, ... from the top down. Plain text draws several times faster than ticks."""
    axes.set(ylim=(len(names) - 0.5, -0.5), yticks=[])
    axes.spines["left"].set_visible(False)
    for y, name in enumerate(names):
        label = short_label(name, y + 1, inches)
        axes.text(-0.03, y, label, transform=axes.get_yaxis_transform(), ha="right", va="center", size=7.5)


def legend_above(axes: Axes, handles: Sequence[Any], columns: int) -> None:
    """Between the title and the axes."""
    axes.legend(handles=handles, ncols=columns, loc="lower right", bbox_to_anchor=(1, 1))


def _figure(plots: Sequence[Plot], columns: int) -> tuple[Figure, list[Bbox]]:
    """The plots in a grid, and the part of it that each takes, in inches."""
    cell = max(plot.outer_height for plot in plots)
    figure = Figure(figsize=(WIDTH * columns, cell * math.ceil(len(plots) / columns)))
    boxes = []
    to_fractions = figure.dpi_scale_trans - figure.transFigure
    for index, plot in enumerate(plots):
        left = WIDTH * (index % columns)
        top = figure.get_figheight() - cell * (index // columns)
        outer = Bbox.from_extents(left, top - plot.outer_height, left + WIDTH, top)
        margins = plot.margins
        inner = Bbox.from_extents(
            left + margins.left, outer.y0 + margins.bottom, outer.x1 - margins.right, top - margins.top
        )
        axes = figure.add_axes(inner.transformed(to_fractions).bounds)
        axes.set_title("", y=1)  # or each drawing would measure all the labels, to place a title
        corner = ((0.02 - margins.left) / inner.width, 1 + (margins.top - 0.17) / inner.height)
        axes.text(*corner, plot.title, transform=axes.transAxes, weight="bold", size=8.5)
        plot.draw(axes)
        boxes.append(outer)
    return figure, boxes


def _for_html(svg: str, description: str) -> Markup:
    opening = re.search(r'<svg [^>]*(viewBox="[^"]*")[^>]*>', svg)
    assert opening
    body = re.sub(r'<g id="[^"]*"', "<g", svg[opening.end() :])  # every figure numbers its groups alike
    body = re.sub(r"\s*\n\s*", " ", body)
    return Markup(f'<svg {opening[1]} role="img" aria-label="{escape(description)}">{body}')
