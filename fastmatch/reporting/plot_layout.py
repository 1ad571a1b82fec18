"""What all plots share: new figures, room for labels, colours and the legend.

Labels are users' text, of any length. So they are wrapped, a new figure grows to fit them, and matplotlib is never
allowed to read them as mathematics. Sizes are in inches unless they say otherwise. matplotlib is optional, and is
imported only when a figure is made.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import TYPE_CHECKING, TypedDict

from fastmatch.reporting.text import printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class TextStyle(TypedDict):
    fontsize: int
    parse_math: bool
    usetex: bool


# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
FONT_SIZE = 9  # points
# The style of every text that may hold a user's words, in which a $ must stay a $.
AS_TEXT = TextStyle(fontsize=FONT_SIZE, parse_math=False, usetex=False)

LABEL_WIDTH = 44  # characters; longer lines leave less room for the plot, and shorter ones make its rows taller
LINE_HEIGHT = 0.16  # of one line of text
_CHARACTER_WIDTH = 0.072  # of an average character
_GAP_BETWEEN_LABELS = 0.04
_TALLEST_FIGURE = 200.0  # a taller one could not be saved at 300 dots an inch
_LEGEND_LABEL_WIDTH = 28  # characters; two such labels fit side by side
_SHORT_LEGEND_LABEL = 6  # characters; four such labels fit side by side

_off_screen = ContextVar("off_screen", default=False)


@contextmanager
def off_screen() -> Iterator[None]:
    """Keep new figures unknown to pyplot: no window opens, and the caller's backend and figures are left alone."""
    token = _off_screen.set(True)
    try:
        yield
    finally:
        _off_screen.reset(token)


def new_figure(width: float, height: float) -> Figure:
    """An empty figure, which pyplot manages unless it is made within `off_screen`."""
    try:
        from matplotlib import pyplot
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it with: pip install matplotlib") from error
    size = (width, min(height, _TALLEST_FIGURE))
    if _off_screen.get():
        return Figure(figsize=size, layout="constrained")
    return pyplot.figure(figsize=size, layout="constrained")


def wrapped(label: object, width: int = LABEL_WIDTH) -> str:
    """The label as printable text, in lines of at most `width` characters."""
    return textwrap.fill(printable(label), width, break_on_hyphens=False)


def line_count(label: str) -> int:
    return label.count("\n") + 1


def row_height(labels: Sequence[str]) -> float:
    """The least spacing of rows at which no two neighbouring labels touch.

    A label is centred on its row, so two neighbours need half the sum of their heights.
    """
    line_counts = [1, *(line_count(label) for label in labels)]  # the 1 gives a lone label a neighbour
    tallest_pair = max(upper + lower for upper, lower in pairwise(line_counts))
    return LINE_HEIGHT * tallest_pair / 2 + _GAP_BETWEEN_LABELS


def label_margin(labels: Sequence[str]) -> float:
    """The room that the labels need beside a plot."""
    return _CHARACTER_WIDTH * max(len(line) for label in labels for line in label.split("\n"))


def label_rows(ax: Axes, labels: Sequence[str]) -> None:
    """Give the axes a row for each label, at y = 0, 1, ..., with the first on top."""
    ax.set_yticks(range(len(labels)), labels, **AS_TEXT)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.tick_params(axis="x", labelsize=FONT_SIZE)
    ax.spines[["top", "right", "left"]].set_visible(False)


def legend_above(ax: Axes, handles: Sequence[Artist], names: Sequence[str]) -> None:
    """Put the legend above the axes, where it can hide no point."""
    labels = [wrapped(name, _LEGEND_LABEL_WIDTH) for name in names]
    # matplotlib would skip a name that starts with an underscore, so the true names are put in afterwards.
    placeholders = ["label"] * len(labels)
    legend = ax.legend(
        handles,
        placeholders,
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=4 if max(len(label) for label in labels) <= _SHORT_LEGEND_LABEL else 2,
        frameon=False,
        fontsize=FONT_SIZE,
        handletextpad=0.2,
        borderaxespad=0.1,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **AS_TEXT)
