"""How far terms that the correction leaves out would move the estimate.

After a linear correction, the weights L balance the covariates exactly but not their squares and products. In
coordinates u that are orthonormal within an arm, call that imbalance B. Of all quadratic terms, h = u′Bu is the one
whose imbalance is largest for its variance (exactly so for normal covariates). So one extra regressor stands in for
them all, and the check costs two passes over the rows however many covariates there are.

After a quadratic correction, the extra regressor h is the change in L from also giving each covariate a spline.
"""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.scores.scored import Scored
from fastmatch.errors import listed
from fastmatch.models.regression import Fit
from fastmatch_kernels.rows.moments import quadratic_form_sums, weighted_grams
from fastmatch_kernels.threads import Workers

CURVED = "The outcome is curved"
_MATERIAL = 0.5  # standard errors
_CHANCE = 0.05  # of calling a flat surface curved, over all arms

# For each correction that is checked: the terms that it is checked against, and how the warning ends.
CHECKED = {
    "linear": ("second-order terms", ". correction='quadratic' removes second-order bias only."),
    "quadratic": ("splines", ", with correction='linear'."),
}


class Imbalance(NamedTuple):
    """It depends on the match, and not on the outcome."""

    forms: Array  # for each arm, h = d′ form d
    sizes: list[float]  # for each arm, ΣB²
    targets: float


def _imbalance_grams(
    x: Array, arm: Array, weights: Array, tilt: Array, center: Array, arms: int, skipped: int | None
) -> Array:
    return weighted_grams(x, arm, weights + tilt, center, arms, skipped)


def find_imbalance(scored: Scored, fit: Fit, weights: Array, retained: Array | None, workers: Workers) -> Imbalance:
    cohort, factors = scored.cohort, fit.terms.factors
    rows, center, arms = cohort.rows, cohort.moments.center, len(cohort.arms)
    if retained is None:
        targets = scored.target_gram
    else:
        targets = rows.run(workers, weighted_grams, (cohort.arm, retained * 1.0), (), (center, arms)).sum(0)
    weighted = rows.run(
        workers, _imbalance_grams, (cohort.arm, weights, fit.tilt), (), (center, arms, scored.reference)
    )
    transposed = factors.transpose(0, 2, 1)
    imbalance = transposed @ (targets - weighted) @ factors
    sizes = [float(np.vdot(own, own)) for own in imbalance]
    return Imbalance(factors @ imbalance @ transposed, sizes, float(targets[0, 0]))


def curvature_shifts(
    scored: Scored, fit: Fit, imbalance: Imbalance, residuals: Array, workers: Workers
) -> tuple[Array, Array]:
    """For each arm: the change in its mean from adding h to the regression, and the t statistic of h."""
    cohort, factors, moments, arms = scored.cohort, fit.terms.factors, scored.cohort.moments, len(scored.cohort.arms)
    shared = (moments.center, imbalance.forms, scored.reference)
    linear, square = cohort.rows.run(workers, quadratic_form_sums, (cohort.arm, residuals), (), shared)
    along = linear[:, :1] @ factors
    shifts, statistics = np.zeros(arms), np.zeros(arms)
    for arm in scored.donor_arms:
        (total, cross), (_, noise) = square[arm].tolist()
        unexplained, size = total - float(np.vdot(along[arm], along[arm])), imbalance.sizes[arm]
        if unexplained > 1e-9 * total and size > 1e-16 and noise > 0:
            shifts[arm] = cross / unexplained * size / imbalance.targets
            statistics[arm] = _t_statistic(fit, arm, unexplained, cross, noise)
    return shifts, statistics


def spline_shifts(scored: Scored, fit: Fit, change: Array, residuals: Array, targets: int) -> tuple[Array, Array]:
    """The same for a quadratic correction. `change` is h, to which the correction's own terms are orthogonal."""
    arms = len(scored.cohort.arms)
    total, cross, noise = (
        np.bincount(scored.cohort.arm, first * second, arms).tolist()
        for first, second in ((change, change), (change, residuals), (residuals, residuals))
    )
    shifts, statistics = np.zeros(arms), np.zeros(arms)
    for arm in scored.donor_arms:
        if total[arm] > 1e-12 * targets and noise[arm] > 0:
            shifts[arm] = cross[arm] / targets
            statistics[arm] = _t_statistic(fit, arm, total[arm], cross[arm], noise[arm])
    return shifts, statistics


def _t_statistic(fit: Fit, arm: int, total: float, cross: float, noise: float) -> float:
    """Of h, from Σh², Σhr and Σr², where h and the residuals r are both free of the fitted terms."""
    spare, slope = max(float(fit.terms.moments.sizes[arm]) - fit.terms.ranks[arm] - 1, 1), cross / total
    return slope * math.sqrt(total * spare / max(noise - slope * cross, 1e-16 * noise))


@functools.cache
def _critical_value(arms: int) -> float:
    return NormalDist().inv_cdf(1 - _CHANCE / 2 / arms)


def allow_for_curvature(
    scored: Scored, correction: str, shifts: Array, statistics: Array, covariance: Array
) -> tuple[Array, list[str]]:
    """The covariance and no warning; or, if curvature is both evident and material, a wider one and a warning.

    The shifts are too noisy to correct the means with, so each counts as an error of unknown sign.
    """
    critical = _critical_value(len(scored.donor_arms))
    curved = [arm for arm, value in zip(scored.cohort.arms, statistics.tolist(), strict=True) if abs(value) > critical]
    if not curved:
        return covariance, []
    own, squares = covariance.diagonal(), shifts**2
    variances = own[:, None] + own - 2 * covariance
    real = variances > 1e-20 * own.max()
    np.fill_diagonal(real, False)
    move = (np.abs(shifts[:, None] - shifts)[real] / np.sqrt(variances[real])).max(initial=0)
    if not move > _MATERIAL:
        return covariance, []
    widening = math.sqrt(1 + ((squares[:, None] + squares)[real] / variances[real]).max())
    terms, advice = CHECKED[correction]
    return covariance + np.diag(squares), [
        f"{CURVED} in the covariates in the arms {listed(curved)}: {terms} would move an effect by about "
        f"{move:.1f} times its sampling error. To allow for that bias, standard errors were multiplied by up to "
        f"{widening:.2f}. To reduce it, give each continuous covariate a spline, as in the formula "
        f"'~ bs(age, df=4, degree=1) + sex'{advice}"
    ]
