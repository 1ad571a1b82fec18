"""k-d trees whose donors can be taken out and put back, and whose last axes limit a match but add no distance.

All distances here are squared. A site is known by its position in tree order.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numba import types

from fastmatch_kernels.jit import Array, Ints, Matrix, OutInts, array_of, helper, kernel
from fastmatch_kernels.search.links import Links, Rule, Sites, collect
from fastmatch_kernels.search.shortlist import FULL, admit, tie_limit
from fastmatch_kernels.search.tree_build import CHILD, DEEPEST, LEAF, LEAF_SIZE, enclose, partition
from fastmatch_kernels.simd import (
    LANES,
    at_most,
    fma,
    lane_numbers,
    least,
    load,
    lowest_bit,
    maximum,
    minimum,
    splat,
    store,
    where_equal,
    where_less,
)


class Trees(NamedTuple):
    columns: Array  # one row for each axis
    widths: Array  # the calipers of the last axes
    left: Array  # the units left at each site
    gone: Array  # 0, or infinity where none is left
    nodes: Array
    boxes: Array  # tight around the sites that are left
    leaf: Array  # of each site, as node × LANES + run
    parent: Array  # of each node, likewise; −1 for a root


class Walk(NamedTuple):
    """One search's scratch, and its shortlist."""

    path: Array
    gaps: Array
    leaf: Array
    distances: Array
    found: Array


_FLOATS, _INTS = ([array_of(kind, axes, False) for axes in (1, 2, 3)] for kind in (types.float64, types.int32))
_TREES = [_FLOATS[1], _FLOATS[0], _INTS[0], _FLOATS[0], _INTS[1], _FLOATS[2], _INTS[0], _INTS[0]]
AnyTrees = Annotated[Trees, types.NamedTuple(_TREES, Trees)]
AnyWalk = Annotated[Walk, types.NamedTuple([_INTS[0], _FLOATS[1], _FLOATS[0], _FLOATS[0], _INTS[0]], Walk)]


def new_walk(shortlist: int) -> Walk:
    lists = np.empty(shortlist), np.empty(shortlist, np.int32)
    return Walk(np.empty(DEEPEST, np.int32), np.empty((DEEPEST, LANES)), np.empty(LEAF_SIZE), *lists)


@helper
def nearest(
    trees: AnyTrees, walk: AnyWalk, points: Matrix, query: int, root: int, wanted: int, radius: float, slack: float
) -> int:
    """Fill the walk's shortlist by the Rule, and return its length, or FULL."""
    zero, far, lanes = splat(0.0), splat(np.inf), lane_numbers()
    axes = points.shape[1]
    measured = axes - len(trees.widths)
    length, bound, depth, child, gap = 0, radius, -1, root, far
    while True:
        if child != LEAF:
            depth += 1
            walk.path[depth], gap = child, zero
            for axis in range(axes):
                value = splat(points[query, axis])
                below, above = load(trees.boxes, child, 2 * axis, 0), load(trees.boxes, child, 2 * axis + 1, 0)
                outside = maximum(maximum(below - value, value - above), zero)
                if axis < measured:
                    gap = fma(outside, outside, gap)
                else:
                    gap = where_less(splat(trees.widths[axis - measured]), outside, far, gap)
        while depth > 0 and not at_most(gap, splat(bound)):
            depth -= 1
            gap = load(walk.gaps, depth, 0)
        closest = least(gap)
        if closest > bound:
            return length
        run = lowest_bit(at_most(gap, splat(closest)))
        gap = where_equal(lanes, splat(float(run)), far, gap)
        store(gap, walk.gaps, depth, 0)
        node = np.uint32(walk.path[np.uint32(depth)])
        child = int(trees.nodes[node, np.uint32(CHILD + run)])
        if child != LEAF:
            continue
        start, stop = int(trees.nodes[node, np.uint32(run)]), int(trees.nodes[node, np.uint32(run + 1)])
        a, b = load(trees.gone, start), load(trees.gone, start + LANES)
        c, d = load(trees.gone, start + 2 * LANES), load(trees.gone, start + 3 * LANES)
        for axis in range(measured):
            value = splat(points[query, axis])
            step = load(trees.columns, axis, start) - value
            a = fma(step, step, a)
            step = load(trees.columns, axis, start + LANES) - value
            b = fma(step, step, b)
            step = load(trees.columns, axis, start + 2 * LANES) - value
            c = fma(step, step, c)
            step = load(trees.columns, axis, start + 3 * LANES) - value
            d = fma(step, step, d)
        if not at_most(minimum(minimum(a, b), minimum(c, d)), splat(bound)):
            continue
        store(a, walk.leaf, 0)
        store(b, walk.leaf, LANES)
        store(c, walk.leaf, 2 * LANES)
        store(d, walk.leaf, 3 * LANES)
        best = far
        for at in range(0, LEAF_SIZE, LANES):
            squared = where_less(lanes, splat(float(stop - start - at)), load(walk.leaf, at), far)
            for axis in range(measured, axes):
                step = load(trees.columns, axis, start + at) - splat(points[query, axis])
                squared = where_less(splat(trees.widths[axis - measured]), maximum(step, zero - step), far, squared)
            store(squared, walk.leaf, at)
            best = minimum(best, squared)
        limit, inside = splat(min(bound, tie_limit(least(best), slack)) if wanted == 1 else bound), 0
        for at in range(0, LEAF_SIZE, LANES):
            inside |= at_most(load(walk.leaf, at), limit) << at
        while inside:
            at = lowest_bit(inside)
            inside &= inside - 1
            if walk.leaf[at] <= bound:
                length, bound = admit(
                    walk.distances, walk.found, length, bound, walk.leaf[at], start + at, trees.left, wanted, slack
                )
                if length == FULL:
                    return FULL


