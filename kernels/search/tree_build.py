"""Builds a forest of k-d trees, one for each group, with eight children to a node and tight boxes.

The sites are reordered so that every node's sites are one *run* of consecutive positions. A node cuts its run into
eight, some of them perhaps empty. Each is a *child*: a *leaf* if it is short, and otherwise another node. Eight is the
number of float64 *lanes* in a vector, so a search measures all of a node's children at once.

A node is a row of integers. Child c runs from `nodes[node, c]` to `nodes[node, c + 1]`, and `nodes[node, CHILD + c]` is
its own node, or LEAF. The last column is the node's depth. Node g is the root of group g.

Where a run is cut affects only speed. A search relies on nothing but each child's *box*, the smallest that holds its
sites, which is measured afterwards.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import (
    Array,
    Cube,
    IntMatrix,
    Ints,
    Matrix,
    OutCube,
    OutIntMatrix,
    OutInts,
    OutMatrix,
    helper,
    kernel,
)
from fastmatch_kernels.rows.tiles import SET_BITS, aligned, group_rows
from fastmatch_kernels.search.links import Sites
from fastmatch_kernels.search.tree_cuts import CutScratch, Grid, cut_run
from fastmatch_kernels.simd import LANES, lane_numbers, least, load, minimum, splat, where_less
from fastmatch_kernels.threads import stop_if_abandoned

LEAF_SIZE = 4 * LANES  # the most sites in a leaf: a search measures one as a few vectors, which stay in registers
LEAF = -1
CHILD = LANES + 1  # the column of a node's first child, after its nine edges
_DEPTH = CHILD + LANES  # the column of its depth
_FULL_NODE = LANES * LEAF_SIZE  # the sites under a node whose children are all full leaves

# From this depth on, runs are simply halved. Those are poor cuts, but they bound the depth on any data: 32 halvings
# exhaust any run.
_HALVED_FROM = 40
DEEPEST = _HALVED_FROM + 32

# The build returns to Python, so that Ctrl-C is seen, once it has cut nodes that hold this many coordinates. That takes
# about a tenth of a second. Much less would spend a share of the time on the calls.
_MOST_COORDINATES = 20_000_000
_LEAVES_SORTED_FROM = 1 << 15  # sites; fewer do not repay the compiling of another kernel


class Partition(NamedTuple):
    """The sites in the order of their trees, and the nodes that cut them into runs."""

    order: OutInts  # the site at each position
    columns: OutMatrix  # dimensions × positions: the points, and then LEAF_SIZE zeros, since leaves are read whole
    nodes: OutIntMatrix


class _Progress(NamedTuple):
    """How far a build has come."""

    roots_started: int
    uncut: int  # the nodes on the stack
    node_count: int


class KdTrees(NamedTuple):
    """All that a search needs of the trees."""

    columns: Matrix  # as in `Partition`
    site: Ints  # the site at each position
    units: Ints  # the units at each position; empty if every site holds one
    nodes: IntMatrix
    boxes: Cube  # as from `enclose`


def build_trees(sites: Sites) -> KdTrees:
    order, columns, nodes = partition(sites)
    units = sites.units_unless_single()
    units = units.take(order) if len(units) else units
    return KdTrees(columns=columns, site=order, units=units, nodes=nodes, boxes=enclose(columns, nodes))


def partition(sites: Sites, leaf_size: int = LEAF_SIZE) -> Partition:
    """Cut each group's sites into leaves of at most `leaf_size`, which must not be less than LEAF_SIZE."""
    site_count, dimensions = sites.points.shape
    order, group_starts = group_rows(sites.group, sites.groups)
    columns = np.empty((dimensions, site_count + LEAF_SIZE))
    columns[:, site_count:] = 0.0
    # Roots aside, a node either has eight children, and there are at most a seventh as many such nodes as sites, or it
    # is longer than some LEAF_SIZE × 8ᵏ that none of its children exceeds. For each k those nodes do not overlap.
    most_nodes = sites.groups + site_count // (LANES - 1) + 2 * site_count // LEAF_SIZE + 1
    nodes = np.empty((most_nodes, _DEPTH + 1), np.int32)
    scratch = CutScratch(misplaced=np.empty(site_count + 2 * LANES, np.int32), set_bits=SET_BITS)
    stack = np.empty(DEEPEST * LANES, np.int32)
    trees = Partition(order, columns, nodes)
    progress = _Progress(roots_started=0, uncut=0, node_count=sites.groups)
    while progress.uncut or progress.roots_started < sites.groups:
        stop_if_abandoned()
        progress = _Progress(*_partition(sites.points, group_starts, leaf_size, trees, scratch, stack, progress))
    trees = Partition(order, columns, nodes[: progress.node_count].copy())
    if site_count >= _LEAVES_SORTED_FROM:
        _sort_leaves_into_halves(trees, scratch)
    return trees


