"""Turns each value into the number of its bin. `fastmatch/learners/bins.py` chooses the bins."""

from typing import Annotated

import numpy as np
from numba import types

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, array_of, kernel

# More bins would place a knot more finely, but every node tries every knot of every feature. Few are enough here,
# because a node fits lines and bends as well as steps. The binary search below is written for this number.
BINS = 64

Bytes = Annotated[Array, array_of(types.uint8, 2)]
OutBytes = Annotated[Array, array_of(types.uint8, 2, False)]


@kernel
def _bin(x: Matrix, columns: Ints, signs: Floats, edges: Matrix, bins: OutBytes) -> None:
    for row in range(len(x)):
        for feature in range(len(columns)):
            value = x[row, np.uint32(columns[feature])] * signs[feature]
            number = np.uint64(0)
            if edges[feature, 2] == np.inf:  # An indicator needs only one comparison.
                number += np.uint64(value >= edges[feature, 1])
            else:  # A binary search, without branches because the processor could not predict them.
                for step in (32, 16, 8, 4, 2, 1):
                    number += np.uint64(step) * np.uint64(value >= edges[feature, number + np.uint64(step)])
            bins[row, feature] = number


def bin_rows(x: Array, columns: Array, signs: Array, edges: Array) -> Array:
    """Give the bin of each row in each feature: rows × features.

    Feature j is `signs[j] * x[:, columns[j]]`. Its bin b starts at `edges[j, b]`, and unused edges are infinite.
    """
    bins = np.empty((len(x), len(columns)), np.uint8)
    _bin(x, columns, signs, edges, bins)
    return bins
