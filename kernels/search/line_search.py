"""Nearest neighbours in one dimension: a sort and a merge."""

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Longs, OutFloats, OutInts, OutLongs, kernel
from fastmatch_kernels.search.links import Links, Rule, Sites, collect
from fastmatch_kernels.search.shortlist import tie_limit
from fastmatch_kernels.simd import prefetch

_AHEAD = 16
_STEPS = 6  # walked before a binary search is the quicker way


@kernel
def _pack(values: Floats, bits: Longs, keys: OutLongs) -> None:
    """An integer that sorts as the value does, with its last bits replaced by the position."""
    spare = 1
    while spare < len(values):
        spare *= 2
    for at in range(len(values)):
        keys[at] = (bits[at] ^ (bits[at] >> 63 & 0x7FFFFFFFFFFFFFFF)) & -spare | at


@kernel
def _unpack(values: Floats, keys: Longs, order: OutInts, line: OutFloats) -> bool:
    """Finishes by insertion what the lost bits left unsorted; False if that is too much."""
    spare = 1
    while spare < len(values):
        spare *= 2
    for at in range(len(values)):
        order[at] = keys[at] & spare - 1
        line[at] = values[np.uint32(order[at])]
    moves = 4 * len(values)
    for at in range(1, len(values)):
        while at > 0 and line[at - 1] > line[at]:
            line[at - 1], line[at], order[at - 1], order[at] = line[at], line[at - 1], order[at], order[at - 1]
            at, moves = at - 1, moves - 1
        if moves < 0:
            return False
    return True


def ascending(values: Array) -> tuple[Array, Array]:
    """The order of the values, and the values in that order. Sorting integers is three times quicker than argsort."""
    keys, order, line = np.empty(len(values), np.int64), np.empty(len(values), np.int32), np.empty(len(values))
    _pack(values, values.view(np.int64), keys)
    keys.sort()
    if _unpack(values, keys, order, line):
        return order, line
    order = np.argsort(values).astype(np.int32)
    return order, values.take(order)


@kernel
def _arrange(
    order: Ints,
    values: Floats,
    group: Ints,
    units: Ints,
    starts: OutInts,
    site: OutInts,
    line: OutFloats,
    count: OutInts,
) -> None:
    """Each group's sorted values together."""
    for own in group:
        starts[own + 2] += 1
    for own in range(2, len(starts)):
        starts[own] += starts[own - 1]
    for at in range(len(order)):
        count[at] = group[np.uint32(order[at])]
    for at in range(len(order)):
        slot = np.uint32(starts[np.uint32(count[at] + 1)])
        starts[np.uint32(count[at] + 1)] += 1
        site[slot], line[slot] = order[at], values[at]
    for at in range(len(order)):
        count[at] = units[np.uint32(site[at])]


@kernel
def _search(
    line: Floats, count: Ints, site: Ints, starts: Ints, values: Floats, group: Ints, queries: Ints,
    wanted: int, radius: float, slack: float, cursor: OutInts, size: OutInts, donor: OutInts,
) -> tuple[int, int]:  # fmt: skip
    written = 0
    for done in range(len(queries)):
        later = queries[min(done + _AHEAD, len(queries) - 1)]
        prefetch(values, later)
        prefetch(group, later)
        value, own = values[np.uint32(queries[done])], np.uint32(group[np.uint32(queries[done])])
        start, stop = np.int64(starts[own]), np.int64(starts[own + 1])
        right = np.int64(cursor[own])
        if right > start and line[right - 1] >= value:
            right = start
        if right + _STEPS < stop and line[right + _STEPS] >= value:
            passed = 0
            for step in range(_STEPS):
                passed += line[np.uint64(right + step)] < value
            right += passed
        else:
            high = stop
            while right < high:
                middle = (right + high) // 2
                if line[middle] < value:
                    right = middle + 1
                else:
                    high = middle
        cursor[own] = right
        left, bound, units, first = right - 1, radius, 0, written
        while True:
            below = (value - line[np.uint64(left)]) ** 2 if left >= start else np.inf
            above = (line[np.uint64(right)] - value) ** 2 if right < stop else np.inf
            distance = min(below, above)
            if distance > bound:
                break
            if written == len(donor):
                return done, first
            leftward = below <= above
            taken = left if leftward else right
            left -= leftward
            right += 1 - leftward
            donor[written] = site[np.uint64(taken)]
            written += 1
            units += int(count[np.uint64(taken)])
            if units >= wanted:
                bound = min(bound, tie_limit(distance, slack))
        size[done] = written - first
    return len(queries), written


class Line:
    queries_per_task = 1 << 16

    def __init__(self, sites: Sites) -> None:
        order, line = ascending(sites.points[:, 0])
        self.order, self._line, self._count = (
            np.empty(len(order), np.int32),
            np.empty(len(line)),
            np.empty(len(order), np.int32),
        )
        starts = np.zeros(sites.groups + 2, np.int32)
        _arrange(order, line, sites.group, sites.units, starts, self.order, self._line, self._count)
        self._starts = starts[:-1]

    def search(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        """Quickest when each group's `queries` come in ascending order."""
        index, values = (self._line, self._count, self.order, self._starts), points[:, 0]

        def run(queries: Array, _: int, size: Array, donor: Array) -> tuple[int, int]:
            return _search(*index, values, group, queries, *rule, self._starts.copy(), size, donor)

        return collect(queries, rule, run)
