"""Nearest neighbours in one dimension: a sort and a merge.

Each group's donors are sorted. A query finds its place among them, and then takes the nearer of the next donor on its
left and the next on its right, again and again. That meets the donors in order of distance, so it can stop at the first
one beyond its bound (see `links.Rule`).
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutFloats, OutInts, helper, kernel
from fastmatch_kernels.search.links import Links, Rule, Sites, collect
from fastmatch_kernels.search.shortlist import tie_limit
from fastmatch_kernels.search.sorting import ascending
from fastmatch_kernels.simd import LANES, at_most, load, lowest_bit, prefetch, splat

_AHEAD = 16  # queries by which memory is prefetched: far enough to arrive in time, and not so far as to be evicted
_SCANNED_VECTORS = 8  # of donors, from the last place on; a place that is further is found sooner by a binary search
_NOT_SOLE = -1


class SortedDonors(NamedTuple):
    """The donor sites, by group and then by value."""

    values: OutFloats  # and then LANES zeros, since they are read a vector at a time
    units: OutInts
    site: OutInts  # the number that each had before it was sorted
    group_starts: OutInts  # group g runs from entry g to entry g + 1 of this


class Line:
    """Donors on a line, ready to be searched."""

    queries_per_task = 1 << 16

    def __init__(self, sites: Sites) -> None:
        order, values = ascending(sites.points[:, 0])
        self._donors = SortedDonors(
            values=np.zeros(len(order) + LANES),
            units=np.empty(len(order), np.int32),
            site=np.empty(len(order), np.int32),
            group_starts=np.zeros(sites.groups + 2, np.int32),  # the sort needs one entry to spare
        )
        _sort_by_group(order, values, sites.group, sites.units, self._donors)
        self.order = self._donors.site

    def search(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        """Quickest when each group's `queries` come in ascending order."""

        def run(remaining: Array, _: int, size: Array, donor: Array) -> tuple[int, int]:
            last_places = self._donors.group_starts.copy()
            return _search(self._donors, points, group, remaining, rule, last_places, size, donor)

        return collect(queries, rule, run)


@kernel
def _sort_by_group(order: Ints, values: Floats, group: Ints, units: Ints, donors: SortedDonors) -> None:
    """A counting sort, which keeps the ascending `values` of the sites in `order` ascending within each group."""
    # Entry g + 1 is first made the start of group g, and moves on as the group is filled, to end at the next's start.
    starts = donors.group_starts
    for site in range(len(group)):
        starts[group[site] + 2] += 1
    for entry in range(2, len(starts)):
        starts[entry] += starts[entry - 1]

    group_by_rank = donors.units  # borrowed until the last loop; gathering in a loop of its own overlaps the reads
    for rank in range(len(order)):
        group_by_rank[rank] = group[np.uint32(order[rank])]
    for rank in range(len(order)):
        entry = np.uint32(group_by_rank[rank] + 1)  # type: ignore[assignment]
        position = np.uint32(starts[entry])
        starts[entry] += 1
        donors.site[position] = order[rank]
        donors.values[position] = values[rank]
    for rank in range(len(order)):
        donors.units[rank] = units[np.uint32(donors.site[rank])]


@helper
def _place_of(value: float, values: Floats, start: int, stop: int, last_place: int) -> int:
    """The first of `values[start:stop]` that is not below `value`, or `stop`. It is sought from `last_place` on."""
    low = last_place
    if low > start and values[low - 1] >= value:
        low = start
    for _ in range(_SCANNED_VECTORS):
        # Lanes past the group's end hold anything, so it is the first lane that is not below that counts.
        below = lowest_bit(at_most(splat(value), load(values, low)) | (1 << LANES))
        low = min(low + below, stop)
        if below < LANES or low == stop:
            return low
    high = stop
    while low < high:
        middle = (low + high) // 2
        if values[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@helper
def _sole_nearest(value: float, values: Floats, right: int, rule: Rule) -> int:
    """The position of the nearest donor, if it is within the radius and no other is tied with it.

    That is the usual case with one match, and the two donors on each side settle it without a loop.
    """
    to_left, to_right = (value - values[right - 1]) ** 2, (values[right] - value) ** 2
    to_outer = min((value - values[right - 2]) ** 2, (values[right + 1] - value) ** 2)
    nearest, runner_up = min(to_left, to_right), min(max(to_left, to_right), to_outer)
    if nearest > rule.radius or runner_up <= tie_limit(nearest, rule.slack):
        return _NOT_SOLE
    return right - int(to_left < to_right)


@kernel
def _search(
    donors: SortedDonors,
    points: Matrix,
    group: Ints,
    queries: Ints,
    rule: Rule,
    last_places: OutInts,
    link_size: OutInts,
    link_donor: OutInts,
) -> tuple[int, int]:
    """Returns how many queries were finished, and how many links they have. It stops early if the output is full.

    `last_places` has, for each group, the place among its donors where its last query fell.
    """
    written = 0
    for finished in range(len(queries)):
        upcoming = queries[min(finished + _AHEAD, len(queries) - 1)]
        prefetch(points[upcoming], 0)
        prefetch(group, upcoming)
        query = np.uint32(queries[finished])
        value = points[query, 0]
        query_group = np.uint32(group[query])
        start = int(donors.group_starts[query_group])
        stop = int(donors.group_starts[query_group + 1])
        right = _place_of(value, donors.values, start, stop, int(last_places[query_group]))
        last_places[query_group] = right
        left = right - 1
        if rule.wanted == 1 and start < left and right + 1 < stop and written < len(link_donor):
            sole_donor = _sole_nearest(value, donors.values, right, rule)
            if sole_donor != _NOT_SOLE:
                link_donor[written] = donors.site[sole_donor]
                link_size[finished] = 1
                written += 1
                continue

        first_link = written
        bound = rule.radius
        units_so_far = 0
        while True:
            to_left = (value - donors.values[np.uint64(left)]) ** 2 if left >= start else np.inf
            to_right = (donors.values[np.uint64(right)] - value) ** 2 if right < stop else np.inf
            distance = min(to_left, to_right)
            if distance > bound:
                break
            if written == len(link_donor):
                return finished, first_link
            goes_left = to_left <= to_right
            nearest = np.uint64(left if goes_left else right)
            left -= goes_left
            right += 1 - goes_left
            link_donor[written] = donors.site[nearest]
            written += 1
            units_so_far += int(donors.units[nearest])
            if units_so_far >= rule.wanted:
                bound = min(bound, tie_limit(distance, rule.slack))
        link_size[finished] = written - first_link
    return len(queries), written
