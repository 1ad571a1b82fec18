"""Algebra on small symmetric matrices, where importing SciPy would take longer than the work.

Rounding can leave a matrix not quite symmetric, so each function reads only the upper triangle.
"""

import numpy as np

from fastmatch.arrays import Array
from fastmatch_kernels.rows.coordinates import solve_with_cholesky


def eigen(symmetric: Array) -> tuple[Array, Array]:
    """The eigenvalues in ascending order, and the eigenvectors as the rows of a matrix that kernels can take."""
    values, vectors = np.linalg.eigh(symmetric, UPLO="U")
    return values, vectors.T.copy()


def cholesky(symmetric: Array) -> Array | None:
    """The lower triangular L for which LL′ is the matrix, or None if the matrix is not positive definite."""
    try:
        return np.linalg.cholesky(symmetric.T)
    except np.linalg.LinAlgError:
        return None


def solve(factor: Array, right_side: Array) -> Array:
    """The x for which Ax is `right_side`, a vector or a matrix, where `factor` is `cholesky(A)`."""
    solution = right_side.T.copy()
    solve_with_cholesky(factor, solution[None] if right_side.ndim == 1 else solution)
    return solution.T
