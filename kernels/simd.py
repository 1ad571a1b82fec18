"""64-byte vectors for kernels: 8 float64, 8 int64, 16 float32 or 16 int32.

LLVM maps them to whatever registers the machine has. Every lane gets the same instructions, so equal rows give
bit-equal results wherever they stand. Each operation is written twice: in NumPy, which says what it means and runs
when the JIT is off, and as the code that Numba emits.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import models, register_model

from fastmatch_kernels.jit import Array, register
from fastmatch_kernels.lowering import address

LANES = 8
_Function = TypeVar("_Function", bound=Callable[..., Any])
_I32, _I64 = ir.IntType(32), ir.IntType(64)


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = 512 // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes))


def _register(
    function: Any, result: Callable[..., Any], emit: Callable[..., Any], pattern: tuple[Any, ...] = ()
) -> None:
    def generic(self: Any, arguments: Any, keywords: Any) -> Any:
        widened = [types.int64 if isinstance(kind, types.Integer) else kind for kind in arguments]
        returned = result(*widened)
        return None if returned is None else templates.signature(returned, *widened)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(_Emitter(context, builder, signature), *values)

    register(function, generic, lower, *pattern)


def _compiled(result: Callable[..., Any], emit: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """`result` maps argument types to the result's type; `emit` maps LLVM values to the result's value."""

    def decorate(function: _Function) -> _Function:
        _register(function, result, emit)
        return function

    return decorate


class _Emitter:
    def __init__(self, context: Any, builder: Any, signature: Any) -> None:
        self.context, self.builder, self.signature = context, builder, signature

    def element(self, position: int, value: Any, indices: list[Any]) -> Any:
        return address(self.context, self.builder, self.signature.args[position], value, indices)

    def vector_at(self, position: int, value: Any, indices: tuple[Any, ...]) -> Any:
        kind = _Vector(self.signature.args[position].dtype)
        if self.context.enable_boundscheck:
            self.element(position, value, [*indices[:-1], self.builder.add(indices[-1], _I64(kind.lanes - 1))])
        pointer = self.element(position, value, list(indices))
        return self.builder.bitcast(pointer, self.context.get_value_type(kind).as_pointer())

    def call(self, name: str, returned: Any, *values: Any) -> Any:
        kind = ir.FunctionType(returned, [value.type for value in values])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), values)

    def splat(self, value: Any) -> Any:
        kind = self.context.get_value_type(self.signature.return_type)
        first = self.builder.insert_element(ir.Constant(kind, ir.Undefined), value, _I32(0))
        return self.builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_I32, kind.count), None))

    def gather(self, matrix: Any, rows: Any, column: Any) -> Any:
        result = ir.Constant(self.context.get_value_type(self.signature.return_type), ir.Undefined)
        for lane in map(_I32, range(LANES)):
            pointer = self.element(0, matrix, [self.builder.extract_element(rows, lane), column])
            result = self.builder.insert_element(result, self.builder.load(pointer), lane)
        return result

    def transpose(self, matrix: Any, offsets: Any, column: Any) -> Any:
        builder, pair = self.builder, ir.VectorType(ir.DoubleType(), 2)
        first = builder.gep(self.element(0, matrix, [_I64(0), _I64(0)]), [column])

        def shuffled(a: Any, b: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))

        def two(lane: int) -> Any:
            pointer = builder.gep(first, [builder.extract_element(offsets, _I32(lane))])
            return builder.load(builder.bitcast(pointer, pair.as_pointer()), align=1)

        even, odd = ([shuffled(two(at + 0), two(at + 2), [0, 1, 2, 3]) for at in lanes] for lanes in ((0, 4), (1, 5)))
        columns = [
            shuffled(*(shuffled(even[half], odd[half], lanes) for half in (0, 1)), list(range(LANES)))  # type: ignore[call-arg]
            for lanes in ([0, 4, 2, 6], [1, 5, 3, 7])
        ]
        return self.context.make_tuple(builder, self.signature.return_type, columns)

    def to_indices(self, vector: Any) -> Any:
        return self.builder.sext(self.builder.fptosi(vector, ir.VectorType(_I32, LANES)), _longs(0).type)

    def offset(self, vector: Any, amount: Any) -> Any:
        return self.builder.add(vector, self.splat(self.builder.trunc(amount, _I32)))

    def add_pairs(self, sums: Any, pairs: Any, pair: Any) -> Any:
        """In the shape that LLVM knows as one multiply-add of 16-bit numbers."""
        builder, halves, wide = self.builder, ir.VectorType(ir.IntType(16), 32), ir.VectorType(_I32, 32)
        factors = pairs, self.splat(builder.trunc(pair, _I32))
        products = builder.mul(*(builder.sext(builder.bitcast(own, halves), wide) for own in factors))
        lanes = (ir.Constant(sums.type, list(range(first, 32, 2))) for first in (0, 1))
        return builder.add(builder.add(*(builder.shuffle_vector(products, products, own) for own in lanes)), sums)

    def any_negative(self, *vectors: Any) -> Any:
        merged = functools.reduce(self.builder.or_, vectors)
        bits = self.builder.bitcast(self.builder.icmp_signed("<", merged, merged.type(None)), ir.IntType(16))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def to_singles(self, vector: Any) -> Any:
        return self.builder.sitofp(vector, ir.VectorType(ir.FloatType(), vector.type.count))

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self.call(f"llvm.fmuladd.v{a.type.count}f{512 // a.type.count}", a.type, a, b, c)

    def choose(self, test: str, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(test, a, b), then, otherwise)

    def least(self, a: Any, b: Any) -> Any:
        return self.choose("<", a, b, a, b)

    def fold(self, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
        while vector.type.count > 1:
            half = vector.type.count // 2
            lanes = [ir.Constant(ir.VectorType(_I32, half), list(range(at, at + half))) for at in (0, half)]
            vector = combine(*(self.builder.shuffle_vector(vector, vector, part) for part in lanes))
        return self.builder.extract_element(vector, _I32(0))

    def at_most(self, a: Any, b: Any) -> Any:
        bits = self.builder.bitcast(self.builder.fcmp_ordered("<=", a, b), ir.IntType(a.type.count))
        return self.builder.zext(bits, _I64)

    def polynomial(self, x: Any, coefficients: list[float]) -> Any:
        """Estrin's scheme, whose short dependency chains keep the multipliers busy."""
        terms = [_doubles(coefficient) for coefficient in coefficients]
        while len(terms) > 1:
            pairs = [terms[at : at + 2] for at in range(0, len(terms), 2)]
            terms = [self.fma(pair[1], x, pair[0]) if len(pair) == 2 else pair[0] for pair in pairs]
            x = self.builder.fmul(x, x)
        return terms[0]

    def exp(self, x: Any) -> Any:
        builder, rounder = self.builder, _doubles(1.5 * 2**52 + 1023)
        shifted = self.fma(x, _doubles(1 / math.log(2)), rounder)  # the low bits now hold the biased exponent
        whole = builder.fsub(shifted, rounder)
        rest = self.fma(whole, _doubles(-_LOG2_LOW), self.fma(whole, _doubles(-_LOG2_HIGH), x))
        power = builder.bitcast(builder.shl(builder.bitcast(shifted, _longs(0).type), _longs(52)), x.type)
        return builder.fmul(self.polynomial(rest, [1 / math.factorial(k) for k in range(14)]), power)

    def log(self, x: Any) -> Any:
        builder, one = self.builder, _doubles(1.0)
        root_half = int(np.float64(math.sqrt(0.5)).view(np.int64))
        bits = builder.add(builder.bitcast(x, _longs(0).type), _longs((1023 << 52) - root_half))
        biased = builder.bitcast(builder.or_(builder.lshr(bits, _longs(52)), _longs(0x433 << 52)), x.type)
        exponent = builder.fsub(biased, _doubles(2.0**52 + 1023))
        mantissa = builder.bitcast(builder.add(builder.and_(bits, _longs(2**52 - 1)), _longs(root_half)), x.type)
        ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
        series = self.polynomial(builder.fmul(ratio, ratio), [2 / (2 * k + 1) for k in range(10)])
        return self.fma(exponent, _doubles(math.log(2)), builder.fmul(ratio, series))

    def prefetch(self, array: Any, index: Any) -> Any:
        return self.hint(self.element(0, array, [index]))

    def prefetch_rows(self, matrix: Any, offsets: Any, shift: Any) -> Any:
        first = self.builder.gep(self.element(0, matrix, [_I64(0), _I64(0)]), [shift])
        for lane in map(_I32, range(LANES)):
            self.hint(self.builder.gep(first, [self.builder.extract_element(offsets, lane)]))
        return self.context.get_dummy_value()

    def hint(self, pointer: Any) -> Any:
        pointer = self.builder.bitcast(pointer, cgutils.voidptr_t)
        self.call("llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(3), _I32(1))
        return self.context.get_dummy_value()

    def store(self, vector: Any, array: Any, *indices: Any) -> Any:
        self.builder.store(vector, self.vector_at(1, array, indices), align=1)
        return self.context.get_dummy_value()


_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10


def _doubles(value: float) -> Any:
    return ir.Constant(ir.VectorType(ir.DoubleType(), LANES), [value] * LANES)


def _longs(value: int) -> Any:
    return ir.Constant(ir.VectorType(_I64, LANES), [value] * LANES)


def _scale_indices(emitter: _Emitter, rows: Any, factor: Any) -> Any:
    return emitter.builder.mul(rows, emitter.splat(factor))


def _like_first(*kinds: Any) -> Any:
    return kinds[0] if isinstance(kinds[0], _Vector) and len(set(kinds)) == 1 else None


def _vector_of(array: Any, *_: Any) -> Any:
    return _Vector(array.dtype)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda e, a, b: getattr(e.builder, name)(a, b)


for _operators, _name in [
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub,), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
    ((operator.truediv,), "fdiv"),
]:
    for _operator in _operators:
        _register(_operator, _like_first, _arithmetic(_name), (_Vector, _Vector))