@helper
def refit(trees: AnyTrees, site: int) -> None:
    """Tighten or widen the boxes above a site that has gone or come back."""
    zero, far, lanes = splat(0.0), splat(np.inf), lane_numbers()
    place, child, changed = int(trees.leaf[site]), LEAF, True
    while changed and place >= 0:
        node, run, changed = place // LANES, place % LANES, False
        for axis in range(len(trees.columns)):
            low = high = far
            if child == LEAF:
                stop = trees.nodes[node, run + 1]
                for at in range(trees.nodes[node, run], stop, LANES):
                    gone = where_less(lanes, splat(float(stop - at)), load(trees.gone, at), far)
                    value = load(trees.columns, axis, at)
                    low, high = minimum(low, gone + value), minimum(high, gone - value)
            else:
                low, high = load(trees.boxes, child, 2 * axis, 0), zero - load(trees.boxes, child, 2 * axis + 1, 0)
            lowest, highest = least(low), -least(high)
            if lowest != trees.boxes[node, 2 * axis, run] or highest != trees.boxes[node, 2 * axis + 1, run]:
                trees.boxes[node, 2 * axis, run], trees.boxes[node, 2 * axis + 1, run], changed = lowest, highest, True
        place, child = int(trees.parent[node]), node


@kernel
def _link_upwards(trees: AnyTrees) -> None:
    for node in range(len(trees.nodes)):
        for run in range(LANES):
            if trees.nodes[node, CHILD + run] == LEAF:
                for site in range(trees.nodes[node, run], trees.nodes[node, run + 1]):
                    trees.leaf[site] = node * LANES + run
            else:
                trees.parent[trees.nodes[node, CHILD + run]] = node * LANES + run


@kernel
def _search(
    trees: AnyTrees, walk: AnyWalk, points: Matrix, group: Ints, queries: Ints,
    wanted: int, radius: float, slack: float, size: OutInts, donor: OutInts,
) -> tuple[int, int]:  # fmt: skip
    written = 0
    for done in range(len(queries)):
        length = nearest(trees, walk, points, queries[done], group[queries[done]], wanted, radius, slack)
        if length == FULL or written + length > len(donor):
            return done, written
        for at in range(length):
            donor[written + at] = walk.found[at]
        size[done] = length
        written += length
    return len(queries), written


class Forest:
    queries_per_task = 1 << 12

    def __init__(self, sites: Sites, widths: Array) -> None:
        size, measured = len(sites.points), sites.points.shape[1] - len(widths)
        guide = sites.points
        if len(widths):  # A cut on a caliper's axis helps only until the pieces are about as narrow as the caliper.
            limited, spread = guide[:, measured:], float(np.sqrt(guide[:, :measured].var(0).sum())) or 1.0
            slabs = np.floor((limited - limited.min(0)) / np.maximum(widths, 1e-9 * np.ptp(limited, axis=0)))
            guide = np.hstack([guide[:, :measured], slabs * spread])
        self.order, columns, nodes = partition(sites._replace(points=guide))
        if len(widths):
            columns[measured:, :size] = sites.points[self.order, measured:].T
        self.trees = Trees(
            columns, np.array(widths, float), sites.units.take(self.order), np.zeros(size + LEAF_SIZE), nodes,
            enclose(columns, nodes), np.empty(size, np.int32), np.full(len(nodes), -1, np.int32),
        )  # fmt: skip
        _link_upwards(self.trees)

    def search(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        def run(queries: Array, shortlist: int, size: Array, donor: Array) -> tuple[int, int]:
            return _search(self.trees, new_walk(shortlist), points, group, queries, *rule, size, donor)

        links = collect(queries, rule, run)
        return links._replace(donor=self.order.take(links.donor))
