"""Row passes work on tiles: TILE rows of a matrix, centred and turned on their side so that they fit in cache.

A tile's first row is the intercept. Columns past the last unit are zero throughout, and so add nothing to any sum.
"""

import ctypes
import itertools
import math
import threading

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

TILE = 160  # not a power of two, so that a tile's rows fall in different cache sets
# For each byte, the positions of its set bits come first.
SET_BITS = np.argsort(~np.arange(256)[:, None] >> np.arange(16) & 1, kind="stable").astype(np.int32)
_FEW_GROUPS = 12
_IN_CACHE = 65_536  # values
_AHEAD = 4 * TILE  # rows
# Each thread reuses its small scratch, which takes longer to make than a small cohort takes to pass through it.
_scratch = threading.local()
_last_arms = threading.local()
_KEPT_ROWS, _KEPT_SHAPES, _KEPT_ARMS = 100, 32, 16_384


def aligned(shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """Uninitialised scratch that starts on a cache line: a vector load that straddles two costs double."""
    raw: Array = np.empty(math.prod(shape) + 16, dtype)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(raw)) % 64 // raw.itemsize  # type: ignore[arg-type]
    return raw[skip : skip + len(raw) - 16].reshape(shape)


def tiles(*heights: int) -> list[Array]:
    """Scratch tiles of these heights, then the list of rows that `load_tile` reads. Good for one kernel call."""
    known: dict[tuple[int, ...], list[Array]] = vars(_scratch)  # type: ignore[assignment]
    if heights in known:
        return known[heights]
    space = aligned((sum(heights) + 1, TILE))
    found = [space[stop - height : stop] for height, stop in zip(heights, itertools.accumulate(heights), strict=True)]
    found.append(space[-1].view(np.int64))
    if len(space) <= _KEPT_ROWS:
        if len(known) >= _KEPT_SHAPES:
            known.clear()
        known[heights] = found
    return found


@helper
def next_rows(start: int, stop: int, rows: OutLongs) -> int:
    """List the tile's worth of rows from `start`, repeating the last to fill it, and count the real ones."""
    for at in range(0, TILE, LANES):
        store(to_indices(minimum(lane_numbers() + splat(float(start + at)), splat(stop - 1.0))), rows, at)
    return min(TILE, stop - start)


@helper
def next_arm_rows(order: Ints, starts: Ints, cursor: OutInts, rows: OutLongs) -> tuple[int, int]:
    """As `next_rows` for one arm of `group_rows`: its number, and the count, which is zero at the end.

    The arm furthest behind goes next, so that all arms pass through the same rows while those are in cache.
    """
    arm, earliest = -1, 1 << 31
    for other in range(len(starts) - 1):
        if cursor[other] < starts[other + 1] and order[cursor[other]] < earliest:
            arm, earliest = other, order[cursor[other]]
    if arm < 0:
        return 0, 0
    start, size = cursor[arm], min(TILE, starts[arm + 1] - cursor[arm])
    listed = order[start : start + size]
    for slot in range(size):
        rows[slot] = listed[slot]
    for slot in range(size, TILE):
        rows[slot] = earliest
    cursor[arm] += size
    return arm, size


@helper
def load_tile(x: Matrix, rows: OutLongs, size: int, center: Floats, tile: OutMatrix) -> None:
    for at in range(0, TILE, LANES):
        chosen = load(rows, at)
        offsets, last = chosen * x.shape[1], x.shape[1] - 1
        if len(x) * x.shape[1] > _IN_CACHE:  # the hardware's own guesses come too late
            for column in range(0, x.shape[1], LANES):
                prefetch_rows(x, offsets, _AHEAD * x.shape[1] + column)
        store(splat(1.0), tile, 0, at)
        for column in range(0, last, 2):
            one, two = gather_two(x, offsets, column)
            store(one - splat(center[np.uint64(column)]), tile, column + 1, at)
            store(two - splat(center[np.uint64(column + 1)]), tile, column + 2, at)
        if last % 2 == 0:
            store(gather(x, chosen, last) - splat(center[last]), tile, last + 1, at)
    if size < TILE:
        for row in range(x.shape[1] + 1):
            for slot in range(size, TILE):
                tile[row, slot] = 0.0


