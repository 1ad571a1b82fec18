"""Each compiled vector operation agrees with its twin in NumPy."""

from unittest.mock import patch

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fastmatch_kernels import simd
from fastmatch_kernels.jit import IntMatrix, Longs, Matrix, OutIntMatrix, OutLongs, OutMatrix, OutSingleMatrix, kernel

SEEDS = st.integers(0, 2**32)


def compiled(function):
    with patch("fastmatch_kernels.jit._kernels", []):  # `fastmatch compile` must not count it
        return kernel(function)


@compiled
def on_floats(x: Matrix, rows: Longs, out: OutMatrix, bits: OutLongs) -> None:
    a = simd.load(x, 0, 1)
    b = simd.load(x, 1, 0)
    lanes = simd.lane_numbers()
    simd.store((a + b) * a - b / simd.splat(4.0), out, 0, 0)
    simd.store(simd.fma(a, b, lanes), out, 1, 0)
    simd.store(simd.minimum(a, b), out, 2, 0)
    simd.store(simd.maximum(a, b), out, 3, 0)
    simd.store(simd.where_less(a, b, lanes, a), out, 4, 0)
    simd.store(simd.where_equal(a, b, lanes, a), out, 5, 0)
    simd.store(simd.gather(x, simd.to_indices(lanes + lanes), 2), out, 6, 0)
    offsets = simd.load(rows, 0) * x.shape[1]
    simd.prefetch(rows, 0)
    simd.prefetch_rows(x, offsets, 1000)
    column, next_column = simd.gather_two(x, offsets, 3)
    simd.store(column, out, 7, 0)
    simd.store(next_column, out, 8, 0)
    out[9, 0] = simd.total(b)
    out[9, 1] = simd.least(b)
    bits[0] = simd.at_most(a, b)
    bits[1] = simd.count_bits(bits[0])
    bits[2] = simd.lowest_bit(bits[0] | 256)


@given(SEEDS)
def test_operations_on_floats(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(-3, 4, (15, 9)).astype(float)  # whole numbers tie often, and leave nothing to rounding
    x[0, rng.integers(9)] = np.nan
    rows = rng.integers(0, 15, 8)
    actual, expected = np.zeros((2, 10, 8))
    actual_bits, expected_bits = np.zeros((2, 3), np.int64)
    on_floats(x, rows, actual, actual_bits)
    on_floats.__wrapped__(x, rows, expected, expected_bits)
    np.testing.assert_array_equal(actual, expected)
    np.testing.assert_array_equal(actual_bits, expected_bits)


@compiled
def on_integers(x: IntMatrix, pairs: IntMatrix, out: OutIntMatrix, singles: OutSingleMatrix) -> bool:
    a = simd.load(x, 0, 0)
    simd.store(simd.offset(a, -7), out, 0, 0)
    simd.store(simd.add_pairs(a, simd.load(pairs, 0, 0), pairs[1, 0]), out, 1, 0)
    simd.store(simd.to_singles(a), singles, 0, 0)
    return simd.any_negative(a, simd.load(x, 1, 0))


@given(SEEDS)
def test_operations_on_integers(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(-1, 40, (2, 16), np.int32)
    pairs = rng.integers(-20_000, 20_000, (2, 32), np.int16).view(np.int32)
    actual, expected = np.zeros((2, 2, 16), np.int32)
    actual_singles, expected_singles = np.zeros((2, 1, 16), np.float32)
    assert on_integers(x, pairs, actual, actual_singles) == (x < 0).any()
    assert on_integers.__wrapped__(x, pairs, expected, expected_singles) == (x < 0).any()
    np.testing.assert_array_equal(actual, expected)
    np.testing.assert_array_equal(actual_singles, expected_singles)


@compiled
def exp_and_log(x: Matrix, out: OutMatrix) -> None:
    for start in range(0, x.shape[1], simd.LANES):
        simd.store(simd.exp(simd.load(x, 0, start)), out, 0, start)
        simd.store(simd.log(simd.load(x, 1, start)), out, 1, start)


def test_exp_and_log_are_good_to_a_few_units_in_the_last_place():
    exponents = np.concatenate([np.linspace(-700, 700, 4000), np.linspace(-1, 1, 4000)])
    x = np.array([exponents, np.exp(exponents)])
    out = np.zeros_like(x)
    exp_and_log(x, out)
    np.testing.assert_array_max_ulp(out, np.array([np.exp(x[0]), np.log(x[1])]), maxulp=5)
