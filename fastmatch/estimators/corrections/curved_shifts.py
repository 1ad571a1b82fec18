"""How much further squares and products would move each arm's mean than a linear correction does.

A design can balance the covariates' means and not their spread, as when the scores lack a square. If the outcome is
curved too, an uncorrected estimate is biased, and a linear correction would not show it.

The shift. Fit each arm twice, with and without some squares and products, and let c be the difference of the fits:
the curve that the linear regression misses. With t a unit's weight as a target, and L its weight in the linearly
corrected mean, which is zero outside the arm, the two corrected means differ by

    shift = Σ (t − L) c / N.

Its chance variation. If the design is right, L has the mean t at any covariates, so the terms of that sum have mean
zero. And c has noise of its own, which moves the sum by Σ (L⁺ − L) e⁺, where ⁺ marks the fit with more terms. So each
unit contributes ψ = (t − L) c + (L⁺ − L) e⁺, and the shifts' covariance is Σ ψψ′ / N². Clusters sum their ψ first.
The terms are chosen by the residuals and not by the imbalance, so the choice does not favour a large shift.

Those two fits cost about as much as the estimate itself. `rough_shifts` tells in one pass whether they are needed.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array, or_ones
from fastmatch.data.moments import Moments
from fastmatch.data.outcome import Outcome
from fastmatch.data.vectors import arm_totals, sum_rows
from fastmatch.estimators.corrections.evidence import target_grams
from fastmatch.estimators.corrections.fit import ModelContext
from fastmatch.estimators.corrections.linear import LeastSquares, fit_linear
from fastmatch.estimators.corrections.terms import with_products
from fastmatch_kernels.rows.checks import arm_squares
from fastmatch_kernels.rows.moments import weighted_grams
from fastmatch_kernels.rows.predict import add_arm_predictions
from fastmatch_kernels.threads import Workers

# The terms that are added. More would find a bias that is spread more thinly, but add noise, and time as their square.
_MOST_SQUARES = 40
_MOST_PRODUCTS = 10
# The units that every arm needs for each term. With fewer, the residuals understate the noise of the curve.
_UNITS_PER_TERM = 8
# A term's strength, as a share of the greatest, that is only rounding error. The square of a 0/1 covariate has no more.
_NO_STRENGTH = 1e-12


class Shifts(NamedTuple):
    """A change in each arm's mean."""

    values: Array
    covariance: Array  # what chance alone would give them


class SecondOrderSums(NamedTuple):
    """Each arm's sums of dd′ and of L², from its linear regression."""

    with_residuals: Array  # arms × terms × terms: Σ s e dd′
    gaps: Array  # likewise Σ (t − L) dd′
    squared_weights: Array  # Σ L²


def second_order_sums(
    context: ModelContext, outcome: Outcome, linear: LeastSquares, workers: Workers
) -> SecondOrderSums:
    """The sums that `rough_shifts` and `curved_shifts` start from. They take one pass, which stores nothing."""
    cohort = context.cohort
    with_residuals, with_weights, squared_weights = cohort.rows.run(
        workers,
        _sums_of_block,
        inputs=(cohort.arm, outcome.centered, context.weights, or_ones(cohort.sampling)),
        shared=(cohort.moments.center, np.ascontiguousarray(linear.coefficients), context.reference),
    )
    return SecondOrderSums(with_residuals, target_grams(context, workers) - with_weights, squared_weights)


def rough_shifts(context: ModelContext, sums: SecondOrderSums, target_total: float, workers: Workers) -> Shifts:
    """The shifts from all the squares and products, as they would be if the covariates were normal.

    Let u be the regressors, made orthonormal over an arm of n units, and let S = Σ e uu′ and B = Σ (t − L) uu′. For
    normal covariates Σ (u′Au)² is 2‖A‖² / n about its mean, so the curve is c = n u′Su / 2. The shift is then
    n Σ Sⱼₖ Bⱼₖ / 2N, and c has the variance ‖S‖² / 2. Σ L² stands for Σ (t − L)², and the arms count as independent.
    The square of a heavy-tailed covariate varies far more than a normal one's, so its entry of S is scaled down.
    """
    factors = context.terms(workers).factors
    transposed = factors.transpose(0, 2, 1)
    with_residuals = sums.with_residuals.copy()
    squares = np.arange(1, with_residuals.shape[1])
    with_residuals[:, squares, squares] /= excess_variance_of_squares(context.cohort.moments)
    scores = transposed @ with_residuals @ factors
    imbalance = transposed @ sums.gaps @ factors
    shifts = context.cohort.moments.totals * (scores * imbalance).sum((1, 2)) / 2
    variances = sums.squared_weights * (scores * scores).sum((1, 2)) / 2
    return Shifts(shifts / target_total, np.diag(variances) / target_total**2)


