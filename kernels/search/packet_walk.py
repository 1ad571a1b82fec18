"""The walk of a whole packet through a k-d tree, which says what leaves to measure. `packet_search` defines the terms.

First every query goes straight down, by its nearest child each time, to its *home* leaf. Measuring those leaves gives
each query a threshold near its last, even if the packet is scattered. Then the packet goes back over the nodes that it
opened, the lowest first, and enters every other child whose box is within some query's limit. Limits only fall, so a
child that is passed over holds no neighbour.

A set of a node's children, or of a packet's lanes, is a whole number with a bit for each.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import IntMatrix, OutInts, OutSingleMatrix, OutSingles, SingleCube, helper
from fastmatch_kernels.rows.tiles import aligned
from fastmatch_kernels.search.packet_rounding import PACKET, Packet, RoundedTrees, singles
from fastmatch_kernels.search.tree_build import CHILD, DEEPEST, LEAF
from fastmatch_kernels.simd import LANES, at_most, fma, load, lowest_bit, maximum, minimum, splat, store, where_less

MOST_DUE = PACKET  # leaves at a time: the queries' homes, or the children of one node

_EVERY_LANE = (1 << PACKET) - 1
_EVERY_CHILD = (1 << LANES) - 1
# At each depth the way down opens at most one node for each query, and the way back the children of one node.
_MOST_OPEN = (DEEPEST + 1) * (PACKET + LANES)


class OpenNodes(NamedTuple):
    """A stack of the nodes whose children's boxes have been measured. Child c of entry e has the *slot* 8e + c."""

    node: OutInts
    lanes: OutInts  # on the way down, the set of the queries that came to it
    waiting: OutInts  # the set of its children that have still to be entered or passed over
    gaps: OutSingleMatrix  # slots × lanes: the rough squared distances to the child's box
    served: OutInts  # for each slot, the set of the queries whose home it is, and which have measured it already
    nearest_child: OutSingles  # scratch, for each lane


class DueLeaves(NamedTuple):
    """The leaves that are to be measured next."""

    start: OutInts  # the position of each one's first site
    stop: OutInts
    lanes: OutInts  # the set of the queries that need it


class PacketWalk(NamedTuple):
    """The scratch of one packet's walk."""

    stack: OpenNodes
    due: DueLeaves


class Progress(NamedTuple):
    """How far a walk has come."""

    height: int  # of the stack
    due_count: int  # the leaves that are due; at the walk's end there are none


def empty_packet_walk() -> PacketWalk:
    node, lanes, waiting = np.empty((3, _MOST_OPEN), np.int32)
    stack = OpenNodes(
        node=node,
        lanes=lanes,
        waiting=waiting,
        gaps=aligned((_MOST_OPEN * LANES, PACKET), np.float32),
        served=np.empty(_MOST_OPEN * LANES, np.int32),
        nearest_child=np.empty(PACKET, np.float32),
    )
    return PacketWalk(stack, DueLeaves(*np.empty((3, MOST_DUE), np.int32)))


@helper
def _open(boxes: SingleCube, node: int, packet: Packet, stack: OpenNodes, entry: int) -> None:
    """Put a node on the stack. Four of its children are measured side by side, so that no sum waits for another."""
    stack.node[entry] = node
    stack.waiting[entry] = _EVERY_CHILD
    for child in range(0, LANES, 4):
        first = second = third = fourth = singles(0.0)
        for axis in range(len(packet.coordinates)):
            values = load(packet.coordinates, axis, 0)
            lows, highs = boxes[node, 2 * axis], boxes[node, 2 * axis + 1]
            outside = values - minimum(maximum(splat(lows[child]), values), splat(highs[child]))
            first = fma(outside, outside, first)
            outside = values - minimum(maximum(splat(lows[child + 1]), values), splat(highs[child + 1]))
            second = fma(outside, outside, second)
            outside = values - minimum(maximum(splat(lows[child + 2]), values), splat(highs[child + 2]))
            third = fma(outside, outside, third)
            outside = values - minimum(maximum(splat(lows[child + 3]), values), splat(highs[child + 3]))
            fourth = fma(outside, outside, fourth)
        slot = entry * LANES + child
        store(first, stack.gaps, slot, 0)
        store(second, stack.gaps, slot + 1, 0)
        store(third, stack.gaps, slot + 2, 0)
        store(fourth, stack.gaps, slot + 3, 0)
        stack.served[slot] = stack.served[slot + 1] = stack.served[slot + 2] = stack.served[slot + 3] = 0


