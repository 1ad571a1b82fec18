"""Linear functions of each row of a block. Throughout, d is a row of regressors: 1, then x − center."""

import numpy as np

from fastmatch_kernels.jit import Array, Cube, Floats, Ints, Matrix, OutFloats, OutInts, OutLongs, OutMatrix, kernel
from fastmatch_kernels.rows.tiles import TILE, by_arm, combine, load_tile, next_arm_rows, next_rows, tiles

_NO_ARMS, _NO_VALUES = np.empty(0, np.int32), np.empty(0)


@kernel
def _predict(
    x: Matrix, arm: Ints, center: Floats, coefficients: Matrix, every: OutMatrix, own: OutFloats,
    tile: OutMatrix, values: OutMatrix, rows: OutLongs,
) -> None:  # fmt: skip
    for start in range(0, len(x), TILE):
        size = next_rows(start, len(x), rows)
        load_tile(x, rows, size, center, tile)
        combine(coefficients, tile, values)
        for column in range(every.shape[1]):
            for slot in range(size):
                every[start + slot, column] = values[column, slot]
        if len(own):
            for slot in range(size):
                own[start + slot] = values[every.shape[1] + arm[start + slot], slot]


def predict(x: Array, out: Array, center: Array, coefficients: Array) -> None:
    """out[i] = coefficients @ dᵢ."""
    _predict(x, _NO_ARMS, center, coefficients, out, _NO_VALUES, *tiles(x.shape[1] + 1, len(coefficients)))


def predict_with_own(x: Array, arm: Array, every: Array, own: Array, center: Array, coefficients: Array) -> None:
    """As `predict` for the first rows of `coefficients`; of the rest, one per arm, each unit takes its own arm's."""
    _predict(x, arm, center, coefficients, every, own, *tiles(x.shape[1] + 1, len(coefficients)))


@kernel
def _add_own(
    x: Matrix, scale: Floats, base: Matrix, center: Floats, coefficients: Cube, out: OutMatrix,
    order: Ints, starts: Ints, cursor: OutInts, tile: OutMatrix, values: OutMatrix, rows: OutLongs,
) -> None:  # fmt: skip
    while True:
        arm, size = next_arm_rows(order, starts, cursor, rows)
        if not size:
            break
        load_tile(x, rows, size, center, tile)
        combine(coefficients[arm], tile, values)
        for slot in range(size):
            row = np.uint64(rows[slot])
            factor = scale[row] if len(scale) else 1.0
            for column in range(out.shape[1]):
                out[row, column] = base[row, column] + factor * values[column, slot]


def add_own(x: Array, arm: Array, scale: Array, base: Array, out: Array, center: Array, coefficients: Array) -> None:
    """out[i] = base[i] + scale[i] · coefficients[arm[i]] @ dᵢ. An empty `scale` is all one."""
    arms, columns, terms = coefficients.shape
    _add_own(x, scale, base, center, coefficients, out, *by_arm(arm, arms), *tiles(terms, columns))


@kernel
def _residuals(arm: Ints, outcome: Floats, fitted: Matrix, out: OutFloats) -> None:
    for row in range(len(arm)):
        out[row] = outcome[row] - fitted[row, np.uint32(arm[row])]


def own_residuals(arm: Array, outcome: Array, fitted: Array) -> Array:
    """Each unit's outcome, less its fitted value in its own arm."""
    out = np.empty(len(arm))
    _residuals(arm, outcome, fitted, out)
    return out
