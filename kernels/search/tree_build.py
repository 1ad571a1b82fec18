"""Builds a forest of k-d trees, one per group, with eight children to a node and tight boxes.

A node is a row of integers: nine edges that cut its run of the sorted points into eight, each child's node (or LEAF),
and its depth. The first nodes are the groups' roots. A split only affects speed: the boxes keep any split exact.
"""

import numpy as np

from fastmatch_kernels.jit import (
    Array,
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
from fastmatch_kernels.rows.tiles import aligned, group_rows
from fastmatch_kernels.search.links import Sites
from fastmatch_kernels.simd import LANES, fma, lane_numbers, least, load, minimum, splat, total, where_less

LEAF_SIZE = 4 * LANES
LEAF = -1
CHILD = LANES + 1
_DEPTH = CHILD + LANES

_FILL = 6  # uneven splits cut a run of this many leaves' worth into about eight
_BALANCE_BELOW = 40  # deeper runs are simply halved, which bounds the depth on any data
DEEPEST = _BALANCE_BELOW + 32


@helper
def _split(columns: OutMatrix, order: OutInts, start: int, stop: int, spare: OutInts) -> int:
    """Cut a run at a sample's mean, on the sample's widest axis, and return where.

    The points themselves move, so that every later split reads memory in order, whatever the size of the tree.
    """
    samples = 4 if stop - start < 512 else 16  # vectors
    stride = (stop - start) // samples
    axis, widest, pivot = 0, -1.0, 0.0
    for column in range(len(columns)):
        origin, summed, squared = columns[column, start], splat(0.0), splat(0.0)
        for sample in range(samples):
            value = load(columns, column, start + sample * stride) - splat(origin)
            summed, squared = summed + value, fma(value, value, squared)
        mean = total(summed) / (samples * LANES)
        spread = total(squared) / (samples * LANES) - mean * mean
        if spread > widest:
            axis, widest, pivot = column, spread, origin + mean
    keys, low = columns[axis], splat(0.0)
    for at in range(start, stop, LANES):
        real = where_less(lane_numbers(), splat(float(stop - at)), splat(1.0), splat(0.0))
        low = low + where_less(splat(pivot), load(keys, at), splat(0.0), real)
    middle = start + int(total(low))
    if not start < middle < stop:
        return (start + stop) // 2
    listed = 0
    for at in range(start, middle):
        spare[np.uint64(listed)] = at
        listed += keys[np.uint64(at)] > pivot
    swaps = listed
    for at in range(middle, stop):
        spare[np.uint64(listed)] = at
        listed += keys[np.uint64(at)] <= pivot
    for column in range(len(columns)):
        values = columns[column]
        for swap in range(swaps):
            one, other = np.uint32(spare[swap]), np.uint32(spare[np.uint64(swaps + swap)])
            values[one], values[other] = values[other], values[one]
    for swap in range(swaps):
        one, other = np.uint32(spare[swap]), np.uint32(spare[np.uint64(swaps + swap)])
        order[one], order[other] = order[other], order[one]
    return middle


@kernel
def _partition(
    points: Matrix,
    starts: Ints,
    leaf_size: int,
    order: OutInts,
    columns: OutMatrix,
    nodes: OutIntMatrix,
    spare: OutInts,
    waiting: OutInts,
) -> int:
    for at in range(len(order)):
        for axis in range(len(columns)):
            columns[axis, at] = points[np.uint32(order[at]), axis]
    used = len(starts) - 1
    for root in range(len(starts) - 1):
        nodes[root, 0], nodes[root, LANES], nodes[root, _DEPTH] = starts[root], starts[root + 1], 0
        waiting[0], pending = root, 1
        while pending:
            pending -= 1
            node = waiting[pending]
            for edge in range(1, LANES):
                nodes[node, edge] = nodes[node, LANES]
            # Runs stop at sizes that will fill the nodes below. Else the lowest, which are the most, stay half empty.
            most = leaf_size
            while _FILL * most < nodes[node, LANES] - nodes[node, 0]:
                most *= _FILL
            for runs in range(1, LANES):
                longest = 0
                for run in range(runs):
                    if nodes[node, run + 1] - nodes[node, run] > nodes[node, longest + 1] - nodes[node, longest]:
                        longest = run
                start, stop = nodes[node, longest], nodes[node, longest + 1]
                if stop - start <= most:
                    break
                for edge in range(runs, longest + 1, -1):
                    nodes[node, edge] = nodes[node, edge - 1]
                deep = nodes[node, _DEPTH] >= _BALANCE_BELOW
                nodes[node, longest + 1] = (start + stop) // 2 if deep else _split(columns, order, start, stop, spare)
            for run in range(LANES):
                start, stop = nodes[node, run], nodes[node, run + 1]
                nodes[node, CHILD + run] = LEAF
                if stop - start > leaf_size:
                    nodes[node, CHILD + run] = waiting[pending] = used
                    nodes[used, 0], nodes[used, LANES], nodes[used, _DEPTH] = start, stop, nodes[node, _DEPTH] + 1
                    used += 1
                    pending += 1
    return used


def partition(sites: Sites, leaf_size: int = LEAF_SIZE) -> tuple[Array, Array, Array]:
    """The sites in tree order, their points in that order with one row per axis, and the nodes."""
    size, dimensions = sites.points.shape
    order, starts = group_rows(sites.group, sites.groups)
    columns = np.empty((dimensions, size + LEAF_SIZE))
    columns[:, size:] = 0.0  # a leaf is always read at full length
    # A node has eight children, or else overflows a size LEAF_SIZE × _FILLᵏ that none of its children does.
    nodes = np.empty((sites.groups + size // (LANES - 1) + 2 * size // LEAF_SIZE + 1, _DEPTH + 1), np.int32)
    scratch = np.empty(size + 1, np.int32), np.empty(DEEPEST * LANES, np.int32)
    return order, columns, nodes[: _partition(sites.points, starts, leaf_size, order, columns, nodes, *scratch)].copy()


@kernel
def _enclose(columns: Matrix, nodes: IntMatrix, boxes: OutCube) -> None:
    zero, far = splat(0.0), splat(np.inf)
    for node in range(len(nodes) - 1, -1, -1):  # children come after their parent
        for run in range(LANES):
            child, start, stop = nodes[node, CHILD + run], nodes[node, run], nodes[node, run + 1]
            for axis in range(len(columns)):
                low = high = far
                if child == LEAF:
                    for at in range(start, stop, LANES):
                        value, left = load(columns, axis, at), splat(float(stop - at))
                        low = minimum(low, where_less(lane_numbers(), left, value, far))
                        high = minimum(high, where_less(lane_numbers(), left, zero - value, far))
                else:
                    low, high = load(boxes, child, 2 * axis, 0), zero - load(boxes, child, 2 * axis + 1, 0)
                boxes[node, 2 * axis, run], boxes[node, 2 * axis + 1, run] = least(low), -least(high)


def enclose(columns: Array, nodes: Array) -> Array:
    """For each node and axis, its children's low sides and then their high sides."""
    boxes = aligned((len(nodes), 2 * len(columns), LANES))
    _enclose(columns, nodes, boxes)
    return boxes
