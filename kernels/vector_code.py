"""The LLVM code of the vector operations. `simd.py` says, in NumPy, what each of them means.

Each function takes an `Emitter` and the LLVM values of the operation's arguments, appends instructions to the kernel
that is being compiled, and returns the value of the result. No instruction belongs to one kind of processor.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from fastmatch_kernels.vector_type import INT32, INT64, VECTOR_BITS, Emitter

LANES = VECTOR_BITS // 64
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_LONGS = ir.VectorType(INT64, LANES)

# A positive float64 is 2^e · (1 + f). Its lowest 52 bits hold the fraction f, and those above hold e + 1023.
_FRACTION_BITS = 52
_EXPONENT_BIAS = 1023
# log 2 in two parts. The first ends in zero bits, so that its product with any exponent is exact.
_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10
# Each term of a series costs a multiply-add. With these many, the first term left out is below rounding error.
_EXP_TERMS = 14
_LOG_TERMS = 10


def _doubles(value: float) -> ir.Constant:
    return ir.Constant(_DOUBLES, [value] * LANES)


def _longs(value: int) -> ir.Constant:
    return ir.Constant(_LONGS, [value] * LANES)


# Memory


def load(emitter: Emitter, array: ir.Value, *indices: ir.Value) -> ir.Value:
    return emitter.builder.load(emitter.vector_pointer(0, array, indices), align=1)


def store(emitter: Emitter, vector: ir.Value, array: ir.Value, *indices: ir.Value) -> None:
    emitter.builder.store(vector, emitter.vector_pointer(1, array, indices), align=1)


def gather(emitter: Emitter, matrix: ir.Value, rows: ir.Value, column: ir.Value) -> ir.Value:
    builder = emitter.builder
    vector = ir.Constant(emitter.result_type, ir.Undefined)
    for lane in range(LANES):
        row = builder.extract_element(rows, INT32(lane))
        value = builder.load(emitter.element(0, matrix, [row, column]))
        vector = builder.insert_element(vector, value, INT32(lane))
    return vector


def gather_two(emitter: Emitter, matrix: ir.Value, offsets: ir.Value, column: ir.Value) -> ir.Value:
    """One load fetches a row's two values, aᵢ and bᵢ. Shuffles then sort eight such pairs into the a's and the b's."""
    builder = emitter.builder
    top_of_column = builder.gep(emitter.element(0, matrix, [INT64(0), INT64(0)]), [column])
    pair_pointer = ir.VectorType(ir.DoubleType(), 2).as_pointer()

    def pair(lane: int) -> ir.Value:
        pointer = builder.gep(top_of_column, [builder.extract_element(offsets, INT32(lane))])
        return builder.load(builder.bitcast(pointer, pair_pointer), align=1)

    def two_pairs(lane: int) -> ir.Value:
        return emitter.pick_lanes(pair(lane), pair(lane + 2), range(4))

    even_rows = [two_pairs(0), two_pairs(4)]  # (a₀ b₀ a₂ b₂) and (a₄ b₄ a₆ b₆)
    odd_rows = [two_pairs(1), two_pairs(5)]  # (a₁ b₁ a₃ b₃) and (a₅ b₅ a₇ b₇)

    def interleaved(lanes: list[int]) -> ir.Value:
        lower_half = emitter.pick_lanes(even_rows[0], odd_rows[0], lanes)
        upper_half = emitter.pick_lanes(even_rows[1], odd_rows[1], lanes)
        return emitter.pick_lanes(lower_half, upper_half, range(LANES))

    columns = [interleaved([0, 4, 2, 6]), interleaved([1, 5, 3, 7])]
    return emitter.context.make_tuple(builder, emitter.signature.return_type, columns)


def prefetch(emitter: Emitter, array: ir.Value, index: ir.Value) -> None:
    _prefetch_address(emitter, emitter.element(0, array, [index]))


def prefetch_rows(emitter: Emitter, matrix: ir.Value, offsets: ir.Value, shift: ir.Value) -> None:
    builder = emitter.builder
    shifted_start = builder.gep(emitter.element(0, matrix, [INT64(0), INT64(0)]), [shift])
    for lane in range(LANES):
        _prefetch_address(emitter, builder.gep(shifted_start, [builder.extract_element(offsets, INT32(lane))]))


def _prefetch_address(emitter: Emitter, pointer: ir.Value) -> None:
    for_reading = INT32(0)
    into_every_cache = INT32(3)
    as_data = INT32(1)
    address = emitter.builder.bitcast(pointer, cgutils.voidptr_t)
    emitter.call_intrinsic("llvm.prefetch.p0", ir.VoidType(), address, for_reading, into_every_cache, as_data)


# Making and converting vectors


