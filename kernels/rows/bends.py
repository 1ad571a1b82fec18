"""Centred covariates followed by the bends of some of them, over one block of rows."""

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Longs, Matrix, OutMatrix, kernel

# In standard deviations from the mean. More knots would follow a curve more closely, and need more units. They are
# symmetric, so that a column's sign changes nothing.
KNOTS = (-1.0, 0.0, 1.0)
_LOW_KNOT, _MIDDLE_KNOT, _HIGH_KNOT = KNOTS


def centered_with_bends(x: Array, center: Array, columns: Array, mean: Array, spread: Array) -> Array:
    """x − center, and then for each knot in turn max(z − knot, 0), where z = (those `columns` − mean) / spread."""
    widened = np.empty((len(x), x.shape[1] + len(KNOTS) * len(columns)))
    _fill_with_bends(np.ascontiguousarray(x), center, columns.astype(np.int64), mean, spread, widened)
    return widened


@kernel
def _fill_with_bends(
    x: Matrix, center: Floats, columns: Longs, mean: Floats, spread: Floats, widened: OutMatrix
) -> None:
    width = x.shape[1]
    count = len(columns)
    for row in range(len(x)):
        covariates = x[row]
        terms = widened[row]
        for column in range(width):
            terms[column] = covariates[column] - center[column]
        for position in range(count):
            z = (terms[np.uint64(columns[position])] - mean[position]) / spread[position]
            terms[width + position] = max(z - _LOW_KNOT, 0.0)
            terms[width + count + position] = max(z - _MIDDLE_KNOT, 0.0)
            terms[width + 2 * count + position] = max(z - _HIGH_KNOT, 0.0)
