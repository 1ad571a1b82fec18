"""Collapses identical points into sites, so that tied pairs are never listed, and gathers the sites' points.

A site is a distinct point within one cell, with a count of the rows that stand on it. Points are identical if they are
equal bit for bit. They are found with a hash table, in one pass, and sites are numbered in the order of their first
rows.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, IntMatrix, Ints, Matrix, OutInts, OutLongs, OutMatrix, helper, kernel
from fastmatch_kernels.simd import prefetch

_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which spreads near values far apart
_HALF_WORD = np.uint64(32)
_EMPTY = 0  # a slot of the table; any other holds a hash in its upper half, and one more than a site in its lower
_AHEAD = 16  # rows by which memory is prefetched: far enough to arrive in time, and not so far as to be evicted


class Collapsed(NamedTuple):
    """The sites of some rows."""

    site: Array  # of each of the rows
    first: Array  # each site's first row
    units: Array  # how many of the rows stand at each site


def collapse(points: Array, cell: Array, rows: Array) -> Collapsed:
    """The sites of these rows of `points`. Rows of different cells never share one; an empty `cell` means one cell."""
    site = np.empty(len(rows), np.int32)
    first = np.empty(len(rows), np.int32)
    units = np.empty(len(rows), np.int32)
    # A power of two, and at most two thirds full: a fuller table takes longer to probe, and a larger one to clear.
    table = np.zeros(1 << (3 * len(rows) // 2).bit_length(), np.int64)
    site_count = _collapse(points.view(np.int32), cell, rows, site, first, units, table)
    if site_count == len(rows):
        return Collapsed(site, rows, units)
    return Collapsed(site, first[:site_count].copy(), units[:site_count].copy())


@helper
def _hash(words: IntMatrix, cell: Ints, row: int) -> int:
    """31 bits that depend on a row's cell and on every bit of its point. Each coordinate is two of the `words`."""
    mixed = np.uint64(cell[row] if len(cell) else 0) * _HASH_MULTIPLIER
    for word in range(0, words.shape[1], 2):
        low = np.uint64(np.uint32(words[row, word]))
        high = np.uint64(np.uint32(words[row, word + 1]))
        mixed = (mixed ^ (low | (high << _HALF_WORD))) * _HASH_MULTIPLIER
        mixed ^= mixed >> _HALF_WORD
    return np.int64((mixed * _HASH_MULTIPLIER) >> np.uint64(33))  # type: ignore[return-value]


@helper
def _are_identical(words: IntMatrix, cell: Ints, row: int, known_row: int) -> bool:
    identical = len(cell) == 0 or cell[row] == cell[known_row]
    for word in range(words.shape[1]):
        identical &= words[row, word] == words[known_row, word]
    return bool(identical)


@kernel
def _collapse(
    words: IntMatrix, cell: Ints, rows: Ints, site: OutInts, first: OutInts, units: OutInts, table: OutLongs
) -> int:
    """Fill `site`, `first` and `units`, and return the number of sites."""
    last = len(rows) - 1
    hashes = site  # they come first, so that slots can be prefetched, and each is overwritten once it has been used
    for position in range(len(rows)):
        prefetch(words[rows[min(position + _AHEAD, last)]], 0)
        hashes[position] = _hash(words, cell, rows[position])

    site_count = 0
    slot_mask = len(table) - 1
    for position in range(len(rows)):
        prefetch(table, int(hashes[min(position + _AHEAD, last)]) & slot_mask)
        row = rows[position]
        row_hash = np.int64(hashes[position])
        slot = row_hash & slot_mask
        while True:
            entry = table[slot]
            if entry == _EMPTY:
                table[slot] = (row_hash << 32) | (site_count + 1)
                site[position] = site_count
                first[site_count] = row
                units[site_count] = 1
                site_count += 1
                break
            known_site = (entry & 0xFFFFFFFF) - 1
            if entry >> 32 == row_hash and _are_identical(words, cell, row, first[known_site]):
                site[position] = known_site
                units[known_site] += 1
                break
            slot = (slot + 1) & slot_mask
    return site_count


def take(points: Array, rows: Array, columns: range | list[int]) -> Array:
    """`points[rows][:, columns]`, in one pass and without the copy in between."""
    taken = np.empty((len(rows), len(columns)))
    _take(points, rows, np.array(columns, np.int32), taken)
    return taken


@kernel
def _take(points: Matrix, rows: Ints, columns: Ints, taken: OutMatrix) -> None:
    for position in range(len(rows)):
        prefetch(points[np.uint32(rows[min(position + 2 * _AHEAD, len(rows) - 1)])], 0)
        for column in range(len(columns)):
            taken[position, column] = points[np.uint32(rows[position]), np.uint32(columns[column])]