def splat(emitter: Emitter, value: ir.Value) -> ir.Value:
    """The vector has the type of the operation's result."""
    vector_type = emitter.result_type
    in_first_lane = emitter.builder.insert_element(ir.Constant(vector_type, ir.Undefined), value, INT32(0))
    first_lane_throughout = ir.Constant(ir.VectorType(INT32, vector_type.count), None)  # None stands for zeros
    return emitter.builder.shuffle_vector(in_first_lane, in_first_lane, first_lane_throughout)


def lane_numbers(emitter: Emitter) -> ir.Value:
    return ir.Constant(_DOUBLES, [float(lane) for lane in range(LANES)])


def to_indices(emitter: Emitter, vector: ir.Value) -> ir.Value:
    """The way leads through int32, since AVX2 has no instruction that takes floats to int64."""
    return emitter.builder.sext(emitter.builder.fptosi(vector, ir.VectorType(INT32, LANES)), _LONGS)


def to_singles(emitter: Emitter, vector: ir.Value) -> ir.Value:
    return emitter.builder.sitofp(vector, emitter.result_type)


# Arithmetic


def add(emitter: Emitter, a: ir.Value, b: ir.Value) -> ir.Value:
    return emitter.builder.fadd(a, b)


def subtract(emitter: Emitter, a: ir.Value, b: ir.Value) -> ir.Value:
    return emitter.builder.fsub(a, b)


def multiply(emitter: Emitter, a: ir.Value, b: ir.Value) -> ir.Value:
    return emitter.builder.fmul(a, b)


def divide(emitter: Emitter, a: ir.Value, b: ir.Value) -> ir.Value:
    return emitter.builder.fdiv(a, b)


def fma(emitter: Emitter, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    lanes = a.type.count
    return emitter.call_intrinsic(f"llvm.fmuladd.v{lanes}f{VECTOR_BITS // lanes}", a.type, a, b, c)


def scale_indices(emitter: Emitter, indices: ir.Value, factor: ir.Value) -> ir.Value:
    return emitter.builder.mul(indices, splat(emitter, factor))


def offset(emitter: Emitter, vector: ir.Value, amount: ir.Value) -> ir.Value:
    return emitter.builder.add(vector, splat(emitter, emitter.builder.trunc(amount, INT32)))


def add_pairs(emitter: Emitter, sums: ir.Value, pairs: ir.Value, pair: ir.Value) -> ir.Value:
    """Widen, multiply, and add the even lanes to the odd: LLVM knows this as one multiply-add of 16-bit numbers."""
    builder = emitter.builder
    halves = VECTOR_BITS // 16

    def widened(packed: ir.Value) -> ir.Value:
        unpacked = builder.bitcast(packed, ir.VectorType(ir.IntType(16), halves))
        return builder.sext(unpacked, ir.VectorType(INT32, halves))

    repeated_pair = splat(emitter, builder.trunc(pair, INT32))
    products = builder.mul(widened(pairs), widened(repeated_pair))
    first_products = emitter.pick_lanes(products, products, range(0, halves, 2))
    second_products = emitter.pick_lanes(products, products, range(1, halves, 2))
    return builder.add(builder.add(first_products, second_products), sums)


# Comparisons. An "ordered" one is false if either side is NaN, as in NumPy.


def where_less(emitter: Emitter, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value) -> ir.Value:
    return emitter.builder.select(emitter.builder.fcmp_ordered("<", a, b), then, otherwise)


def where_equal(emitter: Emitter, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value) -> ir.Value:
    return emitter.builder.select(emitter.builder.fcmp_ordered("==", a, b), then, otherwise)


def minimum(emitter: Emitter, a: ir.Value, b: ir.Value) -> ir.Value:
    return where_less(emitter, a, b, a, b)


def maximum(emitter: Emitter, a: ir.Value, b: ir.Value) -> ir.Value:
    return emitter.builder.select(emitter.builder.fcmp_ordered(">", a, b), a, b)


def at_most(emitter: Emitter, a: ir.Value, b: ir.Value) -> ir.Value:
    builder = emitter.builder
    bits = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(a.type.count))
    return builder.zext(bits, INT64)


def any_negative(emitter: Emitter, *vectors: ir.Value) -> ir.Value:
    """The bitwise or of whole numbers is negative if any of them is, so one comparison serves all the vectors."""
    builder = emitter.builder
    merged = functools.reduce(builder.or_, vectors)
    zeros = ir.Constant(merged.type, None)
    bits = builder.bitcast(builder.icmp_signed("<", merged, zeros), ir.IntType(merged.type.count))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def lowest_bit(emitter: Emitter, bits: ir.Value) -> ir.Value:
    never_zero = ir.IntType(1)(1)
    return emitter.builder.cttz(bits, never_zero)


