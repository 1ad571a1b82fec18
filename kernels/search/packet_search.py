"""Nearest neighbours in a k-d tree, for sixteen near queries at a time. `links` defines site, link, group and rule.

Queries that are near one another pass the same nodes and reach the same leaves. So a *packet* of them walks the tree
together, each in one *lane* of a vector of float32. A distance in float32 is *rough*, and serves only as a screen.

1. Each query has a *threshold*, a rough squared distance. It is *valid* if it is the rule's radius, or if the sites
   within it hold the wanted number of units. It falls as the walk meets sites, and always stays valid.
2. The query's *limit* lies a little beyond, by enough to allow for rounding and for ties. Every neighbour is within it,
   so the walk passes over any box that is beyond it.
3. In the end, the sites within the limit are the query's *members*, among which are all its neighbours. Usually there
   is none to spare: without any one of them, they would hold too few units. If the limit is also inside the radius,
   then the neighbours do hold enough units, so they must be all the members.
4. Any other query's members are measured in float64, and the rule decides among them.

Where float32 is of no use, as in a tight cluster far from the centre, the queries walk alone (see `tree_walk`).

Where each part is
------------------
`packet_rounding` rounds the points, and shows why the limit loses no neighbour. `packet_walk` says what leaves to
measure. `packet_few` or `packet_many` measures them and lists the members, and `packet_members` has steps 3 and 4.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Floats, Ints, OutInts, helper, kernel
from fastmatch_kernels.search.links import MOST_WORK, Queries, Rule
from fastmatch_kernels.search.packet_few import Visits, empty_visits, find_few
from fastmatch_kernels.search.packet_many import Pool, empty_pool, find_many
from fastmatch_kernels.search.packet_members import Members, empty_members, has_none_to_spare, shortlist_members
from fastmatch_kernels.search.packet_rounding import PACKET, Packet, RoundedTrees, empty_packet, enter_queries
from fastmatch_kernels.search.packet_walk import PacketWalk, empty_packet_walk, go_down
from fastmatch_kernels.search.shortlist import FULL
from fastmatch_kernels.search.tree_build import KdTrees
from fastmatch_kernels.search.tree_walk import Walk, empty_walk, walk_alone
from fastmatch_kernels.simd import prefetch

_SMALLEST_PACKET = 6  # a packet costs the same however many lanes it fills, so fewer queries of a group walk alone
_AHEAD = 2 * PACKET  # queries by which memory is prefetched; a packet takes long enough for it to arrive

# On some data a packet is slower than lone walks. Each query that shows this runs up a *debt*, every query pays off
# one, and no packet is tried while more than the credit is owed. Larger debts waste less on such data, but cost more
# after a mishap on any other.
_DEBT_IF_NO_MEMBERS = 64  # it is searched twice
_DEBT_IF_FAR_FROM_WANTED = 8  # ties gave it over twice the sites that were sought, or it needs under half of them
_CREDIT = 1024


class PacketScratch(NamedTuple):
    """The working state of the search for one packet."""

    packet: Packet
    walk: PacketWalk
    visits: Visits
    pool: Pool
    members: Members
    lone_walk: Walk


def empty_packet_scratch(dimensions: int, wanted: int, shortlist_length: int) -> PacketScratch:
    return PacketScratch(
        packet=empty_packet(dimensions),
        walk=empty_packet_walk(),
        visits=empty_visits(wanted),
        pool=empty_pool(wanted),
        members=empty_members(wanted),
        lone_walk=empty_walk(shortlist_length),
    )


@helper
def _packet_size(queries: Queries, first: int) -> int:
    """How many queries from the `first` on fit in a packet, which holds only one group."""
    most = min(PACKET, len(queries.sites) - first)
    group = queries.group[queries.sites[first]]
    for lane in range(1, most):
        if queries.group[queries.sites[first + lane]] != group:
            return lane
    return most


@helper
def _prefetch_query(queries: Queries, position: int) -> None:
    site = np.uint32(queries.sites[position])
    prefetch(queries.points[site], 0)
    prefetch(queries.points[site], queries.points.shape[1] - 1)
    prefetch(queries.group, int(site))


@helper
def _find_members(
    trees: KdTrees, rounded: RoundedTrees, root: int, wanted: int, scratch: PacketScratch
) -> tuple[bool, int]:
    """Returns whether there was room to list the packet's members, and how many leaves were measured."""
    packet, walk, visits, pool, members, _ = scratch
    descent = go_down(trees.nodes, rounded.boxes, root, packet, walk)
    # Measuring together pays if the queries share their leaves. They share more the more neighbours they want, and
    # fewer in many dimensions, or if they are scattered over many homes. This line is about where the two ways tie.
    if wanted <= len(trees.columns) + descent.due_count // 2:
        return find_few(trees.nodes, rounded, descent, packet, walk, visits, members)
    return find_many(trees, rounded, descent, wanted, packet, walk, pool, members)


@helper
def _choose_among_members(
    trees: KdTrees, point: Floats, lane: int, rule: Rule, scratch: PacketScratch
) -> tuple[Ints, int]:
    """Steps 3 and 4. Returns a list that starts with the neighbours' positions, and their number or FULL."""
    packet, members = scratch.packet, scratch.members
    positions = members.positions[lane][: members.length[lane]]
    if packet.limit[lane] < packet.radius[lane] and has_none_to_spare(positions, trees.units, rule.wanted):
        return positions, len(positions)
    return scratch.lone_walk.positions, shortlist_members(trees, positions, point, rule, scratch.lone_walk)


@kernel
def search_packets(
    trees: KdTrees,
    rounded: RoundedTrees,
    queries: Queries,
    rule: Rule,
    scratch: PacketScratch,
    link_size: OutInts,
    link_donor: OutInts,
) -> tuple[int, int]:
    """Returns how many queries were finished, and their links. It stops early for want of room, or at MOST_WORK."""
    members = scratch.members
    finished = written = debt = visit_count = 0
    most_visits = MOST_WORK // (len(trees.columns) + rule.wanted)
    while finished < len(queries.sites) and visit_count <= most_visits:
        size = _packet_size(queries, finished)
        root = int(queries.group[queries.sites[finished]])
        is_tried = size >= _SMALLEST_PACKET and debt <= finished + _CREDIT
        has_members = False
        if is_tried and enter_queries(queries, finished, size, rule, rounded, scratch.packet):
            has_members, visits = _find_members(trees, rounded, root, rule.wanted, scratch)
            visit_count += visits

        for lane in range(size):
            _prefetch_query(queries, min(finished + _AHEAD, len(queries.sites) - 1))
            query = int(queries.sites[finished])
            if has_members and members.length[lane] <= members.most:
                positions, length = _choose_among_members(trees, queries.points[query], lane, rule, scratch)
                debt += _DEBT_IF_FAR_FROM_WANTED * (members.length[lane] > 2 * rule.wanted or 2 * length < rule.wanted)
            else:
                positions = scratch.lone_walk.positions
                length, visits = walk_alone(trees, queries.points, query, root, rule, scratch.lone_walk)
                visit_count += visits
                debt += _DEBT_IF_NO_MEMBERS * is_tried
            if length == FULL or written + length > len(link_donor):
                return finished, written
            for rank in range(length):
                link_donor[written + rank] = trees.site[positions[rank]]
            link_size[finished] = length
            written += length
            finished += 1
    return finished, written
