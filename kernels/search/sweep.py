"""The one nearest neighbour in a k-d tree, for a batch of queries in step.

A lone walk waits on each box before it can choose the next. Here the visits of many queries stand in lists, so the
processor overlaps them. All go down to their nearest leaves; then, from the lowest level up, each visits what it passed
and cannot rule out. A visit is (node × LANES + child) × _BATCH + query, held as a float so that vectors can list it.
"""

import numpy as np

from fastmatch_kernels.jit import (
    Array,
    Cube,
    IntMatrix,
    Ints,
    Matrix,
    OutInts,
    OutMatrix,
    helper,
    kernel,
)
from fastmatch_kernels.rows.tiles import SET_BITS, aligned
from fastmatch_kernels.search.links import Rule
from fastmatch_kernels.search.shortlist import TIE
from fastmatch_kernels.search.tree_build import CHILD, DEEPEST, LEAF
from fastmatch_kernels.simd import (
    LANES,
    at_most,
    count_bits,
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

UNSETTLED = -1
_SHIFT = 7
_BATCH = 1 << _SHIFT
_ROOM = 128 * _BATCH  # visits in a list
_BEST, _SECOND, _BOUND, _HOME, _POINT = range(5)  # a query's state: distances to two leaves, its best visit, its axes
_CHOSEN = SET_BITS[:, :LANES] * float(_BATCH)  # each set of children, scaled as in a visit


@helper
def _unpacked(visit: int) -> tuple[int, int, int]:
    """The query, the node and the child."""
    return visit & _BATCH - 1, visit >> _SHIFT + 3, visit >> _SHIFT & LANES - 1


@helper
def _to_children(boxes: Cube, node: int, state: Matrix, own: int) -> Array:
    gap = splat(0.0)
    for axis in range(state.shape[1] - _POINT):
        value = splat(state[own, _POINT + axis])
        outside = value - minimum(maximum(load(boxes, node, 2 * axis, 0), value), load(boxes, node, 2 * axis + 1, 0))
        gap = fma(outside, outside, gap)
    return gap


@helper
def _to_leaf(columns: Matrix, start: int, stop: int, state: Matrix, own: int) -> tuple[Array, Array, Array, Array]:
    zero, far, beyond = splat(0.0), splat(np.inf), lane_numbers() - splat(float(stop - start))
    a, b = where_less(beyond, zero, zero, far), where_less(beyond, splat(-8.0), zero, far)
    c, d = where_less(beyond, splat(-16.0), zero, far), where_less(beyond, splat(-24.0), zero, far)
    for axis in range(len(columns)):
        value = splat(state[own, _POINT + axis])
        step = load(columns, axis, start) - value
        a = fma(step, step, a)
        step = load(columns, axis, start + LANES) - value
        b = fma(step, step, b)
        step = load(columns, axis, start + 2 * LANES) - value
        c = fma(step, step, c)
        step = load(columns, axis, start + 3 * LANES) - value
        d = fma(step, step, d)
    return a, b, c, d


@helper
def _visit_leaves(columns: Matrix, nodes: IntMatrix, lists: Matrix, count: int, slack: float, state: OutMatrix) -> None:
    for at in range(count):
        visit = int(lists[1, at])
        own, node, run = _unpacked(visit)
        a, b, c, d = _to_leaf(columns, nodes[node, run], nodes[node, run + 1], state, own)
        nearest, best = least(minimum(minimum(a, b), minimum(c, d))), state[own, _BEST]
        state[own, _HOME] += (nearest < best) * (visit - state[own, _HOME])
        state[own, _SECOND], state[own, _BEST] = min(state[own, _SECOND], max(nearest, best)), min(nearest, best)
        state[own, _BOUND] = min(state[own, _BOUND], nearest * (1 + 2 * TIE) + 2 * slack)  # beyond any tie


@helper
def _list(chosen: Matrix, children: int, first: int, lists: OutMatrix, which: int, count: int) -> int:
    store(load(chosen, children, 0) + splat(float(first)), lists, which, count)
    return count + count_bits(children)


@kernel
def _search(
    columns: Matrix, site: Ints, nodes: IntMatrix, boxes: Cube, leaves: Ints, chosen: Matrix,
    points: Matrix, group: Ints, queries: Ints, radius: float, slack: float,
    state: OutMatrix, passed: OutInts, gaps: OutMatrix, levels: OutInts, lists: OutMatrix, donor: OutInts,
) -> None:  # fmt: skip
    for done in range(0, len(queries), _BATCH):
        size = min(_BATCH, len(queries) - done)
        for own in range(size):
            query, later = queries[done + own], queries[min(done + own + _BATCH, len(queries) - 1)]
            prefetch(points[later], 0)
            prefetch(points[later], len(columns) - 1)
            prefetch(group, later)
            state[own, _BEST], state[own, _SECOND], state[own, _BOUND], state[own, _HOME] = np.inf, np.inf, radius, 0
            for axis in range(len(columns)):
                state[own, _POINT + axis] = points[query, axis]
            passed[2 * own], passed[2 * own + 1] = own, group[query]
        depth, levels[0], levels[1], found = 0, 0, size, 0
        while levels[depth + 1] > levels[depth]:
            listed = int(levels[depth + 1])
            for at in range(levels[depth], listed):
                own, node = int(passed[2 * at]), int(passed[2 * at + 1])
                gap = _to_children(boxes, node, state, own)
                run = lowest_bit(at_most(gap, splat(least(gap))) | 1 << LANES - 1)
                store(where_equal(lane_numbers(), splat(float(run)), splat(np.inf), gap), gaps, at, 0)
                child = nodes[node, CHILD + run]
                passed[2 * listed], passed[2 * listed + 1] = own, child
                lists[1, found] = (node * LANES + run) * _BATCH + own
                listed, found = listed + (child != LEAF), found + (child == LEAF)
            depth += 1
            levels[depth + 1] = listed
        while True:
            _visit_leaves(columns, nodes, lists, found, slack, state)
            if not depth:
                break
            depth, found, waiting, taken, at = depth - 1, 0, 0, 0, int(levels[depth - 1])
            while at < levels[depth + 1] or taken < waiting:
                if at < levels[depth + 1]:
                    own, node, gap, at = int(passed[2 * at]), int(passed[2 * at + 1]), load(gaps, at, 0), at + 1
                else:
                    visit, taken = int(lists[0, taken]), taken + 1
                    own, parent, run = _unpacked(visit)
                    node = int(nodes[parent, CHILD + run])
                    gap = _to_children(boxes, node, state, own)
                if max(found, waiting) > _ROOM:
                    state[own, _SECOND] = -1.0
                    continue
                near, first = at_most(gap, splat(state[own, _BOUND])), node * LANES * _BATCH + own
                waiting = _list(chosen, near & ~leaves[node], first, lists, 0, waiting)
                found = _list(chosen, near & leaves[node], first, lists, 1, found)
        for own in range(size):
            donor[done + own] = UNSETTLED
            if state[own, _BEST] <= state[own, _BOUND] < state[own, _SECOND]:
                _, node, run = _unpacked(int(state[own, _HOME]))
                start, bound = nodes[node, run], splat(state[own, _BOUND])
                a, b, c, d = _to_leaf(columns, start, nodes[node, run + 1], state, own)
                lanes = at_most(a, bound) | at_most(b, bound) << 8 | at_most(c, bound) << 16 | at_most(d, bound) << 24
                if count_bits(lanes) == 1:
                    donor[done + own] = site[start + lowest_bit(lanes)]


def leaf_bits(nodes: Array) -> Array:
    """Which of each node's children are leaves."""
    return np.packbits(nodes[:, CHILD : CHILD + LANES] == LEAF, bitorder="little").astype(np.int32)


def sole_nearest(
    tree: tuple[Array, ...], leaves: Array, points: Array, group: Array, queries: Array, rule: Rule
) -> Array:
    """Each query's nearest site; UNSETTLED if another is all but as near, none is in reach, or the lists overflow."""
    columns, _, site, nodes, boxes = tree
    donor, steps = np.empty(len(queries), np.int32), (DEEPEST + 1) * _BATCH
    state, lists = np.empty((_BATCH, _POINT + len(columns))), np.empty((2, _ROOM + 2 * LANES))
    scratch = state, np.empty(2 * steps, np.int32), aligned((steps, LANES)), np.empty(DEEPEST + 2, np.int32), lists
    _search(
        columns, site, nodes, boxes, leaves, _CHOSEN, points, group, queries, rule.radius, rule.slack, *scratch, donor
    )
    return donor
