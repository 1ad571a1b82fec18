"""L, a unit's whole weight in a corrected mean: K, and what it adds through its arm's regression."""

from typing import Any

import numpy as np

from fastmatch.arrays import Array, or_ones
from fastmatch.cohort.rows import MemoryRows
from fastmatch.design.loads import Loads
from fastmatch.models.fit import Fit, Regression, Setting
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


def _pass(setting: Setting, regression: Regression, loads: Loads, workers: Workers) -> tuple[Any, Any]:
    """The inputs and the shared arguments with which `add_own` gives L."""
    cohort, (terms, inverse, slopes, own) = setting.cohort, regression
    if loads.sums is not None and terms.rows is cohort.rows and not slopes.shape[1]:
        gaps = loads.sums[-1] - loads.sums[:-1]
    else:
        inputs = (cohort.arm, loads.group, setting.targets, loads.weights, slopes)
        gaps = terms.rows.run(workers, _gaps, inputs, (), (terms.moments.center, len(cohort.arms)))
    scale = or_ones(cohort.sampling if own is None else own)
    return (cohort.arm, scale, loads.weights), (terms.moments.center, np.ascontiguousarray(gaps @ inverse))


def tilted(setting: Setting, regression: Regression, loads: Loads, workers: Workers) -> Array:
    """L for each column of the weights, which serves the targets of that subgroup."""
    whole, (inputs, shared) = np.empty(loads.weights.shape), _pass(setting, regression, loads, workers)
    regression.terms.rows.run(workers, add_own, inputs, (whole,), shared)
    return whole


def whole_weights(setting: Setting, fit: Fit, loads: Loads, workers: Workers) -> Array:
    """L, units × subgroups."""
    if fit.regression is None:
        return loads.weights
    if not len(loads.group):
        return np.asarray(loads.weights + fit.tilt[:, None])
    return tilted(setting, fit.regression, loads, workers)


def _products(
    x: Array, variances: Array, arm: Array, scale: Array, weights: Array, center: Array, by_arm: Array
) -> Array:
    whole: Array = np.empty(weights.shape)
    add_own(x, arm, scale, weights, whole, center, by_arm)
    return weighted_grams(whole, arm, variances, np.zeros(whole.shape[1]), len(by_arm))


def whole_products(setting: Setting, fit: Fit, loads: Loads, variances: Array, workers: Workers) -> Array:
    """Each arm's Σ LL′ σ², subgroups × subgroups. For several subgroups, L is never stored."""
    cohort = setting.cohort
    if fit.regression is not None and len(loads.group):
        inputs, shared = _pass(setting, fit.regression, loads, workers)
        grams = fit.regression.terms.rows.run(workers, _products, (variances, *inputs), (), shared)
    else:
        whole = MemoryRows(whole_weights(setting, fit, loads, workers))
        grams = whole.run(
            workers, weighted_grams, (cohort.arm, variances), (), (np.zeros(whole.width), len(cohort.arms))
        )
    products: Array = grams[:, 1:, 1:]
    return products
