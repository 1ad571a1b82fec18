"""Joint tests of contrasts, and the confidence region that inverts the test that all arms have the same mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError
from fastmatch.results.contrasts import finite_numbers, pairwise_weights
from fastmatch.results.rounding import NEGLIGIBLE, resolution
from fastmatch.results.rubin import Imputations, observed_df
from fastmatch.results.simultaneous import squared_radius_tail

_CONSISTENT = 1e-6  # of the largest difference: single precision passes


@dataclass(frozen=True, repr=False)
class GlobalTest:
    """A χ² statistic on `df` degrees of freedom; for pooled effects or few clusters, an F with numerator `df`."""

    statistic: float
    df: int
    p_value: float
    _pooled_by: str | None = None
    _denominator_df: float = np.inf

    def __repr__(self) -> str:
        chance = "p < 1e-300" if self.p_value < 1e-300 else f"p = {self.p_value:.3g}"
        if self._pooled_by is None and self._denominator_df == np.inf:
            return f"chi2({self.df}) = {self.statistic:.4g}, {chance}"
        reference = f"F({self.df}, {self._denominator_df:.5g})"
        return f"{reference} = {self.statistic:.4g}, {chance}" + (f" ({self._pooled_by})" if self._pooled_by else "")


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """The confidence ellipsoid of the pairwise differences."""

    _means: Array
    _covariance: Array
    _imputations: Imputations | None
    _level: float
    _df: float | None = None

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
        hypothesis = _Hypothesis(supposed, 1, self._df)
        if self._imputations is None:
            return _wald(self._means, self._covariance, hypothesis).p_value >= 1 - self._level
        return _d1(self._means, self._covariance, self._imputations, hypothesis).p_value >= 1 - self._level

    def __repr__(self) -> str:
        return f"<{100 * self._level:g}% confidence region for the pairwise differences of {len(self._means)} arms>"


@dataclass(frozen=True)
class _Hypothesis:
    """That the means less `supposed` are equal; or, for several subgroups, that their contrasts are."""

    supposed: Array
    subgroups: int
    complete_df: float | None

    @property
    def size(self) -> int:
        return (len(self.supposed) // self.subgroups - 1) * max(self.subgroups - 1, 1)

    def basis(self, covariance: Array) -> Array:
        variances = np.diag(covariance).reshape(self.subgroups, -1)
        arms = _from_most_precise(variances.sum(axis=0))
        return arms if self.subgroups == 1 else np.kron(_from_most_precise(variances.sum(axis=1)), arms)

    def hotelling(self) -> tuple[float, float]:
        """The factor that makes a Wald statistic `size` times an F, and that F's denominator degrees of freedom."""
        if self.complete_df is None:
            return 1.0, np.inf
        denominator = self.complete_df - self.size + 1
        if denominator <= 0:
            raise InputError(
                f"There are too few clusters to test {self.size} contrasts at once: they give "
                f"{self.complete_df:.3g} degrees of freedom. Read the intervals, or compare fewer groups."
            )
        return denominator / self.complete_df, denominator


def global_test(
    means: Array, covariance: Array, imputations: Imputations | None, df: float | None, subgroups: int = 1
) -> GlobalTest:
    """That all arms have one mean; or, given the means of several subgroups in turn, that they share each contrast."""
    hypothesis = _Hypothesis(np.zeros(len(means)), subgroups, df)
    if imputations is None:
        return _wald(means, covariance, hypothesis)
    if imputations.test == "D2":
        tables = zip(imputations.means, imputations.covariances, strict=True)
        statistics = np.array([_as_chi_squared(_wald(*table, hypothesis)) for table in tables])
        # An infinite statistic has no variance to pool, which leaves D1.
        if np.isfinite(statistics).all():
            return _d2(statistics, hypothesis.size)
    return _d1(means, covariance, imputations, hypothesis)


def in_words(test: Callable[[], GlobalTest]) -> str:
    """The test's result, or why there is none."""
    try:
        return repr(test())
    except InputError as refusal:
        return str(refusal)


def _as_chi_squared(test: GlobalTest) -> float:
    from scipy import special

    return test.statistic if test._denominator_df == np.inf else float(special.chdtri(test.df, test.p_value))


def _from_most_precise(variances: Array) -> Array:
    """Differences from the most precise mean keep their digits when one is far noisier than the rest."""
    identity, base = np.eye(len(variances)), int(np.argmin(variances))
    return np.asarray(np.delete(identity, base, axis=0) - identity[base])


def _whitened(means: Array, covariance: Array, hypothesis: _Hypothesis) -> tuple[Array, Array]:
    """Contrasts that are uncorrelated with variance 1, and those with no variance in units of their resolution."""
    basis = hypothesis.basis(covariance)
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


def _wald(means: Array, covariance: Array, hypothesis: _Hypothesis) -> GlobalTest:
    df, (factor, denominator) = hypothesis.size, hypothesis.hotelling()
    statistic = _squared_distance(*_whitened(means, covariance, hypothesis), means - hypothesis.supposed)
    if hypothesis.complete_df is not None:
        return _f_test(factor * statistic / df, df, denominator, None)
    return GlobalTest(statistic, df, float(squared_radius_tail(statistic, df, np.inf)))


def _d1(means: Array, total: Array, imputations: Imputations, hypothesis: _Hypothesis) -> GlobalTest:
    """Li, Raghunathan and Rubin (1991)."""
    df, tables, supposed = hypothesis.size, imputations.count, hypothesis.supposed
    factor, complete = hypothesis.hotelling()
    varying, exact = _whitened(means, imputations.within, hypothesis)
    overall = _whitened(means, total, hypothesis)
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
    if hypothesis.complete_df is not None:
        denominator = 1 / (1 / denominator + 1 / float(observed_df(complete, increase / (1 + increase))))
    return _f_test(factor * statistic, df, denominator, "D1")


def _d2(statistics: Array, df: int) -> GlobalTest:
    """Li, Meng, Raghunathan and Rubin (1991). It is negative, with a p-value of 1, when the tables disagree widely."""
    tables = len(statistics)
    increase = (1 + 1 / tables) * float(np.sqrt(statistics).var(ddof=1))
    statistic = (float(statistics.mean()) / df - (tables + 1) / (tables - 1) * increase) / (1 + increase)
    denominator = np.inf if increase < 1e-100 else df ** (-3 / tables) * (tables - 1) * (1 + 1 / increase) ** 2
    return _f_test(statistic, df, denominator, "D2")


def _f_test(statistic: float, df: int, denominator: float, name: str | None) -> GlobalTest:
    p_value = float(squared_radius_tail(max(statistic, 0.0) * df, df, denominator))
    return GlobalTest(statistic, df, p_value, name, denominator)
