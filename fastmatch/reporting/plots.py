"""The two plots that have a labelled row for each item: the forest plot of contrasts, and the balance plot.

In both, the shape of a marker repeats what its colour says, so that they can be read when printed in grey. Sizes are in
inches unless they say otherwise.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError
from fastmatch.reporting.plot_layout import (
    AS_TEXT,
    COLOURS,
    FONT_SIZE,
    LABEL_WIDTH,
    label_margin,
    label_rows,
    legend_above,
    new_figure,
    row_height,
    wrapped,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# By convention, a covariate is balanced if its standardised difference is below this. It is a guide for the eye only.
BALANCED = 0.1

_MARKERS = "osD^vPX<>p"
_PLOT_WIDTH = 3.9  # without the labels
_LEAST_PLOT_HEIGHT = 0.8
_AXIS_HEIGHT = 0.8  # of the ticks and the label below the plot
_HEADING_LINE_HEIGHT = 0.22
_HEADING_WIDTH = LABEL_WIDTH + 4  # characters
_INTERVAL_HEIGHT = 0.13  # of each interval in a row of the forest plot, and of the gap between two rows
_SHARE_OF_ROW = 0.8  # over which a row's intervals are spread; the rest parts it from its neighbours
_BALANCE_ROW_HEIGHT = 0.19


def forest_plot(
    tables: Sequence[tuple[str, pd.DataFrame]], axis_label: str, ax: Axes | None = None, heading: Sequence[str] = ()
) -> Axes:
    """Draw a row for each contrast, with the estimate and the interval that each table has for it.

    Args:
        tables: the name and the table of each result. All have the same contrasts. A lone table may be unnamed.
        axis_label: what the horizontal axis measures.
        ax: the axes to draw on, or None for a new figure.
        heading: short phrases to put above the plot.
    """
    names = [name for name, _ in tables]
    _, first_table = tables[0]
    labels = [wrapped(contrast) for contrast in first_table["contrast"]]
    heading_lines = _heading_lines(heading)
    has_legend = len(tables) > 1 or bool(names[0])
    legend_lines = (len(tables) + 1) // 2 if has_legend else 0
    ax = _axes_with_rows(
        ax,
        labels,
        least_row_height=_INTERVAL_HEIGHT * len(tables) + _INTERVAL_HEIGHT,
        lines_above=len(heading_lines) + legend_lines,
    )
    ax.axvline(0, color="0.45", linewidth=0.8, linestyle="--", zorder=1)
    handles = [_draw_intervals(ax, table, position, len(tables)) for position, (_, table) in enumerate(tables)]
    ax.set_xlabel("\n".join(wrapped(line) for line in axis_label.split("\n")), **AS_TEXT)
    ax.locator_params(axis="x", nbins=6)
    if heading_lines:
        ax.set_title("\n".join(heading_lines), pad=22 if has_legend else 6, **AS_TEXT)
    if has_legend:
        legend_above(ax, handles, names)
    return ax


def _draw_intervals(ax: Axes, table: pd.DataFrame, position: int, table_count: int) -> Line2D:
    """Draw one of several tables, at its own height within each row. Returns its markers, for the legend."""
    offset = (position - (table_count - 1) / 2) * _SHARE_OF_ROW / table_count
    heights = np.arange(len(table)) + offset
    colour = COLOURS[position % len(COLOURS)]
    ax.hlines(heights, table["lower"].to_numpy(), table["upper"].to_numpy(), color=colour, linewidth=1.2)
    (markers,) = ax.plot(
        table["estimate"].to_numpy(),
        heights,
        linestyle="none",
        marker=_MARKERS[position % len(_MARKERS)],
        markersize=5,
        color=colour,
        markerfacecolor="white" if position % 2 else colour,
    )
    return markers


def _heading_lines(phrases: Sequence[str]) -> list[str]:
    """The phrases, joined by semicolons, in lines that break between two phrases where they can."""
    lines: list[str] = []
    for position, phrase in enumerate(phrases):
        is_last = position == len(phrases) - 1
        text = wrapped(phrase if is_last else f"{phrase};")
        if lines and len(lines[-1]) + len(text) < _HEADING_WIDTH:
            lines[-1] += f" {text}"
        else:
            lines += text.split("\n")
    return lines


def balance_plot(names: Sequence[str], before: Array, after: Array, ax: Axes | None = None) -> Axes:
    """Draw each covariate's Max2SB before and after, with the least balanced before on top.

    Max2SB is the largest absolute standardised difference between two arms. It is infinite for a covariate that differs
    between the arms but does not vary within them. Such values are drawn beyond a break in the axis.
    """
    before = np.asarray(before, dtype=float)
    after = np.asarray(after, dtype=float)
    if not len(names) or before.shape != (len(names),) or after.shape != before.shape:
        raise InputError("A balance plot needs at least one covariate, each with a value before and after.")
    order = np.argsort(-before, kind="stable")
    labels = [wrapped(names[covariate]) for covariate in order]
    ax = _axes_with_rows(ax, labels, least_row_height=_BALANCE_ROW_HEIGHT, lines_above=1)

    differences = np.array([before[order], after[order]])
    largest_finite = differences[np.isfinite(differences)].max(initial=0.0)
    axis_end = 1.05 * max(1.5 * BALANCED, largest_finite)  # the guide line always shows
    infinite = np.isinf(differences)
    place_of_infinity = 1.1 * axis_end
    drawn_before, drawn_after = np.where(infinite, place_of_infinity, differences)

    heights = np.arange(len(names))
    ax.axvline(BALANCED, color="0.3", linewidth=0.8, linestyle="--", zorder=1)
    ax.hlines(heights, drawn_before, drawn_after, color="0.7", linewidth=0.8, zorder=1)
    (before_markers,) = ax.plot(drawn_before, heights, "o", markersize=6, color="0.25", markerfacecolor="white")
    (after_markers,) = ax.plot(drawn_after, heights, "o", markersize=4.2, color=COLOURS[1])
    ax.set_xlim(-0.02 * axis_end, axis_end)
    if infinite.any():
        _extend_to_infinity(ax, axis_end, place_of_infinity)
    ax.set_xlabel("Largest absolute standardised difference\nbetween two arms (Max2SB)", fontsize=FONT_SIZE)
    legend_above(ax, [before_markers, after_markers], ["Before", "After"])
    return ax


def _extend_to_infinity(ax: Axes, axis_end: float, place_of_infinity: float) -> None:
    """Add a dotted break after the end of the horizontal axis, and a tick for ∞ beyond it."""
    ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= axis_end]
    ax.set_xticks([*ticks, place_of_infinity], [*(f"{tick:g}" for tick in ticks), "∞"])
    ax.axvline(1.04 * axis_end, color="0.6", linewidth=0.8, linestyle=":")
    ax.set_xlim(right=1.16 * axis_end)


def _axes_with_rows(ax: Axes | None, labels: Sequence[str], *, least_row_height: float, lines_above: int) -> Axes:
    """Axes with a row for each label, every other row shaded. A new figure grows to fit them and the lines above."""
    if ax is None:
        plot_height = max(len(labels) * max(least_row_height, row_height(labels)), _LEAST_PLOT_HEIGHT)
        height = plot_height + _AXIS_HEIGHT + _HEADING_LINE_HEIGHT * lines_above
        ax = new_figure(_PLOT_WIDTH + label_margin(labels), height).add_subplot()
    label_rows(ax, labels)
    for row in range(1, len(labels), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.955", linewidth=0, zorder=0)
    return ax
