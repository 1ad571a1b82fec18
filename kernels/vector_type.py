"""Teaches Numba a vector type, and how to compile a function of vectors. It uses `numba.extending` alone."""

import inspect
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from fastmatch_kernels.addresses import array_parts, element_address

VECTOR_BITS = 512
INT32 = ir.IntType(32)
INT64 = ir.IntType(64)

# Takes the types of a call's arguments to the type of its result, or to None if they do not suit the function.
ResultType = Callable[..., types.Type | None]
# Takes an `Emitter` and the LLVM values of a call's arguments to the value of its result, or to None if it has none.
Emit = Callable[..., ir.Value | None]

# Numba would pack `*arguments` into a tuple, so it is told instead that an operation has up to this many optional ones.
_MOST_ARGUMENTS = 8
_OPTIONAL_ARGUMENTS = inspect.Signature(
    [
        inspect.Parameter(f"argument_{position}", inspect.Parameter.POSITIONAL_ONLY, default=None)
        for position in range(_MOST_ARGUMENTS)
    ]
)


class VectorType(types.Type):  # type: ignore[misc]
    """Numba's type for as many numbers of one kind as fill a vector."""

    def __init__(self, dtype: types.Number) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BITS // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    """A vector is held as a value of LLVM's own vector type, and so stays in registers."""

    def __init__(self, manager: DataModelManager, vector_type: VectorType) -> None:
        element = manager.lookup(vector_type.dtype).get_value_type()
        super().__init__(manager, vector_type, ir.VectorType(element, vector_type.lanes))


class Emitter:
    """Writes the LLVM code for one call of an operation.

    Attributes:
        context: Numba's knowledge of how its types are held in LLVM.
        builder: Appends instructions to the kernel that is being compiled.
        signature: The Numba types of the call's arguments and result.
    """

    def __init__(self, context: BaseContext, builder: ir.IRBuilder, signature: Signature) -> None:
        self.context = context
        self.builder = builder
        self.signature = signature

    @property
    def result_type(self) -> ir.Type:
        """The LLVM type of the call's result."""
        return self.context.get_value_type(self.signature.return_type)

    def element(self, position: int, array: ir.Value, indices: Sequence[ir.Value]) -> ir.Value:
        """A pointer to `array[indices]`, where the array is the call's argument at this position."""
        parts = array_parts(self.context, self.builder, self.signature.args[position], array)
        return element_address(self.context, self.builder, parts, indices)

    def vector_pointer(self, position: int, array: ir.Value, indices: Sequence[ir.Value]) -> ir.Value:
        """As `element`, but to the whole vector that starts there."""
        vector_type = VectorType(self.signature.args[position].dtype)
        if self.context.enable_boundscheck:
            last_lane = self.builder.add(indices[-1], INT64(vector_type.lanes - 1))
            self.element(position, array, [*indices[:-1], last_lane])
        pointer = self.element(position, array, indices)
        return self.builder.bitcast(pointer, self.context.get_value_type(vector_type).as_pointer())

    def call_intrinsic(self, name: str, returned: ir.Type, *arguments: ir.Value) -> ir.Value:
        """Call one of the functions that are built into LLVM."""
        function_type = ir.FunctionType(returned, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, function_type, name), arguments)

    def pick_lanes(self, first: ir.Value, second: ir.Value, lanes: Sequence[int]) -> ir.Value:
        """A vector of the chosen lanes, which are numbered through the first vector and then on through the second."""
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes)))


def register_operation(
    function: Callable[..., object], result_type: ResultType, emit: Emit, operands: Sequence[type] = ()
) -> None:
    """Let kernels call a function, and compile each call by `emit`. All whole numbers reach it as int64.

    An operator such as `+` has other meanings already, so `operands` must name the classes of types that are meant.
    """

    def signature_for(*argument_types: types.Type) -> Signature | None:
        widened = [types.int64 if isinstance(argument, types.Integer) else argument for argument in argument_types]
        returned = result_type(*widened)
        return None if returned is None else returned(*widened)

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        value = emit(Emitter(context, builder, signature), *values)
        return context.get_dummy_value() if value is None else value

    signature_for.__signature__ = _OPTIONAL_ARGUMENTS  # type: ignore[attr-defined]
    type_callable(function)(lambda context: signature_for)
    lower_builtin(function, *(operands or [types.VarArg(types.Any)]))(lower)
