"""Lays the donors out for the block search: in blocks of near sites, each with its box, and rounded to 16 bits.

`block_search` defines the terms, and shows why this rounding loses no neighbour.
"""

import math
from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import (
    Array,
    Floats,
    IntCube,
    Ints,
    Matrix,
    OutFloats,
    OutIntCube,
    OutInts,
    OutSingleCube,
    SingleCube,
    helper,
    kernel,
)
from fastmatch_kernels.rows.tiles import aligned
from fastmatch_kernels.search.links import Sites
from fastmatch_kernels.search.tree_build import CHILD, partition

PANEL = 16  # sites in a panel: a vector has this many lanes of 32 bits
# The ball's radius, in steps of the grid. A larger ball would allow a finer grid, but half the square of its diameter
# must stay below _PADDING_SCORE, with a little to spare.
BALL_RADIUS = 23_000.0
_PADDING_SCORE = 1 << 30  # s for a lane that holds no site: above every threshold, yet safe from overflow
_NO_SITE = -1

# The most that rounding may add to a distance, as a share of the usual distance to a neighbour. A coarser grid lets
# more pairs through the screen. A finer one leaves more points outside the ball, where the screen tells them apart less
# well.
_MOST_BLUR = 0.02
_CENTER_SAMPLE = 101  # sites; the centre need only lie among the bulk of them


class Scaling(NamedTuple):
    """How a point x is turned into what the tests see. Donors and queries are treated alike."""

    center: Floats
    scale: float  # the scaled point is (x − center)·scale, which puts every donor between −1 and 1 on every axis
    grid: float  # g, the steps of the integer grid in one scaled unit
    axes: Matrix  # the leading axes, as orthonormal rows; there may be none


class BlockLayout(NamedTuple):
    """Which sites are in which panels, which panels in which blocks, and which blocks in which groups."""

    site: Ints  # the site in each lane of each panel, or _NO_SITE where a block's last panel is padded
    panel_starts: Ints  # block b has the panels from entry b to entry b + 1 of this
    block_starts: Ints  # group g has the blocks from entry g to entry g + 1 of this


class BlockIndex(NamedTuple):
    """All that the block search knows of the donors. Without leading axes, all the axes serve as the leading ones."""

    points: Matrix  # the sites' points as they were given, for the final measurement
    units: Ints  # at each site; empty if every site holds one
    scaling: Scaling
    layout: BlockLayout
    boxes: SingleCube  # blocks × leading axes × (low side, high side), in scaled coordinates
    leading_panels: IntCube  # as `full_panels`, on the leading axes
    full_panels: IntCube  # panels × (each pair of P's coordinates, and lastly ⌊|P|²/2⌋) × lanes


def build_block_index(sites: Sites, axes: Array, usual_distance: float) -> BlockIndex:
    """Lay out the donors. `usual_distance` is the usual squared distance to a neighbour, or 0 if that is not known."""
    scaling = _choose_scaling(sites.points, axes, usual_distance)
    if len(axes):
        projected = (sites.points - scaling.center) @ axes.T
        layout = _divide_into_blocks(sites._replace(points=projected))
        full_panels, _ = _pack(sites.points, scaling, layout)
        leading_panels, boxes = _pack(projected, scaling._replace(center=np.zeros(len(axes))), layout)
    else:
        layout = _divide_into_blocks(sites)
        full_panels, boxes = _pack(sites.points, scaling, layout)
        leading_panels = full_panels
    return BlockIndex(
        points=sites.points,
        units=sites.units_unless_single(),
        scaling=scaling,
        layout=layout,
        boxes=boxes,
        leading_panels=leading_panels,
        full_panels=full_panels,
    )