@helper
def _cut_into_children(trees: Partition, node: int, origin: int, leaf_size: int, scratch: CutScratch) -> None:
    """Set a node's inner edges, by cutting its longest child in two until there are eight, or all are short enough.

    Short enough is the largest `leaf_size` × 8ᵏ below the node's length, a size that will fill the nodes beneath.
    If every node were cut into eight, the lowest nodes, which are the most numerous, would stay half empty. `origin` is
    the position where the node's tree starts.
    """
    edges = trees.nodes[node]
    for edge in range(1, LANES):
        edges[edge] = edges[LANES]
    short_enough = leaf_size
    while LANES * short_enough < edges[LANES] - edges[0]:
        short_enough *= LANES
    grid = Grid(origin, _FULL_NODE if short_enough >= _FULL_NODE else LEAF_SIZE)
    for children in range(1, LANES):
        longest = 0
        for child in range(children):
            if edges[child + 1] - edges[child] > edges[longest + 1] - edges[longest]:
                longest = child
        start, stop = edges[longest], edges[longest + 1]
        if stop - start <= short_enough:
            break
        for edge in range(children, longest + 1, -1):
            edges[edge] = edges[edge - 1]
        if trees.nodes[node, _DEPTH] >= _HALVED_FROM:
            edges[longest + 1] = (start + stop) // 2
        else:
            edges[longest + 1] = cut_run(trees.columns, trees.order, start, stop, grid, scratch)


@helper
def _start_node(nodes: OutIntMatrix, node: int, start: int, stop: int, depth: int) -> None:
    nodes[node, 0] = start
    nodes[node, LANES] = stop
    nodes[node, _DEPTH] = depth


@kernel
def _partition(
    points: Matrix,
    group_starts: Ints,
    leaf_size: int,
    trees: Partition,
    scratch: CutScratch,
    stack: OutInts,
    progress: _Progress,
) -> tuple[int, int, int]:
    """Go on filling `trees`, whose `order` comes sorted by group, and return the new progress.

    `stack` holds the nodes that are still to be cut, which all belong to the last root that was started.
    """
    nodes = trees.nodes
    roots_started, uncut, node_count = progress
    coordinates = 0
    if roots_started == 0:
        for position in range(len(trees.order)):
            for axis in range(len(trees.columns)):
                trees.columns[axis, position] = points[np.uint32(trees.order[position]), axis]
    while coordinates <= _MOST_COORDINATES and (uncut > 0 or roots_started < len(group_starts) - 1):
        if uncut:
            uncut -= 1
            node = int(stack[uncut])
        else:
            node = roots_started
            roots_started += 1
            _start_node(nodes, node, group_starts[node], group_starts[node + 1], 0)
        _cut_into_children(trees, node, group_starts[roots_started - 1], leaf_size, scratch)
        coordinates += int(nodes[node, LANES] - nodes[node, 0]) * len(trees.columns)
        for child in range(LANES):
            start, stop = nodes[node, child], nodes[node, child + 1]
            if stop - start <= leaf_size:
                nodes[node, CHILD + child] = LEAF
            else:
                nodes[node, CHILD + child] = node_count
                _start_node(nodes, node_count, start, stop, nodes[node, _DEPTH] + 1)
                stack[uncut] = node_count
                uncut += 1
                node_count += 1
    return roots_started, uncut, node_count


@kernel
def _sort_leaves_into_halves(trees: Partition, scratch: CutScratch) -> None:
    """As queries, the sites of a full leaf make two packets (see `packet_search`), which are quicker if compact."""
    for node in range(len(trees.nodes)):
        for child in range(LANES):
            start, stop = trees.nodes[node, child], trees.nodes[node, child + 1]
            if stop - start == LEAF_SIZE:
                cut_run(trees.columns, trees.order, start, stop, Grid(int(start), LEAF_SIZE // 2), scratch)


def enclose(columns: Array, nodes: Array) -> Array:
    """The children's boxes, as nodes × (2 × dimensions) × children.

    On axis a, row 2a has the low sides and row 2a + 1 the high. An empty child's box runs from +∞ to −∞, which puts it
    infinitely far from every point.
    """
    boxes = aligned((len(nodes), 2 * len(columns), LANES))
    _enclose(columns, nodes, boxes)
    return boxes


@kernel
def _enclose(columns: Matrix, nodes: IntMatrix, boxes: OutCube) -> None:
    """The highest value is found as the least of the negated values."""
    zero, infinity = splat(0.0), splat(np.inf)
    for node in range(len(nodes) - 1, -1, -1):  # backwards, so that a node's children are done before it
        for child in range(LANES):
            child_node = nodes[node, CHILD + child]
            start, stop = nodes[node, child], nodes[node, child + 1]
            for axis in range(len(columns)):
                if child_node == LEAF:
                    lows = negated_highs = infinity
                    for position in range(start, stop, LANES):
                        values = load(columns, axis, position)
                        filled = splat(float(stop - position))
                        lows = minimum(lows, where_less(lane_numbers(), filled, values, infinity))
                        negated = where_less(lane_numbers(), filled, zero - values, infinity)
                        negated_highs = minimum(negated_highs, negated)
                else:
                    lows = load(boxes, child_node, 2 * axis, 0)
                    negated_highs = zero - load(boxes, child_node, 2 * axis + 1, 0)
                boxes[node, 2 * axis, child] = least(lows)
                boxes[node, 2 * axis + 1, child] = -least(negated_highs)
