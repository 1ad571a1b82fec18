"""The forest, balance and overlap plots. Shape and shade repeat what colour says, so they survive grey."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.display.text import printable
from fastmatch.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's
_MARKERS = "osD^vPX<>p"
_FONT_SIZE = 9
_AS_TEXT = {"fontsize": _FONT_SIZE, "parse_math": False, "usetex": False}
_LINE_HEIGHT = 0.16  # inches
_LABEL_WIDTH = 44  # characters
_TALLEST = 200.0  # inches; more could not be saved at 300 dots an inch
_BALANCED = 0.1
_BINS = 40


def forest_plot(
    tables: Sequence[tuple[str, pd.DataFrame]], axis_label: str, ax: Any = None, heading: Sequence[str] = ()
) -> Any:
    """Named tables of the same contrasts, side by side, under a heading of short phrases. Returns the axes."""
    labels = [_wrapped(name) for name in tables[0][1]["contrast"]]
    count = len(tables)
    has_legend, lines = count > 1 or bool(tables[0][0]), _packed(heading)
    ax = _rows(ax, labels, 0.13 * count + 0.13, lines_above=len(lines) + has_legend * (count + 1) // 2)
    ax.axvline(0, color="0.45", linewidth=0.8, linestyle="--", zorder=1)
    handles = []
    for position, (_, table) in enumerate(tables):
        heights = np.arange(len(labels)) + (position - (count - 1) / 2) * 0.8 / count
        colour = _COLOURS[position % len(_COLOURS)]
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
    ax.set_xlabel("\n".join(map(_wrapped, axis_label.split("\n"))), **_AS_TEXT)
    if lines:
        ax.set_title("\n".join(lines), pad=22 if has_legend else 6, **_AS_TEXT)
    if has_legend:
        _legend_above(ax, handles, [name for name, _ in tables])
    return ax


def balance_plot(names: Sequence[str], before: Array, after: Array, ax: Any = None) -> Any:
    """Each covariate's Max2SB before and after, the least balanced before on top. Returns the axes."""
    before, after = np.asarray(before, dtype=float), np.asarray(after, dtype=float)
    if not len(names) or before.shape != (len(names),) or after.shape != before.shape:
        raise InputError("A balance plot needs at least one covariate, each with a value before and after.")
    order = np.argsort(-before, kind="stable")
    values = np.array([before[order], after[order]])
    ax = _rows(ax, [_wrapped(names[position]) for position in order], least_height=0.19, lines_above=1)
    reach = 1.05 * max(1.5 * _BALANCED, values[np.isfinite(values)].max(initial=0.0))
    infinite = np.isinf(values)
    shown, heights = np.where(infinite, 1.1 * reach, values), np.arange(len(names))
    ax.axvline(_BALANCED, color="0.3", linewidth=0.8, linestyle="--", zorder=1)
    ax.hlines(heights, shown[0], shown[1], color="0.7", linewidth=0.8, zorder=1)
    handles = ax.plot(shown[0], heights, "o", markersize=6, color="0.25", markerfacecolor="white")
    handles += ax.plot(shown[1], heights, "o", markersize=4.2, color=_COLOURS[1])
    ax.set_xlim(-0.02 * reach, reach)
    if infinite.any():
        ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= reach]
        ax.set_xticks([*ticks, 1.1 * reach], [*(f"{tick:g}" for tick in ticks), "∞"])
        ax.axvline(1.04 * reach, color="0.6", linewidth=0.8, linestyle=":")
        ax.set_xlim(right=1.16 * reach)
    ax.set_xlabel("Largest absolute standardised difference\nbetween two arms (Max2SB)", fontsize=_FONT_SIZE)
    _legend_above(ax, handles, ["Before", "After"])
    return ax


def overlap_plot(arms: Sequence[Label], arm_codes: Array, scores: Array, ax: Any = None) -> Array:
    """One panel for each score, with a row for its distribution in each arm. Returns the array of axes.

    `arm_codes` are positions in `arms`. Rows with a negative code or a missing score are left out. `ax`, if given,
    holds one axes for each arm.
    """
    count, codes, scores = len(arms), np.asarray(arm_codes), np.asarray(scores)
    if codes.ndim != 1 or scores.shape != (len(codes), count) or codes.max(initial=0) >= count:
        raise InputError(f"An overlap plot needs each row's arm and its {count} scores.")
    labels = [_wrapped(arm, 24) for arm in arms]
    panels = _overlap_panels(labels) if ax is None else np.asarray(ax, dtype=object).ravel()
    if len(panels) != count:
        raise InputError(f"ax must hold {count} axes, one for each arm's score, not {len(panels)}.")
    for position, panel in enumerate(panels):
        edges, counts = _histograms(codes, scores[:, position], count)
        for arm, tally in enumerate(counts):
            # Every occupied bin stays visible, because thin tails are where overlap fails.
            heights = np.where(tally > 0, np.maximum(0.85 * tally / max(tally.max(), 1), 0.05), 0.0)
            colour = "#0B4F7C" if arm == position else "0.62"
            panel.stairs(arm + 0.42 - heights, edges, baseline=arm + 0.42, fill=True, color=colour, linewidth=0)
            panel.axhline(arm + 0.42, color="0.85", linewidth=0.4, zorder=0)
        _label_rows(panel, labels)
        panel.locator_params(axis="x", nbins=4)
        panel.set_xlabel(_wrapped(f"Probability of {arms[position]}", 30), **_AS_TEXT)
    return panels


