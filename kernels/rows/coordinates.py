"""From the arms' Gram matrices to well-conditioned coordinates: the arithmetic around LAPACK's factorisations.

In NumPy it would be dozens of calls on tiny arrays, which would rule a small cohort's time. A Gram matrix is Σ dd′,
where d is 1 and then the covariates, so its first row holds the count and the sums. Whitened covariates have the mean
zero and the variance one over the whole cohort, and are uncorrelated.
"""

from fastmatch_kernels.jit import Cube, Floats, Matrix, OutCube, OutFloats, OutMatrix, helper, kernel

# A direction has no variance if its eigenvalue is under this share of the largest. A lower share would keep directions
# that are mostly rounding error, and a higher one would drop covariates that are only nearly collinear.
NO_VARIANCE = 1e-10

_MEAN, _SPREAD, _LOWEST, _HIGHEST = range(4)
_VARIANCE, _PRECISION = range(1, 3)


@kernel
def describe_columns(
    grams: Cube, low: Matrix, high: Matrix, by_arm: OutCube, summary: OutMatrix, covariance: OutMatrix
) -> None:
    """Describe the covariates, from the arms' Gram matrices and their ranges of arms × covariates.

    The three tables of `by_arm` get each arm's means, variances and precisions. The four rows of `summary` get the
    whole cohort's means, standard deviations, lowest values and highest values.
    """
    _describe_arms(grams, low, high, by_arm)
    _pool_arms(grams, low, high, summary, covariance)


@helper
def _describe_arms(grams: Cube, low: Matrix, high: Matrix, by_arm: OutCube) -> None:
    """A variance has the divisor n. Where a covariate is constant, it and the precision are both exactly zero."""
    for arm in range(len(grams)):
        for column in range(low.shape[1]):
            mean = grams[arm, 0, column + 1] / grams[arm, 0, 0]
            variance = grams[arm, column + 1, column + 1] / grams[arm, 0, 0] - mean * mean
            varies = high[arm, column] > low[arm, column] and variance > 0
            by_arm[_MEAN, arm, column] = mean
            by_arm[_VARIANCE, arm, column] = variance if varies else 0.0
            by_arm[_PRECISION, arm, column] = 1 / variance if varies else 0.0


@helper
def _pool_arms(grams: Cube, low: Matrix, high: Matrix, summary: OutMatrix, covariance: OutMatrix) -> None:
    units = 0.0
    for arm in range(len(grams)):
        units += grams[arm, 0, 0]
    degrees_of_freedom = max(units - 1, 1.0)
    for column in range(len(covariance)):
        column_sum = 0.0
        lowest = low[0, column]
        highest = high[0, column]
        for arm in range(len(grams)):
            column_sum += grams[arm, 0, column + 1]
            lowest = min(lowest, low[arm, column])
            highest = max(highest, high[arm, column])
        summary[_MEAN, column] = column_sum / units
        summary[_LOWEST, column] = lowest
        summary[_HIGHEST, column] = highest
        for partner in range(column + 1):
            products = 0.0
            for arm in range(len(grams)):
                products += grams[arm, column + 1, partner + 1]
            covariance[column, partner] = (products - column_sum * summary[_MEAN, partner]) / degrees_of_freedom
            covariance[partner, column] = covariance[column, partner]
        # The range tells a constant exactly, where its variance could be rounding error.
        summary[_SPREAD, column] = max(covariance[column, column], 0.0) ** 0.5 if highest > lowest else 0.0


@kernel
def standardise(covariance: Matrix, spread: Floats, floor: float, scale: OutFloats, correlation: OutMatrix) -> None:
    """Fill `scale` with 1 / spread, and `correlation`. A column whose spread is not above the floor gets zeros."""
    for column in range(len(spread)):
        scale[column] = 1 / spread[column] if spread[column] > floor else 0.0
        for partner in range(column + 1):
            correlation[column, partner] = covariance[column, partner] * scale[column] * scale[partner]
            correlation[partner, column] = correlation[column, partner]


