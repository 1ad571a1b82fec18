"""Plots of distributions, with a row for each arm: of the scores, and of one covariate."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.errors import InputError
from fastmatch.reporting.plots import AS_TEXT, label_rows, margin, new_figure, row_height, wrapped

_BINS = 40
_FEW_VALUES = 12
_DARK, _GREY = "#0B4F7C", "0.62"


def overlap_plot(
    arms: Sequence[Label], arm_codes: Array, scores: Array, ax: Any = None, weights: Array | None = None
) -> Array:
    """One panel for each score, with a row for its distribution in each arm. Returns the array of axes.

    `arm_codes` are positions in `arms`. Rows with a negative code or a missing score are left out. `ax`, if given,
    holds one axes for each arm.
    """
    count, codes, scores = len(arms), np.asarray(arm_codes), np.asarray(scores)
    if codes.ndim != 1 or scores.shape != (len(codes), count) or codes.max(initial=0) >= count:
        raise InputError(f"An overlap plot needs each row's arm and its {count} scores.")
    panels = _given(ax, count, "one for each arm's score") if ax is not None else new_panels(arms, count)
    for position, panel in enumerate(panels):
        used = np.isfinite(scores[:, position]) & (codes >= 0)
        edges, bins = _binned(scores[used, position])
        _draw(panel, arms, edges, _shares(codes[used], count, bins, _BINS, None if weights is None else weights[used]))
        panel.patches[position - count].set_color(_DARK)
        panel.set_xlabel(wrapped(f"Probability of {arms[position]}", 36), **AS_TEXT)
    return panels


def covariate_plot(
    name: str, arms: Sequence[str], codes: Array, weights: Array, values: Array, levels: Sequence[str], ax: Any
) -> Array:
    """Before and after, which are the rows of `weights`. With `levels`, the values are positions in them."""
    panels = _given(ax, 2, "for before and after") if ax is not None else new_panels(arms, 2)
    if not levels and len(distinct := np.unique(values)) <= _FEW_VALUES:
        levels, values = [f"{value:.6g}" for value in distinct], distinct.searchsorted(values)
    edges, bins = (np.arange(len(levels) + 1) - 0.5, values.astype(np.intp)) if levels else _binned(values)
    shares = np.array([_shares(codes, len(arms), bins, len(edges) - 1, own) for own in weights])
    for panel, own, stage, colour in zip(panels, shares, ("Before", "After"), (_GREY, _DARK), strict=True):
        _draw(panel, arms, edges, own, colour, shares.max())
        if levels:
            panel.vlines(edges[1:-1], -0.5, len(arms) - 0.5, color="white", linewidth=min(30 / len(levels), 4))
            crowded = len(levels) * max(map(len, levels)) > 36
            panel.set_xticks(range(len(levels)), [wrapped(level, 16) for level in levels], **AS_TEXT)
            panel.tick_params(axis="x", labelrotation=90 * crowded)
        panel.set_title(stage, **AS_TEXT)
        panel.set_xlabel(wrapped(name, 36), **AS_TEXT)
    return panels


def new_panels(arms: Sequence[Label], count: int) -> Array:
    """A new figure's axes, each with room for a row for each arm."""
    labels = [wrapped(arm, 24) for arm in arms]
    across = 2 if count == 4 else min(count, 3 if count < 10 else 4)
    down = math.ceil(count / across)
    height = max(row_height(labels), 0.75 if len(arms) < 3 else 0.55 if len(arms) < 5 else 0.3) * len(arms)
    below = 0.55 + 0.16 * max(label.count("\n") + 1 for label in labels)
    figure = new_figure(3.2 * across + margin(labels) + 0.3, down * (height + below))
    panels = np.empty(count, dtype=object)
    for position in range(count):
        panels[position] = figure.add_subplot(down, across, position + 1)
        if position % across:
            panels[position].tick_params(labelleft=False)
        else:
            panels[position].set_ylabel("Arm received", **AS_TEXT)
    return panels


def _given(ax: Any, count: int, purpose: str) -> Array:
    panels = np.asarray(ax, dtype=object).ravel()
    if len(panels) != count:
        raise InputError(f"ax must hold {count} axes, {purpose}, not {len(panels)}.")
    return panels


def _binned(values: Array) -> tuple[Array, Array]:
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        low, high = low - 0.01 * (abs(low) or 1), high + 0.01 * (abs(high) or 1)
    count = _BINS
    if high - low > 1 and (values == np.rint(values)).all():  # each bin must hold as many whole numbers as the next
        width = math.ceil((high - low + 1) / _BINS)
        count = math.ceil((high - low + 1) / width)
        low, high = low - 0.5, low - 0.5 + width * count
    bins = np.minimum(((values - low) * (count / (high - low))).astype(np.intp), count - 1)
    return np.linspace(low, high, count + 1), bins


def _shares(codes: Array, arms: int, bins: Array, count: int, weights: Array | None) -> Array:
    tally = np.bincount(codes.astype(np.intp) * count + bins, weights, arms * count).reshape(arms, count)
    totals = tally.sum(1, keepdims=True)
    return np.asarray(tally / np.where(totals > 0, totals, 1))


def _draw(
    panel: Any, arms: Sequence[Label], edges: Array, shares: Array, colour: str = _GREY, tallest: float | None = None
) -> None:
    """Without `tallest`, each row is drawn to its own height."""
    for arm, own in enumerate(shares):
        # Every occupied bin stays visible, because thin tails are where overlap fails.
        heights = np.where(own > 0, np.maximum(0.85 * own / (tallest or own.max() or 1), 0.025), 0.0)
        panel.stairs(arm + 0.42 - heights, edges, baseline=arm + 0.42, fill=True, color=colour, linewidth=0)
        panel.axhline(arm + 0.42, color="0.85", linewidth=0.4, zorder=0)
    label_rows(panel, [wrapped(arm, 24) for arm in arms])
    panel.locator_params(axis="x", nbins=5)
