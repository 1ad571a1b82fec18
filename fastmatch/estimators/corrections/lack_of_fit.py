"""The check that a regression fits: do its residuals follow a curve, a step or a product of the covariates?

The first probe is h = u′Bu, where u is orthonormal within an arm and B is the imbalance that the weights L leave in
uu′. Of all second-order terms it would bias the mean most, and it counts only if that bias would matter. The others are
two bends in each covariate, and each product of two. Each is a score test, with a variance that allows for unequal
noise.
"""

import functools
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.vectors import sum_rows
from fastmatch.errors import listed
from fastmatch.estimators.corrections.fit import Fit, ModelContext
from fastmatch_kernels.rows.checks import arm_squares
from fastmatch_kernels.rows.curvature import Probes, curvature_sums
from fastmatch_kernels.rows.moments import weighted_grams
from fastmatch_kernels.threads import Workers

_CHANCE_OF_FIRST, _CHANCE_OF_OTHERS = 0.05, 0.03  # of a false alarm, at most, over all arms
_MATERIAL = 0.5  # standard errors of an arm's mean, by which the first probe must move it
_EXACT = 1e-18  # the residuals' share of the outcome's variance, below which they are rounding


class Misfit(NamedTuple):
    arms: list[int]
    shape: str  # of the strongest probe
    statistic: float

    def in_words(self, context: ModelContext) -> str:
        arms = listed(context.cohort.arms[arm] for arm in self.arms)
        where = "arm" if len(self.arms) == 1 else "the arms"
        return f"in {where} {arms} its residuals follow {self.shape} (z = {self.statistic:.1f})"


@functools.lru_cache(64)
def _critical(chance: float, tests: int) -> float:
    return -NormalDist().inv_cdf(chance / 2 / tests)


def _whole_sums(
    x: Array, arm: Array, weights: Array, regression_weights: Array, center: Array, arms: int, skipped: int | None
) -> tuple[Array, Array]:
    whole = weights + regression_weights
    return weighted_grams(x, arm, whole, center, arms, skipped), arm_squares(arm, whole, arms)


def _imbalance(context: ModelContext, fit: Fit, workers: Workers) -> tuple[Array, Array]:
    """For each arm: h as a quadratic form in d; and the imbalance in h, over the root of ΣL²."""
    cohort, factors = context.cohort, context.terms(False, workers).factors
    grams, shared = cohort.moments.grams, (cohort.moments.center, len(cohort.arms))
    if context.uneven is not None:
        grams = cohort.rows.run(workers, weighted_grams, (cohort.arm, context.uneven), (), shared)
    targets = grams.sum(0) if context.reference is None else grams[context.reference]
    inputs = (cohort.arm, context.weights, fit.regression_weights)
    weighted, squares = cohort.rows.run(workers, _whole_sums, inputs, (), (*shared, context.reference))
    transposed = factors.transpose(0, 2, 1)
    imbalance = transposed @ (targets - weighted) @ factors
    return factors @ imbalance @ transposed, (imbalance * imbalance).sum((1, 2)) / np.sqrt(squares)


def find_misfit(context: ModelContext, fit: Fit, spread: float, workers: Workers) -> Misfit | None:
    """`spread` is the outcome's standard deviation."""
    assert fit.regression is not None
    cohort, moments, terms = context.cohort, context.cohort.moments, context.terms(False, workers)
    if not spread > 0:
        return None
    if fit.name not in context.imbalance:
        context.imbalance[fit.name] = _imbalance(context, fit, workers)
    forms, reach = context.imbalance[fit.name]
    means, variances = moments.columns_by_arm
    scales = np.where(variances > 0, variances**-0.5, 0)
    residuals = fit.residuals if cohort.sampling is None else fit.residuals * cohort.sampling
    noise = sum_rows(arm_squares, cohort.arm, residuals, shared=(len(cohort.arms),)) / moments.sizes
    # The floor keeps a few small residuals that happen to agree, as of a rare event, from passing for a signal.
    probes = Probes(moments.center, means, scales, forms, noise / 2)
    sums = cohort.rows.run(workers, curvature_sums, (cohort.arm, residuals), (), (probes, context.reference))
    along, crossed, signal, products, bends = sums
    with np.errstate(all="ignore"):  # the reference arm, and a constant column, have no variance
        others = np.concatenate([signal[:, 1:, 1:] ** 2 / products[:, 1:, 1:], bends[:, :2] ** 2 / bends[:, 2:]], 1)
    others = np.where(others < np.inf, others, 0).reshape(len(noise), -1)
    explained = ((along[:, :1] @ terms.factors) ** 2).sum((1, 2)).tolist()
    width, donors, found = len(cohort.names), context.donor_arms, []
    critical = _critical(_CHANCE_OF_OTHERS, len(donors) * width * (width + 5) // 2)
    for arm in donors:
        size, best = float(moments.sizes[arm]), int(others[arm].argmax())
        spare = (size - fit.regression.terms.ranks[arm]) / size
        if noise[arm] < _EXACT * spread**2:
            continue
        if (statistic := (others[arm, best] * spare) ** 0.5) > critical:
            found.append((statistic, arm, _shape(cohort.names, *divmod(best, width))))
            continue
        statistic, left = _first_probe(
            along[arm, :, 0], crossed[arm, 0], explained[arm] * (cohort.sampling is None), size
        )
        material = statistic * reach[arm] > _MATERIAL * left**0.5
        if material and statistic * spare**0.5 > _critical(_CHANCE_OF_FIRST, len(donors)):
            found.append((statistic * spare**0.5, arm, "second-order terms that the arms do not share"))
    return Misfit([arm for _, arm, _ in found], max(found)[2], float(max(found)[0])) if found else None


def _first_probe(totals: Array, crossed: Array, explained: float, size: float) -> tuple[float, float]:
    """|Σhe| over its standard error, and the sum of squares of h that the regression leaves.

    Under sampling weights only h's mean counts as explained, which overstates the error.
    """
    (h, v), (hh, hv, he, hvh) = totals.tolist(), crossed.tolist()
    mean = h / size
    centered, noise = hh - h * mean, hvh - 2 * mean * hv + mean * mean * v
    left = min(hh - explained, centered)
    if not (left > 1e-9 * hh and noise > 0 and hh > 1e-16 / size):
        return 0.0, 0.0
    return abs(he) / (noise * left / centered) ** 0.5, left


def _shape(names: list[str], row: int, column: int) -> str:
    if row >= len(names) or row == column:
        return f"a curve in {names[column]!r}"
    return f"the product of {names[min(row, column)]!r} and {names[max(row, column)]!r}"
