"""The thresholds of queries that want many neighbours, from their candidates. `packet_search` defines the terms.

A shortlist would take time in proportion to the square of its length, for one query at a time. These two ways have no
branch that depends on one query, so they serve all the lanes at once.

- During the walk, the candidates are *dealt* in turn into some *piles*. For each query, a pile keeps only its few least
  distances, in order, and all the piles together keep at least as many as are wanted. Each belongs to a site of its
  own, so the largest of them is a valid threshold. With only one pile it is the distance of the last site wanted.
- With several piles it lies beyond that, and is afterwards *narrowed*: trial thresholds are tested by counting the
  units within them, until just the wanted number are.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Ints, OutInts, OutSingleMatrix, helper
from fastmatch_kernels.rows.tiles import aligned
from fastmatch_kernels.search.packet_rounding import PACKET, Packet, set_limits, singles
from fastmatch_kernels.simd import at_most, count_bits, fma, load, maximum, minimum, store, where_less

# Every candidate passes down the whole of its pile, so a deep one is slow. But the more piles there are, the further
# their threshold lies beyond the wanted units, and a sole pile needs no narrowing.
_DEEPEST_SOLE_PILE = 16
_PILE_DEPTH = 8
# Ties and sites of several units can put the exact count out of reach. Stopping early only leaves spare members.
_MOST_TRIALS = 16


class Candidates(NamedTuple):
    """The sites that were within some query's limit when they were measured. The rows past them are scratch."""

    position: OutInts  # of each in the tree
    distances: OutSingleMatrix  # candidates × lanes: rough, and squared


class Piles(NamedTuple):
    """Pile p has the rows from p × depth on, its least distance first."""

    distances: OutSingleMatrix  # rows × lanes
    depth: int


def empty_piles(wanted: int) -> Piles:
    depth = wanted if wanted <= _DEEPEST_SOLE_PILE else _PILE_DEPTH
    pile_count = (wanted + depth - 1) // depth
    return Piles(aligned((pile_count * depth, PACKET), np.float32), depth)


@helper
def fill_with_infinity(distances: OutSingleMatrix, start: int, stop: int) -> None:
    for row in range(start, stop):
        store(singles(np.inf), distances, row, 0)


@helper
def deal(candidates: Candidates, start: int, stop: int, piles: Piles, top: int, packet: Packet) -> int:
    """Deal the candidates from `start` to `stop`, four at a time, and lower the thresholds and their limits.

    `top` is the first row of the pile whose turn it is, and the next such row is returned. The four come from different
    quarters of the run, since piles that get a like mixture of near and far sites give a lower threshold.
    """
    distances = candidates.distances
    quarter = (stop - start + 3) // 4
    fill_with_infinity(distances, stop, stop + 3)
    for candidate in range(start, start + quarter):
        first = load(distances, candidate, 0)
        second = load(distances, candidate + quarter, 0)
        third = load(distances, candidate + 2 * quarter, 0)
        fourth = load(distances, candidate + 3 * quarter, 0)
        for row in range(top, top + piles.depth):  # each row keeps the least, and passes the other four down
            kept = load(piles.distances, row, 0)
            kept, first = minimum(kept, first), maximum(kept, first)
            kept, second = minimum(kept, second), maximum(kept, second)
            kept, third = minimum(kept, third), maximum(kept, third)
            kept, fourth = minimum(kept, fourth), maximum(kept, fourth)
            store(kept, piles.distances, row, 0)
        top = top + piles.depth if top + piles.depth < len(piles.distances) else 0

    largest = singles(0.0)
    for bottom in range(piles.depth - 1, len(piles.distances), piles.depth):
        largest = maximum(largest, load(piles.distances, bottom, 0))
    store(minimum(largest, load(packet.radius, 0)), packet.threshold, 0)
    set_limits(packet)
    return top


@helper
def _units_within(packet: Packet, candidates: Candidates, count: int, units: Ints) -> Array:
    """A vector of the units that the candidates within each query's threshold hold."""
    threshold, distances = load(packet.threshold, 0), candidates.distances
    zero = even = odd = singles(0.0)
    if len(units) == 0:  # every site holds one
        for candidate in range(0, count, 2):  # two sums, so that neither waits for the last addition
            even = even + where_less(threshold, load(distances, candidate, 0), zero, singles(1.0))
            odd = odd + where_less(threshold, load(distances, candidate + 1, 0), zero, singles(1.0))
    else:
        for candidate in range(count):
            site_units = singles(units[candidates.position[candidate]])
            even = even + where_less(threshold, load(distances, candidate, 0), zero, site_units)
    return even + odd


@helper
def narrow(candidates: Candidates, count: int, piles: Piles, units: Ints, wanted: int, packet: Packet) -> None:
    """Lower each threshold until it holds just the wanted units, or for as long as that is worth trying.

    A low threshold holds too few units, and a high one is valid. Each trial is interpolated between the two, and
    replaces one of them. The high one is the answer, so poor trials cost only time.
    """
    fill_with_infinity(candidates.distances, count, count + 1)
    enough = singles(wanted)
    low = high = trial = load(packet.threshold, 0)
    for top in range(0, len(piles.distances), piles.depth):
        low = minimum(low, load(piles.distances, top, 0))
    units_at_low = units_at_high = singles(0.0)
    for _ in range(_MOST_TRIALS):
        store(trial, packet.threshold, 0)
        units_at_trial = _units_within(packet, candidates, count, units)
        low = where_less(units_at_trial, enough, trial, low)
        units_at_low = where_less(units_at_trial, enough, units_at_trial, units_at_low)
        high = where_less(units_at_trial, enough, high, trial)
        units_at_high = where_less(units_at_trial, enough, units_at_high, units_at_trial)
        if count_bits(at_most(units_at_high, enough)) == PACKET:
            break
        share = (enough - units_at_low) / maximum(units_at_high - units_at_low, singles(1.0))
        trial = minimum(fma(share, high - low, low), high)
    store(high, packet.threshold, 0)
