"""The forest and balance plots, and what all plots share. Shape repeats what colour says, to survive grey."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError
from fastmatch.reporting.text import printable

if TYPE_CHECKING:
    import pandas as pd

COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's
_MARKERS = "osD^vPX<>p"
_FONT_SIZE = 9
AS_TEXT = {"fontsize": _FONT_SIZE, "parse_math": False, "usetex": False}
_LINE_HEIGHT = 0.16  # inches
_LABEL_WIDTH = 44  # characters
_TALLEST = 200.0  # inches; more could not be saved at 300 dots an inch
_BALANCED = 0.1
_off_screen = ContextVar("off_screen", default=False)


def forest_plot(
    tables: Sequence[tuple[str, pd.DataFrame]], axis_label: str, ax: Any = None, heading: Sequence[str] = ()
) -> Any:
    """Named tables of the same contrasts, side by side, under a heading of short phrases. Returns the axes."""
    labels = [wrapped(name) for name in tables[0][1]["contrast"]]
    count = len(tables)
    has_legend, lines = count > 1 or bool(tables[0][0]), _packed(heading)
    ax = _rows(ax, labels, 0.13 * count + 0.13, lines_above=len(lines) + has_legend * (count + 1) // 2)
    ax.axvline(0, color="0.45", linewidth=0.8, linestyle="--", zorder=1)
    handles = []
    for position, (_, table) in enumerate(tables):
        heights = np.arange(len(labels)) + (position - (count - 1) / 2) * 0.8 / count
        colour = COLOURS[position % len(COLOURS)]
        ax.hlines(heights, table["lower"].to_numpy(), table["upper"].to_numpy(), color=colour, linewidth=1.2)
        handles += ax.plot(
            table["estimate"].to_numpy(),
            heights,
            linestyle="none",
            marker=_MARKERS[position % len(_MARKERS)],
            markersize=5,
            color=colour,
            markerfacecolor="white" if position % 2 else colour,
        )
    ax.set_xlabel("\n".join(map(wrapped, axis_label.split("\n"))), **AS_TEXT)
    ax.locator_params(axis="x", nbins=6)
    if lines:
        ax.set_title("\n".join(lines), pad=22 if has_legend else 6, **AS_TEXT)
    if has_legend:
        legend_above(ax, handles, [name for name, _ in tables])
    return ax


def balance_plot(names: Sequence[str], before: Array, after: Array, ax: Any = None) -> Any:
    """Each covariate's Max2SB before and after, the least balanced before on top. Returns the axes."""
    before, after = np.asarray(before, dtype=float), np.asarray(after, dtype=float)
    if not len(names) or before.shape != (len(names),) or after.shape != before.shape:
        raise InputError("A balance plot needs at least one covariate, each with a value before and after.")
    order = np.argsort(-before, kind="stable")
    values = np.array([before[order], after[order]])
    ax = _rows(ax, [wrapped(names[position]) for position in order], least_height=0.19, lines_above=1)
    reach = 1.05 * max(1.5 * _BALANCED, values[np.isfinite(values)].max(initial=0.0))
    infinite = np.isinf(values)
    shown, heights = np.where(infinite, 1.1 * reach, values), np.arange(len(names))
    ax.axvline(_BALANCED, color="0.3", linewidth=0.8, linestyle="--", zorder=1)
    ax.hlines(heights, shown[0], shown[1], color="0.7", linewidth=0.8, zorder=1)
    handles = ax.plot(shown[0], heights, "o", markersize=6, color="0.25", markerfacecolor="white")
    handles += ax.plot(shown[1], heights, "o", markersize=4.2, color=COLOURS[1])
    ax.set_xlim(-0.02 * reach, reach)
    if infinite.any():
        ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= reach]
        ax.set_xticks([*ticks, 1.1 * reach], [*(f"{tick:g}" for tick in ticks), "∞"])
        ax.axvline(1.04 * reach, color="0.6", linewidth=0.8, linestyle=":")
        ax.set_xlim(right=1.16 * reach)
    ax.set_xlabel("Largest absolute standardised difference\nbetween two arms (Max2SB)", fontsize=_FONT_SIZE)
    legend_above(ax, handles, ["Before", "After"])
    return ax


@contextmanager
def off_screen() -> Iterator[None]:
    """New figures stay unknown to pyplot: no window opens, and the caller's backend and figures are left alone."""
    token = _off_screen.set(True)
    try:
        yield
    finally:
        _off_screen.reset(token)


def new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it with: pip install matplotlib") from error
    make = pyplot.Figure if _off_screen.get() else pyplot.figure  # type: ignore[attr-defined]
    return make(figsize=(width, min(height, _TALLEST)), layout="constrained")


def wrapped(label: object, width: int = _LABEL_WIDTH) -> str:
    return textwrap.fill(printable(label), width, break_on_hyphens=False)


def _packed(phrases: Sequence[str]) -> list[str]:
    """Lines that break between phrases where they can."""
    lines: list[str] = []
    for phrase in map(wrapped, [*(f"{phrase};" for phrase in phrases[:-1]), *phrases[-1:]]):
        if lines and len(lines[-1]) + len(phrase) < _LABEL_WIDTH + 4:
            lines[-1] += f" {phrase}"
        else:
            lines += phrase.split("\n")
    return lines


def row_height(labels: Sequence[str]) -> float:
    """Room for the tallest two neighbouring labels."""
    lines = [1, *(label.count("\n") + 1 for label in labels)]
    return _LINE_HEIGHT * max(map(sum, pairwise(lines))) / 2 + 0.04


def margin(labels: Sequence[str]) -> float:
    return 0.072 * max(len(line) for label in labels for line in label.split("\n"))


def _rows(ax: Any, labels: Sequence[str], least_height: float, lines_above: int) -> Any:
    """Axes with one labelled row for each label; a new figure grows to fit them."""
    if ax is None:
        height = max(len(labels) * max(least_height, row_height(labels)), 0.8)
        ax = new_figure(3.9 + margin(labels), height + 0.8 + 0.22 * lines_above).add_subplot()
    label_rows(ax, labels)
    for row in range(1, len(labels), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.955", linewidth=0, zorder=0)
    return ax


def label_rows(ax: Any, labels: Sequence[str]) -> None:
    ax.set_yticks(range(len(labels)), labels, **AS_TEXT)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.tick_params(axis="x", labelsize=_FONT_SIZE)
    ax.spines[["top", "right", "left"]].set_visible(False)


def legend_above(ax: Any, handles: Sequence[Any], names: Sequence[str]) -> None:
    labels = [wrapped(name, 28) for name in names]
    legend = ax.legend(
        handles,
        ["label"] * len(labels),  # matplotlib would skip a name that starts with an underscore
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=4 if max(map(len, labels)) <= 6 else 2,
        frameon=False,
        fontsize=_FONT_SIZE,
        handletextpad=0.2,
        borderaxespad=0.1,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **AS_TEXT)
