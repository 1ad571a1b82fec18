"""Finds the products of three covariates that a model's held-out residuals still follow.

The booster tests every product of two features, and a tree can bring in a third. But where no two of the three factors
do anything alone, no tree starts on the right one. So the products of three are tested once, at the end.

Let t be the product of three standardised covariates, and r the weighted residual. If the model lacks nothing, each
r t has a mean of zero, and (Σ r t)² / Σ r² t² is about χ² on one degree of freedom. The divisor is taken from the
products themselves, so a few extreme rows cannot make the statistic large. A χ² passes 2 log(m / α) with a chance of
under α / m, and so the largest of m statistics does with a chance of under α.
"""

import math
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.rows import MemoryRows
from fastmatch.learners.folds import Folds
from fastmatch_kernels.rows.triples import triple_sums
from fastmatch_kernels.threads import Workers

# So many covariates are searched: those most correlated with the outcome. The time grows as the cube of this number.
_MOST_COLUMNS = 20
# Each product that is kept is a term of a regression in every arm. More would take out more, and add more noise.
_MOST_TRIPLES = 3
# This is α. A higher one would find weaker products, and more often spend a term on noise.
_FALSE_ALARM_RATE = 0.05
# Statistics are compared to this many decimals, so that rounding, and with it a column's units, cannot rank them.
_DECIMALS = 6
# A product that is zero but for rounding has a divisor below this share of Σ r², and must not count.
_NEGLIGIBLE_VARIANCE = 1e-12


class TripleProducts(NamedTuple):
    """Some products of three standardised covariates. Each field is products × 3."""

    columns: Array
    mean: Array
    sd: Array

    @classmethod
    def of(cls, cohort: Cohort, triples: Array) -> "TripleProducts":
        return cls(*_standardising(cohort, triples))

    def __call__(self, x: Array) -> Array:
        """Give the products of some rows of covariates: rows × products."""
        return np.asarray(((x[:, self.columns] - self.mean) / self.sd).prod(axis=2))


def find_triples(cohort: Cohort, folds: Folds, residuals: Array, workers: Workers) -> Array:
    """Give the columns of each product that the residuals follow beyond chance, the strongest first: products × 3.

    Only the sample of `folds` is searched, which bounds the time.
    """
    columns = folds.columns[:_MOST_COLUMNS]
    weighted = (residuals if cohort.sampling is None else residuals * cohort.sampling)[folds.sample]
    if len(columns) < 3 or not weighted.any():
        return np.empty((0, 3), int)
    weighted /= np.abs(weighted).max()  # so that its squares cannot overflow
    standardising = _standardising(cohort, columns)
    sums, variances = MemoryRows(folds.x).run(workers, _triple_sums, (weighted,), (), standardising)

    first, second, third = np.indices(sums.shape)
    is_tested = (first < second) & (second < third) & (variances > _NEGLIGIBLE_VARIANCE * (weighted**2).sum())
    statistics = (sums[is_tested] ** 2 / variances[is_tested]).round(_DECIMALS)
    threshold = 2 * math.log(math.comb(len(columns), 3) / _FALSE_ALARM_RATE)
    strongest = np.argsort(-statistics, kind="stable")[:_MOST_TRIPLES]
    return np.asarray(columns[np.argwhere(is_tested)[strongest[statistics[strongest] > threshold]]])


def triple_products(cohort: Cohort, triples: Array, workers: Workers) -> Array:
    """Give each unit's products of the standardised covariates: units × products."""
    products = np.empty((cohort.rows.size, len(triples)))
    if len(triples):
        cohort.rows.run(workers, _fill_products, (), (products,), (TripleProducts.of(cohort, triples),))
    return products


def _standardising(cohort: Cohort, columns: Array) -> tuple[Array, Array, Array]:
    """Give the columns, with their means and their standard deviations."""
    moments = cohort.moments
    return columns, (moments.center + moments.mean)[columns], moments.sd[columns]


# The rest are row passes: each is called with one block of the covariates at a time.


def _triple_sums(x: Array, residuals: Array, columns: Array, mean: Array, sd: Array) -> tuple[Array, Array]:
    return triple_sums(x.take(columns, axis=1), residuals, mean, sd)


def _fill_products(x: Array, products: Array, triples: TripleProducts) -> None:
    products[...] = triples(x)
