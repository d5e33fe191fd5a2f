"""What every figure shares: its style, its labels and its two files."""

import io
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from pgest.text import visible

WIDTH = 6.5  # inches, as across a page
# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX<>"
GREY = "#8a8a8a"
STYLE: Any = {
    "text.parse_math": False,  # a column may be called $x$
    "svg.fonttype": "none",
    "svg.hashsalt": "pgest",
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}


class Sheet(Figure):
    """A figure that keeps its style when it is saved, and that a notebook shows without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(STYLE):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(png := io.BytesIO(), format="png", dpi=110)
        return png.getvalue()


class Picture(NamedTuple):
    name: str
    title: str
    caption: str
    figure: Figure

    def files(self) -> tuple[bytes, bytes]:
        """As SVG and as PNG."""
        figure, svg, png = self.figure, io.BytesIO(), io.BytesIO()
        with styled():
            figure.savefig(png, format="png", dpi=min(170, 30_000 / figure.get_figheight()))
            figure.set_layout_engine("none")
            figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        return svg.getvalue(), png.getvalue()


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        # The SVG keeps such text, for the viewer's fonts. Only the PNG shows a box.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def canvas(height: float) -> Figure:
    return Sheet((WIDTH, height), layout="constrained")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def label(text: str, width: int = 38, lines: int = 2) -> str:
    """Wrapped. What is too long loses its middle, since names tend to differ at their ends."""
    text, room = visible(text), width * lines
    if len(text) > room:
        text = f"{text[: room // 2 - 1]}…{text[1 - room // 2 :]}"
    wrapped = textwrap.wrap(text, width)
    if len(wrapped) > lines:
        wrapped = [text[first : first + width] for first in range(0, len(text), width)]
    return "\n".join(wrapped)


def rows_axis(axes: Any, labels: Sequence[str]) -> None:
    """One labelled row for each, from the top, on alternating bands."""
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0, pad=6)
    axes.tick_params(axis="x", labeltop=len(labels) > 25)
    axes.spines["left"].set_visible(False)
    for row in range(0, len(labels), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f3f3f3", zorder=0, linewidth=0)


def log_x(axes: Any) -> None:
    """Ticks in plain text, as mathematics is switched off."""
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    low, high = axes.get_xlim()
    axes.xaxis.set_minor_formatter(FuncFormatter(lambda v, _: f"{v:g}" if high < 8 * low else ""))