@kernel
def whiten(eigenvalues: Floats, eigenvectors: Matrix, scale: Floats, mean: Floats, basis: OutMatrix) -> int:
    """Fill the first columns of a zeroed `basis` so that (1, x) @ basis is 1, then the whitened x; and count them.

    The eigenvalues are those of the correlation, ascending, and each has its eigenvector in a row. A whitened covariate
    is the standardised x along one eigenvector, over the root of its eigenvalue.
    """
    basis[0, 0] = 1.0
    filled = 1
    for axis in range(len(eigenvalues)):
        if eigenvalues[axis] > NO_VARIANCE * eigenvalues[len(eigenvalues) - 1]:
            for column in range(len(scale)):
                basis[column + 1, filled] = scale[column] * eigenvectors[axis, column] / eigenvalues[axis] ** 0.5
                basis[0, filled] -= mean[column] * basis[column + 1, filled]
            filled += 1
    return filled


@kernel
def center_arms(grams: Cube, means: OutMatrix, scatter: OutCube) -> None:
    """From each arm's Gram matrix, its means and its scatter: the sums of squares and products about those means."""
    for arm in range(len(grams)):
        for column in range(means.shape[1]):
            mean = grams[arm, 0, column + 1] / grams[arm, 0, 0]
            means[arm, column] = mean
            for partner in range(means.shape[1]):
                scatter[arm, column, partner] = grams[arm, column + 1, partner + 1] - mean * grams[arm, 0, partner + 1]


@kernel
def orthonormalise(eigenvalues: Floats, eigenvectors: Matrix, mean: Floats, units: float, factor: OutMatrix) -> int:
    """Fill a zeroed `factor` so that (1, u) @ factor is orthonormal over an arm, and give its rank.

    Here u is the whitened covariates, and `mean` the arm's mean of them. The eigenvalues are those of the arm's scatter
    of u, ascending, and each has its eigenvector in a row. An axis without variance keeps its column of zeros.
    """
    factor[0, 0] = units**-0.5
    rank = 1
    for axis in range(len(eigenvalues)):
        # An arm as varied as the cohort has eigenvalues near `units`. That is the measure if it hardly varies at all.
        if eigenvalues[axis] > NO_VARIANCE * max(eigenvalues[len(eigenvalues) - 1], units):
            for column in range(len(mean)):
                factor[column + 1, axis + 1] = eigenvectors[axis, column] / eigenvalues[axis] ** 0.5
                factor[0, axis + 1] -= mean[column] * factor[column + 1, axis + 1]
            rank += 1
    return rank


@kernel
def fill_cholesky(symmetric: Matrix, shift: float, lower: OutMatrix) -> bool:
    """Fill a zeroed `lower` with the L for which LL′ = symmetric − shift · I, or return False if there is none.

    It reads only the upper triangle.
    """
    for row in range(len(lower)):
        for column in range(row + 1):
            remainder = symmetric[column, row]
            for earlier in range(column):
                remainder -= lower[row, earlier] * lower[column, earlier]
            if column < row:
                lower[row, column] = remainder / lower[column, column]
            elif remainder > shift:
                lower[row, row] = (remainder - shift) ** 0.5
            else:
                return False
    return True


@kernel
def solve_with_cholesky(lower: Matrix, right_sides: OutMatrix) -> None:
    """Replace each row b of `right_sides` by the x for which LL′x = b, where L is `lower`."""
    for side in range(len(right_sides)):
        for row in range(len(lower)):  # solve Ly = b, from the top
            remainder = right_sides[side, row]
            for column in range(row):
                remainder -= lower[row, column] * right_sides[side, column]
            right_sides[side, row] = remainder / lower[row, row]
        for row in range(len(lower) - 1, -1, -1):  # solve L′x = y, from the bottom
            solved = right_sides[side, row] / lower[row, row]
            right_sides[side, row] = solved
            for column in range(row):
                right_sides[side, column] -= lower[row, column] * solved
