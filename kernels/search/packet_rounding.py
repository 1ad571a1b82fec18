"""The trees and the queries of the packet search in float32, and the allowance that is made for rounding them.

`packet_search` defines the terms. Points are centred, and multiplied by one *scale* that puts every donor between −1
and 1 on each of the D axes. Then they are rounded to float32, which is right to within a share u = 2⁻²⁴.

Why the limit loses no neighbour
--------------------------------
Let a query q be at the distance r from a donor p. Rounding moves q by at most u·|q|, and p by at most u·(|q| + r).
Summing D squared differences then changes the distance by a share of at most about (D/2 + 1)·u. So the rough distance
differs from r by at most

    a·r + e,   where a = (D/2 + 2)·u and e = 2·u·|q|.

Suppose that the sites within the rough distance √t hold the wanted number of units. They are truly within about
√t·(1 + a) + e. Under the rule, every neighbour is then truly within that, stretched by TIE and lengthened by √slack.
Its rough distance is longer again by at most the same error. So every neighbour's rough squared distance is at most

    (s·√t + m)²,   where the *stretch* s = 1 + 2a + TIE and the *margin* m = 2e + √slack.                      (1)

That is the limit of the threshold t. If t is the rule's radius, every neighbour is truly within √t, and (1) holds all
the more. The code takes a larger s and m, whose surplus covers all the smaller errors, such as those of (1) itself.

Vectors have no square root, so during a walk a slightly larger limit serves. For any w > 0, 2xy ≤ w·x² + y²/w, and so
(1) is at most

    (1 + w)·s²·t + (1 + 1/w)·m².                                                                               (2)

Rounding keeps order, so a rounded box holds its rounded sites, and is never measured as further than one of them.
"""

import math
from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import (
    Array,
    Floats,
    Ints,
    OutSingleCube,
    OutSingleMatrix,
    OutSingles,
    SingleCube,
    SingleMatrix,
    helper,
    kernel,
)
from fastmatch_kernels.rows.tiles import aligned
from fastmatch_kernels.search.links import Queries, Rule
from fastmatch_kernels.search.tree_build import CHILD, LEAF, LEAF_SIZE, KdTrees
from fastmatch_kernels.simd import LANES, fma, load, splat, store

PACKET = 16  # queries: a vector has this many lanes of float32

_FLOAT32_ROUNDING = 2.0**-24  # u
_WEIGHT = 1 / 256  # w: a smaller one adds less to the threshold, and more to the margin
_UNDERFLOW = 1e-17  # covers distances so short that float32 no longer rounds their squares to within u
_FURTHEST_QUERY = 1e15  # from the centre; the squared distances of one much further away would overflow
_BEYOND_ALL = 1e16  # longer than any distance from a query that is near enough, yet every limit stays finite
_CENTER_SAMPLE = 101  # sites; the centre need only lie among the bulk of them


class RoundedTrees(NamedTuple):
    """Some `KdTrees`, whose points and boxes are (x − center)·scale in float32."""

    center: Floats
    scale: float
    columns: SingleMatrix
    boxes: SingleCube
    leaves: Ints  # for each node, the set of its children that are leaves, with a bit for each


class Packet(NamedTuple):
    """Up to PACKET queries of one group, each in a lane. Spare lanes repeat the last of them."""

    coordinates: OutSingleMatrix  # dimensions × lanes
    radius: OutSingles  # the rule's, which is the first threshold
    margin: OutSingles  # m
    threshold: OutSingles  # t
    limit: OutSingles  # (1) or (2)


def round_trees(trees: KdTrees, groups: int) -> RoundedTrees:
    dimensions, site_count = len(trees.columns), len(trees.site)
    center = np.median(trees.columns[:, : site_count : max(1, site_count // _CENTER_SAMPLE)], axis=1)
    root_boxes = trees.boxes[:groups]
    extent = np.maximum(root_boxes[:, 1::2].max((0, 2)) - center, center - root_boxes[:, 0::2].min((0, 2)))
    scale = 1 / max(float(extent.max()), 1e-150)  # the constant only keeps it finite when all the points are equal
    # Each row is a whole number of leaves long, so that in every row the full leaves start on a cache line.
    columns = aligned((dimensions, (site_count // LEAF_SIZE + 2) * LEAF_SIZE), np.float32)
    columns[:, site_count:] = 0.0
    boxes = aligned(trees.boxes.shape, np.float32)
    _round(trees, center, scale, columns, boxes)
    leaves = np.packbits(trees.nodes[:, CHILD : CHILD + LANES] == LEAF, bitorder="little").astype(np.int32)
    return RoundedTrees(center, scale, columns, boxes, leaves)


@kernel
def _round(trees: KdTrees, center: Floats, scale: float, columns: OutSingleMatrix, boxes: OutSingleCube) -> None:
    for axis in range(len(center)):
        for position in range(len(trees.site)):
            columns[axis, position] = (trees.columns[axis, position] - center[axis]) * scale
    for node in range(len(boxes)):
        for side in range(boxes.shape[1]):
            for child in range(LANES):
                boxes[node, side, child] = (trees.boxes[node, side, child] - center[side // 2]) * scale


def empty_packet(dimensions: int) -> Packet:
    rows = aligned((4 + dimensions, PACKET), np.float32)
    return Packet(coordinates=rows[4:], radius=rows[0], margin=rows[1], threshold=rows[2], limit=rows[3])


@helper
def singles(value: float) -> Array:
    """A vector of float32 with this value in every lane."""
    return splat(np.float32(value))  # type: ignore[arg-type]


@helper
def enter_queries(queries: Queries, first: int, size: int, rule: Rule, rounded: RoundedTrees, packet: Packet) -> bool:
    """Fill the packet with `size` queries, from the `first` on. Returns False if one is too far away for float32."""
    slack = min(math.sqrt(rule.slack) * rounded.scale, _BEYOND_ALL) + _UNDERFLOW
    for lane in range(PACKET):
        site = queries.sites[first + min(lane, size - 1)]
        squared_length = 0.0
        for axis in range(len(rounded.center)):
            coordinate = (queries.points[site, axis] - rounded.center[axis]) * rounded.scale
            packet.coordinates[axis, lane] = coordinate
            squared_length += coordinate * coordinate
        length = math.sqrt(squared_length)
        if length > _FURTHEST_QUERY:
            return False
        packet.margin[lane] = 5 * _FLOAT32_ROUNDING * length + 2 * slack
    radius = singles(min(math.sqrt(rule.radius) * rounded.scale, _BEYOND_ALL) ** 2)
    store(radius, packet.radius, 0)
    store(radius, packet.threshold, 0)
    set_limits(packet)
    return True


@helper
def _stretch(packet: Packet) -> float:
    return 1 + (2 * len(packet.coordinates) + 16) * _FLOAT32_ROUNDING


@helper
def set_limits(packet: Packet) -> None:
    """Give each query the limit (2) of its threshold."""
    threshold, margin = load(packet.threshold, 0), load(packet.margin, 0)
    for_margin = singles(1 + 1 / _WEIGHT) * margin * margin
    store(fma(singles((1 + _WEIGHT) * _stretch(packet) ** 2), threshold, for_margin), packet.limit, 0)


@helper
def set_final_limits(packet: Packet) -> None:
    """Give each query the limit (1) of its threshold."""
    stretch = np.float32(_stretch(packet))
    for lane in range(PACKET):
        reach = stretch * np.sqrt(packet.threshold[lane]) + packet.margin[lane]
        packet.limit[lane] = reach * reach
