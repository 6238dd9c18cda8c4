"""Charts are made of panels as wide as a phone. The page lets them flow, and a figure's file sets them in a grid."""

import io
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font

WIDTH = 3.7
"""Inches. Two panels fill a journal's page."""
INK, GREY, FAINT = "#1c2430", "#5d6775", "#e4e7eb"
BLUE, SKY, ORANGE, RED = "#0072B2", "#56B4E9", "#E69F00", "#D55E00"  # from Okabe and Ito

_FONT = "DejaVu Sans"
_PNG_DPI = 200
_STYLE: dict[str, Any] = {
    "font.family": _FONT,
    "font.size": 8,
    "text.parse_math": False,  # an action may be named `$x$`
    "text.hinting": "none",
    "svg.fonttype": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": FAINT,
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.fontsize": 7.5,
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
class Panel:
    title: str
    draw: Callable[[Axes], None]
    height: float = 2.4
    """Of the axes, in inches."""
    margins: Margins = Margins()

    @property
    def outer_height(self) -> float:
        return self.height + self.margins.top + self.margins.bottom


@dataclass(frozen=True)
class Chart:
    name: str
    """The stem of its files."""
    description: str
    panels: Sequence[Panel]
    columns: int = 2

    def inline(self) -> list[Markup]:
        """An `svg` element for each panel."""
        elements = []
        for index, panel in enumerate(self.panels):
            text = io.StringIO()
            with _styled(salt=f"{self.name}-{index}"):
                _figure([panel], 1).savefig(text, format="svg", metadata=dict.fromkeys(_SVG_METADATA))
            elements.append(_for_html(text.getvalue(), f"{self.description}: {panel.title}"))
        return elements

    def save(self, folder: Path) -> None:
        with _styled(salt=self.name):
            figure = _figure(self.panels, min(self.columns, len(self.panels)))
            figure.savefig(folder / f"{self.name}.png", dpi=_PNG_DPI, pil_kwargs={"compress_level": 3})
            figure.savefig(folder / f"{self.name}.pdf", metadata={"CreationDate": None})


_SVG_METADATA = ("Creator", "Date", "Format", "Type")


def can_draw(text: str) -> bool:
    """Whether the figures' font has all of the text."""
    font = get_font(findfont(_FONT))
    return text.isprintable() and all(font.get_char_index(ord(character)) for character in text)


def label_rows(axes: Axes, names: Sequence[str]) -> None:
    """Name rows 0, 1, ... from the top down. Plain text draws several times faster than ticks."""
    axes.set(ylim=(len(names) - 0.5, -0.5), yticks=[])
    axes.spines["left"].set_visible(False)
    for y, name in enumerate(names):
        axes.text(-0.02, y, name, transform=axes.get_yaxis_transform(), ha="right", va="center", size=7.5)


def legend_above(axes: Axes, handles: Sequence[Any], columns: int) -> None:
    """Between the title and the axes, across the whole panel."""
    position = axes.get_position()
    inch = 1 / (position.width * axes.figure.bbox.width / axes.figure.dpi)
    axes.legend(
        handles=handles,
        ncols=columns,
        loc="lower right",
        bbox_to_anchor=(1 + 0.05 * inch, 1),
        borderaxespad=0.1,
        columnspacing=1.0,
        handlelength=1.3,
        handletextpad=0.4,
    )


@contextmanager
def _styled(*, salt: str) -> Iterator[None]:
    """The same bytes whatever the user's matplotlibrc says. The salt keeps apart the ids of a page's charts."""
    with matplotlib.style.context(["default", {**_STYLE, "svg.hashsalt": salt}]):
        yield


def _figure(panels: Sequence[Panel], columns: int) -> Figure:
    cell = max(panel.outer_height for panel in panels)
    width, height = WIDTH * columns, cell * math.ceil(len(panels) / columns)
    figure = Figure(figsize=(width, height))
    for index, panel in enumerate(panels):
        left, top, margins = WIDTH * (index % columns), height - cell * (index // columns), panel.margins
        box = (left + margins.left, top - margins.top - panel.height, WIDTH - margins.left - margins.right)
        axes = figure.add_axes((box[0] / width, box[1] / height, box[2] / width, panel.height / height))
        axes.set_title("", y=1)  # or each drawing would measure all the labels, to place a title
        figure.text((left + 0.04) / width, (top - 0.17) / height, panel.title, weight="bold", size=8.5)
        panel.draw(axes)
    return figure


def _for_html(svg: str, description: str) -> Markup:
    opening = re.search(r'<svg [^>]*(viewBox="[^"]*")[^>]*>', svg)
    assert opening
    body = re.sub(r'<g id="[^"]*"', "<g", svg[opening.end() :])  # every figure numbers its groups alike
    body = re.sub(r"\s*\n\s*", " ", body)
    return Markup(f'<svg {opening[1]} role="img" aria-label="{escape(description)}">{body}')
