"""Small passes that serve the checks of overlap, of constant outcomes and of fit. They need no tiles."""

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutInts, OutMatrix, kernel

# Each arm's sum is kept in this many parts, so that no addition waits for the one before. It is a power of two.
_PARTIAL_SUMS = 4


@kernel
def inside_box(x: Matrix, inside: OutInts, center: Floats, low: Floats, high: Floats) -> None:
    """inside[i] = 1 where low ≤ x[i] − center ≤ high in every column, else 0."""
    for row in range(len(x)):
        is_inside = True
        for column in range(x.shape[1]):
            value = x[row, column] - center[column]
            is_inside &= (low[column] <= value) & (value <= high[column])
        inside[row] = is_inside


@kernel
def mark_varying(arm: Ints, values: Floats, first_rows: OutInts, varies: OutInts) -> int:
    """Set `varies` to 1 for the arms whose values are not all equal, and count the other arms.

    `first_rows` gets each arm's first row, counted from one, so that zero means none. Both start as zeros.
    """
    constant_arms = len(varies)
    for row in range(len(arm)):
        row_arm = arm[row]
        if not first_rows[row_arm]:
            first_rows[row_arm] = row + 1
        elif not varies[row_arm] and values[row] != values[first_rows[row_arm] - 1]:
            varies[row_arm] = 1
            constant_arms -= 1
            if not constant_arms:
                break
    return constant_arms


def arm_squares(arm: Array, values: Array, arm_count: int) -> Array:
    """Each arm's sum of squared values."""
    partial_sums = np.zeros((arm_count, _PARTIAL_SUMS))
    _add_squares(arm, values, partial_sums)
    return np.asarray(np.add.reduce(partial_sums, 1))


@kernel
def _add_squares(arm: Ints, values: Floats, partial_sums: OutMatrix) -> None:
    for row in range(len(arm)):
        partial_sums[np.uint32(arm[row]), row & (_PARTIAL_SUMS - 1)] += values[row] * values[row]
