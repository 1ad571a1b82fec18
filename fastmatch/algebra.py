"""Algebra on small matrices, where importing SciPy or waking BLAS's threads would take longer than the work."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch_kernels.rows.coordinates import substitute

_THREADS_HINDER = range(32, 500)  # columns; BLAS starts no threads for fewer, and gains by them for more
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


def eigen(symmetric: Array) -> tuple[Array, Array]:
    """Eigenvalues in ascending order, and eigenvectors as rows."""
    values, vectors = np.linalg.eigh(symmetric, "U")
    return values, vectors.T.copy()


def cholesky(symmetric: Array) -> Array | None:
    """A factor for `solve`, or None if the matrix is not positive definite."""
    try:
        return np.linalg.cholesky(symmetric.T)
    except np.linalg.LinAlgError:
        return None


def solve(factor: Array, right: Array) -> Array:
    solution = right.T.copy()
    substitute(factor, solution[None] if right.ndim == 1 else solution)
    return solution.T
