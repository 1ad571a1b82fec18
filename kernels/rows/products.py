"""Scaled covariates followed by some of their products, over one block of rows."""

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Longs, Matrix, OutMatrix, kernel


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
