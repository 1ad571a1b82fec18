"""Nearest neighbours in few dimensions, by walking a k-d tree (see `tree_build`) with one query at a time.

A query starts at its group's root, and always goes into the nearest child that it has not yet visited. The sites of a
leaf join its shortlist, which lowers its bound (see `shortlist`). When no child of a node is left within the bound, the
walk goes back up. It is exact because a site is never nearer than its box. A *gap* is the squared distance to a box.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Ints, Matrix, OutFloats, OutInts, OutMatrix, helper, kernel
from fastmatch_kernels.search.links import MOST_WORK, Rule
from fastmatch_kernels.search.shortlist import FULL, admit
from fastmatch_kernels.search.tree_build import CHILD, DEEPEST, LEAF, KdTrees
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

_AHEAD = 2  # queries by which memory is prefetched; a walk takes long enough for it to arrive


class Walk(NamedTuple):
    """The scratch of one query's walk."""

    path: OutInts  # the node at each depth, from the root down to the present one
    gaps: OutMatrix  # depths × children: the gaps to those nodes' children, infinite for a child already visited
    distances: OutFloats  # the shortlist's squared distances
    positions: OutInts  # the shortlist's sites, by their positions in the tree


def empty_walk(shortlist_length: int) -> Walk:
    return Walk(
        path=np.empty(DEEPEST, np.int32),
        gaps=np.empty((DEEPEST, LANES)),
        distances=np.empty(shortlist_length),
        positions=np.empty(shortlist_length, np.int32),
    )


@helper
def walk_alone(trees: KdTrees, points: Matrix, query: int, root: int, rule: Rule, walk: Walk) -> tuple[int, int]:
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
def walk_each(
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
        length, visits = walk_alone(trees, points, query, int(group[query]), rule, walk)
        visit_count += visits
        if length == FULL or written + length > len(link_donor):
            return finished, written, visit_count
        for rank in range(length):
            link_donor[written + rank] = trees.site[walk.positions[rank]]
        link_size[finished] = length
        written += length
    return len(queries), written, visit_count
