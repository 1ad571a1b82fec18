"""The booster's three losses, one for each link between the predictor η and the mean μ.

| link     | outcome     | μ             | loss of one row        | slope dμ/dη |
|----------|-------------|---------------|------------------------|-------------|
| IDENTITY | any number  | η             | (y − μ)² / 2           | 1           |
| LOGIT    | 0 or 1      | 1 / (1 + e⁻ᶯ) | log(1 + eᶯ) − y η      | μ (1 − μ)   |
| LOG      | a count     | eᶯ            | μ − y + y log(y / μ)   | μ           |

Each loss is half the deviance of a generalised linear model with its canonical link. So its first derivative in η is
−(y − μ), and its second is the slope.
"""

import numpy as np

from fastmatch.arrays import Array
from fastmatch_kernels.boost.growing import IDENTITY, LOGIT
from fastmatch_kernels.boost.softplus import softplus

_TINY = 1e-300  # in place of a count of zero, so that 0 log 0 is 0


def mean_and_slope(predictor: Array, link: int) -> tuple[Array, Array]:
    """Give μ and dμ/dη for each value of the predictor η. The identity's slope is a single 1, which broadcasts."""
    if link == IDENTITY:
        return predictor, np.ones(1)
    if link == LOGIT:
        mean = 1 / (1 + np.exp(-predictor))
        return mean, mean * (1 - mean)
    mean = np.exp(predictor)
    return mean, mean


def squared_errors(y: Array, predictor: Array, link: int) -> Array:
    """Give each row's (y − μ)², which unlike the loss can be compared between links."""
    mean, _ = mean_and_slope(predictor, link)
    return np.asarray((y - mean) ** 2)


def losses(y: Array, predictor: Array, link: int) -> Array:
    """Give each row's loss. Only ratios of losses are used, so the squared error is not halved."""
    if link == IDENTITY:
        return squared_errors(y, predictor, link)
    if link == LOGIT:
        return np.asarray(softplus(predictor) - y * predictor)
    return np.asarray(np.exp(predictor) - y * (predictor + 1 - np.log(np.maximum(y, _TINY))))


def constant_predictor(y: Array, weight: Array, link: int) -> float:
    """Give the η of the outcome's mean under LOGIT or LOG. One more row, of outcome ½, keeps it finite."""
    mean = ((weight * y).sum() + 0.5) / (weight.sum() + 1)
    return float(np.log(mean / (1 - mean) if link == LOGIT else mean))
