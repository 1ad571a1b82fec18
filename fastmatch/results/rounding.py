"""Telling a variance or a difference from rounding error, in a way that ignores the outcome's unit.

A contrast's *resolution* is the standard error that rounding alone could produce. A standard error below it counts as
zero. Lower precisions would let noise pass for evidence, as in the effects on a constant outcome; higher ones would
erase real standard errors that are small beside the means.
"""

import numpy as np

from fastmatch.arrays import Array

_MEAN_PRECISION = 1e-13  # relative: a few hundred times that of one float, since a mean sums many
_SPREAD_PRECISION = 1e-7  # a variance cancels to about 1e-14 of its terms, and this is the root of that
NEGLIGIBLE = 100.0  # a difference without variance counts as zero within this many resolutions


def resolution(weights: Array, means: Array, covariance: Array) -> Array:
    """The resolution of the contrast in each row of weights."""
    per_arm = _MEAN_PRECISION * np.abs(means) + _SPREAD_PRECISION * np.sqrt(np.abs(np.diag(covariance)))
    return np.asarray(np.abs(weights) @ per_arm)


def variances(weights: Array, covariance: Array) -> Array:
    """w′Σw for each row w of weights, kept from rounding below zero."""
    return np.asarray(np.maximum(((weights @ covariance) * weights).sum(axis=1), 0.0))


def standard_errors(weights: Array, means: Array, covariance: Array) -> Array:
    """The standard error of each row's contrast, which is exactly zero if it is within the resolution."""
    errors = np.sqrt(variances(weights, covariance))
    return np.where(errors <= resolution(weights, means, covariance), 0.0, errors)
