"""The test that all arms have the same mean, and the confidence region that inverts it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError
from fastmatch.results.contrasts import finite_numbers, pairwise_weights
from fastmatch.results.rounding import NEGLIGIBLE, resolution
from fastmatch.results.rubin import Imputations
from fastmatch.results.simultaneous import squared_radius_tail

_CONSISTENT = 1e-6  # of the largest difference: single precision passes


@dataclass(frozen=True, repr=False)
class GlobalTest:
    """A χ² statistic on `df` degrees of freedom; for pooled effects, an F statistic with numerator `df`."""

    statistic: float
    df: int
    p_value: float
    _pooled_by: str | None = None
    _denominator_df: float = np.inf

    def __repr__(self) -> str:
        chance = "p < 1e-300" if self.p_value < 1e-300 else f"p = {self.p_value:.3g}"
        if self._pooled_by is None:
            return f"chi2({self.df}) = {self.statistic:.4g}, {chance}"
        reference = f"F({self.df}, {self._denominator_df:.5g})"
        return f"{reference} = {self.statistic:.4g}, {chance} ({self._pooled_by})"


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """The confidence ellipsoid of the pairwise differences."""

    _means: Array
    _covariance: Array
    _imputations: Imputations | None
    _level: float

    def contains(self, pairwise_differences: Any) -> bool:
        """Whether the differences, in the order of `pairwise()`, lie inside.

        Differences that no set of means could have, where (a − b) + (b − c) is not a − c, do not.
        """
        weights = pairwise_weights(len(self._means))
        differences = np.atleast_1d(finite_numbers(pairwise_differences, "pairwise_differences"))
        if differences.shape != (len(weights),):
            raise InputError(
                f"pairwise_differences needs {len(weights)} numbers in the order of pairwise(), "
                f"not an array of shape {differences.shape}."
            )
        supposed = weights.T @ differences / len(self._means)
        slack = _CONSISTENT * np.abs(differences).max() + resolution(weights, self._means, self._covariance).max()
        if np.abs(weights @ supposed - differences).max() > slack:
            return False
        if self._imputations is None:
            return _wald(self._means, self._covariance, supposed).p_value >= 1 - self._level
        return _d1(self._means, self._covariance, self._imputations, supposed).p_value >= 1 - self._level

    def __repr__(self) -> str:
        return f"<{100 * self._level:g}% confidence region for the pairwise differences of {len(self._means)} arms>"


def global_test(means: Array, covariance: Array, imputations: Imputations | None) -> GlobalTest:
    equal = np.zeros(len(means))
    if imputations is None:
        return _wald(means, covariance, equal)
    if imputations.test == "D2":
        tables = zip(imputations.means, imputations.covariances, strict=True)
        statistics = np.array([_wald(*table, equal).statistic for table in tables])
        # An infinite statistic has no variance to pool, which leaves D1.
        if np.isfinite(statistics).all():
            return _d2(statistics, len(means) - 1)
    return _d1(means, covariance, imputations, equal)


def _whitened(means: Array, covariance: Array) -> tuple[Array, Array]:
    """Contrasts that are uncorrelated with variance 1, and those with no variance in units of their resolution."""
    identity = np.eye(len(means))
    # Differences from the most precise arm keep their digits when one arm is far noisier than the rest.
    base = int(np.argmin(np.diag(covariance)))
    basis = np.delete(identity, base, axis=0) - identity[base]
    units = resolution(basis, means, covariance)
    basis /= np.where(units > 0, units, units.max() or 1e-100)[:, None]
    values, vectors = np.linalg.eigh(basis @ covariance @ basis.T)
    contrasts, exact = vectors.T @ basis, values <= len(basis)
    return contrasts[~exact] / np.sqrt(values[~exact])[:, None], contrasts[exact]


def _squared_distance(varying: Array, exact: Array, deviations: Array) -> float:
    deviations = deviations - np.median(deviations)
    # A pseudo-inverse would overlook a difference that has no variance, the plainest evidence there is.
    if (np.abs(exact @ deviations) > NEGLIGIBLE).any():
        return np.inf
    return float(((varying @ deviations) ** 2).sum())


def _wald(means: Array, covariance: Array, supposed: Array) -> GlobalTest:
    df = len(means) - 1
    statistic = _squared_distance(*_whitened(means, covariance), means - supposed)
    return GlobalTest(statistic, df, float(squared_radius_tail(statistic, df, np.inf)))


def _d1(means: Array, total: Array, imputations: Imputations, supposed: Array) -> GlobalTest:
    """Li, Raghunathan and Rubin (1991)."""
    df, tables = len(means) - 1, imputations.count
    varying, exact = _whitened(means, imputations.within)
    overall = _whitened(means, total)
    if len(overall[1]) < len(exact):
        # Some contrast varies only between tables, so D1's ratio is infinite. With two arms this is its limit.
        return _f_test(_squared_distance(*overall, means - supposed) / df, df, tables - 1, "D1")
    increase = max(float(np.trace(varying @ imputations.added @ varying.T)) / df, 0.0)
    statistic = _squared_distance(varying, exact, means - supposed) / (df * (1 + increase))
    pooled_df = df * (tables - 1)
    if increase < 1e-100:
        denominator = np.inf
    elif pooled_df > 4:
        denominator = 4 + (pooled_df - 4) * (1 + (1 - 2 / pooled_df) / increase) ** 2
    else:
        denominator = pooled_df * (1 + 1 / df) * (1 + 1 / increase) ** 2 / 2
    return _f_test(statistic, df, denominator, "D1")


def _d2(statistics: Array, df: int) -> GlobalTest:
    """Li, Meng, Raghunathan and Rubin (1991). It is negative, with a p-value of 1, when the tables disagree widely."""
    tables = len(statistics)
    increase = (1 + 1 / tables) * float(np.sqrt(statistics).var(ddof=1))
    statistic = (float(statistics.mean()) / df - (tables + 1) / (tables - 1) * increase) / (1 + increase)
    denominator = np.inf if increase < 1e-100 else df ** (-3 / tables) * (tables - 1) * (1 + 1 / increase) ** 2
    return _f_test(statistic, df, denominator, "D2")


def _f_test(statistic: float, df: int, denominator: float, name: str) -> GlobalTest:
    p_value = float(squared_radius_tail(max(statistic, 0.0) * df, df, denominator))
    return GlobalTest(statistic, df, p_value, name, denominator)
