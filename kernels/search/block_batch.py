"""The queries of the block search: a batch of them in the forms that the tests need, and each one's thresholds.

`block_search` defines the terms and the symbols, and derives the formulas (1) to (3) that `set_bound` applies.
"""

import math
from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import (
    Array,
    Floats,
    OutFloats,
    OutIntMatrix,
    OutInts,
    OutSingleMatrix,
    OutSingles,
    helper,
)
from fastmatch_kernels.search.block_index import BALL_RADIUS, BlockIndex, Scaling, round_point

# The most queries in a batch. They share each block while it is in cache. A larger batch is more spread out, so that
# one order of the blocks suits it less well. It must be a multiple of the 48 queries that the box test takes at once.
BATCH = 192

_FLOAT32_ROUNDING = 2.0**-24  # u
_UNDERFLOW = 2e-35  # covers squared gaps so small that float32 no longer rounds them to within u
_HUGE = 1e30  # a few times this still fits in float32
_ACROSS_BALL = 2.01 * BALL_RADIUS  # no two rounded points are further apart, so L need never be larger


class RoundedQueries(NamedTuple):
    """A batch's queries on the integer grid, for one of the two screens."""

    pairs: OutIntMatrix  # queries × each pair of the coordinates of −Q
    squared_length: OutFloats  # |Q|²
    offset: OutInts  # −(t + 1): a donor passes if adding this to its s makes it negative


class Batch(NamedTuple):
    """Some queries of one group. Each is known by its row here."""

    site: OutInts  # which query site it is
    bound: OutFloats  # b, the bound of its shortlist, as a squared distance between the points as they were given
    length: OutFloats  # |q|; infinite if the query is too far away for float32
    coordinates: OutSingleMatrix  # leading axes × queries: q, for the box test
    largest_gap: OutSingles  # R²: a box passes if its squared distance is no more
    leading: RoundedQueries
    full: RoundedQueries
    scaled: OutFloats  # scratch for one query's −q
    projected: OutFloats  # scratch for the same on the leading axes


def empty_batch(index: BlockIndex) -> Batch:
    def rounded_like(panels: Array) -> RoundedQueries:
        return RoundedQueries(
            pairs=np.empty((BATCH, panels.shape[1] - 1), np.int32),
            squared_length=np.empty(BATCH),
            offset=np.empty(BATCH, np.int32),
        )

    leading_count = index.boxes.shape[1]
    return Batch(
        site=np.empty(BATCH, np.int32),
        bound=np.empty(BATCH),
        length=np.empty(BATCH),
        # The box test reads whole vectors, past the last query too, so these two must hold ordinary numbers.
        coordinates=np.zeros((leading_count, BATCH), np.float32),
        largest_gap=np.zeros(BATCH, np.float32),
        leading=rounded_like(index.leading_panels),
        full=rounded_like(index.full_panels),
        scaled=np.empty(index.points.shape[1]),
        projected=np.empty(leading_count),
    )


@helper
def enter_query(batch: Batch, row: int, point: Floats, scaling: Scaling) -> None:
    """Scale, project and round a query. It is negated on the way, so that a screen need only add up products."""
    scaled = batch.scaled
    squared_length = 0.0
    for axis in range(len(point)):
        scaled[axis] = (scaling.center[axis] - point[axis]) * scaling.scale
        squared_length += scaled[axis] ** 2
    if squared_length < _HUGE / 2:
        batch.length[row] = math.sqrt(squared_length)
    else:
        # Its gaps could overflow float32. An infinite length makes it pass every test, wherever it is said to stand.
        batch.length[row] = np.inf
        for axis in range(len(point)):
            scaled[axis] = 0.0

    for leading_axis in range(len(scaling.axes)):
        coordinate = 0.0
        for axis in range(len(point)):
            coordinate += scaled[axis] * scaling.axes[leading_axis, axis]
        batch.projected[leading_axis] = coordinate
    projected = batch.projected if len(scaling.axes) else scaled

    for leading_axis in range(len(projected)):
        batch.coordinates[leading_axis, row] = -projected[leading_axis]
    batch.full.squared_length[row] = round_point(scaled, scaling.grid, batch.full.pairs[row])
    batch.leading.squared_length[row] = round_point(projected, scaling.grid, batch.leading.pairs[row])


@helper
def set_bound(batch: Batch, row: int, bound: float, scaling: Scaling) -> None:
    """Give a query a new bound, and the thresholds at which its three tests pass every donor within that bound."""
    dimensions = len(scaling.center)
    batch.bound[row] = bound

    # (1) The reach R, for the box test. Where it is capped, the threshold is still above any gap that can occur.
    radius = math.sqrt(bound) * scaling.scale
    reach = radius * (1 + (dimensions + 16) * _FLOAT32_ROUNDING) + batch.length[row] * (4 * _FLOAT32_ROUNDING)
    reach = min(reach, _HUGE)
    batch.largest_gap[row] = min(reach * reach + _UNDERFLOW, 8 * _HUGE)

    # (2) The reach L on the grid, and (3) each screen's threshold t.
    grid_reach = min(reach * scaling.grid + math.sqrt(dimensions) + 1, _ACROSS_BALL)
    full_threshold = math.floor((grid_reach**2 - batch.full.squared_length[row]) / 2)
    leading_threshold = math.floor((grid_reach**2 - batch.leading.squared_length[row]) / 2)
    batch.full.offset[row] = -(full_threshold + 1)
    batch.leading.offset[row] = -(leading_threshold + 1)
