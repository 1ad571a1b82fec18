"""Rubin's rules for the results of M imputed tables.

The pooled estimate is the mean of the tables' estimates. Its variance is W + (1 + 1/M) B, where W is the mean variance
within a table and B the variance between the tables' estimates. The *missing share* λ is the second term over the sum.
"""

from dataclasses import dataclass, replace

import numpy as np

from fastmatch.arrays import Array, frozen
from fastmatch.results.rounding import variances

POOLED_TESTS = ("D1", "D2")
NO_MISSING_SHARE = 1e-100  # a smaller share counts as none, since dividing by its square could overflow
_LEAST_DF = 0.1  # the formula reaches 0, where there is no t distribution, if all the variance is between tables


def observed_df(complete_df: float, missing_share: Array | float) -> Array:
    """What is left of a complete table's ν degrees of freedom: (ν + 1) / (ν + 3) · ν · (1 − λ)."""
    df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - missing_share)
    return np.asarray(np.maximum(df, _LEAST_DF))


def barnard_rubin_df(complete_df: float, missing_share: Array, tables: int) -> Array:
    """Barnard and Rubin's (1999) degrees of freedom, whose inverse is that of Rubin's plus that of `observed_df`."""
    return np.asarray(1 / (missing_share**2 / (tables - 1) + 1 / observed_df(complete_df, missing_share)))


@dataclass(frozen=True, eq=False)
class Imputations:
    """Each imputed table's result, from which a pooled one gets its degrees of freedom and its joint tests."""

    means: Array  # tables × arms
    covariances: Array  # tables × arms × arms
    test: str  # one of POOLED_TESTS
    counts_differ: bool  # the tables kept different numbers of units

    def __post_init__(self) -> None:
        frozen(self.means)
        frozen(self.covariances)

    def __reduce__(self) -> tuple[type["Imputations"], tuple[Array, Array, str, bool]]:
        # By way of __init__, so that the arrays are read-only again.
        return Imputations, (self.means, self.covariances, self.test, self.counts_differ)

    @property
    def count(self) -> int:
        return len(self.means)

    @property
    def within(self) -> Array:
        """W, the mean of the tables' covariances."""
        return np.asarray(self.covariances.mean(axis=0))

    @property
    def added(self) -> Array:
        """(1 + 1/M) B, the covariance that the missing values add."""
        # With the first table subtracted, equal tables give exactly zero.
        between = np.cov(self.means - self.means[0], rowvar=False)
        return np.asarray((1 + 1 / self.count) * between)

    def degrees_of_freedom(self, weights: Array, complete_df: float | None = None) -> Array:
        """For each row of weights, Rubin's (1987) (M − 1) / λ²; or Barnard and Rubin's, given a table's own."""
        added = variances(weights, self.added)
        total = added + variances(weights, self.within)
        missing_share = np.divide(added, total, out=np.zeros_like(total), where=total > 0)
        if complete_df is not None:
            return barnard_rubin_df(complete_df, missing_share, self.count)
        df = (self.count - 1) / np.maximum(missing_share, NO_MISSING_SHARE) ** 2
        return np.where(missing_share > NO_MISSING_SHARE, df, np.inf)

    def of_means(self, positions: Array) -> "Imputations":
        """The same results for some of the means."""
        covariances = self.covariances[:, positions][:, :, positions]
        return replace(self, means=self.means[:, positions], covariances=covariances)

    def scaled(self, slopes: Array) -> "Imputations":
        """The same results on another scale, by the delta method, given each mean's slope on that scale."""
        return replace(self, means=self.means * slopes, covariances=self.covariances * np.outer(slopes, slopes))
