"""Tiles, on which the row passes do their arithmetic, and the grouping of rows that fills a tile with one arm.

A tile holds the regressors of TILE units, turned on their side: it has a row for each regressor, and a slot in each row
for each unit. It is small enough to stay in cache, and one vector instruction serves LANES neighbouring slots.

A tile's first row is the intercept. Where the units run out, the remaining slots are zero in every row, and so add
nothing to any sum. So the first row also tells the slots that hold a unit from those that do not.

A kernel lists the next rows with `next_rows` or `next_arm_rows`, reads them with `load_tile`, and then works with
`combine` and `add_products`, the two matrix products. Kernels never allocate, so `tiles` gives them their scratch.
"""

import ctypes
import math
import threading
from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, IntMatrix, Ints, Matrix, OutInts, OutLongs, OutMatrix, helper, kernel
from fastmatch_kernels.simd import (
    LANES,
    at_most,
    count_bits,
    fma,
    gather,
    gather_two,
    lane_numbers,
    load,
    minimum,
    offset,
    prefetch_rows,
    splat,
    store,
    to_indices,
    to_singles,
    total,
)

# A longer tile spreads the cost of adding up each sum's lanes over more units, but leaves the cache sooner. It is a
# multiple of 4 × LANES, and not a power of two, so that a tile's rows fall in different cache sets.
TILE = 160
_CACHE_LINE = 64  # bytes
# A block with more values than this is prefetched. A smaller one is likely to be in cache, where the hints only cost.
_IN_CACHE = 65_536
# How many rows ahead to prefetch: far enough for them to arrive in time, and near enough that they stay.
_PREFETCH_AHEAD = 4 * TILE

# For each byte, the positions of its set bits come first.
SET_BITS = np.argsort(~np.arange(256)[:, None] >> np.arange(16) & 1, kind="stable").astype(np.int32)
_CODE_LANES = 16  # the int32 codes in one vector
# Up to so many groups, a vector pass over the codes for each group is quicker than one pass that counts them all.
_FEW_GROUPS = 12

# Scratch and sorted arms take longer to make than a small cohort takes to pass through them. So each thread keeps its
# own, and these limits bound the memory that it holds on to.
_TALLEST_KEPT_SCRATCH = 100  # rows of tiles
_MOST_KEPT_SCRATCHES = 32
_MOST_KEPT_UNITS = 16_384


class _ThreadCache(threading.local):
    def __init__(self) -> None:
        self.scratch: dict[tuple[int, ...], list[Array]] = {}  # by the heights of its tiles
        self.arm_key: tuple[int, bytes] | None = None  # the number of arms and the codes that were last grouped
        self.grouped_arms: tuple[Array, Array]


_cache = _ThreadCache()


