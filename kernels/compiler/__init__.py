"""The shortcut through Numba's compiler. It is optional: without this folder, stock Numba compiles every kernel.

Compiling is most of a user's wait for a first answer. Numba must be ready for any Python, but kernels allocate nothing
and do little besides loop, index and add, so most of that work can be left out:

- `pipeline.py` skips the passes that find nothing in a kernel, and has LLVM optimise each kernel once.
- `lowering.py` writes loops and indexing straight into LLVM's code.
- `entry.py` writes a short entry from Python.
- `cache.py` keeps each kernel in one checksummed file, which loads without the rest of Numba's compiler.

All of this overrides Numba's private parts, as nothing outside this folder may. `settings.py` therefore lists the
versions on which it is used. For a kernel that keeps the rules of `jit.py`, the answers are those of stock Numba.
"""

import contextlib
import gc
from collections.abc import Callable, Iterator
from types import FunctionType

import numba

from fastmatch_kernels.cache import CacheEntry
from fastmatch_kernels.compiler.cache import KernelCache
from fastmatch_kernels.compiler.pipeline import Pipeline
from fastmatch_kernels.signatures import argument_types
from fastmatch_kernels.stock import KERNEL_OPTIONS, Dispatcher


def compile_kernel(function: FunctionType, entry: CacheEntry, announce: Callable[[], None]) -> Dispatcher:
    """Compile a kernel, after calling `announce`, or read it from the cache."""
    # Without Numba's runtime (NRT), nothing can be allocated and no reference to an array is counted.
    dispatcher = numba.njit(**KERNEL_OPTIONS, _nrt=False, no_cfunc_wrapper=True, pipeline_class=Pipeline)(function)
    dispatcher._cache = KernelCache(entry, on_miss=announce)
    with _collector_paused():
        dispatcher.compile(argument_types(function))
    dispatcher.disable_compile()
    return dispatcher


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """A compile makes so many objects that Python would search the whole heap for garbage again and again."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()
