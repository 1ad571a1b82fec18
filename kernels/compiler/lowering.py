"""From Numba's typed code to LLVM's, in few instructions.

Numba passes every variable, index and loop through memory and leaves LLVM to tidy up, which is most of a compile. Here
what kernels do all the time is written directly: indexing, tuples, `range`, `len`, `min`, `max` and arithmetic.
Anything else is left to Numba.

Each of these means what it means under stock Numba, with one exception. Stock Numba tests every index, and counts a
negative one from the end. Here only a constant index may be negative, and NUMBA_BOUNDSCHECK=1 refuses any other.
"""

import operator
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from llvmlite import ir as llvm
from numba import types
from numba.core import analysis, cgutils, ir, lowering
from numba.core.compiler import CompileResult
from numba.extending import models, register_model

from fastmatch_kernels.addresses import ArrayParts, array_parts, element_address
from fastmatch_kernels.compiler.entry import entry_module


class HelperType(types.Function):  # type: ignore[misc]
    """The type by which kernels know one helper. It carries the helper's LLVM code."""

    def __init__(self, template: type, compiled: CompileResult) -> None:
        super().__init__(template)
        self.compiled = compiled


register_model(HelperType)(models.OpaqueModel)


class _Typed(NamedTuple):
    """An LLVM value, with the Numba type that says how to read it."""

    value: llvm.Value
    type: types.Type


def _is_plain_array(variable_type: types.Type) -> bool:
    """Whether this is a C-ordered array of numbers."""
    if not isinstance(variable_type, types.Array):
        return False
    return variable_type.layout == "C" and isinstance(variable_type.dtype, types.Number)


def _is_forward_index(index_type: types.Type) -> bool:
    """Whether this is a whole number, and not a negative constant."""
    if isinstance(index_type, types.IntegerLiteral):
        return bool(index_type.literal_value >= 0)
    return isinstance(index_type, types.Integer)


