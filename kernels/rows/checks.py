"""Plain checks of each row."""

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutInts, OutMatrix, kernel


@kernel
def inside_box(x: Matrix, inside: OutInts, center: Floats, low: Floats, high: Floats) -> None:
    """inside[i] = 1 where low ≤ x[i] − center ≤ high in every column, else 0."""
    for row in range(len(x)):
        within = True
        for column in range(x.shape[1]):
            value = x[row, column] - center[column]
            within &= (low[column] <= value) & (value <= high[column])
        inside[row] = within


@kernel
def mark_varying(arm: Ints, values: Floats, first: OutInts, varies: OutInts) -> int:
    """Mark the arms whose values are not all equal, and count the others. Both lists start as zeros."""
    constant = len(varies)
    for row in range(len(arm)):
        own = arm[row]
        if not first[own]:
            first[own] = row + 1
        elif not varies[own] and values[row] != values[first[own] - 1]:
            varies[own], constant = 1, constant - 1
            if not constant:
                break
    return constant


@kernel
def _squares(arm: Ints, values: Floats, sums: OutMatrix) -> None:
    for row in range(len(arm)):  # four sums for each arm, so that no addition waits for the last
        sums[np.uint32(arm[row]), row & 3] += values[row] * values[row]


def arm_squares(arm: Array, values: Array, arms: int) -> Array:
    """Each arm's sum of squares."""
    sums = np.zeros((arms, 4))
    _squares(arm, values, sums)
    return np.asarray(np.add.reduce(sums, 1))
