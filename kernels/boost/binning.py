"""Turns each value into the number of its bin. `fastmatch/learners/bins.py` chooses the bins."""

from typing import Annotated, NamedTuple

import numpy as np
from numba import types

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutLongMatrix, array_of, kernel
from fastmatch_kernels.simd import LANES, at_most, count_bits, load, splat

# More bins would place a knot more finely, but every node tries every knot of every feature. Few are enough here,
# because a node fits lines and bends as well as steps. The search below and `routing.py` are written for this number.
BIN_BITS = 6
BINS = 1 << BIN_BITS

ROWS_PER_WORD = 8  # A word is an int64, and a row takes one byte of it.

# The features are binned in turn for this many rows. More would reload the edges less often, but must stay in cache.
_BLOCK_ROWS = 128

Bytes = Annotated[Array, array_of(types.uint8, 1)]
OutByteMatrix = Annotated[Array, array_of(types.uint8, 2, readonly=False)]


class ByteColumns(NamedTuple):
    """Columns with a byte for each row, such as the features' bins. Both fields show the same memory."""

    by_row: OutByteMatrix  # columns × rows, padded with zeros to a whole number of words
    by_word: OutLongMatrix  # columns × words


def padded_length(rows: int) -> int:
    """Round a number of rows up to whole words, which are whole vectors of floats too."""
    return rows + -rows % ROWS_PER_WORD


def byte_columns(columns: int, rows: int) -> ByteColumns:
    """Make columns of zeros."""
    words = np.zeros((columns, padded_length(rows) // ROWS_PER_WORD), np.int64)
    return ByteColumns(by_row=words.view(np.uint8), by_word=words)


def take_rows(columns: ByteColumns, rows: Array) -> ByteColumns:
    """Copy some rows of every column, in the order given."""
    taken = byte_columns(len(columns.by_row), len(rows))
    taken.by_row[:, : len(rows)] = columns.by_row.take(rows, axis=1)
    return taken


@kernel
def _bin(x: Matrix, columns: Ints, signs: Floats, bin_ends: Matrix, group_ends: Matrix, bins: OutByteMatrix) -> None:
    """A value's bin is the number of bins that end at or below it.

    The bins form eight groups of eight. So one comparison of vectors finds the group, and a second the bin within it.
    """
    for start in range(0, len(x), _BLOCK_ROWS):
        block = x[start : start + _BLOCK_ROWS]
        for feature in range(len(columns)):
            column = np.uint32(columns[feature])
            sign = signs[feature]
            feature_bin_ends = bin_ends[feature]
            feature_group_ends = load(group_ends, feature, 0)
            block_bins = bins[feature, start:]
            for row in range(len(block)):
                value = splat(block[row, column] * sign)
                first_bin = LANES * count_bits(at_most(feature_group_ends, value))
                block_bins[row] = first_bin + count_bits(at_most(load(feature_bin_ends, first_bin), value))


def bin_rows(x: Array, columns: Array, signs: Array, edges: Array) -> ByteColumns:
    """Give the bin of each row in each feature.

    Feature j is `signs[j] * x[:, columns[j]]`. Its bin b starts at `edges[j, b]`, and unused edges are infinite.
    """
    bin_ends = np.roll(edges, -1, axis=1)
    bin_ends[:, -1] = np.nan  # No value passes the last bin, not even an infinite one.
    group_ends = np.ascontiguousarray(bin_ends[:, LANES - 1 :: LANES])
    bins = byte_columns(len(columns), len(x))
    _bin(x, columns, signs, bin_ends, group_ends, bins.by_row)
    return bins
