"""The members of a packet's queries: the sites within their final limits. `packet_search` defines the terms."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Floats, Ints, OutIntMatrix, OutInts, helper
from fastmatch_kernels.search.links import Rule
from fastmatch_kernels.search.packet_rounding import PACKET
from fastmatch_kernels.search.shortlist import FULL, admit
from fastmatch_kernels.search.tree_build import LEAF_SIZE, KdTrees
from fastmatch_kernels.search.tree_walk import Walk

# A query with more members than this beyond the wanted ones walks alone, which is quicker than measuring them all.
_MOST_SPARE = 24


class Members(NamedTuple):
    """A list for each lane. One that grows longer than `most` is of no use, and need not be finished."""

    positions: OutIntMatrix  # lanes × members, in the tree. A row has room for a whole leaf past `most`.
    length: OutInts
    most: int


def empty_members(wanted: int) -> Members:
    most = wanted + _MOST_SPARE
    return Members(np.empty((PACKET, most + LEAF_SIZE), np.int32), np.empty(PACKET, np.int32), most)


@helper
def has_none_to_spare(positions: Ints, units: Ints, wanted: int) -> bool:
    """Whether these sites would hold too few units without any one of them."""
    if len(units) == 0:
        return len(positions) <= wanted
    total, fewest = 0, wanted
    for position in positions:
        site_units = min(int(units[position]), wanted)
        total += site_units
        fewest = min(fewest, site_units)
    return total - fewest < wanted


@helper
def shortlist_members(trees: KdTrees, positions: Ints, point: Floats, rule: Rule, walk: Walk) -> int:
    """Measure these sites in float64, and fill the walk's shortlist from them. Returns its length, or FULL."""
    length, bound = 0, rule.radius
    for position in positions:
        distance = 0.0
        for axis in range(len(point)):
            distance += (trees.columns[axis, position] - point[axis]) ** 2
        if distance <= bound and length != FULL:
            length, bound = admit(
                walk.distances, walk.positions, length, bound, distance, position, trees.units, rule.wanted, rule.slack
            )
    return length
