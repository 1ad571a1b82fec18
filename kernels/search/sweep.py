"""The one nearest neighbour in a k-d tree, for a batch of queries in step.

A lone walk (see `tree_search`) must wait for each box to come from memory before it can choose the next. Here the
visits of many queries stand in lists, and do not depend on one another, so the processor overlaps them.

1. Every query goes straight down, by the nearest child each time, and notes its gaps to the children that it passes.
   The leaf that it reaches gives it a bound.
2. Level by level from the bottom, every query visits the children that it passed and that are still within its bound,
   and likewise their descendants. Each leaf may lower the bound.
3. A query is *settled* if exactly one site is within its bound. That site is then its only neighbour under the rule,
   because every leaf within the bound has been visited, and the bound lies beyond any tie with the nearest site.

The sweep keeps no shortlists, so it cannot list ties. The queries that it does not settle are left to the lone walk.

A *visit* names a query and one child of a node, as the number (node × LANES + child) × _BATCH + query. It is held as a
float, so that one vector can list several.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Ints, Matrix, OutFloats, OutInts, OutMatrix, helper, kernel
from fastmatch_kernels.rows.tiles import SET_BITS, aligned
from fastmatch_kernels.search.links import Queries, Rule
from fastmatch_kernels.search.shortlist import TIE
from fastmatch_kernels.search.tree_build import CHILD, DEEPEST, LEAF, KdTrees
from fastmatch_kernels.search.tree_distances import distances_to_leaf, gaps_to_children
from fastmatch_kernels.simd import (
    LANES,
    at_most,
    count_bits,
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

UNSETTLED = -1

_QUERY_BITS = 7
_CHILD_BITS = 3
_BATCH = 1 << _QUERY_BITS  # queries in step: enough to overlap their waits, and few enough to stay in cache
_MOST_VISITS = 128 * _BATCH  # in a list; it fills only where the tree prunes badly, and more room would cost memory
_GIVEN_UP = -1.0  # as a query's second distance, this is within any bound, so the query stays unsettled
# A set of children is a byte, with a bit for each. Its row here starts with child × _BATCH for each child in the set.
_CHILD_OFFSETS = SET_BITS[:, :LANES] * float(_BATCH)


class SweptBatch(NamedTuple):
    """What is known of each query in the batch. A leaf's distance is that of its nearest site, squared."""

    points: OutMatrix  # queries × dimensions
    nearest: OutFloats  # the distance of the nearest leaf so far
    nearest_visit: OutFloats  # the visit to that leaf
    second: OutFloats  # the distance of the next nearest leaf
    bound: OutFloats


class Descent(NamedTuple):
    """The steps that the queries took on their way down, level after level. A step is one query at one node."""

    query: OutInts
    node: OutInts
    gaps: OutMatrix  # steps × children: the gaps to the children that it passed; infinite for the one that it entered
    level_starts: OutInts  # the steps at depth d run from entry d to entry d + 1 of this


class Visits(NamedTuple):
    """The visits that are waiting to be made, and two tables for listing them."""

    to_nodes: OutFloats
    to_leaves: OutFloats
    leaf_children: Ints  # as from `leaf_bits`
    child_offsets: Matrix  # _CHILD_OFFSETS


def leaf_bits(nodes: Array) -> Array:
    """For each node, the set of its children that are leaves, with a bit for each."""
    return np.packbits(nodes[:, CHILD : CHILD + LANES] == LEAF, bitorder="little").astype(np.int32)