class Lowering(lowering.Lower):  # type: ignore[misc]
    """Lowers one kernel or helper. The methods without an underscore override Numba's."""

    def init(self) -> None:
        assignments = Counter(
            assignment.target.name for block in self.blocks.values() for assignment in block.find_insts(ir.Assign)
        )
        # A variable that is assigned in one place is simply a name for an LLVM value, and needs no memory.
        self._assigned_once = {name for name, times in assignments.items() if times == 1}
        self._value_of: dict[str, llvm.Value] = {}
        # What went into a tuple or came out of an array is remembered, so that it is not extracted again at each use.
        self._members_of: dict[int, tuple[llvm.Value, Sequence[llvm.Value]]] = {}
        self._parts_of: dict[str, ArrayParts] = {}

    def lower_function_body(self) -> llvm.Block:
        """Lower the blocks in an order that puts each value before its uses, and return the block that comes first."""
        self.blkmap.update({label: self.function.append_basic_block(f"B{label}") for label in self.blocks})
        self.pre_lower()
        self.function.attributes.add("alwaysinline")
        first_block = self.builder.basic_block
        for label in analysis.compute_cfg_from_blocks(self.func_ir.blocks).topo_order():
            self.builder.position_at_end(self.blkmap[label])
            for statement in self.blocks[label].body:
                self.loc = statement.loc
                self.lower_inst(statement)
        self.post_lower()
        return first_block

    def create_cpython_wrapper(self, release_gil: bool = True) -> None:
        if self.context.enable_boundscheck:  # only Numba's own entry can raise the IndexError
            super().create_cpython_wrapper(release_gil)
        else:
            self.library.add_ir_module(entry_module(self.context, self.fndesc, self.function))

    # Variables

    def getvar(self, name: str) -> llvm.Value:
        """A pointer to the memory of a variable that is assigned in several places."""
        if name not in self.varmap:
            with self.builder.goto_entry_block():
                self.varmap[name] = self.builder.alloca(self.context.get_value_type(self.typeof(name)))
        return self.varmap[name]

    def loadvar(self, name: str) -> llvm.Value:
        if name in self._assigned_once:
            return self._value_of[name]
        return self.builder.load(self.getvar(name))

    def storevar(self, value: llvm.Value, name: str, argidx: int | None = None) -> None:
        if name not in self._assigned_once:
            self.builder.store(value, self.getvar(name))
            return
        self._value_of[name] = value
        if _is_plain_array(self.typeof(name)):
            self._parts_of[name] = array_parts(self.context, self.builder, self.typeof(name), value)

    def _load_as(self, variable: ir.Var, wanted_type: types.Type) -> llvm.Value:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), wanted_type)

    # Statements and expressions

    def lower_inst(self, statement: ir.Inst) -> None:
        if isinstance(statement, ir.Assign):
            name = statement.target.name
            self.storevar(self.lower_assign(self.typeof(name), statement), name)
        elif isinstance(statement, ir.SetItem) and self._is_element(statement.target, statement.index):
            value = self._load_as(statement.value, self.typeof(statement.target.name).dtype)
            self.builder.store(value, self._element_address(statement.target, statement.index), align=1)
        else:
            super().lower_inst(statement)

    def lower_expr(self, result_type: types.Type, expression: ir.Expr) -> llvm.Value:
        """Try the method `_lower_<kind of expression>`. If there is none, or it gives None, Numba does the work."""
        lower_directly = getattr(self, f"_lower_{expression.op}", None)
        lowered = lower_directly(expression) if lower_directly else None
        if lowered is None:
            return super().lower_expr(result_type, expression)
        return self.context.cast(self.builder, lowered.value, lowered.type, result_type)

    # Tuples

    def _pack(self, packed_type: types.Type, members: Sequence[llvm.Value]) -> _Typed:
        """A tuple, or any other value that LLVM holds as a structure of these members."""
        packed = llvm.Constant(self.context.get_value_type(packed_type), llvm.Undefined)
        for position, member in enumerate(members):
            packed = self.builder.insert_value(packed, member, position)
        self._members_of[id(packed)] = (packed, members)  # holding the value keeps its id from being reused
        return _Typed(packed, packed_type)

    def _member(self, variable: ir.Var, position: int) -> llvm.Value:
        packed = self.loadvar(variable.name)
        if id(packed) in self._members_of:
            _, members = self._members_of[id(packed)]
            return members[position]
        return self.builder.extract_value(packed, position)

    def _lower_build_tuple(self, expression: ir.Expr) -> _Typed:
        tuple_type = types.BaseTuple.from_types([self.typeof(item.name) for item in expression.items])
        members = [self._load_as(item, item_type) for item, item_type in zip(expression.items, tuple_type, strict=True)]
        return self._pack(tuple_type, members)

    # Arrays

    def _parts(self, array: ir.Var) -> ArrayParts:
        if array.name in self._parts_of:
            return self._parts_of[array.name]
        return array_parts(self.context, self.builder, self.typeof(array.name), self.loadvar(array.name))

    def _is_element(self, array: ir.Var, index: ir.Var) -> bool:
        """Whether `array[index]` is one number of a plain array, and no index is a negative constant."""
        array_type = self.typeof(array.name)
        index_type = self.typeof(index.name)
        index_types = list(index_type) if isinstance(index_type, types.BaseTuple) else [index_type]
        if not _is_plain_array(array_type) or len(index_types) != array_type.ndim:
            return False
        return all(map(_is_forward_index, index_types))

    def _element_address(self, array: ir.Var, index: ir.Var) -> llvm.Value:
        index_type = self.typeof(index.name)
        if isinstance(index_type, types.BaseTuple):
            indices = [
                self.context.cast(self.builder, self._member(index, axis), axis_type, types.int64)
                for axis, axis_type in enumerate(index_type)
            ]
        else:
            indices = [self._load_as(index, types.int64)]
        return element_address(self.context, self.builder, self._parts(array), indices)

    def _lower_getitem(self, expression: ir.Expr) -> _Typed | None:
        """An element of an array, or a member of a tuple at a constant position."""
        container_type = self.typeof(expression.value.name)
        index_type = self.typeof(expression.index.name)
        if self._is_element(expression.value, expression.index):
            address = self._element_address(expression.value, expression.index)
            return _Typed(self.builder.load(address, align=1), container_type.dtype)
        if isinstance(container_type, types.BaseTuple) and isinstance(index_type, types.IntegerLiteral):
            position = range(len(container_type))[index_type.literal_value]
            return _Typed(self._member(expression.value, position), container_type[position])
        return None

    def _lower_getattr(self, expression: ir.Expr) -> _Typed | None:
        """An array's shape, or a field of a named tuple."""
        owner_type = self.typeof(expression.value.name)
        if expression.attr == "shape" and _is_plain_array(owner_type):
            return self._pack(types.UniTuple(types.int64, owner_type.ndim), self._parts(expression.value).shape)
        if isinstance(owner_type, types.BaseNamedTuple) and expression.attr in owner_type.fields:
            position = owner_type.fields.index(expression.attr)
            return _Typed(self._member(expression.value, position), owner_type[position])
        return None

    # Calls

    def _lower_call(self, expression: ir.Expr) -> _Typed | None:
        function_type = self.typeof(expression.func.name)
        if isinstance(function_type, HelperType):
            return self._call_helper(function_type.compiled, expression)
        if expression.vararg or expression.kws:
            return None
        function = getattr(function_type, "typing_key", None)
        arguments = expression.args
        result_type = self.fndesc.calltypes[expression].return_type
        if function is len and _is_plain_array(self.typeof(arguments[0].name)):
            return _Typed(self._parts(arguments[0]).shape[0], types.int64)
        if function in (min, max) and isinstance(result_type, types.Number) and len(arguments) > 1:
            return self._extreme(operator.lt if function is min else operator.gt, arguments, result_type)
        if function is range:
            return self._range(arguments, result_type)
        return None

    def _call_helper(self, helper: CompileResult, expression: ir.Expr) -> _Typed:
        signature = self.fndesc.calltypes[expression]
        function_type = self.typeof(expression.func.name)
        arguments = self.fold_call_args(function_type, signature, expression.args, expression.vararg, expression.kws)
        self.context.add_linking_libs([helper.library])
        returned = self.context.call_internal(self.builder, helper.fndesc, signature, arguments)
        return _Typed(returned, signature.return_type)

    def _extreme(self, beats: object, arguments: Sequence[ir.Var], number_type: types.Number) -> _Typed:
        """`min` or `max` as Python finds it: the first number stays unless a later one beats it, as NaN cannot."""
        compare = self.context.get_function(beats, types.boolean(number_type, number_type))
        best = self._load_as(arguments[0], number_type)
        for argument in arguments[1:]:
            challenger = self._load_as(argument, number_type)
            best = self.builder.select(compare(self.builder, (challenger, best)), challenger, best)
        return _Typed(best, number_type)

    # Loops. For `for i in range(...)`, Numba's code makes a range, gets its iterator, and at each turn asks that for a
    # pair: the next value, and whether there is one.

    def _range(self, arguments: Sequence[ir.Var], range_type: types.RangeType) -> _Typed:
        """A range is held as its start, stop and step."""
        integer = llvm.IntType(range_type.dtype.bitwidth)
        limits = [self._load_as(argument, range_type.dtype) for argument in arguments]
        if len(limits) == 1:
            limits.insert(0, integer(0))
        if len(limits) == 2:
            limits.append(integer(1))
        return self._pack(range_type, limits)

    def _lower_getiter(self, expression: ir.Expr) -> _Typed | None:
        """A range's iterator is held as a pointer to its counter, its stop and its step."""
        range_type = self.typeof(expression.value.name)
        if not isinstance(range_type, types.RangeType):
            return None
        start, stop, step = (self._member(expression.value, position) for position in range(3))
        if not (isinstance(step, llvm.Constant) and step.constant):
            with cgutils.if_unlikely(self.builder, cgutils.is_null(self.builder, step)):
                self.context.call_conv.return_user_exc(self.builder, ValueError, ("range() arg 3 must not be zero",))
        with self.builder.goto_entry_block():
            counter = self.builder.alloca(start.type)
        self.builder.store(start, counter)
        return self._pack(range_type.iterator_type, [counter, stop, step])

    def _lower_iternext(self, expression: ir.Expr) -> _Typed | None:
        iterator_type = self.typeof(expression.value.name)
        if not isinstance(iterator_type, types.RangeIteratorType):
            return None
        builder = self.builder
        is_signed = iterator_type.yield_type.signed
        compare = builder.icmp_signed if is_signed else builder.icmp_unsigned
        counter, stop, step = (self._member(expression.value, position) for position in range(3))
        current = builder.load(counter)
        # The promise that the counter does not wrap around lets LLVM work out the number of turns.
        builder.store(builder.add(current, step, flags=["nsw" if is_signed else "nuw"]), counter)
        counts_up = compare(">", step, step.type(0))
        is_in_range = builder.select(counts_up, compare("<", current, stop), compare(">", current, stop))
        return self._pack(types.Pair(iterator_type.yield_type, types.boolean), [current, is_in_range])

    def _lower_pair_first(self, expression: ir.Expr) -> _Typed:
        return _Typed(self._member(expression.value, 0), self.typeof(expression.value.name).first_type)

    def _lower_pair_second(self, expression: ir.Expr) -> _Typed:
        return _Typed(self._member(expression.value, 1), types.boolean)

    # Arithmetic

    def _lower_binop(self, expression: ir.Expr) -> _Typed | None:
        return self._arithmetic(expression.fn, expression)

    def _lower_inplace_binop(self, expression: ir.Expr) -> _Typed | None:
        """For a number or a vector, `a += b` is `a = a + b`."""
        if self.typeof(expression.lhs.name).mutable:
            return None
        return self._arithmetic(expression.immutable_fn, expression)

    def _arithmetic(self, function: object, expression: ir.Expr) -> _Typed | None:
        """Numba's own code for an operator, without its search for a version specialised to constant operands."""
        if function is operator.pow:
            return self._square(expression)
        signature = self.fndesc.calltypes[expression]
        operands = (self._load_as(expression.lhs, signature.args[0]), self._load_as(expression.rhs, signature.args[1]))
        return _Typed(self.context.get_function(function, signature)(self.builder, operands), signature.return_type)

    def _square(self, power: ir.Expr) -> _Typed | None:
        """`x ** 2` is x · x, as under stock Numba. Any other power is left to Numba."""
        if getattr(self.typeof(power.rhs.name), "literal_value", None) != 2:
            return None
        result_type = self.fndesc.calltypes[power].return_type
        base = self._load_as(power.lhs, result_type)
        multiply = self.builder.fmul if isinstance(result_type, types.Float) else self.builder.mul
        return _Typed(multiply(base, base), result_type)