def count_bits(emitter: Emitter, bits: ir.Value) -> ir.Value:
    return emitter.builder.ctpop(bits)


# From a vector to one number


def total(emitter: Emitter, vector: ir.Value) -> ir.Value:
    return _fold(emitter, vector, add)


def least(emitter: Emitter, vector: ir.Value) -> ir.Value:
    return _fold(emitter, vector, minimum)


def _fold(emitter: Emitter, vector: ir.Value, combine: Callable[[Emitter, ir.Value, ir.Value], ir.Value]) -> ir.Value:
    """Combine the lower half of the lanes with the upper, until one is left. The order is the same on any processor."""
    while vector.type.count > 1:
        half = vector.type.count // 2
        lower_half = emitter.pick_lanes(vector, vector, range(half))
        upper_half = emitter.pick_lanes(vector, vector, range(half, 2 * half))
        vector = combine(emitter, lower_half, upper_half)
    return emitter.builder.extract_element(vector, INT32(0))


# The exponential and the logarithm


def exp(emitter: Emitter, x: ir.Value) -> ir.Value:
    """Write x = k log 2 + r, with k whole and |r| ≤ ½ log 2. Then eˣ = 2ᵏ eʳ, and Taylor's series gives eʳ.

    Floats near 1.5 · 2⁵² are one apart, so adding that number to x / log 2 rounds it to k. With the bias added too,
    the lowest bits of the sum hold k + 1023, and shifting them into the place of the exponent makes the float 2ᵏ.
    """
    builder = emitter.builder
    rounder = _doubles(1.5 * 2**_FRACTION_BITS + _EXPONENT_BIAS)
    rounded = fma(emitter, x, _doubles(1 / math.log(2)), rounder)
    k = builder.fsub(rounded, rounder)
    remainder = fma(emitter, k, _doubles(-_LOG2_HIGH), x)
    remainder = fma(emitter, k, _doubles(-_LOG2_LOW), remainder)
    power_of_two = builder.bitcast(builder.shl(builder.bitcast(rounded, _LONGS), _longs(_FRACTION_BITS)), _DOUBLES)
    series = _polynomial(emitter, remainder, [1 / math.factorial(power) for power in range(_EXP_TERMS)])
    return builder.fmul(series, power_of_two)


def log(emitter: Emitter, x: ir.Value) -> ir.Value:
    """Write x = 2ᵏ m, with k whole and √½ ≤ m < √2. Then log x = k log 2 + log m.

    With s = (m − 1) / (m + 1), log m = log(1 + s) − log(1 − s) = 2 (s + s³/3 + s⁵/5 + …), and |s| < 0.172.

    A float's exponent steps up at each power of two. Adding the bits of 1 less the bits of √½ moves each step to √½
    times a power of two, so the exponent of the sum is k. Its fraction, added to the bits of √½, is m.
    """
    builder = emitter.builder
    moved = builder.add(builder.bitcast(x, _LONGS), _longs(_bits_of(1.0) - _bits_of(math.sqrt(0.5))))

    # A small whole number n, written into the fraction of the float 2⁵², makes the float 2⁵² + n.
    large = 2.0**_FRACTION_BITS
    biased_k = builder.lshr(moved, _longs(_FRACTION_BITS))
    large_plus_biased_k = builder.bitcast(builder.or_(biased_k, _longs(_bits_of(large))), _DOUBLES)
    k = builder.fsub(large_plus_biased_k, _doubles(large + _EXPONENT_BIAS))

    fraction = builder.and_(moved, _longs(2**_FRACTION_BITS - 1))
    m = builder.bitcast(builder.add(fraction, _longs(_bits_of(math.sqrt(0.5)))), _DOUBLES)
    s = builder.fdiv(builder.fsub(m, _doubles(1.0)), builder.fadd(m, _doubles(1.0)))
    series = _polynomial(emitter, builder.fmul(s, s), [2 / (2 * power + 1) for power in range(_LOG_TERMS)])
    return fma(emitter, k, _doubles(math.log(2)), builder.fmul(s, series))


def _bits_of(value: float) -> int:
    return int(np.float64(value).view(np.int64))


def _polynomial(emitter: Emitter, x: ir.Value, coefficients: list[float]) -> ir.Value:
    """c₀ + c₁x + c₂x² + …, by Estrin's scheme: it is (c₀ + c₁x) + (c₂ + c₃x) x² + …, a polynomial in x² half as long.

    The brackets do not wait for one another, as the steps of Horner's rule do, so the multipliers stay busy.
    """
    terms = [_doubles(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        brackets = [fma(emitter, terms[odd], x, terms[odd - 1]) for odd in range(1, len(terms), 2)]
        if len(terms) % 2:
            brackets.append(terms[-1])
        terms = brackets
        x = emitter.builder.fmul(x, x)
    return terms[0]