def excess_variance_of_squares(moments: Moments) -> Array:
    """About the least that the variance of each z² can be, over a normal covariate's 2, as arms × covariates.

    The unit furthest from the arm's mean alone gives it z⁴ / n. The ratio is never taken below one.
    """
    means = moments.arm_means
    greatest_squares = np.maximum(moments.high - means, means - moments.low) ** 2 * moments.arm_precisions
    return np.asarray(np.maximum(greatest_squares**2 / moments.sizes[:, None] / 2, 1))


def curved_shifts(
    context: ModelContext, outcome: Outcome, sums: SecondOrderSums, target_total: float, workers: Workers
) -> Shifts | None:
    """The shifts from the terms that the residuals follow most. It is None if the arms have room for no more terms."""
    first, second = _strongest_terms(context, sums)
    if not len(first):
        return None
    linear = fit_linear(context, outcome, workers)
    curved = fit_linear(_context_with_products(context, first, second, workers), outcome, workers)
    total_weights = context.weights + linear.regression_weights
    curve_noise = (curved.regression_weights - linear.regression_weights) * curved.residuals
    vectors = (context.cohort.arm, context.targets, total_weights, curve_noise, curved.fitted, linear.fitted)
    if context.clusters is None:
        totals, products = sum_rows(_totals_and_products, *vectors)
    else:
        by_unit = _contributions(*map(np.asarray, vectors))
        by_cluster = np.column_stack([np.bincount(context.clusters, column) for column in by_unit.T])
        totals, products = by_cluster.sum(0), np.einsum("cv,cw->vw", by_cluster, by_cluster)
    return Shifts(totals / target_total, products / target_total**2)


def _strongest_terms(context: ModelContext, sums: SecondOrderSums) -> tuple[Array, Array]:
    """The two covariates of each term to add. A term's strength is Σ over the arms of (Σ e zⱼ zₖ)² / n."""
    moments = context.cohort.moments
    precision = moments.arm_precisions
    squared_scores = sums.with_residuals[:, 1:, 1:] ** 2 * precision[:, :, None] * precision[:, None]
    first, second = np.triu_indices(precision.shape[1])
    strengths = (squared_scores / moments.totals[:, None, None]).sum(0)[first, second]

    ranked = np.argsort(-strengths, kind="stable")
    ranked = ranked[strengths[ranked] > _NO_STRENGTH * strengths.max()]
    is_square = first[ranked] == second[ranked]
    is_kept = np.where(is_square, is_square.cumsum() <= _MOST_SQUARES, (~is_square).cumsum() <= _MOST_PRODUCTS)
    room = int(_effective_sizes(context)[context.modelled_arms].min()) // _UNITS_PER_TERM - moments.basis.shape[1]
    kept = ranked[is_kept][: max(room, 0)]
    return first[kept], second[kept]


def _effective_sizes(context: ModelContext) -> Array:
    """The units that each arm's regression in effect rests on, which are fewer under unequal sampling weights."""
    cohort = context.cohort
    if cohort.sampling is None:
        return cohort.moments.sizes
    return np.asarray(cohort.moments.totals**2 / arm_totals(cohort.arm, cohort.sampling**2, len(cohort.arms)))


def _context_with_products(context: ModelContext, first: Array, second: Array, workers: Workers) -> ModelContext:
    """A context whose covariates are followed by these products."""
    cohort = context.cohort
    columns = with_products(cohort, first, second, workers)
    return context.for_regression_on(replace(cohort, rows=columns.rows, names=columns.names, moments=columns.moments))


def _sums_of_block(
    x: Array,
    arm: Array,
    y: Array,
    weights: Array,
    sampling: Array,
    center: Array,
    coefficients: Array,
    skipped: int | None,
) -> tuple[Array, Array, Array]:
    """Each arm's Σ s e dd′, Σ L dd′ and Σ L² over one block of rows. The coefficients are each arm's β and γ."""
    arm_count = len(coefficients)
    predictions = np.zeros((len(x), 2))
    add_arm_predictions(x, arm, sampling, predictions, predictions, center, coefficients)  # s d′β and s d′γ
    weighted_residuals = (y * sampling if len(sampling) else y) - predictions[:, 0]
    total_weights = weights + predictions[:, 1]
    return (
        weighted_grams(x, arm, weighted_residuals, center, arm_count, skipped),
        weighted_grams(x, arm, total_weights, center, arm_count, skipped),
        arm_squares(arm, total_weights, arm_count),
    )


def _contributions(
    arm: Array, targets: Array, total_weights: Array, curve_noise: Array, curved_fit: Array, linear_fit: Array
) -> Array:
    """ψ, as units × arms."""
    curves = curved_fit - linear_fit
    own_arm = np.arange(len(arm)), arm
    contributions: Array = targets[:, None] * curves
    contributions[own_arm] += curve_noise - total_weights * curves[own_arm]
    return contributions


def _totals_and_products(*vectors: Array) -> tuple[Array, Array]:
    """Σ ψ and Σ ψψ′ over one block of rows."""
    contributions = _contributions(*vectors)
    return contributions.sum(0), np.einsum("iv,iw->vw", contributions, contributions)