@helper
def combine(coefficients: Matrix, tile: Matrix, out: OutMatrix) -> None:
    """out = coefficients @ tile."""
    for at in range(0, TILE, 4 * LANES):
        for row in range(coefficients.shape[0]):
            a = b = c = d = splat(0.0)
            for term in range(coefficients.shape[1]):
                factor = splat(coefficients[row, term])
                a = fma(factor, load(tile, term, at), a)
                b = fma(factor, load(tile, term, at + LANES), b)
                c = fma(factor, load(tile, term, at + 2 * LANES), c)
                d = fma(factor, load(tile, term, at + 3 * LANES), d)
            store(a, out, row, at)
            store(b, out, row, at + LANES)
            store(c, out, row, at + 2 * LANES)
            store(d, out, row, at + 3 * LANES)


@helper
def add_products(left: Matrix, right: Matrix, symmetric: bool, out: OutMatrix) -> None:
    """out += left @ right.T, over out's shape. Of a symmetric result only the upper triangle is complete."""
    height, width = out.shape
    for top in range(0, height, 2):
        bottom = min(top + 1, height - 1)
        for first in range(top if symmetric else 0, width, 2):
            second = min(first + 1, width - 1)
            a = b = c = d = splat(0.0)
            for at in range(0, TILE, LANES):
                upper, lower = load(left, top, at), load(left, bottom, at)
                one, two = load(right, first, at), load(right, second, at)
                a = fma(upper, one, a)
                b = fma(upper, two, b)
                c = fma(lower, one, c)
                d = fma(lower, two, d)
            out[top, first] += total(a)
            if second > first:
                out[top, second] += total(b)
            if bottom > top:
                out[bottom, first] += total(c)
                if second > first:
                    out[bottom, second] += total(d)


@helper
def mirror(square: OutMatrix) -> None:
    for row in range(square.shape[0]):
        for column in range(row):
            square[row, column] = square[column, row]


@helper
def scale_tile(tile: Matrix, weights: Floats, out: OutMatrix) -> None:
    for at in range(0, TILE, LANES):
        weight = load(weights, at)
        for row in range(tile.shape[0]):
            store(load(tile, row, at) * weight, out, row, at)


@kernel
def _group(codes: Ints, set_bits: IntMatrix, order: OutInts, starts: OutInts) -> None:
    if len(starts) - 2 <= _FEW_GROUPS:  # a pass for each, since counters in memory would wait on one another
        listed, whole = 0, len(codes) - len(codes) % 16
        for code in range(len(starts) - 2):
            wanted = splat(np.float32(code))  # type: ignore[arg-type]
            for row in range(0, whole, 16):
                given = to_singles(load(codes, row))
                equal = at_most(given, wanted) & at_most(wanted, given)
                store(offset(load(set_bits, equal & 255, 0), row), order, listed)
                store(offset(load(set_bits, equal >> 8, 0), row + 8), order, listed + count_bits(equal & 255))
                listed += count_bits(equal)
            for row in range(whole, len(codes)):
                order[listed] = row
                listed += codes[row] == code
            starts[code + 1] = listed
        return
    for row in range(len(codes)):
        starts[codes[row] + 2] += 1
    for code in range(2, len(starts)):
        starts[code] += starts[code - 1]
    for row in range(len(codes)):
        slot = codes[row] + 1
        order[starts[slot]] = row
        starts[slot] += 1


def group_rows(codes: Array, groups: int) -> tuple[Array, Array]:
    """A stable counting sort: group g's rows are `order[starts[g]:starts[g + 1]]`."""
    order, starts = np.empty(len(codes) + 16, np.int32), np.zeros(groups + 2, np.int32)
    _group(codes, SET_BITS, order, starts)
    return order[: len(codes)], starts[:-1]


def group_arms(arm: Array, arms: int) -> tuple[Array, Array]:
    """`group_rows`, not to be written to. Pass after pass has the same arms, so a small cohort's are sorted once."""
    if len(arm) > _KEPT_ARMS:
        return group_rows(arm, arms)
    key = (arms, arm.tobytes())
    if getattr(_last_arms, "key", None) != key:
        _last_arms.key, _last_arms.grouped = key, group_rows(arm, arms)
    return _last_arms.grouped  # type: ignore[no-any-return]


def by_arm(arm: Array, arms: int, skipped: int | None = None) -> tuple[Array, Array, Array]:
    """What `next_arm_rows` needs to visit every arm but the skipped one."""
    order, starts = group_arms(arm, arms)
    cursor = starts.copy()
    if skipped is not None:
        cursor[skipped] = starts[skipped + 1]
    return order, starts, cursor
