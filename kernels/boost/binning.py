"""Turns each value into the number of its bin."""

from typing import Annotated

import numpy as np
from numba import types

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, array_of, kernel

BINS = 64
Bytes = Annotated[Array, array_of(types.uint8, 2)]
OutBytes = Annotated[Array, array_of(types.uint8, 2, False)]


@kernel
def _bin(x: Matrix, columns: Ints, signs: Floats, edges: Matrix, out: OutBytes) -> None:
    for row in range(len(x)):
        for feature in range(len(columns)):
            value, found = x[row, np.uint32(columns[feature])] * signs[feature], np.uint64(0)
            if edges[feature, 2] == np.inf:
                found += np.uint64(value >= edges[feature, 1])
            else:
                for step in (32, 16, 8, 4, 2, 1):
                    found += np.uint64(step) * np.uint64(value >= edges[feature, found + np.uint64(step)])
            out[row, feature] = found


def bin_rows(x: Array, columns: Array, signs: Array, edges: Array) -> Array:
    """Feature j is signs[j] · x[:, columns[j]]. Its bin b starts at edges[j, b]; unused edges are infinite."""
    out = np.empty((len(x), len(columns)), np.uint8)
    _bin(x, columns, signs, edges, out)
    return out