@helper
def _find_nearest_children(stack: OpenNodes, entry: int) -> None:
    least_gaps = load(stack.gaps, entry * LANES, 0)
    nearest_child = child = singles(0.0)
    for slot in range(entry * LANES + 1, (entry + 1) * LANES):
        gaps = load(stack.gaps, slot, 0)
        child = child + singles(1.0)
        nearest_child = where_less(gaps, least_gaps, child, nearest_child)
        least_gaps = minimum(least_gaps, gaps)
    store(nearest_child, stack.nearest_child, 0)


@helper
def _set_due(due: DueLeaves, leaf: int, nodes: IntMatrix, node: int, child: int, lanes: int) -> None:
    due.start[leaf] = nodes[node, child]
    due.stop[leaf] = nodes[node, child + 1]
    due.lanes[leaf] = lanes


@helper
def go_down(nodes: IntMatrix, boxes: SingleCube, root: int, packet: Packet, walk: PacketWalk) -> Progress:
    """Start a walk, and make the home leaves due."""
    stack, due = walk
    stack.node[0] = root
    stack.lanes[0] = _EVERY_LANE
    entry = due_count = 0
    height = 1
    while entry < height:
        node, undecided = int(stack.node[entry]), int(stack.lanes[entry])
        _open(boxes, node, packet, stack, entry)
        _find_nearest_children(stack, entry)
        nearest_child = load(stack.nearest_child, 0)
        while undecided:
            chosen = stack.nearest_child[lowest_bit(undecided)]
            lanes = undecided & at_most(nearest_child, splat(chosen)) & at_most(splat(chosen), nearest_child)
            undecided &= ~lanes
            child = int(chosen)
            if nodes[node, CHILD + child] == LEAF:
                _set_due(due, due_count, nodes, node, child, lanes)
                due_count += 1
                stack.served[entry * LANES + child] = lanes
            else:
                stack.node[height] = nodes[node, CHILD + child]
                stack.lanes[height] = lanes
                height += 1
                stack.waiting[entry] &= ~(1 << child)
        entry += 1
    return Progress(height, due_count)


@helper
def _children_in_reach(stack: OpenNodes, entry: int, packet: Packet) -> int:
    """The set of the children whose boxes are within some query's limit."""
    limit = load(packet.limit, 0)
    children = 0
    for child in range(0, LANES, 2):
        slot = entry * LANES + child
        children |= (at_most(load(stack.gaps, slot, 0), limit) != 0) << child
        children |= (at_most(load(stack.gaps, slot + 1, 0), limit) != 0) << (child + 1)
    return children


@helper
def go_on(
    nodes: IntMatrix, rounded: RoundedTrees, height: int, packet: Packet, together: bool, walk: PacketWalk
) -> Progress:
    """Make the next node's leaves due. `together` says that a leaf is measured for all the queries, if for any."""
    stack, due = walk
    due_count = 0
    while height and not due_count:
        entry = height - 1
        node = int(stack.node[entry])
        children = stack.waiting[entry] & _children_in_reach(stack, entry, packet)
        leaves = children & rounded.leaves[node]
        branches = children & ~leaves
        while leaves:
            child = lowest_bit(leaves)
            slot = entry * LANES + child
            lanes = at_most(load(stack.gaps, slot, 0), load(packet.limit, 0)) & ~stack.served[slot]
            _set_due(due, due_count, nodes, node, child, lanes)
            due_count += (lanes != 0) & (not (together and stack.served[slot] != 0))
            leaves &= leaves - 1  # clears the lowest bit
        height -= 1
        while branches:
            _open(rounded.boxes, nodes[node, CHILD + lowest_bit(branches)], packet, stack, height)
            height += 1
            branches &= branches - 1
    return Progress(height, due_count)
