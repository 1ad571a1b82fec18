"""L, a unit's whole weight in a corrected mean: its weight K in the design, and what it adds through the regression.

Take one arm, whose units j have the outcomes y, the regressors d and the weights K. Over N targets, its corrected mean
is the targets' mean prediction plus the weighted residuals:

    N Ȳ = Σ over targets of d′β + Σⱼ Kⱼ (yⱼ − dⱼ′β)  =  Σⱼ Kⱼ yⱼ + Δ′β,    where Δ = Σ over targets of d − Σⱼ Kⱼ dⱼ.

Δ is the gap that the design leaves in the regressors. The coefficients come from the same outcomes: with S the weights
s of the fit, least squares gives β = (D′SD)⁻¹ Σⱼ sⱼ dⱼ yⱼ. Put that in, and collect the terms in each yⱼ:

    N Ȳ = Σⱼ Lⱼ yⱼ,    where Lⱼ = Kⱼ + sⱼ dⱼ′γ  and  γ = (D′SD)⁻¹ Δ.

Two things follow. The outcomes' noise adds Σ L² σ² / N² to the variance, which counts the noise of β as well. And
Σ L d = Σ K d + Δ = Σ over targets of d, so L balances the regressors exactly, in every direction in which the arm
varies. Where the design is balanced already, Δ is zero and L is K.

In a logistic or Poisson regression the mean is not linear in y, so L is its derivative. With these links, μ̂ changes
with β at the rate V d, where V is the variance function: μ̂(1 − μ̂), or μ̂. And β changes with yⱼ at the rate
(D′SVD)⁻¹ sⱼ dⱼ. So the same formula holds, with D′SVD for D′SD, and with V d for d within Δ.

Subgroups of the targets share one regression. Each has its own K and Δ, and so its own γ and L.
"""

import numpy as np

from fastmatch.arrays import NO_WEIGHTS, Array, or_ones
from fastmatch.data.rows import MemoryRows
from fastmatch.design.subgroup_weights import BlockWeights, SubgroupWeights
from fastmatch.estimators.corrections.fit import Fit, ModelContext, Regression
from fastmatch_kernels.rows.moments import arm_sums, weighted_grams
from fastmatch_kernels.rows.predict import add_arm_predictions
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.subgroup_sums import TotalWeights, weight_products, weight_sums


def total_weights(context: ModelContext, fit: Fit, subgroup_weights: SubgroupWeights, workers: Workers) -> Array:
    """L for any fit, as units × subgroups. Without a regression it is K."""
    if fit.regression is None:
        return subgroup_weights.weights
    if not len(subgroup_weights.group):  # for all the targets together, the fit has L − K already
        return np.asarray(subgroup_weights.weights + fit.regression_weights[:, None])
    return corrected_weights(context, fit.regression, subgroup_weights, workers)


def corrected_weights(
    context: ModelContext, regression: Regression, subgroup_weights: SubgroupWeights, workers: Workers
) -> Array:
    """L = K + s d′γ for each subgroup's column of weights K, as units × subgroups."""
    terms = regression.terms
    gamma = _gap_coefficients(context, regression, subgroup_weights, workers)
    corrected = np.empty(subgroup_weights.weights.shape)
    terms.rows.run(
        workers,
        add_arm_predictions,
        inputs=(context.cohort.arm, _fit_weights(context, regression), subgroup_weights.weights),
        outputs=(corrected,),
        shared=(terms.moments.center, gamma),
    )
    return corrected


