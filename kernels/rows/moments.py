"""Each arm's sums of the regressors d and of their products, over one block of rows.

d is 1, then x − center. So a Gram matrix Σ dd′ holds the count and the sums as well, in its first row.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutCube, OutFloats, OutLongs, OutMatrix, helper, kernel
from fastmatch_kernels.rows.tiles import (
    TILE,
    ArmQueue,
    add_products,
    load_tile,
    mirror,
    next_arm_rows,
    queue_arms,
    scale_tile,
    tiles,
)
from fastmatch_kernels.simd import LANES, fma, least, load, minimum, splat, store, where_less

_UNWEIGHTED = np.empty(0)
_NO_EXTREMES = np.empty((0, 0))


class _GramScratch(NamedTuple):
    tile: OutMatrix
    weighted: OutMatrix  # the tile times the weights
    weights: OutMatrix  # one row
    rows: OutLongs


def arm_moments(x: Array, arm: Array, center: Array, arm_count: int) -> tuple[Array, Array, Array]:
    """Each arm's Σ dd′, and its lowest and highest x − center, which are +∞ and −∞ if it has no rows."""
    term_count = x.shape[1] + 1
    grams = np.zeros((arm_count, term_count, term_count))
    extremes = np.empty((2, arm_count, x.shape[1]))
    extremes.fill(np.inf)
    lowest = extremes[0]
    negated_highest = extremes[1]
    scratch = _GramScratch._make(tiles(term_count, term_count, 1))
    _add_grams(x, center, _UNWEIGHTED, queue_arms(arm, arm_count), grams, lowest, negated_highest, scratch)
    return grams, lowest, -negated_highest


def weighted_grams(
    x: Array, arm: Array, weights: Array, center: Array, arm_count: int, skipped: int | slice | None = None
) -> Array:
    """Each arm's Σ weight · dd′, as arms × terms × terms. Empty weights are all one, and skipped arms get zeros."""
    term_count = x.shape[1] + 1
    grams = np.zeros((arm_count, term_count, term_count))
    scratch = _GramScratch._make(tiles(term_count, term_count, 1))
    _add_grams(x, center, weights, queue_arms(arm, arm_count, skipped), grams, _NO_EXTREMES, _NO_EXTREMES, scratch)
    return grams


@helper
def _update_extremes(tile: Matrix, size: int, lowest: OutFloats, negated_highest: OutFloats) -> None:
    """Take in a tile's lowest and highest value of each covariate. The highest is the lowest of the negated values."""
    zero = splat(0.0)
    for column in range(len(lowest)):
        low = negated_high = splat(np.inf)
        for slot in range(0, size, LANES):
            values = load(tile, column + 1, slot)
            if slot + LANES > size:  # slots that hold no unit repeat the first unit's value
                values = where_less(zero, load(tile, 0, slot), values, splat(tile[column + 1, 0]))
            low = minimum(low, values)
            negated_high = minimum(negated_high, zero - values)
        lowest[column] = min(lowest[column], least(low))
        negated_highest[column] = min(negated_highest[column], least(negated_high))


@kernel
def _add_grams(
    x: Matrix,
    center: Floats,
    weights: Floats,
    queue: ArmQueue,
    grams: OutCube,
    lowest: OutMatrix,
    negated_highest: OutMatrix,
    scratch: _GramScratch,
) -> None:
    """Add each arm's Σ weight · dd′ to `grams`, and update its extremes unless those are empty."""
    tile = scratch.tile
    rows = scratch.rows
    while True:
        arm, size = next_arm_rows(queue, rows)
        if not size:
            break
        load_tile(x, rows, size, center, tile)
        if len(weights):
            for slot in range(TILE):
                scratch.weights[0, slot] = weights[rows[slot]]
            scale_tile(tile, scratch.weights[0], scratch.weighted)
            add_products(scratch.weighted, tile, True, grams[arm])
        else:
            add_products(tile, tile, True, grams[arm])
        if len(lowest):
            _update_extremes(tile, size, lowest[arm], negated_highest[arm])
    for arm in range(len(grams)):
        mirror(grams[arm])


def arm_sums(x: Array, arm: Array, values: Array, center: Array, arm_count: int) -> Array:
    """Each arm's Σ value · d for each column of `values`, as arms × columns × terms."""
    width = x.shape[1]
    padded_width = -(-width // LANES) * LANES
    padded_center = np.zeros(padded_width)
    padded_center[:width] = center
    sums = np.zeros((arm_count, values.shape[1], 1 + padded_width))
    _add_sums(x.reshape(-1), width, padded_center, arm, values, sums)
    return sums[:, :, : 1 + width].copy()


@kernel
def _add_sums(flat_x: Floats, width: int, center: Floats, arm: Ints, values: Matrix, sums: OutCube) -> None:
    """So few products do not repay the making of tiles. Here a vector runs along one unit's row.

    The last vector of a row runs on into the next row, and what it adds from there goes to the padding of `sums`. The
    last few rows would run past the end of x, so they are added number by number.
    """
    for row in range(len(arm)):
        row_start = row * width
        row_values = values[row]
        arm_totals = sums[np.uint32(arm[row])]
        for column in range(len(row_values)):
            arm_totals[column, 0] += row_values[column]
        if row_start + len(center) <= len(flat_x):
            for term in range(0, width, LANES):
                regressors = load(flat_x, row_start + term) - load(center, term)
                for column in range(len(row_values)):
                    earlier = load(arm_totals, column, term + 1)
                    store(fma(splat(row_values[column]), regressors, earlier), arm_totals, column, term + 1)
        else:
            for term in range(width):
                for column in range(len(row_values)):
                    arm_totals[column, term + 1] += row_values[column] * (flat_x[row_start + term] - center[term])
