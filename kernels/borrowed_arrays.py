"""The type of a kernel's arrays: ordinary arrays, to which Numba counts no references.

Numba frees an array when no variable refers to it, so it updates a count whenever an array is passed to a helper, taken
from a tuple or sliced. It cancels some of these updates, but those left in the searches' inner loops would slow them by
a third. No count is needed here. A kernel only *borrows* its arrays from its caller, which holds them until it returns.

A kernel must therefore neither allocate an array nor return one. This module uses `numba.extending` alone.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.extending import NativeValue, lower_cast, models, register_model, unbox


class BorrowedArray(types.Array):  # type: ignore[misc]
    """Numba's type for an array that its caller keeps alive."""

    def copy(self, *arguments: object, **changes: object) -> "BorrowedArray":
        """Numba asks this for the type of a row or a slice, which is borrowed too."""
        view = super().copy(*arguments, **changes)
        return BorrowedArray(view.dtype, view.ndim, view.layout, readonly=not view.mutable, aligned=view.aligned)


@register_model(BorrowedArray)
class _BorrowedArrayModel(models.ArrayModel):  # type: ignore[misc]
    """It is laid out as any array, but shows no members to Numba's search for references to count."""

    def traverse(self, builder: ir.IRBuilder) -> list[object]:
        return []


def _borrow(array_type: BorrowedArray, python_array: ir.Value, unboxing: Any) -> NativeValue:
    """Take an array from Python as Numba would, and at once give back the reference that Numba took.

    The pointer to the count is then cleared, so that any update of it which remains does nothing.
    """
    context, builder = unboxing.context, unboxing.builder
    counted_type = types.Array(array_type.dtype, array_type.ndim, array_type.layout, readonly=not array_type.mutable)
    counted = unboxing.unbox(counted_type, python_array)
    if context.enable_nrt:
        context.nrt.decref(builder, counted_type, counted.value)
    count_position = context.data_model_manager.lookup(counted_type).get_field_position("meminfo")
    no_count = ir.Constant(counted.value.type.elements[count_position], None)
    return NativeValue(builder.insert_value(counted.value, no_count, count_position), is_error=counted.is_error)


def _unchanged(
    context: BaseContext, builder: ir.IRBuilder, source: types.Array, target: types.Array, array: ir.Value
) -> ir.Value:
    """Arrays of all these types are laid out alike, so a conversion has nothing to do."""
    return array


unbox(BorrowedArray)(_borrow)
lower_cast(BorrowedArray, BorrowedArray)(_unchanged)
lower_cast(BorrowedArray, types.Array)(_unchanged)
lower_cast(types.Array, BorrowedArray)(_unchanged)
