"""What a kernel says must mean what it means in Python, under either compiler."""

import sys
from typing import NamedTuple
from unittest.mock import patch

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastmatch_kernels.jit import Floats, IntMatrix, Ints, OutFloats, OutLongs, helper, kernel

AWKWARD_FLOATS = st.sampled_from([-2.0, -0.0, 0.0, 0.5, 3.0, np.inf, np.nan])
needs_the_jit = pytest.mark.skipif(bool(numba.config.DISABLE_JIT), reason="tests compiled code")


def compiled(function):
    with patch("fastmatch_kernels.jit._kernels", []):  # `fastmatch compile` must not count it
        return kernel(function)


@compiled
def walk(limits: Ints, out: OutLongs) -> int:
    listed = 0
    for value in range(limits[0], limits[1], limits[2]):
        for inner in range(value % 3):
            if inner == 1:
                continue
            out[listed], listed = value**2 * (value - inner), listed + 1
    return listed


@given(st.integers(-20, 20), st.integers(-20, 20), st.sampled_from([-7, -1, 1, 2, 50]))
def test_loops(start, stop, step):
    limits = np.array([start, stop, step], np.int32)
    actual, expected = np.zeros((2, 50), np.int64)
    assert walk(limits, actual) == walk.__wrapped__(limits, expected)
    assert list(actual) == list(expected)


def test_a_step_of_zero_is_an_error():
    with pytest.raises((ValueError, RuntimeError)):
        walk(np.array([0, 5, 0], np.int32), np.zeros(50, np.int64))


@helper
def fibonacci_step(first: int, second: int) -> tuple[int, int]:
    return second, first + second


@compiled
def mix(table: IntMatrix, a: float, b: float, out: OutFloats) -> tuple[int, int]:
    low, high = 0, 1
    for row in range(len(table)):
        low, high = high, low
        for column in range(table.shape[-1]):
            low, high = fibonacci_step(second=min(high, table[row][-1], 5), first=low + table[row, column])
    out[0] = min(a, b)
    out[1] = max(a, b, 1)
    out[2] = max(a, b)
    out[3] = a**3 + abs(b) ** 0.5 + 2.0 ** table[0, 0]
    out[-1] = table[-1, 0] + a**2
    return low, high


@given(st.integers(0, 2**32), AWKWARD_FLOATS, AWKWARD_FLOATS)
def test_indices_swaps_extremes_and_powers(seed, a, b):
    rng = np.random.default_rng(seed)
    table = rng.integers(-9, 9, rng.integers(1, 5, 2), np.int32)
    actual, expected = np.zeros((2, 5))
    assert mix(table, a, b, actual) == mix.__wrapped__(table, a, b, expected)
    np.testing.assert_array_equal(actual, expected)
    assert list(np.signbit(actual[:3])) == list(np.signbit(expected[:3]))


@compiled
def last_positive(values: Floats) -> float:
    for position in range(len(values)):
        if values[position] > 0:
            last = values[position]
    return last


@needs_the_jit
def test_a_variable_that_was_never_assigned_is_zero_and_not_arbitrary():
    assert last_positive(np.array([2.0, 3.0, -1.0])) == 3.0
    assert last_positive(np.array([-1.0])) == 0.0


@compiled
def element(values: Floats, position: int) -> float:
    return values[position]


@pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="needs NUMBA_BOUNDSCHECK=1")
def test_the_bounds_check_refuses_an_index_beyond_the_end():
    with pytest.raises(IndexError):
        element(np.zeros(3), 3)


class Sample(NamedTuple):
    values: Floats
    weights: Floats


class Job(NamedTuple):
    sample: Sample
    rows: int
    factor: float
    out: OutFloats


@helper
def weighted_value(sample: Sample, row: int) -> float:
    return sample.weights[row] * sample.values[row]


@compiled
def run_job(job: Job) -> None:
    values, _ = job.sample
    for row in range(job.rows):
        job.out[row] = job.factor * weighted_value(job.sample, row)
        job.out[row] += weighted_value(Sample(weights=job.out, values=values[1:]), row)


def read_only(values):
    return np.broadcast_to(values, values.shape)


def test_named_tuples_are_read_nested_built_and_passed_on():
    out = np.zeros(3)
    sample = Sample(values=np.array([1.0, 2.0, 3.0]), weights=read_only(np.array([10.0, 100.0, 1000.0])))
    run_job(Job(sample=sample, rows=np.int32(2), factor=2, out=out))
    assert list(out) == [20 + 20 * 2, 400 + 400 * 3, 0]


@needs_the_jit
@pytest.mark.parametrize(
    ("values", "out"),
    [(np.ones(6)[::2], np.ones(3)), (np.ones(3, np.float32), np.ones(3)), (np.ones(3), read_only(np.ones(3)))],
    ids=["strided", "float32", "read-only output"],
)
def test_a_field_of_the_wrong_type_is_refused(values, out):
    with pytest.raises(TypeError, match="No matching definition"):
        run_job(Job(sample=Sample(values=values, weights=np.ones(3)), rows=1, factor=1.0, out=out))


def test_a_call_leaves_no_reference_to_its_arrays_and_takes_none():
    values = np.ones(3)
    job = Job(sample=Sample(values=values, weights=values), rows=2, factor=1.0, out=np.zeros(3))
    run_job(job)  # compiles
    references = sys.getrefcount(values)
    for _ in range(10):
        run_job(job)
        element(values, 0)
    assert sys.getrefcount(values) == references