def total_weight_products(
    context: ModelContext, fit: Fit, subgroup_weights: SubgroupWeights, variances: Array, workers: Workers
) -> Array:
    """Each arm's Σ LL′ σ², as arms × subgroups × subgroups. `variances` holds each unit's σ².

    Only the modelled arms' sums are of use, and a reference arm that is not one of those may be left at zero.
    """
    cohort, regression = context.cohort, fit.regression
    arm_count = len(cohort.arms)
    if not len(subgroup_weights.group):
        weight_rows = MemoryRows(total_weights(context, fit, subgroup_weights, workers))
        grams = weight_rows.run(workers, weighted_grams, (cohort.arm, variances), shared=(np.zeros(1), arm_count))
        return np.asarray(grams[:, 1:, 1:])  # without the intercept that `weighted_grams` puts first

    # L would be as large as units × subgroups, so it is made and used up a few rows at a time.
    if regression is None:  # then γ is zero, and no covariate need be read
        cells, fit_weights = cohort.pass_cells_without_covariates, NO_WEIGHTS
        gamma = np.zeros((arm_count, subgroup_weights.groups, 1))
    else:
        cells, fit_weights = context.cells(regression.terms), _fit_weights(context, regression)
        gamma = cells.coefficients(_gap_coefficients(context, regression, subgroup_weights, workers))
    inputs = (cells.code, subgroup_weights.as_input(), fit_weights, variances)
    shared = (cells.center, gamma, arm_count, cells.of_arm(None if context.every_arm else context.reference))
    return np.asarray(cells.rows.run(workers, _products_in_block, inputs, shared=shared))


def _products_in_block(
    x: Array,
    cell: Array,
    weights: BlockWeights,
    fit_weights: Array,
    variances: Array,
    center: Array,
    gamma: Array,
    arm_count: int,
    skipped: int | slice | None,
) -> Array:
    total = TotalWeights(weights.sparse, fit_weights, center, gamma)
    return weight_products(x, cell, total, variances, arm_count, skipped)


def _fit_weights(context: ModelContext, regression: Regression) -> Array:
    """Each unit's weight s in the fit. It is empty if they are all one."""
    return or_ones(context.cohort.sampling if regression.fit_weights is None else regression.fit_weights)


def _gap_coefficients(
    context: ModelContext, regression: Regression, subgroup_weights: SubgroupWeights, workers: Workers
) -> Array:
    """γ, as arms × subgroups × terms."""
    gaps = _gaps(context, regression, subgroup_weights, workers)
    return np.ascontiguousarray(gaps @ regression.inverse_information)


def _gaps(context: ModelContext, regression: Regression, subgroup_weights: SubgroupWeights, workers: Workers) -> Array:
    """Δ, as arms × subgroups × terms."""
    cohort = context.cohort
    terms = regression.terms
    is_plain_linear = terms.rows is cohort.rows and not regression.variance_function.shape[1]
    if is_plain_linear and subgroup_weights.sums is not None and context.code_indices is None:
        # The check of the subgroups' balance took these sums: each arm's Σ K d, and last the targets' Σ d. That was
        # before any indices of the codes joined d.
        return np.asarray(subgroup_weights.sums[-1] - subgroup_weights.sums[:-1])
    gaps: Array = terms.rows.run(
        workers,
        _gaps_in_block,
        inputs=(
            cohort.arm,
            subgroup_weights.group,
            context.targets,
            subgroup_weights.as_input(),
            regression.variance_function,
        ),
        shared=(terms.moments.center, len(cohort.arms)),
    )
    return gaps


def _gaps_in_block(
    x: Array,
    arm: Array,
    subgroup: Array,
    target_weights: Array,
    weights: BlockWeights,
    variance_function: Array,
    center: Array,
    arm_count: int,
) -> Array:
    """One block's part of Δ: Σ over a subgroup's targets of V d, less Σ over an arm of K V d."""
    target_factors = target_weights[:, None]
    donor_factors = NO_WEIGHTS
    if variance_function.shape[1]:  # a target has a V in every arm's model, and a donor only in its own arm's
        target_factors = target_factors * variance_function
        donor_factors = variance_function[np.arange(len(x)), arm]
    if not len(subgroup):
        subgroup = np.zeros(len(x), np.int32)
    subgroup_count = weights.sparse.groups
    target_sums = arm_sums(x, subgroup, target_factors, center, subgroup_count)  # grouped by subgroup, not by arm
    donor_sums = weight_sums(x, arm, weights.sparse, donor_factors, center, arm_count).regressors
    return np.asarray(target_sums.transpose(1, 0, 2) - donor_sums)
