"""Identical points collapse into one site with a count, so that tied pairs are never listed."""

import numpy as np

from fastmatch_kernels.jit import Array, IntMatrix, Ints, Matrix, OutInts, OutLongs, OutMatrix, kernel
from fastmatch_kernels.simd import prefetch

_MIX = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_AHEAD = 16


@kernel
def _collapse(
    bits: IntMatrix, cell: Ints, rows: Ints, site: OutInts, first: OutInts, count: OutInts, table: OutLongs
) -> int:
    # `site` first holds each row's hash. A table entry is a hash above a site's number plus one.
    for at in range(len(rows)):
        prefetch(bits[rows[min(at + _AHEAD, len(rows) - 1)]], 0)
        mixed = np.uint64(cell[rows[at]] if len(cell) else 0) * _MIX
        for word in range(0, bits.shape[1], 2):
            low, high = np.uint64(np.uint32(bits[rows[at], word])), np.uint64(np.uint32(bits[rows[at], word + 1]))
            mixed = (mixed ^ (low | high << _HALF)) * _MIX
            mixed ^= mixed >> _HALF
        site[at] = (mixed * _MIX) >> np.uint64(33)
    sites, mask = 0, len(table) - 1
    for at in range(len(rows)):
        prefetch(table, np.int64(site[min(at + _AHEAD, len(rows) - 1)]) & mask)  # type: ignore[arg-type]
        row, tag = rows[at], np.int64(site[at])
        slot = tag & mask
        while True:
            entry = table[slot]
            if entry == 0:
                table[slot] = tag << 32 | sites + 1
                site[at], first[sites], count[sites] = sites, row, 1
                sites += 1
                break
            if entry >> 32 == tag:
                known = (entry & 0xFFFFFFFF) - 1
                same = len(cell) == 0 or cell[row] == cell[first[known]]
                for word in range(bits.shape[1]):
                    same &= bits[row, word] == bits[first[known], word]
                if same:
                    site[at] = known
                    count[known] += 1
                    break
            slot = slot + 1 & mask
    return sites


def collapse(points: Array, cell: Array, rows: Array) -> tuple[Array, Array, Array]:
    """For `rows`: each one's site, and each site's first row and size. An empty `cell` puts all in one cell."""
    site, first, count = np.empty(len(rows), np.int32), np.empty(len(rows), np.int32), np.empty(len(rows), np.int32)
    table = np.zeros(1 << (3 * len(rows) // 2).bit_length(), np.int64)
    sites = _collapse(points.view(np.int32), cell, rows, site, first, count, table)
    return (site, rows, count) if sites == len(rows) else (site, first[:sites].copy(), count[:sites].copy())


@kernel
def _take(points: Matrix, rows: Ints, columns: Ints, out: OutMatrix) -> None:
    for at in range(len(rows)):
        prefetch(points[np.uint32(rows[min(at + 2 * _AHEAD, len(rows) - 1)])], 0)
        for slot in range(len(columns)):
            out[at, slot] = points[np.uint32(rows[at]), np.uint32(columns[slot])]


def take(points: Array, rows: Array, columns: range | list[int]) -> Array:
    out = np.empty((len(rows), len(columns)))
    _take(points, rows, np.array(columns, np.int32), out)
    return out
