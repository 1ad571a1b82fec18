"""The bookkeeping around LAPACK's factors. In NumPy it is dozens of calls, which rule a small cohort's time."""

from fastmatch_kernels.jit import Cube, Floats, Matrix, OutCube, OutFloats, OutMatrix, kernel

NO_VARIANCE = 1e-10  # an eigenvalue's share of the largest


@kernel
def pool_arms(grams: Cube, low: Matrix, high: Matrix, columns: OutMatrix, covariance: OutMatrix) -> None:
    """Over all arms: the covariance, and in the rows of `columns` the mean, spread, lowest and highest."""
    units = 0.0
    for arm in range(len(grams)):
        units += grams[arm, 0, 0]
    for one in range(len(covariance)):
        summed, lowest, highest = 0.0, low[0, one], high[0, one]
        for arm in range(len(grams)):
            summed += grams[arm, 0, one + 1]
            lowest, highest = min(lowest, low[arm, one]), max(highest, high[arm, one])
        columns[0, one], columns[2, one], columns[3, one] = summed / units, lowest, highest
        for other in range(one + 1):
            products = 0.0
            for arm in range(len(grams)):
                products += grams[arm, one + 1, other + 1]
            covariance[one, other] = covariance[other, one] = (products - summed * columns[0, other]) / max(
                units - 1, 1.0
            )
        columns[1, one] = max(covariance[one, one], 0.0) ** 0.5 if highest > lowest else 0.0


@kernel
def standardise(covariance: Matrix, spread: Floats, floor: float, scale: OutFloats, correlation: OutMatrix) -> None:
    """A column whose spread is not above the floor counts as constant, and gets zeros."""
    for one in range(len(spread)):
        scale[one] = 1 / spread[one] if spread[one] > floor else 0.0
        for other in range(one + 1):
            correlation[one, other] = correlation[other, one] = covariance[one, other] * scale[one] * scale[other]


@kernel
def whiten(values: Floats, vectors: Matrix, scale: Floats, mean: Floats, basis: OutMatrix) -> int:
    """Fill the first columns of a zeroed `basis` so that (1, x) @ basis is 1, then the whitened x; count them.

    `vectors` has an eigenvector of the correlation in each row, and `values` ascend.
    """
    basis[0, 0], used = 1.0, 1
    for axis in range(len(values)):
        if values[axis] > NO_VARIANCE * values[len(values) - 1]:
            for column in range(len(scale)):
                basis[column + 1, used] = scale[column] * vectors[axis, column] / values[axis] ** 0.5
                basis[0, used] -= mean[column] * basis[column + 1, used]
            used += 1
    return used


@kernel
def center_arms(grams: Cube, means: OutMatrix, scatter: OutCube) -> None:
    for arm in range(len(grams)):
        for one in range(means.shape[1]):
            means[arm, one] = grams[arm, 0, one + 1] / grams[arm, 0, 0]
            for other in range(means.shape[1]):
                scatter[arm, one, other] = grams[arm, one + 1, other + 1] - means[arm, one] * grams[arm, 0, other + 1]


@kernel
def orthonormalise(values: Floats, vectors: Matrix, mean: Floats, units: float, factor: OutMatrix) -> int:
    """Fill a zeroed `factor` so that (1, u) @ factor is orthonormal over an arm, and return its rank.

    The eigenpairs are those of the arm's scatter of the whitened covariates u. The first have no variance, if any.
    """
    factor[0, 0], rank = units**-0.5, 1
    for axis in range(len(values)):
        if values[axis] > NO_VARIANCE * max(values[len(values) - 1], units):
            for column in range(len(mean)):
                factor[column + 1, axis + 1] = vectors[axis, column] / values[axis] ** 0.5
                factor[0, axis + 1] -= mean[column] * factor[column + 1, axis + 1]
            rank += 1
    return rank


@kernel
def substitute(lower: Matrix, sides: OutMatrix) -> None:
    """Replace each row b of `sides` by the x of LL′x = b."""
    for side in range(len(sides)):
        for row in range(len(lower)):
            left = sides[side, row]
            for column in range(row):
                left -= lower[row, column] * sides[side, column]
            sides[side, row] = left / lower[row, row]
        for row in range(len(lower) - 1, -1, -1):
            known = sides[side, row] = sides[side, row] / lower[row, row]
            for column in range(row):
                sides[side, column] -= lower[row, column] * known