def _histograms(codes: Array, score: Array, arms: int) -> tuple[Array, Array]:
    used = np.isfinite(score) & (codes >= 0)
    codes, score = codes[used].astype(np.intp), score[used]
    low, high = (float(score.min()), float(score.max())) if len(score) else (0.0, 1.0)
    if high - low < 1e-9:
        low, high = max(low - 0.01, 0.0), min(high + 0.01, 1.0)
    bins = np.minimum(((score - low) * (_BINS / (high - low))).astype(np.intp), _BINS - 1)
    counts = np.bincount(codes * _BINS + bins, minlength=arms * _BINS).reshape(arms, _BINS)
    return np.linspace(low, high, _BINS + 1), counts


def _overlap_panels(labels: Sequence[str]) -> Array:
    across = 2 if len(labels) == 4 else min(len(labels), 3 if len(labels) < 10 else 4)
    down = math.ceil(len(labels) / across)
    row_height = max(_row_height(labels), 0.5 if len(labels) < 5 else 0.24)
    below = 0.55 + _LINE_HEIGHT * max(label.count("\n") + 2 for label in labels)
    figure = _figure(2.2 * across + _margin(labels) + 0.3, down * (row_height * len(labels) + below))
    panels = np.empty(len(labels), dtype=object)
    for position in range(len(labels)):
        panels[position] = figure.add_subplot(down, across, position + 1)
        if position % across:
            panels[position].tick_params(labelleft=False)
        else:
            panels[position].set_ylabel("Arm received", fontsize=_FONT_SIZE)
    return panels


def _figure(width: float, height: float) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it with: pip install matplotlib") from error
    return pyplot.figure(figsize=(width, min(height, _TALLEST)), layout="constrained")


def _wrapped(label: object, width: int = _LABEL_WIDTH) -> str:
    return textwrap.fill(printable(label), width, break_on_hyphens=False)


def _packed(phrases: Sequence[str]) -> list[str]:
    """Lines that break between phrases where they can."""
    lines: list[str] = []
    for phrase in map(_wrapped, phrases):
        if lines and len(lines[-1]) + len(phrase) < _LABEL_WIDTH + 4:
            lines[-1] += f"    {phrase}"
        else:
            lines += phrase.split("\n")
    return lines


def _row_height(labels: Sequence[str]) -> float:
    """Room for the tallest two neighbouring labels."""
    lines = [1, *(label.count("\n") + 1 for label in labels)]
    return _LINE_HEIGHT * max(map(sum, pairwise(lines))) / 2 + 0.04


def _margin(labels: Sequence[str]) -> float:
    return 0.072 * max(len(line) for label in labels for line in label.split("\n"))


def _rows(ax: Any, labels: Sequence[str], least_height: float, lines_above: int) -> Any:
    """Axes with one labelled row for each label; a new figure grows to fit them."""
    if ax is None:
        height = max(len(labels) * max(least_height, _row_height(labels)), 1.2)
        ax = _figure(3.9 + _margin(labels), height + 0.8 + 0.22 * lines_above).add_subplot()
    _label_rows(ax, labels)
    for row in range(1, len(labels), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.955", linewidth=0, zorder=0)
    return ax


def _label_rows(ax: Any, labels: Sequence[str]) -> None:
    ax.set_yticks(range(len(labels)), labels, **_AS_TEXT)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.tick_params(axis="x", labelsize=_FONT_SIZE)
    ax.spines[["top", "right", "left"]].set_visible(False)


def _legend_above(ax: Any, handles: Sequence[Any], names: Sequence[str]) -> None:
    labels = [_wrapped(name, 28) for name in names]
    legend = ax.legend(
        handles,
        ["label"] * len(labels),  # matplotlib would skip a name that starts with an underscore
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=4 if max(map(len, labels)) <= 9 else 2,
        frameon=False,
        fontsize=_FONT_SIZE,
        handletextpad=0.2,
        borderaxespad=0.1,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **_AS_TEXT)
