"""Covariates followed by some of their products, or by other columns, over one block of rows."""

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Longs, Matrix, OutMatrix, kernel
from fastmatch_kernels.simd import LANES, load, store


def scaled_with_products(x: Array, center: Array, scale: Array, first: Array, second: Array) -> Array:
    """(x − center) · scale, and then the product of each of its columns in `first` with the partner in `second`."""
    widened = np.empty((len(x), x.shape[1] + len(first)))
    _fill_scaled_with_products(x, center, scale, first, second, widened)
    return widened


@kernel
def _fill_scaled_with_products(
    x: Matrix, center: Floats, scale: Floats, first: Longs, second: Longs, widened: OutMatrix
) -> None:
    width = x.shape[1]
    for row in range(len(x)):
        for column in range(width):
            widened[row, column] = (x[row, column] - center[column]) * scale[column]
        for term in range(len(first)):
            widened[row, width + term] = widened[row, np.uint64(first[term])] * widened[row, np.uint64(second[term])]


def side_by_side(x: Array, columns: Array) -> Array:
    """The covariates and then the other columns. NumPy joins rows this short at a third of the speed."""
    widened = np.empty((len(x), x.shape[1] + columns.shape[1]))
    _fill_side_by_side(x, columns, widened)
    return widened


@kernel
def _fill_side_by_side(x: Matrix, columns: Matrix, widened: OutMatrix) -> None:
    width = x.shape[1]
    vectors_end = width - width % LANES
    for row in range(len(x)):
        for column in range(0, vectors_end, LANES):
            store(load(x, row, column), widened, row, column)
        for column in range(vectors_end, width):
            widened[row, column] = x[row, column]
        for column in range(columns.shape[1]):
            widened[row, width + column] = columns[row, column]
