"""What kernels lower for themselves must mean what it means in Python."""

from unittest.mock import patch

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fastmatch_kernels.jit import IntMatrix, Ints, OutFloats, OutLongs, helper, kernel


def walk(limits: Ints, out: OutLongs) -> int:
    listed = 0
    for value in range(limits[0], limits[1], limits[2]):
        for inner in range(value % 3):
            if inner == 1:
                continue
            out[listed], listed = value**2 * (value - inner), listed + 1
    return listed


@helper
def turned(first: int, second: int) -> tuple[int, int]:
    return second, first + second


def mix(table: IntMatrix, one: float, other: float, out: OutFloats) -> tuple[int, int]:
    low, high = 0, 1
    for row in range(len(table)):
        low, high = high, low
        for column in range(table.shape[-1]):
            low, high = turned(low + table[row, column], min(high, table[row][-1], 5))
    out[0], out[1], out[-1] = min(one, other), max(one, other, 1), table[-1, 0] + one**2
    return low, high


with patch("fastmatch_kernels.jit._kernels", []):  # `fastmatch compile` must not count these
    compiled_walk, compiled_mix = kernel(walk), kernel(mix)


@given(st.integers(-20, 20), st.integers(-20, 20), st.sampled_from([-7, -1, 1, 2, 50]))
def test_loops(start, stop, step):
    limits, (found, expected) = np.array([start, stop, step], np.int32), np.zeros((2, 50), np.int64)
    assert compiled_walk(limits, found) == walk(limits, expected)
    assert list(found) == list(expected)


@given(st.integers(0, 2**32), *[st.sampled_from([-2.0, 0.5, 3.0, np.inf, np.nan])] * 2)
def test_indices_swaps_and_extremes(seed, one, other):
    rng = np.random.default_rng(seed)
    table, (found, expected) = rng.integers(-9, 9, rng.integers(1, 5, 2), np.int32), np.zeros((2, 3))
    assert compiled_mix(table, one, other, found) == mix(table, one, other, expected)
    np.testing.assert_array_equal(found, expected)
