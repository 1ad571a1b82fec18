"""How to write a kernel: the decorators, and the types of the arguments.

A *kernel* is a compiled function that Python calls. A *helper* is one that kernels call. Both mean what they mean as
plain Python (NUMBA_DISABLE_JIT=1) and under stock Numba, provided that they keep these rules.

- Every argument is annotated, with `int`, `float`, `bool`, an array type below, or a named tuple. The annotations are
  the only signature, so no input can cause a second compile. Arguments are converted to their annotated types, so do
  not pass a float for an `int`: Numba would truncate it.
- A kernel neither allocates nor returns an array. Its caller gives it those for its results and its scratch work. A
  helper returns none either, not even a slice, or the shortcut hands its kernel to stock Numba.
- Only a constant index may be negative. The shortcut (see `settings.py`) does not count any other from the end, and
  refuses it under NUMBA_BOUNDSCHECK=1.
- A variable is assigned before it is read. Numba gives zero where Python would raise an error.

Related arrays travel as one `typing.NamedTuple`, whose fields are annotated like arguments.

    class Sample(NamedTuple):
        values: Floats
        weights: Floats

    @helper
    def weighted_value(sample: Sample, row: int) -> float:
        return sample.weights[row] * sample.values[row]

A kernel may read the fields by name, unpack the tuple, pass it to a helper, and build one (giving every field, by
position or keyword; defaults, methods and properties exist only in Python). A writable array is accepted for a
read-only field. Every field is checked at each call from Python, which takes about a microsecond for each tuple.
Numba knows a named tuple by its name and its fields alone, so no two may share both.
"""

import contextlib
import functools
import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.extending import typeof_impl
from numpy.typing import NDArray

from fastmatch_kernels import settings, stock
from fastmatch_kernels.borrowed_arrays import BorrowedArray
from fastmatch_kernels.cache import CacheEntry
from fastmatch_kernels.stock import Dispatcher

Array = NDArray[Any]


def array_of(dtype: types.Number, dimensions: int, readonly: bool = True) -> types.Array:
    """Numba's type for a C-ordered array."""
    return BorrowedArray(dtype, dimensions, "C", readonly=readonly)


# A kernel only reads these. Ints are 32 bits wide and Longs 64, and a Single is a float32.
Floats = Annotated[Array, array_of(types.float64, 1)]
Matrix = Annotated[Array, array_of(types.float64, 2)]
Cube = Annotated[Array, array_of(types.float64, 3)]
Ints = Annotated[Array, array_of(types.int32, 1)]
Longs = Annotated[Array, array_of(types.int64, 1)]
IntMatrix = Annotated[Array, array_of(types.int32, 2)]
LongMatrix = Annotated[Array, array_of(types.int64, 2)]
IntCube = Annotated[Array, array_of(types.int32, 3)]
SingleMatrix = Annotated[Array, array_of(types.float32, 2)]
SingleCube = Annotated[Array, array_of(types.float32, 3)]

# A kernel may write to these.
OutFloats = Annotated[Array, array_of(types.float64, 1, readonly=False)]
OutMatrix = Annotated[Array, array_of(types.float64, 2, readonly=False)]
OutCube = Annotated[Array, array_of(types.float64, 3, readonly=False)]
OutInts = Annotated[Array, array_of(types.int32, 1, readonly=False)]
OutIntMatrix = Annotated[Array, array_of(types.int32, 2, readonly=False)]
OutIntCube = Annotated[Array, array_of(types.int32, 3, readonly=False)]
OutLongs = Annotated[Array, array_of(types.int64, 1, readonly=False)]
OutLongMatrix = Annotated[Array, array_of(types.int64, 2, readonly=False)]
OutSingles = Annotated[Array, array_of(types.float32, 1, readonly=False)]
OutSingleMatrix = Annotated[Array, array_of(types.float32, 2, readonly=False)]
OutSingleCube = Annotated[Array, array_of(types.float32, 3, readonly=False)]

_Function = TypeVar("_Function", bound=Callable[..., object])

_COMPILER = settings.requested_compiler()
_compiling = threading.RLock()
_announced = threading.Event()


class Helper:
    """A function that kernels call, and into which they inline it. Python may call it too, uncompiled."""

    def __init__(self, function: FunctionType) -> None:
        self.function = function
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: object, **keywords: object) -> object:
        return self.function(*arguments, **keywords)

    @functools.cached_property
    def dispatcher(self) -> Dispatcher:
        """The function as stock Numba compiles it, which it does when it meets the first kernel that calls it."""
        return stock.compile_helper(self.function)


typeof_impl.register(Helper, lambda helper, _: numba.typeof(helper.dispatcher))


def helper(function: _Function) -> _Function:
    """Decorates a function that only kernels call."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(_Function, Helper(cast(FunctionType, function)))


class _Kernel:
    """A function that Python calls, with its place in the cache and, once it has been loaded, its machine code."""

    def __init__(self, function: FunctionType) -> None:
        self._function = function
        self.cache_entry = CacheEntry(function)
        self.dispatcher: Dispatcher | None = None

    def load(self) -> Dispatcher:
        """Compile the kernel, or read it from the cache, unless that has been done."""
        with _compiling:
            if self.dispatcher is None:
                self.dispatcher = self._compile()
        return self.dispatcher

    def _compile(self) -> Dispatcher:
        if _COMPILER == "shortcut":
            return self._compile_by_shortcut()
        if _COMPILER == "auto" and settings.shortcut_is_safe():
            # The shortcut may be deleted or may fail in any way. If the kernel is at fault, stock Numba will say so.
            with contextlib.suppress(Exception):
                return self._compile_by_shortcut()
        return stock.compile_kernel(self._function, self.cache_entry, _announce_compiling)

    def _compile_by_shortcut(self) -> Dispatcher:
        shortcut = importlib.import_module("fastmatch_kernels.compiler")
        return shortcut.compile_kernel(self._function, self.cache_entry, _announce_compiling)


_kernels: list[_Kernel] = []


def kernel(function: _Function) -> _Function:
    """Decorates a function that Python calls, by position only. It is loaded on first use, and releases the GIL."""
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)  # compiled code does not warn of overflow either
    lazy_kernel = _Kernel(cast(FunctionType, function))
    _kernels.append(lazy_kernel)

    @functools.wraps(function)
    def call(*arguments: object) -> object:
        return (lazy_kernel.dispatcher or lazy_kernel.load())(*arguments)

    return cast(_Function, call)


def compile_imported() -> int:
    """Compile every kernel imported so far, and count them."""
    for lazy_kernel in _kernels:
        lazy_kernel.load()
    return len(_kernels)


def stored_count() -> int:
    """How many kernels were read from the cache or written to it."""
    return sum(lazy_kernel.cache_entry.is_stored for lazy_kernel in _kernels)


def _announce_compiling() -> None:
    """Tell a person at a terminal or in a notebook, once, why the first call is slow."""
    if _announced.is_set():
        return
    _announced.set()
    with contextlib.suppress(AttributeError, ValueError, OSError):  # a host may have closed or replaced stderr
        if "ipykernel" in sys.modules or sys.stderr.isatty():
            print("fastmatch: compiling kernels for this machine; later runs reuse them.", file=sys.stderr, flush=True)


@contextlib.contextmanager
def numba_settings_kept() -> Iterator[None]:
    """Restores Numba's threading layer after importing a library that picks one for the whole process."""
    layer = numba.config.THREADING_LAYER
    try:
        yield
    finally:
        numba.config.THREADING_LAYER = layer
