"""Chooses the leading principal axes on which the block search screens first. The choice affects only speed.

Wide data often lie near a space of few dimensions. A screen on the k leading axes of D then costs k/D of a full screen,
and still rules out nearly every donor. The k that is chosen has the least cost in this rough model:

- Two points differ on a principal axis by twice its variance, in the mean square. So of the usual squared distance δ to
  a neighbour, the k leading axes see only the share v = 1 − 2·(the variance on the other axes)/δ.
- The screen must allow the whole of δ. In k dimensions, a ball of squared radius δ holds v^(−k/2) times as many donors
  as one of vδ, which holds about one. That is how many survive.
- Among n donors, the cost for each is then k + D·(survivors)·_SURVIVOR_COST/n, against D for the full screen alone.
"""

import numpy as np

from fastmatch_kernels.jit import Array

# The most points from which the axes are estimated. More would estimate them better, and more slowly. A group smaller
# than this is too quickly searched to repay them at all.
_SAMPLE_SIZE = 2000
_SURVIVOR_COST = 400  # a survivor of the leading axes costs as much as screening this many more points on all axes
_MOST_COST = 0.75  # of the full screen's: the model is rough, so a smaller gain is not trusted


def leading_axes(points: Array, usual_distance: float, group_size: float) -> Array:
    """As orthonormal rows, the principal axes that are worth a screen of their own, which may be none.

    `usual_distance` is the usual squared distance to a neighbour, in a group of `group_size` donors.
    """
    dimensions = points.shape[1]
    if group_size < _SAMPLE_SIZE or usual_distance <= 0:
        return np.empty((0, dimensions))
    sample = points[:: len(points) // _SAMPLE_SIZE + 1]
    # Centring and scaling, however rough, keep the covariance within float64.
    sample = sample - np.median(sample[::20], axis=0)
    scale = max(float(np.abs(sample).max()), usual_distance**0.5)
    variances, axes = np.linalg.eigh(np.cov(sample.T / scale))  # in ascending order

    # Each candidate drops one more axis. The clipping only keeps the hopeless ones finite.
    kept_axes = np.arange(dimensions - 1, 0, -1)
    dropped_variance = variances.cumsum()[:-1]
    share_seen = 1 - 2 * dropped_variance / max(usual_distance / scale / scale, 1e-300)
    survivors = np.exp(np.minimum(-kept_axes / 2 * np.log(np.clip(share_seen, 1e-9, 1)), 50))
    cost = kept_axes + dimensions * survivors * _SURVIVOR_COST / group_size
    count = kept_axes[cost.argmin()] if cost.min() < _MOST_COST * dimensions else 0
    return np.ascontiguousarray(axes.T[::-1][:count])
