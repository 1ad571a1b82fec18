"""The LLVM code that finds an element of a C-ordered array, for the vector operations and for the shortcut."""

from collections.abc import Sequence
from typing import NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext


class ArrayParts(NamedTuple):
    """What is needed of an array to find its elements."""

    data: ir.Value  # points to the first element
    shape: list[ir.Value]


def array_parts(context: BaseContext, builder: ir.IRBuilder, array_type: types.Array, array: ir.Value) -> ArrayParts:
    """Take the data and the shape out of the structure in which Numba holds an array."""
    position_of = context.data_model_manager.lookup(array_type).get_field_position
    shape = [builder.extract_value(array, [position_of("shape"), axis]) for axis in range(array_type.ndim)]
    return ArrayParts(data=builder.extract_value(array, position_of("data")), shape=shape)


def element_address(
    context: BaseContext, builder: ir.IRBuilder, array: ArrayParts, indices: Sequence[ir.Value]
) -> ir.Value:
    """A pointer to `array[indices]`. A negative index does not count from the end: the bounds check refuses it.

    In C order, element (i, j, k) of an array of shape (l, m, n) lies (i·m + j)·n + k elements past the first.
    """
    if context.enable_boundscheck:
        for axis, index in enumerate(indices):
            cgutils.do_boundscheck(context, builder, index, array.shape[axis], axis)
    offset = indices[0]
    for index, length in zip(indices[1:], array.shape[1:], strict=True):
        # "No signed wrap" lets LLVM step a pointer through a loop, in place of multiplying at each turn.
        offset = builder.add(builder.mul(offset, length, flags=["nsw"]), index, flags=["nsw"])
    return builder.gep(array.data, [offset], inbounds=True)
