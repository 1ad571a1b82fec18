"""Lays points out for the block search: cells of near points, each with its box, in 16-bit panels of 16."""

import math
from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import (
    Array,
    Floats,
    Ints,
    Matrix,
    OutFloats,
    OutIntCube,
    OutInts,
    OutSingleCube,
    helper,
    kernel,
)
from fastmatch_kernels.rows.tiles import aligned
from fastmatch_kernels.search.links import Sites
from fastmatch_kernels.search.tree_build import CHILD, partition

PANEL = 16  # points to a vector
RADIUS = 23_000.0  # of the ball that holds the rounded points, so that a screen's sums stay below NEVER
NEVER = 1 << 30
_SAMPLE = 2000
_SURVIVOR = 400  # a survivor of the leading axes costs as much as screening this many more points on all axes


class Cells(NamedTuple):
    site: Array  # at each lane of each panel; −1 for padding
    panel_starts: Array  # of each cell
    cell_starts: Array  # of each group


@helper
def round_point(values: Floats, axes: int, unit: float, pairs: OutInts) -> int:
    """The first values times `unit`, drawn into the ball and rounded, two to an int32. Returns their squared norm."""
    norm = 1e-300
    for axis in range(axes):
        norm += values[axis] ** 2
    factor, squares = min(unit, RADIUS / math.sqrt(norm)), 0
    for axis in range(0, axes, 2):
        low = math.floor(values[axis] * factor + 0.5)
        high = math.floor(values[axis + 1] * factor + 0.5) if axis + 1 < axes else 0
        pairs[axis >> 1], squares = high << 16 | low & 0xFFFF, squares + low * low + high * high
    return squares


def leading_axes(points: Array, near: float, searched: float) -> Array:
    """As rows, the principal axes that are worth a screen of their own: none unless they hold nearly all the variation.

    `near` is the usual squared distance to a neighbour, among `searched` points. The choice affects only speed.
    """
    sample, dimensions = points[:: len(points) // _SAMPLE + 1], points.shape[1]
    if searched < _SAMPLE or near <= 0:
        return np.empty((0, dimensions))
    sample = sample - np.median(sample[::20], axis=0)
    scale = max(float(np.abs(sample).max()), near**0.5)
    variances, axes = np.linalg.eigh(np.cov(sample.T / scale))
    kept = np.arange(dimensions - 1, 0, -1)
    seen = 1 - 2 * variances.cumsum()[:-1] / max(near / scale / scale, 1e-300)  # of a neighbour's distance
    survivors = np.exp(np.minimum(-kept / 2 * np.log(np.clip(seen, 1e-9, 1)), 50))
    cost = kept + dimensions * survivors * _SURVIVOR / searched
    return np.ascontiguousarray(axes.T[::-1][: kept[cost.argmin()] if cost.min() < 0.75 * dimensions else 0])


def divide(sites: Sites, most: int) -> Cells:
    """The leaves of a k-d tree, of at most `most` sites, each padded to whole panels."""
    order, _, nodes = partition(sites, most)
    edges = np.unique(nodes[:, :CHILD])
    sizes = np.diff(edges)
    starts = np.append(0, np.cumsum(-(-sizes // PANEL))).astype(np.int32)
    site = np.full(starts[-1] * PANEL, -1, np.int32)
    site[np.arange(len(order)) + np.repeat(starts[:-1] * PANEL - edges[:-1], sizes)] = order
    return Cells(site, starts, np.searchsorted(edges, np.append(nodes[: sites.groups, 0], len(order))).astype(np.int32))


@kernel
def _pack(
    points: Matrix, center: Floats, scale: float, unit: float, site: Ints, starts: Ints,
    values: OutFloats, pairs: OutInts, panels: OutIntCube, boxes: OutSingleCube,
) -> None:  # fmt: skip
    for cell in range(len(boxes)):
        for at in range(starts[cell] * PANEL, starts[cell + 1] * PANEL):
            real = site[at] >= 0
            for axis in range(len(values) if real else 0):
                value = values[axis] = (points[site[at], axis] - center[axis]) * scale
                boxes[cell, axis, 0] = min(boxes[cell, axis, 0], value)
                boxes[cell, axis, 1] = max(boxes[cell, axis, 1], value)
            squares = round_point(values, len(values), unit, pairs)
            for pair in range(len(pairs)):
                panels[at // PANEL, pair, at % PANEL] = pairs[pair] if real else 0
            panels[at // PANEL, len(pairs), at % PANEL] = squares >> 1 if real else NEVER


def pack(points: Array, center: Array, scale: float, unit: float, cells: Cells) -> tuple[Array, Array]:
    """Panels × (pairs of axes, then half the squared norm) × lanes, and cells × axes × (low, high)."""
    values, pairs = np.zeros(points.shape[1]), np.empty((points.shape[1] + 1) // 2, np.int32)
    panels = aligned((len(cells.site) // PANEL, len(pairs) + 1, PANEL), np.int32)
    boxes = np.full((len(cells.panel_starts) - 1, points.shape[1], 2), (np.inf, -np.inf), np.float32)
    _pack(points, center, scale, unit, cells.site, cells.panel_starts, values, pairs, panels, boxes)
    return panels, boxes
