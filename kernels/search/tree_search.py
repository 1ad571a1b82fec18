"""Nearest neighbours in few dimensions: eight boxes or a whole leaf to a step, nearest first."""

from functools import cached_property

import numpy as np

from fastmatch_kernels.jit import Array, Cube, IntMatrix, Ints, Matrix, OutFloats, OutInts, OutMatrix, kernel
from fastmatch_kernels.search.links import Links, Rule, Sites, collect
from fastmatch_kernels.search.shortlist import FULL, admit
from fastmatch_kernels.search.sweep import UNSETTLED, leaf_bits, sole_nearest
from fastmatch_kernels.search.tree_build import CHILD, DEEPEST, LEAF, enclose, partition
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
    prefetch,
    splat,
    store,
    where_equal,
    where_less,
)

_SWEPT_FROM = 4096  # queries; fewer do not repay the compiling of a second kernel


@kernel
def _search(
    columns: Matrix, count: Ints, site: Ints, nodes: IntMatrix, boxes: Cube, points: Matrix, group: Ints,
    queries: Ints, wanted: int, radius: float, slack: float,
    path: OutInts, gaps: OutMatrix, distances: OutFloats, found: OutInts, size: OutInts, donor: OutInts,
) -> tuple[int, int, int]:  # fmt: skip
    zero, far = splat(0.0), splat(np.inf)
    first = lane_numbers()
    second, third, fourth = first + splat(8.0), first + splat(16.0), first + splat(24.0)
    written = visits = 0
    for done in range(len(queries)):
        query = np.uint32(queries[done])
        later = np.uint32(queries[min(done + 2, len(queries) - 1)])
        prefetch(points[later], 0)
        prefetch(group, later)  # type: ignore[arg-type]
        length, bound, depth, child = 0, radius, -1, int(group[query])
        gap = far  # from the query to the unvisited children of the node at `depth`
        while True:
            if child != LEAF:
                depth += 1
                path[depth], gap = child, zero
                for axis in range(points.shape[1]):
                    value = splat(points[query, axis])
                    outside = maximum(
                        load(boxes, child, 2 * axis, 0) - value, value - load(boxes, child, 2 * axis + 1, 0)
                    )
                    outside = maximum(outside, zero)
                    gap = fma(outside, outside, gap)
            while depth > 0 and not at_most(gap, splat(bound)):
                depth -= 1
                gap = load(gaps, depth, 0)
            nearest = least(gap)
            if nearest > bound:
                break
            run = lowest_bit(at_most(gap, splat(nearest)))
            gap = where_equal(first, splat(float(run)), far, gap)
            store(gap, gaps, depth, 0)
            node = np.uint32(path[depth])
            child = int(nodes[node, np.uint32(CHILD + run)])
            visits += 1
            if child != LEAF:
                continue
            start = int(nodes[node, np.uint32(run)])
            filled = splat(float(nodes[node, np.uint32(run + 1)] - start))
            a, b = where_less(first, filled, zero, far), where_less(second, filled, zero, far)
            c, d = where_less(third, filled, zero, far), where_less(fourth, filled, zero, far)
            for axis in range(points.shape[1]):
                value = splat(points[query, axis])
                step = load(columns, axis, start) - value
                a = fma(step, step, a)
                step = load(columns, axis, start + LANES) - value
                b = fma(step, step, b)
                step = load(columns, axis, start + 2 * LANES) - value
                c = fma(step, step, c)
                step = load(columns, axis, start + 3 * LANES) - value
                d = fma(step, step, d)
            while True:  # nearest first, so that the bound shuts out the rest soonest
                nearest = least(minimum(minimum(a, b), minimum(c, d)))
                if nearest > bound:
                    break
                best = splat(nearest)
                lanes = at_most(a, best) | at_most(b, best) << 8 | at_most(c, best) << 16 | at_most(d, best) << 24
                while lanes:
                    position = start + lowest_bit(lanes)
                    length, bound = admit(distances, found, length, bound, nearest, position, count, wanted, slack)
                    if length == FULL:
                        return done, written, visits
                    lanes &= lanes - 1
                a, b = where_equal(a, best, far, a), where_equal(b, best, far, b)
                c, d = where_equal(c, best, far, c), where_equal(d, best, far, d)
        if written + length > len(donor):
            return done, written, visits
        for at in range(length):
            donor[written + at] = site[found[at]]
        size[done] = length
        written += length
    return len(queries), written, visits


class Tree:
    queries_per_task = 1 << 13

    def __init__(self, sites: Sites) -> None:
        self.order, columns, nodes = partition(sites)
        boxes = enclose(columns, nodes)
        units = sites.units.take(self.order) if np.count_nonzero(sites.units > 1) else sites.units
        self._index = (columns, units, self.order, nodes, boxes)
        self._mostly_tied = False

    @cached_property
    def _leaves(self) -> Array:
        return leaf_bits(self._index[3])

    def search(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        """Quickest when `queries` come in the order of a tree of their own."""
        if rule.wanted == 1 and len(queries) >= _SWEPT_FROM and not self._mostly_tied:
            return self.sweep(points, group, queries, rule)
        return self.search_counting(points, group, queries, rule)[0]

    def sweep(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        """For one wanted unit. Only the queries that the sweep cannot settle walk the tree alone."""
        donor = sole_nearest(self._index, self._leaves, points, group, queries, rule)
        size, left = np.ones(len(queries), np.int32), np.flatnonzero(donor == UNSETTLED)
        self._mostly_tied = 3 * len(left) > len(queries)
        if len(left):
            rest = self.search_counting(points, group, queries[left], rule)[0]
            size[left] = rest.size
            donor = donor.repeat(size)
            donor[donor == UNSETTLED] = rest.donor
        return Links(queries, size, donor)

    def search_counting(self, points: Array, group: Array, queries: Array, rule: Rule) -> tuple[Links, int]:
        """The links, and the number of nodes and leaves visited to find them."""
        visits = []

        def run(queries: Array, shortlist: int, size: Array, donor: Array) -> tuple[int, int]:
            scratch = np.empty(DEEPEST, np.int32), np.empty((DEEPEST, LANES))
            lists = np.empty(shortlist), np.empty(shortlist, np.int32)
            done, written, visited = _search(*self._index, points, group, queries, *rule, *scratch, *lists, size, donor)
            visits.append(visited)
            return done, written

        return collect(queries, rule, run), sum(visits)
