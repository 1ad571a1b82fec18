"""Algebra on small matrices, where importing SciPy would take longer than the work."""

import numpy as np

from fastmatch.arrays import Array
from fastmatch_kernels.rows.coordinates import substitute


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
