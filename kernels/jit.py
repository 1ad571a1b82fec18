"""The one place for compile flags and signatures.

A kernel's annotations are its only signature, so no input can cause a second compile. Kernels release the GIL and
never allocate: without reference counting they compile sooner, and passing an array to a helper costs nothing. Only a
constant index may be negative; NUMBA_BOUNDSCHECK=1 refuses any other.

Related arrays travel as one `typing.NamedTuple`, whose fields are annotated like arguments: with the array types below,
`int`, `float`, `bool` or another such tuple.

    class Sample(NamedTuple):
        values: Floats
        weights: Floats

    @helper
    def weighted_value(sample: Sample, row: int) -> float:
        return sample.weights[row] * sample.values[row]

A kernel may read the fields by name, unpack the tuple, pass it to a helper, and build one (giving every field, by
position or keyword; defaults, methods and properties exist only in Python). A writable array is accepted for a
read-only field. Every field is checked at each call, whether the kernel uses it or not.
"""

import contextlib
import functools
import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Annotated, Any, TypeVar, cast, get_args, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core import compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.imputils import lower_builtin
from numba.core.registry import cpu_target
from numba.core.typeconv import Conversion
from numba.core.typing import templates
from numba.extending import lower_cast, models, register_model
from numpy.typing import NDArray

from fastmatch_kernels.cache import KernelCache
from fastmatch_kernels.pipeline import Pipeline, collector_paused

Array = NDArray[Any]


def array_of(dtype: Any, dimensions: int, readonly: bool = True) -> Any:
    return types.Array(dtype, dimensions, "C", readonly=readonly)


Floats = Annotated[Array, array_of(types.float64, 1)]
Matrix = Annotated[Array, array_of(types.float64, 2)]
Cube = Annotated[Array, array_of(types.float64, 3)]
Ints = Annotated[Array, array_of(types.int32, 1)]
Longs = Annotated[Array, array_of(types.int64, 1)]
IntMatrix = Annotated[Array, array_of(types.int32, 2)]
LongMatrix = Annotated[Array, array_of(types.int64, 2)]
IntCube = Annotated[Array, array_of(types.int32, 3)]
SingleCube = Annotated[Array, array_of(types.float32, 3)]
OutFloats = Annotated[Array, array_of(types.float64, 1, False)]
OutMatrix = Annotated[Array, array_of(types.float64, 2, False)]
OutCube = Annotated[Array, array_of(types.float64, 3, False)]
OutInts = Annotated[Array, array_of(types.int32, 1, False)]
OutIntMatrix = Annotated[Array, array_of(types.int32, 2, False)]
OutIntCube = Annotated[Array, array_of(types.int32, 3, False)]
OutLongs = Annotated[Array, array_of(types.int64, 1, False)]
OutLongMatrix = Annotated[Array, array_of(types.int64, 2, False)]
OutSingleMatrix = Annotated[Array, array_of(types.float32, 2, False)]
OutSingleCube = Annotated[Array, array_of(types.float32, 3, False)]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_FLAGS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "pipeline_class": Pipeline}
_Function = TypeVar("_Function", bound=Callable[..., Any])

_kernels: list[tuple[Callable[[], Any], KernelCache]] = []
_announced = threading.Event()


class _DeclaredTuple(types.NamedTuple):  # type: ignore[misc]
    """The type of a named tuple as it is annotated. It accepts one whose fields each convert to the declared type."""

    def can_convert_from(self, context: Any, source: Any) -> Any:
        if not isinstance(source, types.BaseNamedTuple) or source.fields != self.fields:
            return None
        conversions = [context.can_convert(*pair) for pair in zip(source, self, strict=True)]
        return None if None in conversions else max(Conversion.promote, *conversions)


register_model(_DeclaredTuple)(models.TupleModel)


@lower_cast(types.BaseNamedTuple, _DeclaredTuple)  # type: ignore[untyped-decorator]
def _convert_fields(context: Any, builder: Any, source: Any, declared: Any, value: Any) -> Any:
    fields = [
        context.cast(builder, builder.extract_value(value, position), source[position], declared[position])
        for position in range(len(declared))
    ]
    return context.make_tuple(builder, declared, fields)


def register(function: Any, typing: Callable[..., Any], emit: Callable[..., Any], *pattern: Any) -> None:
    """Let kernels call a function: `typing` gives the signature for some arguments, and `emit` the code."""
    template = type("Typing", (templates.AbstractTemplate,), {"key": function, "generic": typing})
    templates.infer_global(function, types.Function(templates.infer(template)))
    lower_builtin(function, *(pattern or [types.VarArg(types.Any)]))(emit)


def helper(function: _Function) -> _Function:
    """A function that only kernels call; it is inlined into them."""

    @functools.cache
    def compiled() -> Any:
        flags = compiler.Flags()
        flags.error_model, flags.nrt, flags.forceinline = "numpy", False, True
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        contexts = cpu_target.typing_context, cpu_target.target_context
        return compiler.compile_extra(*contexts, function, _signature(function), None, flags, {}, None, Pipeline)

    def typing(template: Any, arguments: Any, keywords: Any) -> Any:
        return template.context.resolve_overload(function, [compiled().signature], arguments, keywords)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        context.add_linking_libs([compiled().library])
        return context.call_internal(builder, compiled().fndesc, signature, values)

    register(function, typing, emit)
    return function


def kernel(function: _Function) -> _Function:
    """A function that Python calls. It is compiled, or read from the cache, on first use."""
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)
    ready: list[Any] = []
    cache = KernelCache(function, on_miss=_announce)

    def load() -> Any:
        with global_compiler_lock:
            if not ready:
                dispatcher = numba.njit(**_FLAGS)(function)
                dispatcher._cache = cache
                _compile(dispatcher)
                ready.append(dispatcher)
        return ready[0]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (ready[0] if ready else load())(*arguments)

    _kernels.append((load, cache))
    return cast(_Function, call)


def compile_imported() -> int:
    """Compile every kernel imported so far, and count them."""
    for load, _ in _kernels:
        load()
    return len(_kernels)


def stored_count() -> int:
    """How many kernels were read from the cache or written to it."""
    return sum(cache.stored for _, cache in _kernels)


def _signature(function: Any) -> tuple[Any, ...]:
    annotations = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    return tuple(map(_numba_type, annotations))


def _numba_type(annotation: Any) -> Any:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if isinstance(annotation, type) and issubclass(annotation, tuple):
        fields = get_type_hints(annotation, include_extras=True).values()
        return _DeclaredTuple([_numba_type(field) for field in fields], annotation)
    return get_args(annotation)[1]


def _compile(dispatcher: Any) -> None:
    with collector_paused():
        dispatcher.compile(_signature(dispatcher.py_func))
    dispatcher.disable_compile()


def _announce() -> None:
    if not _announced.is_set():
        _announced.set()
        with contextlib.suppress(AttributeError, ValueError, OSError):  # a host may have closed or replaced stderr
            if "ipykernel" in sys.modules or sys.stderr.isatty():
                print(
                    "fastmatch: compiling kernels for this machine; later runs reuse them.", file=sys.stderr, flush=True
                )


@contextlib.contextmanager
def numba_settings_kept() -> Iterator[None]:
    """For importing a library that picks Numba's threading layer for the whole process."""
    layer = numba.config.THREADING_LAYER
    try:
        yield
    finally:
        numba.config.THREADING_LAYER = layer
