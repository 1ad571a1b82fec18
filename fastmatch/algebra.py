"""Algebra on small symmetric matrices, where importing SciPy would take longer than the work.

Rounding can leave a matrix not quite symmetric, so each function reads only the upper triangle.
"""

import numpy as np

from fastmatch.arrays import Array
from fastmatch_kernels.rows.coordinates import fill_cholesky, solve_with_cholesky

# Up to this many rows, a plain loop has factored a matrix before NumPy could have handed it to LAPACK.
_LARGEST_FACTORED_BY_LOOP = 32


def eigen(symmetric: Array) -> tuple[Array, Array]:
    """The eigenvalues in ascending order, and the eigenvectors as the rows of a matrix that kernels can take.

    A stack of matrices gives a stack of each.
    """
    values, vectors = np.linalg.eigh(symmetric, UPLO="U")
    return values, vectors.swapaxes(-1, -2).copy()


def cholesky(symmetric: Array, shift: float = 0.0) -> Array | None:
    """The lower triangular L for which LL′ is the matrix less `shift` on its diagonal.

    It is None if there is no such L, that is, unless every eigenvalue of the matrix is above `shift`.
    """
    if len(symmetric) <= _LARGEST_FACTORED_BY_LOOP:
        lower = np.zeros(symmetric.shape)
        return lower if fill_cholesky(symmetric, shift, lower) else None
    try:
        return np.linalg.cholesky(symmetric.T - shift * np.eye(len(symmetric)) if shift else symmetric.T)
    except np.linalg.LinAlgError:
        return None


def solve(factor: Array, right_side: Array) -> Array:
    """The x for which Ax is `right_side`, a vector or a matrix, where `factor` is `cholesky(A)`."""
    solution = right_side.T.copy()
    solve_with_cholesky(factor, solution[None] if right_side.ndim == 1 else solution)
    return solution.T
