"""Telling a variance or a difference from rounding error, in a way that ignores the outcome's unit."""

import numpy as np

from fastmatch.arrays import Array

_MEAN_PRECISION = 1e-13
_SPREAD_PRECISION = 1e-7  # a variance cancels to about 1e-14 of its terms
NEGLIGIBLE = 100.0  # a difference without variance counts as zero within this many resolutions


def resolution(weights: Array, means: Array, covariance: Array) -> Array:
    """For each row of weights, the standard error that rounding alone could produce."""
    per_arm = _MEAN_PRECISION * np.abs(means) + _SPREAD_PRECISION * np.sqrt(np.abs(np.diag(covariance)))
    return np.asarray(np.abs(weights) @ per_arm)


def variances(weights: Array, covariance: Array) -> Array:
    return np.asarray(np.maximum(((weights @ covariance) * weights).sum(axis=1), 0.0))
