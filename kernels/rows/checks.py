"""Plain checks of each row."""

from fastmatch_kernels.jit import Floats, Ints, Matrix, OutInts, kernel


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
