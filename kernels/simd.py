"""Vectors for kernels: several numbers that one instruction works on at once.

A *vector* is 64 bytes, which is 8 float64 or int64, or 16 float32 or int32. Each of its places is a *lane*. LLVM maps
vectors to whatever registers the machine has. Every lane gets the same instructions, so equal rows give bit-equal
results wherever they stand. This sums an array whose length is a multiple of `LANES`:

    sums = splat(0.0)
    for start in range(0, len(values), LANES):
        sums += load(values, start)
    return total(sums)

Vectors of floats of one type have `+`, `-`, `*` and `/`, and a vector of int64 can be multiplied by a whole number.

Each operation is written twice. The NumPy here says what it means, and runs when the JIT is off. The function of the
same name in `vector_code.py` is what Numba compiles. The indices given to an operation must not be negative.
"""

import operator
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numba import types

from fastmatch_kernels import vector_code
from fastmatch_kernels.jit import Array
from fastmatch_kernels.vector_type import VECTOR_BITS, Emit, ResultType, VectorType, register_operation

LANES = vector_code.LANES  # of float64 or int64
_VECTOR_BYTES = VECTOR_BITS // 8
_Function = TypeVar("_Function", bound=Callable[..., object])


def compiled_as(result_type: ResultType, emit: Emit) -> Callable[[_Function], _Function]:
    """Decorates an operation's NumPy version with the type of its result and the function that writes its LLVM code."""

    def decorate(function: _Function) -> _Function:
        register_operation(function, result_type, emit)
        return function

    return decorate


# The types of results, from the types of the arguments


def _always(result: types.Type) -> ResultType:
    return lambda *_: result


def _like_first(first: types.Type, *_: types.Type) -> types.Type:
    return first


def _like_all(first: types.Type, *others: types.Type) -> VectorType | None:
    """The arguments must all be vectors of one type."""
    if isinstance(first, VectorType) and all(other_type == first for other_type in others):
        return first
    return None


def _lane_of(vector: VectorType) -> types.Number:
    return vector.dtype


def _vector_from(array: types.Array, *_: types.Type) -> VectorType:
    return VectorType(array.dtype)


def _two_vectors_from(array: types.Array, *_: types.Type) -> types.UniTuple:
    return types.UniTuple(VectorType(array.dtype), 2)


def _scaled_indices(*operands: types.Type) -> VectorType | None:
    indices = VectorType(types.int64)
    return indices if operands == (indices, types.int64) else None


# Operators

_ARITHMETIC: dict[Callable[..., object], Emit] = {
    operator.add: vector_code.add,
    operator.iadd: vector_code.add,
    operator.sub: vector_code.subtract,
    operator.mul: vector_code.multiply,
    operator.imul: vector_code.multiply,
    operator.truediv: vector_code.divide,
}
for _operator, _emit in _ARITHMETIC.items():
    register_operation(_operator, _like_all, _emit, operands=(VectorType, VectorType))
register_operation(operator.mul, _scaled_indices, vector_code.scale_indices, operands=(VectorType, types.Integer))


# Memory


