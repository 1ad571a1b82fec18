"""Warns of covariates that the weights leave far apart."""

from statistics import NormalDist

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.interface import Design
from fastmatch.design.scores.scored import Scored
from fastmatch_kernels.rows.moments import arm_sums
from fastmatch_kernels.threads import Workers

_LARGE = 0.25  # a standardised difference
_CHANCE = 0.05  # over all covariates and pairs of arms
_MOST_NAMED = 5


def _weighted_sums(x: Array, arm: Array, weights: Array, center: Array, arms: int) -> Array:
    return arm_sums(x, arm, weights, center, arms)


def _spread(scored: Scored) -> Array:
    """As in the balance tables."""
    before = scored.whole.moments
    means = before.grams[:, 0, 1:] / before.totals[:, None]
    squares = before.grams.diagonal(0, 1, 2)[:, 1:] / before.totals[:, None]
    variances = (squares - means**2) * (before.high > before.low) * (1 + 1 / np.maximum(before.sizes - 1, 1))[:, None]
    pooled = variances.sum(0) / len(variances)
    own = pooled if scored.reference is None else variances[scored.reference]
    return np.asarray(np.sqrt(np.where(own > 0, own, np.where(pooled > 0, pooled, np.inf))))


def poorly_balanced(scored: Scored, weights: Array, workers: Workers) -> list[str]:
    """For each column of `weights`: the covariates that differ by much and beyond chance, in words; or ""."""
    cohort, arms, groups = scored.cohort, len(scored.cohort.arms), weights.shape[1]
    sums = cohort.rows.run(workers, _weighted_sums, (cohort.arm, weights), (), (cohort.moments.center, arms))
    means = sums[:, :, 1:] / (sums[:, :, :1] * _spread(scored))
    large, found = means.max(0) - means.min(0) > _LARGE, [""] * groups
    for group in np.flatnonzero(large.any(1)):
        columns, (first, second) = np.flatnonzero(large[group]), np.triu_indices(arms, 1)
        chance = np.bincount(cohort.arm, weights[:, group] ** 2, arms) / sums[:, group, 0] ** 2
        critical = -NormalDist().inv_cdf(_CHANCE / 2 / (large.size * len(first)))
        limits = np.maximum(critical * np.sqrt(chance[first] + chance[second]), _LARGE)[:, None]
        gaps = np.abs(means[first, group][:, columns] - means[second, group][:, columns])
        worst = np.flatnonzero((gaps > limits).any(0))
        worst = worst[np.argsort(-gaps.max(0)[worst].round(9), kind="stable")]
        found[group] = ", ".join(
            f"{cohort.names[columns[at]]!r} ({gaps[:, at].max():.2f})" for at in worst[:_MOST_NAMED]
        )
        found[group] += f" and {len(worst) - _MOST_NAMED} more" * (len(worst) > _MOST_NAMED)
    return found


def balance_warnings(design: Design, remedies: str, workers: Workers) -> tuple[str, ...]:
    (covariates,) = poorly_balanced(design.scored, design.weights[:, None], workers)
    if not covariates:
        return ()
    return (
        f"Poor balance: the arms still differ by over {_LARGE} standard deviations in {covariates}, so the estimate "
        f"leans on the correction. Look at balance(), and try {remedies}.",
    )
