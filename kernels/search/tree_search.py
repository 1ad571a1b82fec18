"""Nearest neighbours in few dimensions, by walking a k-d tree (see `tree_build`).

A query starts at its group's root, and always goes into the nearest child that it has not yet visited. The sites of a
leaf join its shortlist, which lowers its bound (see `shortlist`). When no child of a node is left within the bound, the
walk goes back up. It is exact because a site is never nearer than its box. A *gap* is the squared distance to a box.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Ints, Matrix, OutFloats, OutInts, OutMatrix, helper, kernel
from fastmatch_kernels.search.links import MOST_WORK, Links, Queries, Rule, Sites, collect
from fastmatch_kernels.search.shortlist import FULL, admit
from fastmatch_kernels.search.sweep import UNSETTLED, leaf_bits, sole_nearest
from fastmatch_kernels.search.tree_build import CHILD, DEEPEST, LEAF, KdTrees, build_trees
from fastmatch_kernels.search.tree_distances import distances_to_leaf, gaps_to_children
from fastmatch_kernels.simd import (
    LANES,
    at_most,
    lane_numbers,
    least,
    load,
    lowest_bit,
    minimum,
    prefetch,
    splat,
    store,
    where_equal,
)

_SWEPT_FROM = 4096  # queries; fewer do not repay the compiling of a second kernel
# A query that the sweep leaves unsettled is searched twice. Once more than one in this many is, the tree stops
# sweeping.
_UNSETTLED_ONE_IN = 3
_AHEAD = 2  # queries by which memory is prefetched; a walk takes long enough for it to arrive


class Walk(NamedTuple):
    """The scratch of one query's walk."""

    path: OutInts  # the node at each depth, from the root down to the present one
    gaps: OutMatrix  # depths × children: the gaps to those nodes' children, infinite for a child already visited
    distances: OutFloats  # the shortlist's squared distances
    positions: OutInts  # the shortlist's sites, by their positions in the tree


class Tree:
    """Donors in k-d trees, ready to be searched."""

    queries_per_task = 1 << 13

    def __init__(self, sites: Sites) -> None:
        self._trees = build_trees(sites)
        self._is_often_tied = False
        self.order = self._trees.site

    @cached_property
    def _leaf_bits(self) -> Array:
        return leaf_bits(self._trees.nodes)

    def search(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        """Quickest when `queries` come in the order of a tree of their own."""
        if rule.wanted == 1 and len(queries) >= _SWEPT_FROM and not self._is_often_tied:
            return self.sweep(points, group, queries, rule)
        links, _ = self.search_counting(points, group, queries, rule)
        return links

    def sweep(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        """The links under a rule that wants one unit. Only the queries that the sweep cannot settle walk alone."""
        donor = sole_nearest(self._trees, self._leaf_bits, Queries(points, group, queries), rule)
        size = np.ones(len(queries), np.int32)
        unsettled = np.flatnonzero(donor == UNSETTLED)
        self._is_often_tied = _UNSETTLED_ONE_IN * len(unsettled) > len(queries)
        if len(unsettled):
            walked, _ = self.search_counting(points, group, queries[unsettled], rule)
            size[unsettled] = walked.size
            donor = donor.repeat(size)
            donor[donor == UNSETTLED] = walked.donor
        return Links(query=queries, size=size, donor=donor)

    def search_counting(self, points: Array, group: Array, queries: Array, rule: Rule) -> tuple[Links, int]:
        """The links by walking, and the number of nodes and leaves that were visited to find them."""
        visit_counts = []

        def run(remaining: Array, shortlist_length: int, size: Array, donor: Array) -> tuple[int, int]:
            walk = Walk(
                path=np.empty(DEEPEST, np.int32),
                gaps=np.empty((DEEPEST, LANES)),
                distances=np.empty(shortlist_length),
                positions=np.empty(shortlist_length, np.int32),
            )
            finished, written, visits = _search(self._trees, points, group, remaining, rule, walk, size, donor)
            visit_counts.append(visits)
            return finished, written

        return collect(queries, rule, run), sum(visit_counts)


@helper
def _walk(trees: KdTrees, points: Matrix, query: int, root: int, rule: Rule, walk: Walk) -> tuple[int, int]:
    """Fill one query's shortlist. Returns its length, or FULL, and the number of nodes and leaves visited."""
    infinity = splat(np.inf)
    length = visits = 0
    bound = rule.radius
    depth = -1
    gaps = infinity  # to the unvisited children of the node at `depth`
    next_node = root
    while True:
        if next_node != LEAF:
            depth += 1
            walk.path[depth] = next_node
            gaps = gaps_to_children(trees.boxes, next_node, points, query)
        while depth > 0 and not at_most(gaps, splat(bound)):
            depth -= 1
            gaps = load(walk.gaps, depth, 0)
        least_gap = least(gaps)
        if least_gap > bound:  # back at the root, with nothing left within the bound
            return length, visits

        child = lowest_bit(at_most(gaps, splat(least_gap)))
        gaps = where_equal(lane_numbers(), splat(float(child)), infinity, gaps)
        store(gaps, walk.gaps, depth, 0)
        visits += 1
        node = np.uint32(walk.path[depth])
        next_node = int(trees.nodes[node, np.uint32(CHILD + child)])
        if next_node != LEAF:
            continue

        # Admit the leaf's sites nearest first, so that the bound shuts out the rest soonest.
        start, stop = int(trees.nodes[node, np.uint32(child)]), int(trees.nodes[node, np.uint32(child + 1)])
        first, second, third, fourth = distances_to_leaf(trees.columns, start, stop, points, query)
        while True:
            distance = least(minimum(minimum(first, second), minimum(third, fourth)))
            if distance > bound:
                break
            nearest = splat(distance)
            lanes = at_most(first, nearest) | (at_most(second, nearest) << LANES)
            lanes |= (at_most(third, nearest) << 2 * LANES) | (at_most(fourth, nearest) << 3 * LANES)
            while lanes:  # a bit for each site at exactly this distance
                position = start + lowest_bit(lanes)
                length, bound = admit(
                    walk.distances,
                    walk.positions,
                    length,
                    bound,
                    distance,
                    position,
                    trees.units,
                    rule.wanted,
                    rule.slack,
                )
                if length == FULL:
                    return FULL, visits
                lanes &= lanes - 1
            first = where_equal(first, nearest, infinity, first)
            second = where_equal(second, nearest, infinity, second)
            third = where_equal(third, nearest, infinity, third)
            fourth = where_equal(fourth, nearest, infinity, fourth)


@kernel
def _search(
    trees: KdTrees,
    points: Matrix,
    group: Ints,
    queries: Ints,
    rule: Rule,
    walk: Walk,
    link_size: OutInts,
    link_donor: OutInts,
) -> tuple[int, int, int]:
    """Returns the queries finished, their links and the visits made. It stops for want of room, or at MOST_WORK."""
    written = visit_count = 0
    most_visits = MOST_WORK // (points.shape[1] + rule.wanted)
    for finished in range(len(queries)):
        if visit_count > most_visits:
            return finished, written, visit_count
        upcoming = queries[min(finished + _AHEAD, len(queries) - 1)]
        prefetch(points[upcoming], 0)
        prefetch(group, upcoming)
        query = int(np.uint32(queries[finished]))
        length, visits = _walk(trees, points, query, int(group[query]), rule, walk)
        visit_count += visits
        if length == FULL or written + length > len(link_donor):
            return finished, written, visit_count
        for rank in range(length):
            link_donor[written + rank] = trees.site[walk.positions[rank]]
        link_size[finished] = length
        written += length
    return len(queries), written, visit_count
