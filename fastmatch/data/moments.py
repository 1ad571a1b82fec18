"""Each arm's sums of squares and products of the covariates, and what follows from them.

One pass over the rows gives these sums. Means, covariances and the normal equations of every linear regression then
need no more. The sums are taken about `center`, a typical value of each column, so that a large offset costs no
precision. Throughout, d = (1, x − center) is a unit's row with an intercept in front.

The *whitened* covariates are linear combinations of x that have mean zero and variance one, and are uncorrelated.
Models are fitted in them, so that the columns' scales, constant columns and collinear columns change nothing.
"""

from functools import cached_property

import numpy as np

from fastmatch.algebra import eigen
from fastmatch.arrays import Array
from fastmatch.data.cells import cells_of
from fastmatch.data.rows import Rows
from fastmatch_kernels.rows.coordinates import center_arms, describe_columns, standardise, whiten
from fastmatch_kernels.rows.moments import arm_moments, weighted_grams
from fastmatch_kernels.threads import Workers

# A message about a direction names the columns whose loading is at least this share of the largest. A lower share
# would name bystanders, and a higher one would miss columns that take part.
_NAMED_LOADING_SHARE = 0.3


class Moments:
    """The moments of p covariate columns in Z arms. Sampling weights enter all but `sizes` and the ranges."""

    center: Array  # p: what is subtracted from x
    grams: Array  # Z × (p + 1) × (p + 1): each arm's Σ dd′
    low: Array  # Z × p: each arm's least x − center
    high: Array  # Z × p: each arm's greatest x − center
    sizes: Array  # Z: each arm's number of units
    totals: Array  # Z: each arm's sum of weights
    arm_means: Array  # Z × p: of x − center
    arm_variances: Array  # Z × p: with the divisor n, and exactly zero where a column is constant in an arm
    arm_precisions: Array  # Z × p: one over those variances, or zero where a column is constant in an arm

    # The rest are over all arms together.
    mean: Array  # p: of x − center
    sd: Array  # p: the standard deviation, which is exactly zero for a constant column
    lowest: Array  # p: the least x − center
    highest: Array  # p: the greatest x − center
    covariance: Array  # p × p

    def __init__(
        self, rows: Rows, arm: Array, arms: int, center: Array, workers: Workers, weights: Array | None = None
    ) -> None:
        self.center = center
        cells = cells_of(rows, center, arm, arms)
        shared = (cells.center, cells.count)
        grams, low, high = cells.rows.run(workers, arm_moments, (cells.code,), shared=shared, merge=_merge_moments)
        self.grams = cells.grams(grams)
        self.low, self.high = cells.ranges(low, high, grams)
        self.sizes = self.totals = self.grams[:, 0, 0].copy()
        if weights is not None:
            self.grams = cells.grams(cells.rows.run(workers, weighted_grams, (cells.code, weights), shared=shared))
            self.totals = self.grams[:, 0, 0].copy()

        width = len(center)
        by_arm = np.empty((3, arms, width))
        pooled = np.empty((4, width))
        self.covariance = np.empty((width, width))
        describe_columns(self.grams, self.low, self.high, by_arm, pooled, self.covariance)
        self.arm_means, self.arm_variances, self.arm_precisions = by_arm
        self.mean, self.sd, self.lowest, self.highest = pooled

    @cached_property
    def varies(self) -> Array:
        """A mask of the columns that are not constant."""
        return np.asarray(self.highest > self.lowest)

    def whitened(self, floor: float) -> Array:
        """The matrix B for which d @ B is 1 and then the whitened covariates.

        Let V Λ V′ be the correlation matrix and s the standard deviations. The whitened covariates are
        Λ^(−1/2) V′ (x − its mean) / s. Columns whose s is no more than `floor` are left out, and so are directions that
        have no variance, so B may have fewer columns than rows.
        """
        width = len(self.center)
        inverse_sd = np.empty(width)
        correlation = np.empty((width, width))
        standardise(self.covariance, self.sd, floor, inverse_sd, correlation)
        eigenvalues, eigenvectors = eigen(correlation)
        basis = np.zeros((width + 1, width + 1))
        columns_filled = whiten(eigenvalues, eigenvectors, inverse_sd, self.mean, basis)
        return basis[:, :columns_filled]

    @cached_property
    def basis(self) -> Array:
        """The matrix of `whitened`, for all the columns that vary."""
        return self.whitened(0.0)

    @cached_property
    def by_arm(self) -> tuple[Array, Array]:
        """Each arm's mean of the whitened covariates, and their sums of squares and products about that mean."""
        arms = len(self.grams)
        width = self.basis.shape[1] - 1
        means = np.empty((arms, width))
        scatter = np.empty((arms, width, width))
        center_arms(self.basis.T @ self.grams @ self.basis, means, scatter)
        return means, scatter

    def dominant_columns(self, directions: Array, names: list[str]) -> list[str]:
        """The names of the columns that weigh most in some directions, for a message.

        Each column of `directions` is a direction in the whitened covariates. A covariate's *loading* is the size of
        its coefficients in them, per standard deviation.
        """
        loadings = np.linalg.norm(self.basis[1:, 1:] @ directions, axis=1) * self.sd
        if not loadings.any():
            return []
        return [names[column] for column in np.flatnonzero(loadings >= _NAMED_LOADING_SHARE * loadings.max())]


def _merge_moments(total: tuple[Array, Array, Array], block: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    grams, low, high = total
    block_grams, block_low, block_high = block
    return grams + block_grams, np.minimum(low, block_low), np.maximum(high, block_high)


def covariates_encoded_by(covariates: tuple[str, ...], columns: list[str]) -> list[str]:
    """The covariates that these columns of the matrix encode, each once: "site" for "site=north"."""
    encoded = []
    for column in columns:
        candidates = [name for name in covariates if column.startswith(f"{name}=")]
        encoded.append(max(candidates, key=len, default=column))  # A covariate's name may itself hold "=".
    return list(dict.fromkeys(encoded))
