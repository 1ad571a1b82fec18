"""Sums over one block of rows, by arm. Throughout, d is a row of regressors: 1, then x − center."""

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutCube, OutInts, OutLongs, OutMatrix, kernel
from fastmatch_kernels.rows.tiles import (
    TILE,
    add_products,
    by_arm,
    load_tile,
    mirror,
    next_arm_rows,
    scale_tile,
    tiles,
)
from fastmatch_kernels.simd import LANES, least, load, minimum, splat, where_less

_UNWEIGHTED = np.empty(0)


@kernel
def _grams(
    x: Matrix, center: Floats, weights: Floats, order: Ints, starts: Ints, cursor: OutInts,
    grams: OutCube, reach: OutCube,
    tile: OutMatrix, weighted: OutMatrix, weight: OutMatrix, rows: OutLongs,
) -> None:  # fmt: skip
    zero, far = splat(0.0), splat(np.inf)
    while True:
        arm, size = next_arm_rows(order, starts, cursor, rows)
        if not size:
            break
        load_tile(x, rows, size, center, tile)
        if len(weights):
            for slot in range(TILE):
                weight[0, slot] = weights[rows[slot]]
            scale_tile(tile, weight[0], weighted)
            add_products(weighted, tile, True, grams[arm])
            continue
        add_products(tile, tile, True, grams[arm])
        for column in range(x.shape[1]):
            below = above = far
            for at in range(0, size, LANES):
                value = load(tile, column + 1, at)
                if at + LANES > size:
                    value = where_less(zero, load(tile, 0, at), value, splat(tile[column + 1, 0]))
                below, above = minimum(below, value), minimum(above, zero - value)
            reach[0, arm, column] = min(reach[0, arm, column], least(below))
            reach[1, arm, column] = min(reach[1, arm, column], least(above))
    for arm in range(len(grams)):
        mirror(grams[arm])


def _run_grams(
    x: Array, arm: Array, weights: Array, center: Array, arms: int, skipped: int | None
) -> tuple[Array, Array]:
    terms = x.shape[1] + 1
    grams, reach = np.zeros((arms, terms, terms)), np.empty((2, arms, terms - 1))
    reach.fill(np.inf)
    _grams(x, center, weights, *by_arm(arm, arms, skipped), grams, reach, *tiles(terms, terms, 1))
    return grams, reach


def arm_moments(x: Array, arm: Array, center: Array, arms: int) -> tuple[Array, Array, Array]:
    """Each arm's Σ dd′, and its lowest and highest x − center."""
    grams, reach = _run_grams(x, arm, _UNWEIGHTED, center, arms, None)
    return grams, reach[0], -reach[1]


def weighted_grams(x: Array, arm: Array, weights: Array, center: Array, arms: int, skipped: int | None = None) -> Array:
    """Each arm's Σ weight · dd′."""
    return _run_grams(x, arm, weights, center, arms, skipped)[0]


@kernel
def _sums(
    x: Matrix, center: Floats, values: Matrix, order: Ints, starts: Ints, cursor: OutInts,
    sums: OutCube,
    tile: OutMatrix, factors: OutMatrix, rows: OutLongs,
) -> None:  # fmt: skip
    while True:
        arm, size = next_arm_rows(order, starts, cursor, rows)
        if not size:
            break
        load_tile(x, rows, size, center, tile)
        for column in range(values.shape[1]):
            for slot in range(TILE):
                factors[column, slot] = values[rows[slot], column]
        add_products(factors, tile, False, sums[arm])


def arm_sums(x: Array, arm: Array, values: Array, center: Array, arms: int) -> Array:
    """Each arm's Σ value · d for each column of `values`: arms × columns × terms."""
    terms, columns = x.shape[1] + 1, values.shape[1]
    sums = np.zeros((arms, columns, terms))
    _sums(x, center, values, *by_arm(arm, arms), sums, *tiles(terms, columns))
    return sums
