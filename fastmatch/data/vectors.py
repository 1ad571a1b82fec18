"""Work on vectors with one value for each unit, wherever the units are.

In memory such a vector is a NumPy array, and each function here just makes the call. For a cohort that stays on a
cluster it is a `PartitionedArray`, and the same call runs on each partition. Statistics never ask which it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from fastmatch.arrays import Array
from fastmatch.data.rows import MemoryRows, Rows, add
from fastmatch_kernels.threads import SERIAL

_Total = TypeVar("_Total")


class PartitionedArray(ABC):
    """A value, or a row of values, for each unit, held in parts outside this process.

    It stands where an array would: it has a length and a shape, takes arithmetic, and `np.asarray` fetches it.
    """

    @abstractmethod
    def map_rows(self, function: Callable[..., Array], vectors: Sequence[Array], shared: tuple[object, ...]) -> Array:
        """`function(*vectors, *shared)`, worked out in the same parts as this array."""

    @abstractmethod
    def as_rows(self, values: Array) -> Rows:
        """`values` as the matrix of a row pass that runs in the same parts as this array."""

    @abstractmethod
    def empty_like(self, columns: tuple[int, ...], dtype: DTypeLike) -> Array:
        """An output for a row pass, in the same parts as this array."""


def map_rows(function: Callable[..., Array], *vectors: Array, shared: tuple[object, ...] = ()) -> Array:
    """`function(*vectors, *shared)`, for a function whose result in each row depends on that row alone."""
    for vector in vectors:
        if isinstance(vector, PartitionedArray):
            return vector.map_rows(function, vectors, shared)
    return function(*vectors, *shared)


def sum_rows(
    function: Callable[..., _Total],
    *vectors: Array,
    shared: tuple[object, ...] = (),
    merge: Callable[[Any, Any], Any] = add,
) -> _Total:
    """`function(*vectors, *shared)`, for a function whose results on parts of the rows `merge` into the whole's."""
    for vector in vectors:
        if isinstance(vector, PartitionedArray):
            return cast(_Total, vector.as_rows(vectors[0]).run(SERIAL, function, vectors[1:], (), shared, merge))
    return function(*vectors, *shared)


def arm_totals(arm: Array, values: Array, arms: int) -> Array:
    """The sum of the values in each arm."""
    return np.asarray(sum_rows(np.bincount, arm, values, shared=(arms,)))


def empty_rows_like(like: Array, *columns: int, dtype: DTypeLike = np.float64) -> Array:
    """An output for a row pass, with a row for each row of `like`, and in the same place."""
    if isinstance(like, PartitionedArray):
        return like.empty_like(columns, dtype)
    return np.empty((len(like), *columns), dtype)


def rows_of(matrix: Array) -> Rows:
    """A narrow matrix, such as the scores, as the subject of row passes."""
    return matrix.as_rows(matrix) if isinstance(matrix, PartitionedArray) else MemoryRows(matrix)
