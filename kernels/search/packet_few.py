"""How a packet measures its leaves when few neighbours are wanted. `packet_search` defines the terms.

A query's limit then reaches only a few of the packet's leaves. So each query *visits* just those, with a site of the
leaf in each lane. It keeps its least distances in order, as many as there are units wanted. Each belongs to a site of
its own, so the last of them is a valid threshold.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import IntMatrix, OutInts, OutSingleMatrix, OutSingles, SingleMatrix, helper
from fastmatch_kernels.rows.tiles import aligned
from fastmatch_kernels.search.packet_members import Members
from fastmatch_kernels.search.packet_rounding import (
    PACKET,
    Packet,
    RoundedTrees,
    set_final_limits,
    set_limits,
    singles,
)
from fastmatch_kernels.search.packet_walk import MOST_DUE, PacketWalk, Progress, go_on
from fastmatch_kernels.search.tree_build import LEAF_SIZE
from fastmatch_kernels.simd import at_most, fma, least, load, lowest_bit, minimum, splat, store, where_equal

# The room for visits. It fills only where float32 cannot tell sites apart, and more would waste more time there.
_ROOM = 2048


class Visits(NamedTuple):
    """The visits that met some site within the query's limit, as it then stood. Distances are rough, and squared."""

    lane: OutInts  # the query's
    start: OutInts  # the position of the leaf's first site
    distances: OutSingleMatrix  # visits × the leaf's sites, and infinite past its end
    least_distance: OutSingles
    still_in_reach: OutInts  # scratch, for a list of visits
    nearest: OutSingleMatrix  # ranks × lanes: each query's least distances so far
    padding: OutSingles  # a leaf's worth of zeros, and then one of infinities


def empty_visits(wanted: int) -> Visits:
    lane, start, still_in_reach = np.empty((3, _ROOM), np.int32)
    return Visits(
        lane=lane,
        start=start,
        distances=aligned((_ROOM, LEAF_SIZE), np.float32),
        least_distance=np.empty(_ROOM, np.float32),
        still_in_reach=still_in_reach,
        nearest=np.empty((wanted, PACKET), np.float32),
        padding=np.array([0, np.inf], np.float32).repeat(LEAF_SIZE),
    )


@helper
def _visit(columns: SingleMatrix, start: int, stop: int, lane: int, packet: Packet, visits: Visits, count: int) -> int:
    """Measure one leaf for one query, and return the new count of visits. Each is written, and counted only if kept."""
    first = load(visits.padding, LEAF_SIZE - (stop - start))
    second = load(visits.padding, LEAF_SIZE - (stop - start) + PACKET)
    for axis in range(len(columns)):
        value = splat(packet.coordinates[axis, lane])
        difference = value - load(columns, axis, start)
        first = fma(difference, difference, first)
        difference = value - load(columns, axis, start + PACKET)
        second = fma(difference, difference, second)
    distance = least(minimum(first, second))
    visits.lane[count] = lane
    visits.start[count] = start
    store(first, visits.distances, count, 0)
    store(second, visits.distances, count, PACKET)
    visits.least_distance[count] = distance
    count += int(distance <= packet.limit[lane])

    nearest = visits.nearest
    if len(nearest) == 1:  # spares the loop below, whose turns the processor cannot predict
        nearest[0, lane] = min(nearest[0, lane], distance)
        return count
    while distance < nearest[len(nearest) - 1, lane]:
        before = np.float32(0)
        for rank in range(len(nearest)):
            present = nearest[rank, lane]
            nearest[rank, lane] = max(before, min(present, distance))
            before = present
        first = where_equal(first, splat(distance), singles(np.inf), first)
        second = where_equal(second, splat(distance), singles(np.inf), second)
        distance = least(minimum(first, second))
    return count


@helper
def _list_members(visits: Visits, count: int, packet: Packet, members: Members) -> None:
    in_reach = 0
    for visit in range(count):
        visits.still_in_reach[in_reach] = visit
        in_reach += visits.least_distance[visit] <= packet.limit[visits.lane[visit]]
    for lane in range(PACKET):
        members.length[lane] = 0
    for visit in visits.still_in_reach[:in_reach]:
        lane = visits.lane[visit]
        limit = splat(packet.limit[lane])
        sites = at_most(load(visits.distances, visit, 0), limit)
        sites |= at_most(load(visits.distances, visit, PACKET), limit) << PACKET
        member = int(members.length[lane])
        while sites and member <= members.most:
            members.positions[lane, member] = visits.start[visit] + lowest_bit(sites)
            member += 1
            sites &= sites - 1  # clears the lowest bit
        members.length[lane] = member


@helper
def find_few(
    nodes: IntMatrix,
    rounded: RoundedTrees,
    descent: Progress,
    packet: Packet,
    walk: PacketWalk,
    visits: Visits,
    members: Members,
) -> tuple[bool, int]:
    """Finish the walk, and list the members. Returns whether there was room to, and how many leaves were measured."""
    for rank in range(len(visits.nearest)):
        store(singles(np.inf), visits.nearest, rank, 0)
    count = leaf_count = 0
    height, due_count = descent
    while due_count:
        if count + MOST_DUE * PACKET > _ROOM:
            return False, leaf_count
        for leaf in range(due_count):
            start, stop, lanes = walk.due.start[leaf], walk.due.stop[leaf], int(walk.due.lanes[leaf])
            while lanes:
                count = _visit(rounded.columns, start, stop, lowest_bit(lanes), packet, visits, count)
                lanes &= lanes - 1
        leaf_count += due_count
        store(minimum(load(visits.nearest, len(visits.nearest) - 1, 0), load(packet.radius, 0)), packet.threshold, 0)
        set_limits(packet)
        height, due_count = go_on(nodes, rounded, height, packet, False, walk)
    set_final_limits(packet)
    _list_members(visits, count, packet, members)
    return True, leaf_count
