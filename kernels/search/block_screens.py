"""The cheap tests of the block search, in vector instructions: the box test and the 16-bit screen.

`block_search` defines the terms and the symbols, and shows why no neighbour can fail them. A vector has 16 *lanes*, and
comparing two vectors gives an integer with one bit for each lane. Both tests write several sums out side by side, where
a loop would be shorter, because only separate variables stay in the processor's registers.
"""

import numpy as np

from fastmatch_kernels.jit import IntCube, Ints, OutInts, OutSingleMatrix, SingleCube, helper
from fastmatch_kernels.search.block_batch import Batch, RoundedQueries
from fastmatch_kernels.search.block_index import PANEL
from fastmatch_kernels.simd import (
    add_pairs,
    any_negative,
    at_most,
    fma,
    load,
    lowest_bit,
    maximum,
    minimum,
    offset,
    splat,
    store,
    to_singles,
)

# The queries that are screened together. Each read of a panel serves them all, and their sums must fit in registers.
# `screen` is written out for this number.
SIX = 6
_LANES = PANEL  # the box test has a query in each lane, where the screen has a donor


@helper
def queries_in_reach(boxes: SingleCube, block: int, batch: Batch, batch_size: int, in_reach: OutInts) -> int:
    """The box test. Lists the rows of the queries that may have a neighbour in a block, and returns their number.

    The last of them is then repeated, so that the list can always be read six at a time.
    """
    count = 0
    for first_row in range(0, batch_size, 3 * _LANES):
        gaps_0 = gaps_1 = gaps_2 = splat(np.float32(0))  # type: ignore[arg-type]
        for axis in range(boxes.shape[1]):
            low, high = splat(boxes[block, axis, 0]), splat(boxes[block, axis, 1])
            values = load(batch.coordinates, axis, first_row)
            outside = values - minimum(maximum(low, values), high)
            gaps_0 = fma(outside, outside, gaps_0)
            values = load(batch.coordinates, axis, first_row + _LANES)
            outside = values - minimum(maximum(low, values), high)
            gaps_1 = fma(outside, outside, gaps_1)
            values = load(batch.coordinates, axis, first_row + 2 * _LANES)
            outside = values - minimum(maximum(low, values), high)
            gaps_2 = fma(outside, outside, gaps_2)
        passing = at_most(gaps_0, load(batch.largest_gap, first_row))
        passing |= at_most(gaps_1, load(batch.largest_gap, first_row + _LANES)) << _LANES
        passing |= at_most(gaps_2, load(batch.largest_gap, first_row + 2 * _LANES)) << (2 * _LANES)
        passing &= (1 << min(batch_size - first_row, 3 * _LANES)) - 1  # lanes past the end of the batch do not count
        while passing:
            in_reach[np.uint64(count)] = first_row + lowest_bit(passing)
            count += 1
            passing &= passing - 1  # clears the lowest bit
    if count:
        for repeat in range(SIX):
            in_reach[np.uint64(count + repeat)] = in_reach[np.uint64(count - 1)]
    return count


@helper
def screen(panels: IntCube, start: int, stop: int, queries: RoundedQueries, rows: Ints, scores: OutSingleMatrix) -> int:
    """Screen the queries in the first six `rows` against the panels from `start` to `stop`, until some pair passes.

    Returns that panel, with its s for each query and lane in `scores`, or `stop` if no pair passes. Each sum is
    ⌊|P|²/2⌋ − (t + 1) − Q·P, which is s − (t + 1), so a pair passes if its sum is negative.
    """
    pair_count = panels.shape[1] - 1
    row_0, row_1, row_2 = np.uint32(rows[0]), np.uint32(rows[1]), np.uint32(rows[2])
    row_3, row_4, row_5 = np.uint32(rows[3]), np.uint32(rows[4]), np.uint32(rows[5])
    query_0, query_1, query_2 = queries.pairs[row_0], queries.pairs[row_1], queries.pairs[row_2]
    query_3, query_4, query_5 = queries.pairs[row_3], queries.pairs[row_4], queries.pairs[row_5]
    offset_0, offset_1, offset_2 = queries.offset[row_0], queries.offset[row_1], queries.offset[row_2]
    offset_3, offset_4, offset_5 = queries.offset[row_3], queries.offset[row_4], queries.offset[row_5]
    for panel in range(start, stop):
        half_squares = load(panels, panel, pair_count, 0)
        sums_0 = offset(half_squares, offset_0)
        sums_1 = offset(half_squares, offset_1)
        sums_2 = offset(half_squares, offset_2)
        sums_3 = offset(half_squares, offset_3)
        sums_4 = offset(half_squares, offset_4)
        sums_5 = offset(half_squares, offset_5)
        for pair in range(pair_count):
            donors = load(panels, panel, pair, 0)
            sums_0 = add_pairs(sums_0, donors, query_0[pair])
            sums_1 = add_pairs(sums_1, donors, query_1[pair])
            sums_2 = add_pairs(sums_2, donors, query_2[pair])
            sums_3 = add_pairs(sums_3, donors, query_3[pair])
            sums_4 = add_pairs(sums_4, donors, query_4[pair])
            sums_5 = add_pairs(sums_5, donors, query_5[pair])
        if any_negative(sums_0, sums_1, sums_2, sums_3, sums_4, sums_5):
            store(to_singles(offset(sums_0, -offset_0)), scores, 0, 0)
            store(to_singles(offset(sums_1, -offset_1)), scores, 1, 0)
            store(to_singles(offset(sums_2, -offset_2)), scores, 2, 0)
            store(to_singles(offset(sums_3, -offset_3)), scores, 3, 0)
            store(to_singles(offset(sums_4, -offset_4)), scores, 4, 0)
            store(to_singles(offset(sums_5, -offset_5)), scores, 5, 0)
            return panel
    return stop


@helper
def has_survivor(scores: OutSingleMatrix, member: int, query_offset: int) -> bool:
    """Whether any lane passes, for one member of the six, under its present offset −(t + 1).

    The scores are in float32 by now. Rounding keeps order, so comparing the rounded s with the rounded t + 1 still
    passes every s ≤ t.
    """
    return at_most(load(scores, member, 0), splat(np.float32(-query_offset))) > 0  # type: ignore[arg-type]
