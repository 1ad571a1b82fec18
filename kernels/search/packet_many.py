"""How a packet measures its leaves when many neighbours are wanted. `packet_search` defines the terms.

The queries then share most of their leaves. So each site is measured for all of them at once, with a query in each
lane. A site that is within some query's limit is a *candidate*, and `packet_thresholds` takes the thresholds from them.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import IntMatrix, OutSingleMatrix, SingleMatrix, helper
from fastmatch_kernels.rows.tiles import SET_BITS, aligned
from fastmatch_kernels.search.packet_members import Members
from fastmatch_kernels.search.packet_rounding import (
    PACKET,
    Packet,
    RoundedTrees,
    set_final_limits,
    singles,
)
from fastmatch_kernels.search.packet_thresholds import (
    Candidates,
    Piles,
    deal,
    empty_piles,
    fill_with_infinity,
    narrow,
)
from fastmatch_kernels.search.packet_walk import MOST_DUE, PacketWalk, Progress, go_on
from fastmatch_kernels.search.tree_build import LEAF_SIZE, KdTrees
from fastmatch_kernels.simd import at_most, count_bits, fma, load, offset, splat, store, where_less

_CHUNK = 16  # candidates whose bits are summed in one float32, and then read as two bytes
_HEADROOM = MOST_DUE * LEAF_SIZE + _CHUNK  # for the next leaves, and for the scratch rows past them
# The room for candidates. It fills only where float32 cannot tell sites apart, and more would waste more time there.
_LEAST_ROOM = 1024
_ROOM_FOR_EACH_WANTED = 4 * PACKET


class Pool(NamedTuple):
    """A packet's candidates, and the scratch for choosing among them."""

    candidates: Candidates
    piles: Piles
    member_bits: OutSingleMatrix  # chunks × lanes: a bit for each candidate of the chunk that is the query's member
    set_bits: IntMatrix  # SET_BITS


def empty_pool(wanted: int) -> Pool:
    room = _LEAST_ROOM + _ROOM_FOR_EACH_WANTED * wanted + _HEADROOM
    return Pool(
        candidates=Candidates(np.empty(room, np.int32), aligned((room, PACKET), np.float32)),
        piles=empty_piles(wanted),
        member_bits=np.empty((room // _CHUNK, PACKET), np.float32),
        set_bits=SET_BITS,
    )


@helper
def _measure(columns: SingleMatrix, start: int, stop: int, packet: Packet, candidates: Candidates, count: int) -> int:
    """Add a leaf's candidates, and return the new count.

    Four sites are measured side by side, so that no sum waits for another. Each is written, and counted only if kept.
    """
    limit = load(packet.limit, 0)
    for position in range(start, stop, 4):
        first = second = third = fourth = singles(0.0)
        for axis in range(len(columns)):
            values = load(packet.coordinates, axis, 0)
            difference = values - splat(columns[axis, position])
            first = fma(difference, difference, first)
            difference = values - splat(columns[axis, position + 1])
            second = fma(difference, difference, second)
            difference = values - splat(columns[axis, position + 2])
            third = fma(difference, difference, third)
            difference = values - splat(columns[axis, position + 3])
            fourth = fma(difference, difference, fourth)
        store(first, candidates.distances, count, 0)
        candidates.position[count] = position
        count += at_most(first, limit) != 0
        store(second, candidates.distances, count, 0)
        candidates.position[count] = position + 1
        count += (at_most(second, limit) != 0) & (position + 1 < stop)
        store(third, candidates.distances, count, 0)
        candidates.position[count] = position + 2
        count += (at_most(third, limit) != 0) & (position + 2 < stop)
        store(fourth, candidates.distances, count, 0)
        candidates.position[count] = position + 3
        count += (at_most(fourth, limit) != 0) & (position + 3 < stop)
    return count


@helper
def _drop_distant(candidates: Candidates, count: int, packet: Packet) -> int:
    """Keep only the candidates that are still within some query's limit, and count them."""
    limit = load(packet.limit, 0)
    kept = 0
    for candidate in range(count):
        distances = load(candidates.distances, candidate, 0)
        store(distances, candidates.distances, kept, 0)
        candidates.position[kept] = candidates.position[candidate]
        kept += at_most(distances, limit) != 0
    return kept


@helper
def _list_members(pool: Pool, count: int, packet: Packet, members: Members) -> None:
    """The distances are held candidate by candidate, and the members query by query. Bits turn one into the other."""
    candidates = pool.candidates
    chunks = (count + _CHUNK - 1) // _CHUNK
    fill_with_infinity(candidates.distances, count, chunks * _CHUNK)
    limit, zero = load(packet.limit, 0), singles(0.0)
    for chunk in range(chunks):
        member_bits, bit = zero, singles(1.0)
        for candidate in range(chunk * _CHUNK, (chunk + 1) * _CHUNK):
            member_bits = member_bits + where_less(limit, load(candidates.distances, candidate, 0), zero, bit)
            bit = bit + bit
        store(member_bits, pool.member_bits, chunk, 0)

    for lane in range(PACKET):
        listed = members.positions[lane]
        length = 0
        for chunk in range(chunks):
            bits = int(pool.member_bits[chunk, lane])
            store(offset(load(pool.set_bits, bits & 255, 0), chunk * _CHUNK), listed, length)
            length += count_bits(bits & 255)
            store(offset(load(pool.set_bits, bits >> 8, 0), chunk * _CHUNK + 8), listed, length)
            length += count_bits(bits >> 8)
            if length > members.most:
                break
        for member in range(length):
            listed[member] = candidates.position[listed[member]]
        members.length[lane] = length


@helper
def find_many(
    trees: KdTrees,
    rounded: RoundedTrees,
    descent: Progress,
    wanted: int,
    packet: Packet,
    walk: PacketWalk,
    pool: Pool,
    members: Members,
) -> tuple[bool, int]:
    """Finish the walk, and list the members. Returns whether there was room to, and how many leaves were measured."""
    candidates, piles = pool.candidates, pool.piles
    room = len(candidates.position) - _HEADROOM
    fill_with_infinity(piles.distances, 0, len(piles.distances))
    count = leaf_count = top = 0
    height, due_count = descent
    while due_count:
        dealt = count
        for leaf in range(due_count):
            count = _measure(rounded.columns, walk.due.start[leaf], walk.due.stop[leaf], packet, candidates, count)
        leaf_count += due_count
        top = deal(candidates, dealt, count, piles, top, packet)
        if count > room:
            count = _drop_distant(candidates, count, packet)
            if 2 * count > room:  # it would soon be full again
                return False, leaf_count
        height, due_count = go_on(trees.nodes, rounded, height, packet, True, walk)

    if len(piles.distances) > piles.depth:
        count = _drop_distant(candidates, count, packet)
        narrow(candidates, count, piles, trees.units, wanted, packet)
    set_final_limits(packet)
    _list_members(pool, _drop_distant(candidates, count, packet), packet, members)
    return True, leaf_count
