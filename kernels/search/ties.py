"""Drawing one of a query's few nearest candidates, where candidates that round alike tie."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import (
    Array,
    Floats,
    Ints,
    LongMatrix,
    Longs,
    Matrix,
    OutInts,
    OutLongMatrix,
    OutLongs,
    OutMatrix,
    kernel,
)
from fastmatch_kernels.search.line_search import ascending

_MIX = np.int64(0x2545F4914F6CDD1D)


class Tied(NamedTuple):
    """Group g stands at `points[g]`, and holds the candidates `order[starts[g]:starts[g + 1]]` in their own order."""

    points: Array
    order: Array
    starts: Array


@kernel
def _keys(steps: Matrix, bits: int, keys: OutLongs) -> float:
    """Sorting keys that end in their position is many times quicker than argsort. Returns the largest first step."""
    largest = 0.0
    for at in range(len(keys)):
        key, largest = np.int64(steps[0, at]), max(largest, abs(steps[0, at]))
        for axis in range(1, len(steps)):
            key = key * _MIX + np.int64(steps[axis, at])
        keys[at] = key << bits | at
    return largest


@kernel
def _runs(steps: Matrix, bits: int, order: OutLongs, points: OutMatrix, starts: OutInts) -> int:
    groups, before = 0, order[0] & (1 << bits) - 1
    for at in range(len(order)):  # each is written as a new group, and kept if it is one
        own = order[at] = order[at] & (1 << bits) - 1
        new = at == 0
        for axis in range(len(steps)):
            points[groups, axis] = steps[axis, own]
            new |= steps[axis, own] != steps[axis, before]
        starts[groups] = at
        groups, before = groups + new, own
    starts[groups] = len(order)
    return groups


def tied_groups(steps: Array) -> Tied:
    """Of the equal columns of some whole numbers. With one row, the groups ascend."""
    axes, size = steps.shape
    order, bits = np.empty(size, np.int64), size.bit_length()
    if _keys(steps, bits, order) >= 2.0 ** (62 - bits) and axes == 1:
        order = np.argsort(steps[0], kind="stable")
    else:
        order.sort()
    points, starts = np.empty((size, axes)), np.empty(size + 1, np.int32)
    groups = _runs(steps, bits, order, points, starts)
    return Tied(points[:groups], order, starts[: groups + 1])


@kernel
def _on_line(points: Floats, order: Ints, queries: Floats, found: OutLongMatrix) -> None:
    passed = 0
    for at in range(len(queries)):
        value = queries[at]
        while passed < len(points) and points[passed] < value:
            passed += 1
        left, right = passed - 1, passed
        for rank in range(found.shape[1]):
            below = value - points[left] if left >= 0 else np.inf
            lower = below <= (points[right] - value if right < len(points) else np.inf)
            found[order[at], rank] = right - lower * (rank + 1)
            left, right = left - lower, right + 1 - lower


def nearest_on_line(points: Array, queries: Array, count: int) -> Array:
    """For each query, the `count` nearest of some ascending points: the nearest first, or the lower of two."""
    found = np.empty((len(queries), count), np.int64)
    _on_line(points, *ascending(queries), found)
    return found


@kernel
def _pool_sizes(groups: LongMatrix, starts: Ints, wanted: int, sizes: OutLongs) -> None:
    for query in range(len(groups)):
        size = 0
        for rank in range(groups.shape[1]):
            group = groups[query, rank]
            size += (size < wanted) * (starts[group + 1] - starts[group])
        sizes[query] = size


@kernel
def _pick(groups: LongMatrix, starts: Ints, order: Longs, drawn: OutLongs) -> None:
    for query in range(len(groups)):
        left, place = drawn[query], 0
        for rank in range(groups.shape[1]):
            group = groups[query, rank]
            place = starts[group] + left if left >= 0 else place
            left -= starts[group + 1] - starts[group]
        drawn[query] = order[place]


def draw_from(tied: Tied, groups: Array, wanted: int, generator: np.random.Generator) -> Array:
    """For each row of `groups`, any candidate of its first groups: as many as it takes to hold `wanted`."""
    sizes = np.empty(len(groups), np.int64)
    _pool_sizes(groups, tied.starts, wanted, sizes)
    drawn = generator.integers(sizes)
    _pick(groups, tied.starts, tied.order, drawn)
    return drawn
