"""L, a unit's whole weight in a corrected mean: K, and what it adds through its arm's regression."""

from typing import Any

import numpy as np

from fastmatch.arrays import Array, or_ones
from fastmatch.data.rows import MemoryRows
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.estimators.corrections.fit import Fit, ModelContext, Regression
from fastmatch_kernels.rows.moments import arm_sums, weighted_grams
from fastmatch_kernels.rows.predict import add_own
from fastmatch_kernels.threads import Workers


def _gaps(
    x: Array, arm: Array, group: Array, targets: Array, weights: Array, slopes: Array, center: Array, arms: int
) -> Array:
    """For each arm and subgroup: Σ over targets of v·d, less the arm's own Σ K·v·d."""
    aimed = targets[:, None]
    if slopes.shape[1]:
        aimed, weights = aimed * slopes, weights * slopes[np.arange(len(x)), arm][:, None]
    wanted = arm_sums(x, group if len(group) else np.zeros(len(x), np.int32), aimed, center, weights.shape[1])
    return np.asarray(wanted.transpose(1, 0, 2) - arm_sums(x, arm, weights, center, arms))


def _pass(
    context: ModelContext, regression: Regression, subgroup_weights: SubgroupWeights, workers: Workers
) -> tuple[Any, Any]:
    """The inputs and the shared arguments with which `add_own` gives L."""
    cohort, (terms, inverse, slopes, own) = context.cohort, regression
    if subgroup_weights.sums is not None and terms.rows is cohort.rows and not slopes.shape[1]:
        gaps = subgroup_weights.sums[-1] - subgroup_weights.sums[:-1]
    else:
        inputs = (cohort.arm, subgroup_weights.group, context.targets, subgroup_weights.weights, slopes)
        gaps = terms.rows.run(workers, _gaps, inputs, (), (terms.moments.center, len(cohort.arms)))
    scale = or_ones(cohort.sampling if own is None else own)
    return (cohort.arm, scale, subgroup_weights.weights), (terms.moments.center, np.ascontiguousarray(gaps @ inverse))


def corrected_weights(
    context: ModelContext, regression: Regression, subgroup_weights: SubgroupWeights, workers: Workers
) -> Array:
    """L for each column of the weights, which serves the targets of that subgroup."""
    whole, (inputs, shared) = (
        np.empty(subgroup_weights.weights.shape),
        _pass(context, regression, subgroup_weights, workers),
    )
    regression.terms.rows.run(workers, add_own, inputs, (whole,), shared)
    return whole


def total_weights(context: ModelContext, fit: Fit, subgroup_weights: SubgroupWeights, workers: Workers) -> Array:
    """L, units × subgroups."""
    if fit.regression is None:
        return subgroup_weights.weights
    if not len(subgroup_weights.group):
        return np.asarray(subgroup_weights.weights + fit.regression_weights[:, None])
    return corrected_weights(context, fit.regression, subgroup_weights, workers)


def _products(
    x: Array, variances: Array, arm: Array, scale: Array, weights: Array, center: Array, by_arm: Array
) -> Array:
    whole: Array = np.empty(weights.shape)
    add_own(x, arm, scale, weights, whole, center, by_arm)
    return weighted_grams(whole, arm, variances, np.zeros(whole.shape[1]), len(by_arm))


def total_weight_products(
    context: ModelContext, fit: Fit, subgroup_weights: SubgroupWeights, variances: Array, workers: Workers
) -> Array:
    """Each arm's Σ LL′ σ², subgroups × subgroups. For several subgroups, L is never stored."""
    cohort = context.cohort
    if fit.regression is not None and len(subgroup_weights.group):
        inputs, shared = _pass(context, fit.regression, subgroup_weights, workers)
        grams = fit.regression.terms.rows.run(workers, _products, (variances, *inputs), (), shared)
    else:
        whole = MemoryRows(total_weights(context, fit, subgroup_weights, workers))
        grams = whole.run(
            workers, weighted_grams, (cohort.arm, variances), (), (np.zeros(whole.width), len(cohort.arms))
        )
    products: Array = grams[:, 1:, 1:]
    return products
