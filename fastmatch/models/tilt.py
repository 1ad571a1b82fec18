"""L, a unit's whole weight in a corrected mean: K, and what it adds through its arm's regression."""

import numpy as np

from fastmatch.arrays import Array, or_ones
from fastmatch.design.loads import Loads
from fastmatch.models.fit import Fit, Regression, Setting
from fastmatch_kernels.rows.moments import arm_sums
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


def tilted(setting: Setting, regression: Regression, group: Array, weights: Array, workers: Workers) -> Array:
    """L for each column of `weights`, which serves the targets of that subgroup."""
    cohort, (terms, inverse, slopes, own) = setting.cohort, regression
    inputs = (cohort.arm, group, setting.targets, weights, slopes)
    gaps = terms.rows.run(workers, _gaps, inputs, (), (terms.moments.center, len(cohort.arms)))
    whole = np.empty(weights.shape)
    shared = (terms.moments.center, np.ascontiguousarray(gaps @ inverse))
    terms.rows.run(
        workers, add_own, (cohort.arm, or_ones(cohort.sampling if own is None else own), weights), (whole,), shared
    )
    return whole


def whole_weights(setting: Setting, fit: Fit, loads: Loads, workers: Workers) -> Array:
    """L, units × subgroups."""
    if fit.regression is None:
        return loads.weights
    if not len(loads.group):
        return np.asarray(loads.weights + fit.tilt[:, None])
    return tilted(setting, fit.regression, loads.group, loads.weights, workers)