def aligned(shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """Uninitialised scratch that starts on a cache line: a vector load that straddles two costs double."""
    size = math.prod(shape)
    padded: Array = np.empty(size + 16, dtype)  # a line more, for items of four bytes or over
    address = ctypes.addressof(ctypes.c_char.from_buffer(padded))  # type: ignore[arg-type]
    start = -address % _CACHE_LINE // padded.itemsize
    return padded[start : start + size].reshape(shape)


def tiles(*heights: int) -> list[Array]:
    """Scratch tiles of these heights, and last the list of rows that `load_tile` reads. They serve one kernel call."""
    kept = _cache.scratch
    if heights in kept:
        return kept[heights]
    space = aligned((sum(heights) + 1, TILE))
    scratch = []
    start = 0
    for height in heights:
        scratch.append(space[start : start + height])
        start += height
    scratch.append(space[-1].view(np.int64))
    if len(space) <= _TALLEST_KEPT_SCRATCH:
        if len(kept) >= _MOST_KEPT_SCRATCHES:
            kept.clear()
        kept[heights] = scratch
    return scratch


class ArmQueue(NamedTuple):
    """The rows of a block, arm by arm, and how far a kernel has come in each arm."""

    order: Ints  # arm w's rows are order[starts[w] : starts[w + 1]], ascending
    starts: Ints
    cursors: OutInts  # for each arm, the position in `order` of its next row


def queue_arms(arm: Array, arm_count: int, skipped: int | slice | None = None) -> ArmQueue:
    """What `next_arm_rows` needs to visit every arm but those that are skipped."""
    order, starts = group_arms(arm, arm_count)
    cursors = starts.copy()
    if skipped is not None:
        cursors[skipped] = starts[1:][skipped]
    return ArmQueue(order, starts, cursors)


@helper
def next_rows(start: int, stop: int, rows: OutLongs) -> int:
    """List the tile's worth of rows from `start`, repeating the last to fill it, and count the real ones."""
    for slot in range(0, TILE, LANES):
        store(to_indices(minimum(lane_numbers() + splat(float(start + slot)), splat(stop - 1.0))), rows, slot)
    return min(TILE, stop - start)


@helper
def next_arm_rows(queue: ArmQueue, rows: OutLongs) -> tuple[int, int]:
    """List a tile's worth of one arm's rows. Give that arm, and the count of real rows, which is zero at the end.

    The arm furthest behind goes next, so that all arms pass through the same rows while those are in cache.
    """
    order, starts, cursors = queue
    next_arm = -1
    earliest_row = 1 << 31  # beyond every row
    for arm in range(len(starts) - 1):
        if cursors[arm] < starts[arm + 1] and order[cursors[arm]] < earliest_row:
            next_arm = arm
            earliest_row = order[cursors[arm]]
    if next_arm < 0:
        return 0, 0
    start = cursors[next_arm]
    size = min(TILE, starts[next_arm + 1] - start)
    arm_rows = order[start : start + size]
    for slot in range(size):
        rows[slot] = arm_rows[slot]
    for slot in range(size, TILE):
        rows[slot] = earliest_row
    cursors[next_arm] += size
    return next_arm, size


@helper
def load_tile(x: Matrix, rows: OutLongs, size: int, center: Floats, tile: OutMatrix) -> None:
    """Fill the first `size` slots of a tile with the listed rows' regressors, and the rest with zeros."""
    width = x.shape[1]
    for slot in range(0, TILE, LANES):
        row_numbers = load(rows, slot)
        row_starts = row_numbers * width
        if len(x) * width > _IN_CACHE:  # the hardware's own guesses come too late
            for column in range(0, width, LANES):
                prefetch_rows(x, row_starts, _PREFETCH_AHEAD * width + column)
        store(splat(1.0), tile, 0, slot)
        for column in range(0, width - 1, 2):
            first, second = gather_two(x, row_starts, column)
            store(first - splat(center[np.uint64(column)]), tile, column + 1, slot)
            store(second - splat(center[np.uint64(column + 1)]), tile, column + 2, slot)
        if width % 2 == 1:
            store(gather(x, row_numbers, width - 1) - splat(center[width - 1]), tile, width, slot)
    if size < TILE:
        for term in range(width + 1):
            for slot in range(size, TILE):
                tile[term, slot] = 0.0


@helper
def combine(coefficients: Matrix, tile: Matrix, out: OutMatrix) -> None:
    """out = coefficients @ tile. Four vectors of slots go together, so that no addition waits for the one before."""
    for slot in range(0, TILE, 4 * LANES):
        for row in range(coefficients.shape[0]):
            first = second = third = fourth = splat(0.0)
            for term in range(coefficients.shape[1]):
                coefficient = splat(coefficients[row, term])
                first = fma(coefficient, load(tile, term, slot), first)
                second = fma(coefficient, load(tile, term, slot + LANES), second)
                third = fma(coefficient, load(tile, term, slot + 2 * LANES), third)
                fourth = fma(coefficient, load(tile, term, slot + 3 * LANES), fourth)
            store(first, out, row, slot)
            store(second, out, row, slot + LANES)
            store(third, out, row, slot + 2 * LANES)
            store(fourth, out, row, slot + 3 * LANES)


@helper
def add_two_rows(pair: Matrix, column_tile: Matrix, first_column: int, out: OutMatrix) -> None:
    """out += pair @ column_tile.T, from one column of `out` on. Both `pair` and `out` have two rows, or else one.

    It takes `out` in squares of two by two entries, so that each vector that is loaded serves two sums.
    """
    height, width = out.shape
    for left in range(first_column, width, 2):
        right = min(left + 1, width - 1)
        top_left = top_right = bottom_left = bottom_right = splat(0.0)
        for slot in range(0, TILE, LANES):
            top_values = load(pair, 0, slot)
            bottom_values = load(pair, height - 1, slot)
            left_values = load(column_tile, left, slot)
            right_values = load(column_tile, right, slot)
            top_left = fma(top_values, left_values, top_left)
            top_right = fma(top_values, right_values, top_right)
            bottom_left = fma(bottom_values, left_values, bottom_left)
            bottom_right = fma(bottom_values, right_values, bottom_right)
        out[0, left] += total(top_left)
        if right > left:
            out[0, right] += total(top_right)
        if height == 2:
            out[1, left] += total(bottom_left)
            if right > left:
                out[1, right] += total(bottom_right)


@helper
def add_products(row_tile: Matrix, column_tile: Matrix, symmetric: bool, out: OutMatrix) -> None:
    """out += row_tile @ column_tile.T, over out's shape. Of a symmetric result only the upper triangle is complete."""
    for top in range(0, len(out), 2):
        add_two_rows(row_tile[top : top + 2], column_tile, top if symmetric else 0, out[top : top + 2])


@helper
def mirror(square: OutMatrix) -> None:
    """Copy the upper triangle to the lower."""
    for row in range(square.shape[0]):
        for column in range(row):
            square[row, column] = square[column, row]


@helper
def scale_tile(tile: Matrix, weights: Floats, out: OutMatrix) -> None:
    """out = tile * weights, with a weight for each slot."""
    for slot in range(0, TILE, LANES):
        weight = load(weights, slot)
        for row in range(tile.shape[0]):
            store(load(tile, row, slot) * weight, out, row, slot)


def group_rows(codes: Array, groups: int) -> tuple[Array, Array]:
    """A stable sort by int32 codes, as `order` and `starts`: group g's rows are `order[starts[g]:starts[g + 1]]`."""
    order = np.empty(len(codes) + _CODE_LANES, np.int32)  # a vector may be stored past the last row
    starts = np.zeros(groups + 2, np.int32)
    _group_rows(codes, SET_BITS, order, starts)
    return order[: len(codes)], starts[:-1]


def group_arms(arm: Array, arm_count: int) -> tuple[Array, Array]:
    """`group_rows`, not to be written to. Pass after pass has the same arms, so a small cohort's are sorted once."""
    if len(arm) > _MOST_KEPT_UNITS:
        return group_rows(arm, arm_count)
    key = (arm_count, arm.tobytes())
    if _cache.arm_key != key:
        _cache.grouped_arms = group_rows(arm, arm_count)
        _cache.arm_key = key
    return _cache.grouped_arms


@helper
def _group_by_scanning(codes: Ints, set_bits: IntMatrix, order: OutInts, starts: OutInts) -> None:
    """Scan the codes once for each group. With few groups, a counting sort's counters would wait on one another."""
    listed = 0
    vectors_end = len(codes) - len(codes) % _CODE_LANES
    for group in range(len(starts) - 2):
        wanted = splat(np.float32(group))  # type: ignore[arg-type]
        for row in range(0, vectors_end, _CODE_LANES):
            row_codes = to_singles(load(codes, row))
            members = at_most(row_codes, wanted) & at_most(wanted, row_codes)  # a bit for each row in the group
            low_byte = members & 255
            high_byte = members >> 8
            store(offset(load(set_bits, low_byte, 0), row), order, listed)
            store(offset(load(set_bits, high_byte, 0), row + 8), order, listed + count_bits(low_byte))
            listed += count_bits(members)
        for row in range(vectors_end, len(codes)):
            order[listed] = row  # the next row overwrites it, unless it is in the group
            listed += codes[row] == group
        starts[group + 1] = listed


@helper
def _group_by_counting(codes: Ints, order: OutInts, starts: OutInts) -> None:
    """A counting sort. Group g's cursor is starts[g + 1], which so ends up where the next group starts."""
    for row in range(len(codes)):
        starts[codes[row] + 2] += 1
    for position in range(2, len(starts)):
        starts[position] += starts[position - 1]
    for row in range(len(codes)):
        cursor = codes[row] + 1
        order[starts[cursor]] = row
        starts[cursor] += 1


@kernel
def _group_rows(codes: Ints, set_bits: IntMatrix, order: OutInts, starts: OutInts) -> None:
    if len(starts) - 2 <= _FEW_GROUPS:
        _group_by_scanning(codes, set_bits, order, starts)
    else:
        _group_by_counting(codes, order, starts)
