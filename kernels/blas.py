"""Keeps the threads of BLAS, the library behind NumPy's matrix algebra, out of the kernels' way.

After a product, BLAS's threads spin while they wait for the next one, and so take cores from the kernels' own threads.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

# The numbers of columns at which BLAS is held back. On a square matrix with fewer it starts no threads anyway, and on
# one with more its threads gain more than their spinning costs.
_COLUMNS_WHERE_THREADS_HINDER = range(32, 500)

# The limit holds for the whole process, so calls on several threads share it. The first sets it and the last lifts it.
_lock = threading.Lock()
_shared_limit = contextlib.ExitStack()
_calls_under_way = 0


@functools.cache
def _blas_controller() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread(columns: int | None = None) -> Iterator[None]:
    """Hold BLAS to one thread, and then restore the host's setting. Given `columns`, do so only where that pays."""
    global _calls_under_way
    if columns is not None and columns not in _COLUMNS_WHERE_THREADS_HINDER:
        yield
        return
    with _lock:
        if _calls_under_way == 0:
            _shared_limit.enter_context(_blas_controller().limit(limits=1))
        _calls_under_way += 1
    try:
        yield
    finally:
        with _lock:
            _calls_under_way -= 1
            if _calls_under_way == 0:
                _shared_limit.close()