def sole_nearest(trees: KdTrees, leaf_children: Array, queries: Queries, rule: Rule) -> Array:
    """Each query's nearest site; UNSETTLED if another is all but as near, none is in reach, or the lists overflow."""
    batch = SweptBatch(
        points=np.empty((_BATCH, len(trees.columns))),
        nearest=np.empty(_BATCH),
        nearest_visit=np.empty(_BATCH),
        second=np.empty(_BATCH),
        bound=np.empty(_BATCH),
    )
    most_steps = (DEEPEST + 1) * _BATCH
    descent = Descent(
        query=np.empty(most_steps, np.int32),
        node=np.empty(most_steps, np.int32),
        gaps=aligned((most_steps, LANES)),
        level_starts=np.empty(DEEPEST + 2, np.int32),
    )
    list_length = _MOST_VISITS + 2 * LANES  # a list is written a whole vector at a time
    visits = Visits(
        to_nodes=np.empty(list_length),
        to_leaves=np.empty(list_length),
        leaf_children=leaf_children,
        child_offsets=_CHILD_OFFSETS,
    )
    donor = np.empty(len(queries.sites), np.int32)
    _sweep(trees, queries, rule, batch, descent, visits, donor)
    return donor


@helper
def _decode(visit: int) -> tuple[int, int, int]:
    """A visit's query, node and child."""
    return visit & (_BATCH - 1), visit >> (_QUERY_BITS + _CHILD_BITS), (visit >> _QUERY_BITS) & (LANES - 1)


@helper
def _start_batch(queries: Queries, first: int, size: int, radius: float, batch: SweptBatch, descent: Descent) -> None:
    """Put `size` queries at their groups' roots, and prefetch the next batch."""
    for query in range(size):
        upcoming = queries.sites[min(first + query + _BATCH, len(queries.sites) - 1)]
        prefetch(queries.points[upcoming], 0)
        prefetch(queries.points[upcoming], batch.points.shape[1] - 1)
        prefetch(queries.group, upcoming)
        site = queries.sites[first + query]
        for axis in range(batch.points.shape[1]):
            batch.points[query, axis] = queries.points[site, axis]
        batch.nearest[query] = batch.second[query] = np.inf
        batch.nearest_visit[query] = 0
        batch.bound[query] = radius
        descent.query[query] = query
        descent.node[query] = queries.group[site]
    descent.level_starts[0] = 0
    descent.level_starts[1] = size


@helper
def _descend(trees: KdTrees, points: Matrix, descent: Descent, leaf_visits: OutFloats) -> int:
    """Take every query down to a leaf, and list that one visit for each. Returns the number of levels."""
    starts = descent.level_starts
    depth = leaf_count = 0
    while starts[depth + 1] > starts[depth]:
        step_count = int(starts[depth + 1])
        for step in range(starts[depth], step_count):
            query, node = int(descent.query[step]), int(descent.node[step])
            gaps = gaps_to_children(trees.boxes, node, points, query)
            # The last child's bit is set too, so that some child is chosen whatever the gaps.
            child = lowest_bit(at_most(gaps, splat(least(gaps))) | (1 << (LANES - 1)))
            store(where_equal(lane_numbers(), splat(float(child)), splat(np.inf), gaps), descent.gaps, step, 0)
            # The child is written both as a step and as a leaf, and only the right one is counted.
            child_node = trees.nodes[node, CHILD + child]
            descent.query[step_count] = query
            descent.node[step_count] = child_node
            leaf_visits[leaf_count] = (node * LANES + child) * _BATCH + query
            step_count += child_node != LEAF
            leaf_count += child_node == LEAF
        depth += 1
        starts[depth + 1] = step_count
    return depth


@helper
def _visit_leaves(trees: KdTrees, leaf_visits: OutFloats, count: int, slack: float, batch: SweptBatch) -> None:
    for position in range(count):
        visit = int(leaf_visits[position])
        query, node, child = _decode(visit)
        start, stop = trees.nodes[node, child], trees.nodes[node, child + 1]
        first, second, third, fourth = distances_to_leaf(trees.columns, start, stop, batch.points, query)
        distance = least(minimum(minimum(first, second), minimum(third, fourth)))
        nearest_before = batch.nearest[query]
        batch.nearest_visit[query] += (distance < nearest_before) * (visit - batch.nearest_visit[query])
        batch.second[query] = min(batch.second[query], max(distance, nearest_before))
        batch.nearest[query] = min(distance, nearest_before)
        # Twice the rule's tolerances, so that the bound is beyond any tie however it is rounded.
        batch.bound[query] = min(batch.bound[query], distance * (1 + 2 * TIE) + 2 * slack)


