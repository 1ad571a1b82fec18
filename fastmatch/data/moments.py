"""Each arm's first and second moments, and the well-conditioned coordinates that follow from them."""

from functools import cached_property

import numpy as np

from fastmatch.algebra import eigen
from fastmatch.arrays import Array
from fastmatch.data.rows import Rows
from fastmatch_kernels.rows.coordinates import center_arms, pool_arms, standardise, whiten
from fastmatch_kernels.rows.moments import arm_moments, weighted_grams
from fastmatch_kernels.threads import Workers


def _merge(total: tuple[Array, ...], part: tuple[Array, ...]) -> tuple[Array, ...]:
    return total[0] + part[0], np.minimum(total[1], part[1]), np.maximum(total[2], part[2])


class Moments:
    """With d = (1, x − center): `grams[w]` is arm w's Σ dd′, and `low` and `high` its range of x − center.

    With sampling weights, everything is weighted but `sizes`.
    """

    def __init__(
        self, rows: Rows, arm: Array, arms: int, center: Array, workers: Workers, weights: Array | None = None
    ) -> None:
        self.center = center
        self.grams: Array
        self.grams, self.low, self.high = rows.run(workers, arm_moments, (arm,), (), (center, arms), _merge)
        self.sizes = self.grams[:, 0, 0]
        if weights is not None:
            self.grams = rows.run(workers, weighted_grams, (arm, weights), (), (center, arms))
        self.totals = self.grams[:, 0, 0]
        columns, self.covariance = np.empty((4, len(center))), np.empty((len(center), len(center)))
        pool_arms(self.grams, self.low, self.high, columns, self.covariance)
        self.mean: Array
        self.spread: Array
        self.mean, self.spread, self.lowest, self.highest = columns

    @cached_property
    def varies(self) -> Array:
        return np.asarray(self.highest > self.lowest)

    def whitened(self, floor: float) -> Array:
        """d @ this is 1, then x as uncorrelated unit variables. Columns of no more spread than `floor` are left out,
        and so are directions that have no variance."""
        width = len(self.center)
        scale, correlation, basis = np.empty(width), np.empty((width, width)), np.zeros((width + 1, width + 1))
        standardise(self.covariance, self.spread, floor, scale, correlation)
        return basis[:, : whiten(*eigen(correlation), scale, self.mean, basis)]

    @cached_property
    def basis(self) -> Array:
        return self.whitened(0.0)

    @cached_property
    def by_arm(self) -> tuple[Array, Array]:
        """Each arm's mean of the whitened x, and its sum of squares and products about that mean."""
        arms, width = len(self.grams), self.basis.shape[1] - 1
        means, scatter = np.empty((arms, width)), np.empty((arms, width, width))
        center_arms(self.basis.T @ self.grams @ self.basis, means, scatter)
        return means, scatter

    @cached_property
    def columns_by_arm(self) -> tuple[Array, Array]:
        """Each arm's mean of x − center, and its variance with the divisor n: exactly zero where it is constant."""
        totals = self.totals[:, None]
        means = self.grams[:, 0, 1:] / totals
        return means, np.maximum(self.grams.diagonal(0, 1, 2)[:, 1:] / totals - means * means, 0) * (
            self.high > self.low
        )

    def heaviest(self, directions: Array, names: list[str]) -> list[str]:
        """The columns that weigh most in some whitened directions, one direction to a column of `directions`."""
        weight = np.linalg.norm(self.basis[1:, 1:] @ directions, axis=1) * self.spread
        return [names[at] for at in np.flatnonzero(weight >= 0.3 * weight.max())] if weight.any() else []


def variables(covariates: tuple[str, ...], columns: list[str]) -> list[str]:
    """The covariates that these columns encode: "site" for "site=B"."""
    owners = ([name for name in covariates if column.startswith(f"{name}=")] or [column] for column in columns)
    return list(dict.fromkeys(max(names, key=len) for names in owners))
