"""Keeps BLAS's threads out of the kernels' way."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_THREADS_HINDER = range(32, 500)  # columns; squares of fewer start no threads, and more gain by them
_limiting = threading.Lock()
_limits: list[Any] = []  # one for each call under way; only the first knows the host's setting


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread(columns: int | None = None) -> Iterator[None]:
    """BLAS's idle threads spin, and so slow the kernels' own. The host's setting returns when the last call ends."""
    if columns is not None and columns not in _THREADS_HINDER:
        yield
        return
    with _limiting:
        _limits.append(None if _limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _limiting:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()