_register(
    operator.mul,
    lambda *kinds: kinds[0] if kinds == (_Vector(types.int64), types.int64) else None,
    _scale_indices,
    (_Vector, types.Integer),
)


def _span(array: Array, indices: tuple[int, ...]) -> tuple[Any, ...]:
    return (*indices[:-1], slice(indices[-1], indices[-1] + 64 // array.itemsize))


@_compiled(_vector_of, lambda e, array, *indices: e.builder.load(e.vector_at(0, array, indices), align=1))
def load(array: Array, *indices: int) -> Array:
    """The vector that starts at `array[indices]`."""
    return np.array(array[_span(array, indices)])


@_compiled(lambda *_: types.none, _Emitter.store)
def store(vector: Array, array: Array, *indices: int) -> None:
    array[_span(array, indices)] = vector


@_compiled(_vector_of, _Emitter.gather)
def gather(matrix: Array, rows: Array, column: int) -> Array:
    return np.array(matrix[rows, column])


@_compiled(lambda matrix, *_: types.UniTuple(_Vector(matrix.dtype), 2), _Emitter.transpose)
def gather_two(matrix: Array, offsets: Array, column: int) -> tuple[Array, Array]:
    """This column and the next, of the rows that start `offsets` elements into the matrix."""
    return matrix.reshape(-1)[offsets + column], matrix.reshape(-1)[offsets + column + 1]


@_compiled(_Vector, _Emitter.splat)
def splat(value: float) -> Array:
    return np.full(64 // np.asarray(value).itemsize, value)


@_compiled(lambda: _Vector(types.float64), lambda e: ir.Constant(_doubles(0).type, list(map(float, range(LANES)))))
def lane_numbers() -> Array:
    return np.arange(LANES, dtype=np.float64)


@_compiled(lambda _: _Vector(types.int64), _Emitter.to_indices)
def to_indices(vector: Array) -> Array:
    """Whole numbers below 2³¹, as int64."""
    return vector.astype(np.int64)


@_compiled(lambda _: _Vector(types.float32), _Emitter.to_singles)
def to_singles(vector: Array) -> Array:
    return vector.astype(np.float32)


@_compiled(lambda vector, _: vector, _Emitter.offset)
def offset(vector: Array, amount: int) -> Array:
    """Adds to each int32."""
    return vector + np.int32(amount)


@_compiled(lambda sums, *_: sums, _Emitter.add_pairs)
def add_pairs(sums: Array, pairs: Array, pair: int) -> Array:
    """An int32 holds a pair of int16. Adds to each lane of `sums` the inner product of its pair with this one."""
    halves = pairs.view(np.int16).reshape(-1, 2).astype(np.int32)
    return np.asarray(sums + halves @ np.array([pair], np.int32).view(np.int16))


@_compiled(lambda *_: types.boolean, _Emitter.any_negative)
def any_negative(*vectors: Array) -> bool:
    return bool(np.min(vectors) < 0)


@_compiled(_like_first, _Emitter.fma)
def fma(a: Array, b: Array, c: Array) -> Array:
    return np.asarray(a * b + c)


@_compiled(_like_first, _Emitter.least)
def minimum(a: Array, b: Array) -> Array:
    return np.where(a < b, a, b)


@_compiled(_like_first, lambda e, a, b: e.choose(">", a, b, a, b))
def maximum(a: Array, b: Array) -> Array:
    return np.where(a > b, a, b)


@_compiled(_like_first, lambda e, *values: e.choose("<", *values))
def where_less(a: Array, b: Array, then: Array, otherwise: Array) -> Array:
    return np.where(a < b, then, otherwise)


@_compiled(_like_first, lambda e, *values: e.choose("==", *values))
def where_equal(a: Array, b: Array, then: Array, otherwise: Array) -> Array:
    return np.where(a == b, then, otherwise)


@_compiled(lambda vector: vector.dtype, lambda e, vector: e.fold(vector, e.builder.fadd))
def total(vector: Array) -> float:
    return float(vector.sum())


@_compiled(lambda vector: vector.dtype, lambda e, vector: e.fold(vector, e.least))
def least(vector: Array) -> float:
    return vector.min()  # type: ignore[no-any-return]


@_compiled(lambda *_: types.int64, _Emitter.at_most)
def at_most(a: Array, b: Array) -> int:
    """One bit for each lane where a <= b."""
    return sum(1 << int(lane) for lane in np.flatnonzero(a <= b))


@_compiled(lambda _: types.int64, lambda e, bits: e.builder.cttz(bits, ir.IntType(1)(1)))
def lowest_bit(bits: int) -> int:
    return (int(bits) & -int(bits)).bit_length() - 1


@_compiled(lambda _: types.int64, lambda e, bits: e.builder.ctpop(bits))
def count_bits(bits: int) -> int:
    return int(bits).bit_count()


@_compiled(_like_first, _Emitter.exp)
def exp(x: Array) -> Array:
    """Good to a few units in the last place, for x between −700 and 700."""
    return np.asarray(np.exp(x))


@_compiled(_like_first, _Emitter.log)
def log(x: Array) -> Array:
    """Good to a few units in the last place, for positive normal x."""
    return np.asarray(np.log(x))


@_compiled(lambda *_: types.none, _Emitter.prefetch)
def prefetch(array: Array, index: int) -> None:
    """A hint to the cache, with no effect on any value."""


@_compiled(lambda *_: types.none, _Emitter.prefetch_rows)
def prefetch_rows(matrix: Array, offsets: Array, shift: int) -> None:
    """Likewise for the elements `offsets + shift` into the matrix, which may lie beyond its end."""