@helper
def _append(visit_list: OutFloats, count: int, first_visit: int, children: int, child_offsets: Matrix) -> int:
    """List the visits to a set of a node's children, given the visit to its first child. Returns the new count."""
    store(load(child_offsets, children, 0) + splat(float(first_visit)), visit_list, count)
    return count + count_bits(children)


@helper
def _list_leaves_in_reach(trees: KdTrees, depth: int, batch: SweptBatch, descent: Descent, visits: Visits) -> int:
    """List the leaves within the queries' bounds, under the children that they passed at one depth, and count them."""
    step, last_step = int(descent.level_starts[depth]), int(descent.level_starts[depth + 1])
    leaf_count = node_count = nodes_visited = 0
    while step < last_step or nodes_visited < node_count:
        # First the nodes of the descent, whose gaps are known, and then the nodes that have been listed beneath them.
        if step < last_step:
            query, node = int(descent.query[step]), int(descent.node[step])
            gaps = load(descent.gaps, step, 0)
            step += 1
        else:
            query, parent, child = _decode(int(visits.to_nodes[nodes_visited]))
            node = int(trees.nodes[parent, CHILD + child])
            gaps = gaps_to_children(trees.boxes, node, batch.points, query)
            nodes_visited += 1
        if max(leaf_count, node_count) > _MOST_VISITS:
            batch.second[query] = _GIVEN_UP
            continue
        in_reach = at_most(gaps, splat(batch.bound[query]))
        leaves = visits.leaf_children[node]
        first_visit = node * LANES * _BATCH + query
        node_count = _append(visits.to_nodes, node_count, first_visit, in_reach & ~leaves, visits.child_offsets)
        leaf_count = _append(visits.to_leaves, leaf_count, first_visit, in_reach & leaves, visits.child_offsets)
    return leaf_count


@helper
def _sole_site(trees: KdTrees, batch: SweptBatch, query: int) -> int:
    """The one site within a query's bound. There must be just one leaf within it, and just one site of that leaf."""
    if not batch.nearest[query] <= batch.bound[query] < batch.second[query]:
        return UNSETTLED
    _, node, child = _decode(int(batch.nearest_visit[query]))
    start, stop = trees.nodes[node, child], trees.nodes[node, child + 1]
    first, second, third, fourth = distances_to_leaf(trees.columns, start, stop, batch.points, query)
    bound = splat(batch.bound[query])
    lanes = at_most(first, bound) | (at_most(second, bound) << LANES)
    lanes |= (at_most(third, bound) << 2 * LANES) | (at_most(fourth, bound) << 3 * LANES)
    if count_bits(lanes) != 1:
        return UNSETTLED
    return int(trees.site[start + lowest_bit(lanes)])


@kernel
def _sweep(
    trees: KdTrees, queries: Queries, rule: Rule, batch: SweptBatch, descent: Descent, visits: Visits, donor: OutInts
) -> None:
    for first in range(0, len(queries.sites), _BATCH):
        size = min(_BATCH, len(queries.sites) - first)
        _start_batch(queries, first, size, rule.radius, batch, descent)
        depth = _descend(trees, batch.points, descent, visits.to_leaves)
        leaf_count = size
        while True:
            _visit_leaves(trees, visits.to_leaves, leaf_count, rule.slack, batch)
            if depth == 0:
                break
            depth -= 1
            leaf_count = _list_leaves_in_reach(trees, depth, batch, descent, visits)
        for query in range(size):
            donor[first + query] = _sole_site(trees, batch, query)