def _choose_scaling(points: Array, axes: Array, usual_distance: float) -> Scaling:
    """The extreme constants here only keep the scale and the grid finite when all the points are nearly equal."""
    site_count, dimensions = points.shape
    center = np.median(points[:: max(1, site_count // _CENTER_SAMPLE)], axis=0)
    extent = np.maximum(points.max(0) - center, center - points.min(0))
    scale = 1 / max(float(extent.max()), 1e-150)
    # Start from the finest grid whose ball holds every donor.
    grid = BALL_RADIUS / max(float(np.linalg.norm(extent * scale)), 1e-30)
    if usual_distance > 0:
        # A few far donors can make that grid so coarse that it blurs the rest. Rounding adds up to √D steps, and a
        # neighbour is √usual_distance·scale·grid steps away.
        fine_enough = math.sqrt(dimensions / usual_distance) / _MOST_BLUR / scale
        grid = min(max(grid, fine_enough), 1e30)
    return Scaling(center=center, scale=scale, grid=grid, axes=axes)


def _most_sites_in_block(sites: Sites) -> int:
    """Small blocks have small boxes, which rule out more. But every query is tested against every box of its group.

    So a block has room for eight panels at least. It has more in many dimensions, where boxes rule out little whatever
    their size, and more in a large group, so that the number of blocks grows only as the square root of its size.
    """
    for_dimensions = min(sites.points.shape[1] ** 2, 32 * PANEL)
    for_largest_group = int(0.6 * np.bincount(sites.group).max() ** 0.5)
    return int(max(8 * PANEL, for_dimensions, for_largest_group))


def _divide_into_blocks(sites: Sites) -> BlockLayout:
    """The blocks are the leaves of a k-d tree, each padded to whole panels."""
    order, _, nodes = partition(sites, _most_sites_in_block(sites))
    edges = np.unique(nodes[:, :CHILD])  # block b has the sites order[edges[b]:edges[b + 1]]
    block_sizes = np.diff(edges)
    panel_starts = np.append(0, np.cumsum((block_sizes + PANEL - 1) // PANEL)).astype(np.int32)
    padding_before = np.repeat(panel_starts[:-1] * PANEL - edges[:-1], block_sizes)
    site = np.full(panel_starts[-1] * PANEL, _NO_SITE, np.int32)
    site[np.arange(len(order)) + padding_before] = order
    group_edges = np.append(nodes[: sites.groups, 0], len(order))
    block_starts = np.searchsorted(edges, group_edges).astype(np.int32)
    return BlockLayout(site=site, panel_starts=panel_starts, block_starts=block_starts)


def _pack(points: Array, scaling: Scaling, layout: BlockLayout) -> tuple[Array, Array]:
    """The panels and the boxes of these points, in the forms that `BlockIndex` describes."""
    dimensions = points.shape[1]
    pair_count = (dimensions + 1) // 2
    panels = aligned((len(layout.site) // PANEL, pair_count + 1, PANEL), np.int32)
    boxes = np.full((len(layout.panel_starts) - 1, dimensions, 2), (np.inf, -np.inf), np.float32)
    _fill_panels(points, scaling, layout, np.zeros(dimensions), np.empty(pair_count, np.int32), panels, boxes)
    return panels, boxes


@helper
def round_point(scaled: Floats, grid: float, pairs: OutInts) -> int:
    """Put a scaled point on the integer grid, drawing it into the ball if it lies outside. Returns its squared length.

    The coordinates are written to `pairs`, two of 16 bits in each entry, with a zero after an odd one out.
    """
    squared_length = 1e-300  # never zero, since it divides
    for axis in range(len(scaled)):
        squared_length += scaled[axis] ** 2
    factor = min(grid, BALL_RADIUS / math.sqrt(squared_length))
    rounded_squared_length = 0
    for axis in range(0, len(scaled), 2):
        first = math.floor(scaled[axis] * factor + 0.5)
        second = math.floor(scaled[axis + 1] * factor + 0.5) if axis + 1 < len(scaled) else 0
        pairs[axis // 2] = (second << 16) | (first & 0xFFFF)
        rounded_squared_length += first * first + second * second
    return rounded_squared_length


@kernel
def _fill_panels(
    points: Matrix,
    scaling: Scaling,
    layout: BlockLayout,
    scaled: OutFloats,
    pairs: OutInts,
    panels: OutIntCube,
    boxes: OutSingleCube,
) -> None:
    """Fill `panels`, and widen the empty `boxes` to hold their sites. `scaled` and `pairs` are scratch for one site."""
    for block in range(len(boxes)):
        for panel in range(layout.panel_starts[block], layout.panel_starts[block + 1]):
            for lane in range(PANEL):
                site = layout.site[panel * PANEL + lane]
                if site == _NO_SITE:
                    for pair in range(len(pairs)):
                        panels[panel, pair, lane] = 0
                    panels[panel, len(pairs), lane] = _PADDING_SCORE
                    continue
                for axis in range(len(scaled)):
                    value = (points[site, axis] - scaling.center[axis]) * scaling.scale
                    scaled[axis] = value
                    boxes[block, axis, 0] = min(boxes[block, axis, 0], value)
                    boxes[block, axis, 1] = max(boxes[block, axis, 1], value)
                panels[panel, len(pairs), lane] = round_point(scaled, scaling.grid, pairs) // 2
                for pair in range(len(pairs)):
                    panels[panel, pair, lane] = pairs[pair]
