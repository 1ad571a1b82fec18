"""Linear functions of each row of a block. Throughout, d is a row of regressors: 1, then x − center."""

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutFloats, OutLongs, OutMatrix, kernel
from fastmatch_kernels.rows.tiles import TILE, combine, load_tile, next_rows, tiles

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
