"""Rubin's rules for the results of several imputed tables."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastmatch.arrays import Array, frozen
from fastmatch.results.rounding import variances

_LEAST_DF = 0.1  # the formula reaches 0, where there is no t distribution, if all the variance is between tables


def observed_df(complete: float, missing_share: Array | float) -> Array:
    """What is left of a table's degrees of freedom when a share of the variance is due to missing values."""
    return np.asarray(np.maximum((complete + 1) / (complete + 3) * complete * (1 - missing_share), _LEAST_DF))


@dataclass(frozen=True, eq=False)
class Imputations:
    means: Array  # tables × arms
    covariances: Array  # tables × arms × arms
    test: str  # "D1" or "D2"
    counts_differ: bool  # the tables kept different numbers of units

    def __post_init__(self) -> None:
        frozen(self.means)
        frozen(self.covariances)

    def __reduce__(self) -> tuple[Any, ...]:
        return Imputations, (self.means, self.covariances, self.test, self.counts_differ)

    @property
    def count(self) -> int:
        return len(self.means)

    @property
    def within(self) -> Array:
        return np.asarray(self.covariances.mean(axis=0))

    @property
    def added(self) -> Array:
        """The covariance that missing values add: (1 + 1/M) times that between the tables."""
        return np.asarray((1 + 1 / self.count) * np.cov(self.means - self.means[0], rowvar=False))

    def degrees_of_freedom(self, weights: Array, complete: float | None = None) -> Array:
        """Rubin's (1987), for each row of weights; Barnard and Rubin's (1999) if each table has `complete` of them."""
        added = variances(weights, self.added)
        total = added + variances(weights, self.within)
        share = np.divide(added, total, out=np.zeros_like(total), where=total > 0)
        if complete is None:
            return np.where(share > 1e-100, (self.count - 1) / np.maximum(share, 1e-100) ** 2, np.inf)
        return np.asarray(1 / (share**2 / (self.count - 1) + 1 / observed_df(complete, share)))

    def scaled(self, slopes: Array) -> "Imputations":
        """The same results, linearised onto another scale."""
        return replace(self, means=self.means * slopes, covariances=self.covariances * np.outer(slopes, slopes))
