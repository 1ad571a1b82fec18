"""Lays points out for the block search: cells of near points, each with its box, in float32 panels of 16."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutSingleCube, helper, kernel
from fastmatch_kernels.rows.tiles import aligned
from fastmatch_kernels.search.links import Sites
from fastmatch_kernels.search.tree_build import CHILD, partition

PANEL = 16  # points to a float32 vector
_SAMPLE = 2000
_SURVIVOR = 400  # a survivor of the leading axes costs as much as screening this many more points on all axes


class Cells(NamedTuple):
    site: Array  # at each lane of each panel; −1 for padding
    panel_starts: Array  # of each cell
    cell_starts: Array  # of each group


@helper
def shrink(dimensions: int) -> float:
    return 1.0 - (2 * dimensions + 16) * 2.0**-24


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
    points: Matrix, center: Floats, scale: float, site: Ints, starts: Ints, panels: OutSingleCube, boxes: OutSingleCube
) -> None:
    dimensions = points.shape[1]
    for cell in range(len(boxes)):
        for at in range(starts[cell] * PANEL, starts[cell + 1] * PANEL):
            norm, own = np.inf if site[at] < 0 else 0.0, site[starts[cell] * PANEL if site[at] < 0 else at]
            for axis in range(dimensions):
                value = (points[own, axis] - center[axis]) * scale
                panels[at // PANEL, axis, at % PANEL] = value
                boxes[cell, axis, 0], boxes[cell, axis, 1] = (
                    min(boxes[cell, axis, 0], value),
                    max(boxes[cell, axis, 1], value),
                )
                norm += value * value
            panels[at // PANEL, dimensions, at % PANEL] = norm * shrink(dimensions) / 2


def pack(points: Array, center: Array, scale: float, cells: Cells) -> tuple[Array, Array]:
    """Panels × (axes, then half the squared norm) × lanes, and cells × axes × (low, high)."""
    panels = aligned((len(cells.site) // PANEL, points.shape[1] + 1, PANEL), np.float32)
    boxes = np.full((len(cells.panel_starts) - 1, points.shape[1], 2), (np.inf, -np.inf), np.float32)
    _pack(points, center, scale, cells.site, cells.panel_starts, panels, boxes)
    return panels, boxes
