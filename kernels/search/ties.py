"""Draws one of a query's few nearest candidates at random, where candidates that round alike are tied.

This serves predictive mean matching, whose candidates are the rows where a variable was observed. Their coordinates
come rounded to whole *steps*. A *tied set* is all the candidates with the same steps. A query's *pool* is its nearest
tied sets, as many as it takes to hold the wanted number of candidates, so that a tie is never broken by the order of
the rows.
"""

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
from fastmatch_kernels.search.sorting import ascending

_HASH_MULTIPLIER = np.int64(0x2545F4914F6CDD1D)  # odd, with well-mixed bits
_KEY_BITS = 62  # of an int64, less the sign and one to spare


class Tied(NamedTuple):
    """Tied set s stands at `points[s]`, and holds the candidates `order[starts[s]:starts[s + 1]]`, ascending."""

    points: Array
    order: Array
    starts: Array


def tied_sets(steps: Array) -> Tied:
    """The tied sets of some whole numbers, given as axes × candidates. On a single axis the sets ascend."""
    axes, candidate_count = steps.shape
    position_bits = candidate_count.bit_length()
    keys = np.empty(candidate_count, np.int64)
    largest_step = _make_keys(steps, position_bits, keys)
    if axes == 1 and largest_step >= 2.0 ** (_KEY_BITS - position_bits):
        keys = np.argsort(steps[0], kind="stable")  # the keys overflowed, and would not sort as the steps do
    else:
        keys.sort()
    points = np.empty((candidate_count, axes))
    starts = np.empty(candidate_count + 1, np.int32)
    set_count = _find_sets(steps, position_bits, keys, points, starts)
    return Tied(points=points[:set_count], order=keys, starts=starts[: set_count + 1])


@kernel
def _make_keys(steps: Matrix, position_bits: int, keys: OutLongs) -> float:
    """Give each candidate a key: its step, or a hash of its steps, followed by its position.

    Sorting such keys brings tied candidates together, many times more quickly than argsort. Returns the largest
    absolute step on the first axis.
    """
    largest_step = 0.0
    for candidate in range(len(keys)):
        largest_step = max(largest_step, abs(steps[0, candidate]))
        key = np.int64(steps[0, candidate])
        for axis in range(1, len(steps)):
            key = key * _HASH_MULTIPLIER + np.int64(steps[axis, candidate])
        keys[candidate] = (key << position_bits) | candidate
    return largest_step


@kernel
def _find_sets(steps: Matrix, position_bits: int, keys: OutLongs, points: OutMatrix, starts: OutInts) -> int:
    """Strip the sorted keys down to their positions, fill each tied set's point and start, and count the sets."""
    position_mask = (1 << position_bits) - 1
    set_count = 0
    previous = keys[0] & position_mask
    for rank in range(len(keys)):
        candidate = keys[rank] & position_mask
        keys[rank] = candidate
        # Every candidate is written as the start of a new set, which is counted only if it is one.
        is_new = rank == 0
        for axis in range(len(steps)):
            points[set_count, axis] = steps[axis, candidate]
            is_new |= steps[axis, candidate] != steps[axis, previous]
        starts[set_count] = rank
        set_count += is_new
        previous = candidate
    starts[set_count] = len(keys)
    return set_count


def nearest_on_line(points: Array, queries: Array, count: int) -> Array:
    """Queries × `count`: the positions of the nearest of some ascending points, nearest first, or the lower of two."""
    nearest = np.empty((len(queries), count), np.int64)
    order, sorted_queries = ascending(queries)
    _merge_outwards(points, order, sorted_queries, nearest)
    return nearest


@kernel
def _merge_outwards(points: Floats, order: Ints, sorted_queries: Floats, nearest: OutLongMatrix) -> None:
    count_below = 0
    for position in range(len(sorted_queries)):
        value = sorted_queries[position]
        while count_below < len(points) and points[count_below] < value:
            count_below += 1
        left, right = count_below - 1, count_below
        for rank in range(nearest.shape[1]):
            to_left = value - points[left] if left >= 0 else np.inf
            to_right = points[right] - value if right < len(points) else np.inf
            goes_left = to_left <= to_right
            nearest[order[position], rank] = right - goes_left * (right - left)
            left -= goes_left
            right += 1 - goes_left


def draw_from(tied: Tied, nearest_sets: Array, wanted: int, generator: np.random.Generator) -> Array:
    """For each query, one candidate of its pool, each with the same chance. `nearest_sets` is queries × ranks."""
    pool_sizes = np.empty(len(nearest_sets), np.int64)
    _count_pools(nearest_sets, tied.starts, wanted, pool_sizes)
    draws = generator.integers(pool_sizes)
    _look_up_draws(nearest_sets, tied.starts, tied.order, draws)
    return draws


@kernel
def _count_pools(nearest_sets: LongMatrix, starts: Ints, wanted: int, pool_sizes: OutLongs) -> None:
    for query in range(len(nearest_sets)):
        pool_size = 0
        for rank in range(nearest_sets.shape[1]):
            tied_set = nearest_sets[query, rank]
            pool_size += (pool_size < wanted) * (starts[tied_set + 1] - starts[tied_set])
        pool_sizes[query] = pool_size


@kernel
def _look_up_draws(nearest_sets: LongMatrix, starts: Ints, order: Longs, draws: OutLongs) -> None:
    """Replace each draw, which counts through its query's pool, with the candidate on whom it falls."""
    for query in range(len(nearest_sets)):
        remainder = draws[query]  # negative once the count has passed the draw
        position = 0
        for rank in range(nearest_sets.shape[1]):
            tied_set = nearest_sets[query, rank]
            position = starts[tied_set] + remainder if remainder >= 0 else position
            remainder -= starts[tied_set + 1] - starts[tied_set]
        draws[query] = order[position]
