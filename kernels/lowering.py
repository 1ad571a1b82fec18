"""From Numba's typed code to LLVM's, in few instructions.

Numba passes every variable, index and loop through memory and leaves LLVM to tidy up, which is most of a compile. Here
what kernels do all the time is written directly. Anything else is left to Numba.
"""

import operator
from collections import Counter
from collections.abc import Sequence
from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import analysis, cgutils, ir, lowering

_I64 = llvm.IntType(64)


def _is_plain(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.layout == "C" and isinstance(kind.dtype, types.Number)


def _parts(context: Any, builder: Any, kind: Any, array: Any) -> tuple[Any, list[Any]]:
    """An array's data and shape."""
    if hasattr(array, "parts"):
        return array.parts  # type: ignore[no-any-return]
    position = context.data_model_manager[kind].get_field_position
    shape = [builder.extract_value(array, [position("shape"), axis]) for axis in range(kind.ndim)]
    return builder.extract_value(array, position("data")), shape


def address(context: Any, builder: Any, kind: Any, array: Any, indices: Sequence[Any]) -> Any:
    """Of an element of a C-ordered array. An index does not count from the end if negative."""
    data, shape = _parts(context, builder, kind, array)
    if context.enable_boundscheck:
        for axis, index in enumerate(indices):
            cgutils.do_boundscheck(context, builder, index, shape[axis], axis)
    offset = indices[0]
    for index, length in zip(indices[1:], shape[1:], strict=True):
        offset = builder.add(builder.mul(offset, length, flags=["nsw"]), index, flags=["nsw"])
    return builder.gep(data, [offset], inbounds=True)


class Lowering(lowering.Lower):  # type: ignore[misc]
    def init(self) -> None:
        assigned = Counter(own.target.name for block in self.blocks.values() for own in block.find_insts(ir.Assign))
        self._once = {name for name, times in assigned.items() if times == 1}
        self._values: dict[str, Any] = {}

    def lower_function_body(self) -> Any:
        """In an order that puts each value before its uses. No variable holds a reference, so none is deleted."""
        self.blkmap.update({label: self.function.append_basic_block(f"B{label}") for label in self.blocks})
        self.pre_lower()
        self.function.attributes.add("alwaysinline")
        entry = self.builder.basic_block
        for label in analysis.compute_cfg_from_blocks(self.func_ir.blocks).topo_order():
            self.builder.position_at_end(self.blkmap[label])
            for statement in self.blocks[label].body:
                self.loc = statement.loc
                self.lower_inst(statement)
        self.post_lower()
        return entry

    def create_cpython_wrapper(self, release_gil: bool = True) -> None:
        """Numba's checks each argument and can undo its work, but the dispatcher has checked them already."""
        if self.context.enable_boundscheck:
            return super().create_cpython_wrapper(release_gil)  # type: ignore[no-any-return]
        context, kinds, returned = self.context, self.fndesc.argtypes, self.fndesc.restype
        module, boxed = context.create_module("entry"), context.get_argument_type(types.pyobject)
        entry = llvm.Function(module, llvm.FunctionType(boxed, [boxed] * 3), self.fndesc.llvm_cpython_wrapper_name)
        # Loops are already vectors or mostly short; unrolling them only adds branches and compile time.
        entry.attributes.add("optsize")
        builder = llvm.IRBuilder(entry.append_basic_block())
        python = context.get_python_api(builder)

        def unboxed(kind: Any, container: Any, position: int) -> Any:
            item = python.tuple_getitem(container, position)
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [unboxed(field, item, at) for at, field in enumerate(kind)])
            if isinstance(kind, types.Array):
                array = cgutils.alloca_once(builder, context.get_value_type(kind))
                python.numba_array_adaptor(item, builder.bitcast(array, python.voidptr))
                return builder.load(array)
            return python.to_native_value(kind, item).value

        values = [unboxed(kind, entry.args[1], position) for position, kind in enumerate(kinds)]
        thread = python.save_thread()
        body = llvm.Function(module, self.function.ftype, self.function.name)
        status, result = context.call_conv.call_function(builder, body, returned, kinds, values)
        python.restore_thread(thread)
        with cgutils.if_unlikely(builder, status.is_error):
            python.err_set_string("PyExc_RuntimeError", "a kernel failed; NUMBA_BOUNDSCHECK=1 shows why")
            builder.ret(python.get_null_object())
        builder.ret(python.from_native_return(returned, result, None))
        self.library.add_ir_module(module)

    def getvar(self, name: str) -> Any:
        if name not in self.varmap:
            with self.builder.goto_entry_block():
                self.varmap[name] = self.builder.alloca(self.context.get_value_type(self.typeof(name)))
        return self.varmap[name]

    def loadvar(self, name: str) -> Any:
        return self._values[name] if name in self._once else self.builder.load(self.getvar(name))

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name not in self._once:
            self.builder.store(value, self.getvar(name))
            return
        if _is_plain(kind := self.typeof(name)):
            value.parts = _parts(self.context, self.builder, kind, value)
        self._values[name] = value

    def lower_inst(self, statement: Any) -> None:
        if isinstance(statement, ir.Assign):
            self.storevar(self.lower_assign(self.typeof(statement.target.name), statement), statement.target.name)
        elif isinstance(statement, ir.SetItem) and self._is_element(statement.target, statement.index):
            value = self._as(statement.value, self.typeof(statement.target.name).dtype)
            self.builder.store(value, self._element(statement.target, statement.index), align=1)
        else:
            super().lower_inst(statement)

    def lower_expr(self, result: Any, expression: Any) -> Any:
        direct = getattr(self, f"_{expression.op}", None)
        if found := direct and direct(expression):
            return self.context.cast(self.builder, *found, result)
        return super().lower_expr(result, expression)

    def _as(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _packed(self, kind: Any, members: Sequence[Any]) -> tuple[Any, Any]:
        packed = llvm.Constant(self.context.get_value_type(kind), llvm.Undefined)
        for position, member in enumerate(members):
            packed = self.builder.insert_value(packed, member, position)
        packed.members = members
        return packed, kind

    def _member(self, packed: Any, position: int) -> Any:
        return packed.members[position] if hasattr(packed, "members") else self.builder.extract_value(packed, position)

    def _is_element(self, array: Any, index: Any) -> bool:
        kind, key = self.typeof(array.name), self.typeof(index.name)
        keys = list(key) if isinstance(key, types.BaseTuple) else [key]
        forwards = all(isinstance(own, types.Integer) and getattr(own, "literal_value", 0) >= 0 for own in keys)
        return _is_plain(kind) and len(keys) == kind.ndim and forwards

    def _element(self, array: Any, index: Any) -> Any:
        key, value = self.typeof(index.name), self.loadvar(index.name)
        given = [(value, key)]
        if isinstance(key, types.BaseTuple):
            given = [(self._member(value, at), own) for at, own in enumerate(key)]
        indices = [self.context.cast(self.builder, *own, types.int64) for own in given]
        return address(self.context, self.builder, self.typeof(array.name), self.loadvar(array.name), indices)

    def _shape(self, array: Any) -> list[Any]:
        return _parts(self.context, self.builder, self.typeof(array.name), self.loadvar(array.name))[1]

    # Each of the rest takes one kind of expression to a value and its type, or to None if Numba is to lower it.

    def _getitem(self, expression: Any) -> Any:
        array, index, kind = expression.value, expression.index, self.typeof(expression.value.name)
        if self._is_element(array, index):
            return self.builder.load(self._element(array, index), align=1), kind.dtype
        if isinstance(kind, types.BaseTuple) and isinstance(key := self.typeof(index.name), types.IntegerLiteral):
            return self._member(self.loadvar(array.name), key.literal_value % len(kind)), kind[key.literal_value]
        return None

    def _build_tuple(self, expression: Any) -> Any:
        kind = types.BaseTuple.from_types([self.typeof(item.name) for item in expression.items])
        return self._packed(kind, [self._as(item, own) for item, own in zip(expression.items, kind, strict=True)])

    def _getattr(self, expression: Any) -> Any:
        if expression.attr == "shape" and _is_plain(kind := self.typeof(expression.value.name)):
            return self._packed(types.UniTuple(types.int64, kind.ndim), self._shape(expression.value))
        return None

    def _call(self, expression: Any) -> Any:
        function, arguments = getattr(self.typeof(expression.func.name), "typing_key", None), expression.args
        kind = self.fndesc.calltypes[expression].return_type
        if function is len and _is_plain(self.typeof(arguments[0].name)):
            return self._shape(arguments[0])[0], types.int64
        if function in (min, max) and isinstance(kind, types.Number) and len(arguments) > 1:
            best, *others = (self._as(own, kind) for own in arguments)
            compare = self.context.get_function(
                operator.lt if function is min else operator.gt, types.boolean(kind, kind)
            )
            for other in others:
                best = self.builder.select(compare(self.builder, (other, best)), other, best)
            return best, kind
        if function is range:
            limits, whole = [self._as(own, kind.dtype) for own in arguments], llvm.IntType(kind.dtype.bitwidth)
            return self._packed(kind, [whole(0), *limits, whole(1)][len(limits) > 1 :][:3])
        return None

    def _getiter(self, expression: Any) -> Any:
        if not isinstance(kind := self.typeof(expression.value.name), types.RangeType):
            return None
        start, stop, step = (self._member(self.loadvar(expression.value.name), at) for at in range(3))
        with self.builder.goto_entry_block():
            counter = self.builder.alloca(start.type)
        self.builder.store(start, counter)
        return self._packed(kind.iterator_type, [counter, stop, step])

    def _iternext(self, expression: Any) -> Any:
        if not isinstance(kind := self.typeof(expression.value.name), types.RangeIteratorType):
            return None
        builder, signed = self.builder, kind.yield_type.signed
        counter, stop, step = (self._member(self.loadvar(expression.value.name), at) for at in range(3))
        current, compare = builder.load(counter), builder.icmp_signed if signed else builder.icmp_unsigned
        builder.store(builder.add(current, step, flags=["nsw" if signed else "nuw"]), counter)
        more = builder.select(
            compare(">", step, step.type(0)), compare("<", current, stop), compare(">", current, stop)
        )
        return self._packed(types.Pair(kind.yield_type, types.boolean), [current, more])

    def _pair_first(self, expression: Any) -> Any:
        return self._member(self.loadvar(expression.value.name), 0), self.typeof(expression.value.name).first_type

    def _pair_second(self, expression: Any) -> Any:
        return self._member(self.loadvar(expression.value.name), 1), types.boolean

    def _binop(self, expression: Any) -> Any:
        signature = self.fndesc.calltypes[expression]
        function = expression.fn if expression.op == "binop" else expression.immutable_fn
        if function is operator.pow:
            if getattr(self.typeof(expression.rhs.name), "literal_value", None) != 2:
                return None
            base = self._as(expression.lhs, signature.return_type)
            product = self.builder.fmul if isinstance(signature.return_type, types.Float) else self.builder.mul
            return product(base, base), signature.return_type
        operands = self._as(expression.lhs, signature.args[0]), self._as(expression.rhs, signature.args[1])
        return self.context.get_function(function, signature)(self.builder, operands), signature.return_type

    _inplace_binop = _binop
