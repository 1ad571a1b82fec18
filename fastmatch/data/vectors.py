"""Work on vectors that have a value for each unit, such as the arms, an outcome or the weights.

This is the row pass of `rows.py`, for work that needs no covariates. In memory a vector is a NumPy array, and each
function here simply makes the call. For a large cohort on a cluster it is a `PartitionedArray`, and the same call runs
on each partition. Code that uses these functions, and plain arithmetic, serves both and need not ask which it has.

    >>> arm, y = np.array([0, 1, 1, 0]), np.array([2.0, -1.0, 4.0, 3.0])
    >>> floored = map_rows(np.maximum, y, shared=(0.0,))  # a value for each unit
    >>> float(sum_rows(np.dot, floored, floored))  # one total
    29.0
    >>> float(sum_rows(np.max, y, merge=max))
    4.0
    >>> arm_totals(arm, y, arms=2).tolist()
    [5.0, 3.0]
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from fastmatch.arrays import Array
from fastmatch.data.rows import MemoryRows, Merge, Rows, add
from fastmatch_kernels.threads import SERIAL

_Total = TypeVar("_Total")


class PartitionedArray:
    """A value, or a row of values, for each unit, stored in partitions outside this process.

    It stands where an array would: it has a length and a shape, takes arithmetic, and `np.asarray` fetches it. It is
    abstract, but not an `ABC`, since every function below tests for it, and that would make each test slower.
    """

    @abstractmethod
    def map_rows(self, function: Callable[..., Array], vectors: Sequence[Array], shared: tuple[object, ...]) -> Array:
        """`function(*vectors, *shared)`, worked out in the same partitions as this array."""

    @abstractmethod
    def as_rows(self, values: Array) -> Rows:
        """`values` as the matrix of a row pass that runs in the same partitions as this array."""

    @abstractmethod
    def empty_like(self, columns: tuple[int, ...], dtype: DTypeLike) -> Array:
        """An output for a row pass, in the same partitions as this array. `columns` is the shape of one row."""


def map_rows(function: Callable[..., Array], *vectors: Array, shared: tuple[object, ...] = ()) -> Array:
    """`function(*vectors, *shared)`, for a function whose result in each row depends on that row alone."""
    for vector in vectors:
        if isinstance(vector, PartitionedArray):
            return vector.map_rows(function, vectors, shared)
    return function(*vectors, *shared)


def sum_rows(
    function: Callable[..., _Total], *vectors: Array, shared: tuple[object, ...] = (), merge: Merge = add
) -> _Total:
    """`function(*vectors, *shared)`, for a function whose results on blocks of rows `merge` into its result on all."""
    for vector in vectors:
        if isinstance(vector, PartitionedArray):
            rows = vector.as_rows(vectors[0])
            return cast(_Total, rows.run(SERIAL, function, inputs=vectors[1:], shared=shared, merge=merge))
    return function(*vectors, *shared)


def arm_totals(arm: Array, values: Array, arms: int) -> Array:
    """The sum of the values in each arm."""
    return np.asarray(sum_rows(np.bincount, arm, values, shared=(arms,)))


def empty_rows_like(like: Array, *columns: int, dtype: DTypeLike = np.float64) -> Array:
    """An output for a row pass, with a row for each row of `like`, and stored where `like` is."""
    if isinstance(like, PartitionedArray):
        return like.empty_like(columns, dtype)
    return np.empty((len(like), *columns), dtype)


def rows_of(matrix: Array) -> Rows:
    """A narrow matrix, such as the scores, as the subject of row passes."""
    return matrix.as_rows(matrix) if isinstance(matrix, PartitionedArray) else MemoryRows(matrix)
