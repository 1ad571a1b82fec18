"""A kernel's entry: the C function that Python calls, which unpacks the arguments and runs the kernel's body.

Numba's own entry checks each argument, and has code to undo its work if a later one fails. That can be longer than the
kernel. The dispatcher has already checked the arguments' types, so this entry takes them on trust.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.funcdesc import FunctionDescriptor


def entry_module(context: BaseContext, descriptor: FunctionDescriptor, body: ir.Function) -> ir.Module:
    """An LLVM module that holds the entry to the kernel with this descriptor and body."""
    module = context.create_module("entry")
    python_object = context.get_argument_type(types.pyobject)
    # Python passes the function's closure, the tuple of arguments, and the dictionary of keywords.
    entry_type = ir.FunctionType(python_object, [python_object] * 3)
    entry = ir.Function(module, entry_type, descriptor.llvm_cpython_wrapper_name)
    # The body is inlined here. Its loops are on vectors already or mostly short, so unrolling them, which "optsize"
    # forbids, would only add branches and compile time.
    entry.attributes.add("optsize")
    builder = ir.IRBuilder(entry.append_basic_block())
    python = context.get_python_api(builder)

    def unpack(python_tuple: ir.Value, item_types: tuple[types.Type, ...]) -> list[ir.Value]:
        return [
            to_native(python.tuple_getitem(python_tuple, position), item_type)
            for position, item_type in enumerate(item_types)
        ]

    def to_native(item: ir.Value, item_type: types.Type) -> ir.Value:
        if isinstance(item_type, types.BaseTuple):
            return context.make_tuple(builder, item_type, unpack(item, item_type.types))
        if isinstance(item_type, types.Array):
            array = cgutils.alloca_once(builder, context.get_value_type(item_type))
            python.numba_array_adaptor(item, builder.bitcast(array, python.voidptr))
            return builder.load(array)
        return python.to_native_value(item_type, item).value

    arguments = unpack(entry.args[1], descriptor.argtypes)
    thread_state = python.save_thread()  # releases the GIL
    declared_body = ir.Function(module, body.ftype, body.name)
    status, returned = context.call_conv.call_function(
        builder, declared_body, descriptor.restype, descriptor.argtypes, arguments
    )
    python.restore_thread(thread_state)
    with cgutils.if_unlikely(builder, status.is_error):
        python.err_set_string("PyExc_RuntimeError", "a kernel failed; FASTMATCH_COMPILER=numba shows why")
        builder.ret(python.get_null_object())
    builder.ret(python.from_native_return(descriptor.restype, returned, None))
    return module