def _vector_slice(array: Array, indices: tuple[int, ...]) -> tuple[int | slice, ...]:
    """The index of the vector that starts at `array[indices]` and runs along the last axis."""
    start = indices[-1]
    return (*indices[:-1], slice(start, start + _VECTOR_BYTES // array.itemsize))


@compiled_as(_vector_from, vector_code.load)
def load(array: Array, *indices: int) -> Array:
    """The vector that starts at `array[indices]`. All of it must lie within the last axis."""
    return np.array(array[_vector_slice(array, indices)])


@compiled_as(_always(types.none), vector_code.store)
def store(vector: Array, array: Array, *indices: int) -> None:
    """Write a vector where `load` would read it."""
    array[_vector_slice(array, indices)] = vector


@compiled_as(_vector_from, vector_code.gather)
def gather(matrix: Array, rows: Array, column: int) -> Array:
    """One column's values in the rows that a vector of int64 names."""
    return np.array(matrix[rows, column])


@compiled_as(_two_vectors_from, vector_code.gather_two)
def gather_two(matrix: Array, offsets: Array, column: int) -> tuple[Array, Array]:
    """This column and the next, of the rows that start `offsets` elements into a matrix of float64."""
    elements = matrix.reshape(-1)
    return elements[offsets + column], elements[offsets + column + 1]


@compiled_as(_always(types.none), vector_code.prefetch)
def prefetch(array: Array, index: int) -> None:
    """Ask the processor to bring `array[index]` into its cache. No value changes."""


@compiled_as(_always(types.none), vector_code.prefetch_rows)
def prefetch_rows(matrix: Array, offsets: Array, shift: int) -> None:
    """As `prefetch`, for the elements `offsets + shift` into the matrix, which may lie beyond its end."""


# Making and converting vectors


@compiled_as(VectorType, vector_code.splat)
def splat(value: float) -> Array:
    """A vector with this value in every lane."""
    return np.full(_VECTOR_BYTES // np.asarray(value).itemsize, value)


@compiled_as(_always(VectorType(types.float64)), vector_code.lane_numbers)
def lane_numbers() -> Array:
    """The floats 0, 1, …, 7."""
    return np.arange(LANES, dtype=np.float64)


@compiled_as(_always(VectorType(types.int64)), vector_code.to_indices)
def to_indices(vector: Array) -> Array:
    """A vector of float64, which must hold whole numbers below 2³¹, as int64."""
    return vector.astype(np.int64)


@compiled_as(_always(VectorType(types.float32)), vector_code.to_singles)
def to_singles(vector: Array) -> Array:
    """A vector of int32 as float32."""
    return vector.astype(np.float32)


# Arithmetic


@compiled_as(_like_all, vector_code.fma)
def fma(a: Array, b: Array, c: Array) -> Array:
    """A fused multiply-add, a · b + c. Compiled, it is rounded only once if the processor has the instruction."""
    return np.asarray(a * b + c)


@compiled_as(_like_first, vector_code.offset)
def offset(vector: Array, amount: int) -> Array:
    """A vector of int32 with the amount added to each lane."""
    return vector + np.int32(amount)


@compiled_as(_like_first, vector_code.add_pairs)
def add_pairs(sums: Array, pairs: Array, pair: int) -> Array:
    """Each lane of `sums`, plus the inner product of that lane of `pairs` with `pair`.

    A pair is two int16 packed into an int32. One instruction thus advances sixteen inner products by two dimensions.
    """
    unpacked_pairs = pairs.view(np.int16).reshape(-1, 2).astype(np.int32)
    unpacked_pair = np.array([pair], np.int32).view(np.int16)
    return np.asarray(sums + unpacked_pairs @ unpacked_pair)


@compiled_as(_like_all, vector_code.exp)
def exp(x: Array) -> Array:
    """The exponential of float64 between −700 and 700, good to a few units in the last place."""
    return np.asarray(np.exp(x))


@compiled_as(_like_all, vector_code.log)
def log(x: Array) -> Array:
    """The logarithm of positive float64 that are finite and not subnormal, good to a few units in the last place."""
    return np.asarray(np.log(x))


# Comparisons


@compiled_as(_like_all, vector_code.minimum)
def minimum(a: Array, b: Array) -> Array:
    """The smaller float in each lane, or b's if either is NaN."""
    return np.where(a < b, a, b)


@compiled_as(_like_all, vector_code.maximum)
def maximum(a: Array, b: Array) -> Array:
    """The larger float in each lane, or b's if either is NaN."""
    return np.where(a > b, a, b)


@compiled_as(_like_all, vector_code.where_less)
def where_less(a: Array, b: Array, then: Array, otherwise: Array) -> Array:
    return np.where(a < b, then, otherwise)


@compiled_as(_like_all, vector_code.where_equal)
def where_equal(a: Array, b: Array, then: Array, otherwise: Array) -> Array:
    return np.where(a == b, then, otherwise)


@compiled_as(_always(types.boolean), vector_code.any_negative)
def any_negative(*vectors: Array) -> bool:
    """Whether any lane of these vectors of int32 is negative."""
    return bool(np.min(vectors) < 0)


# Sets of lanes, held as the bits of a whole number


@compiled_as(_always(types.int64), vector_code.at_most)
def at_most(a: Array, b: Array) -> int:
    """The number whose bit i is set if a ≤ b in lane i."""
    return sum(1 << int(lane) for lane in np.flatnonzero(a <= b))


@compiled_as(_always(types.int64), vector_code.lowest_bit)
def lowest_bit(bits: int) -> int:
    """The position of the lowest set bit. There must be one."""
    lowest_alone = int(bits) & -int(bits)
    return lowest_alone.bit_length() - 1


@compiled_as(_always(types.int64), vector_code.count_bits)
def count_bits(bits: int) -> int:
    """How many bits are set in a number that is not negative."""
    return int(bits).bit_count()


# From a vector to one number


@compiled_as(_lane_of, vector_code.total)
def total(vector: Array) -> float:
    """The sum of a vector of floats."""
    return float(vector.sum())


@compiled_as(_lane_of, vector_code.least)
def least(vector: Array) -> float:
    """The smallest of a vector of floats, none of which may be NaN."""
    return vector.min()  # type: ignore[no-any-return]
