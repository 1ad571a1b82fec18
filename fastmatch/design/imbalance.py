"""Warns of covariates that the weights leave far apart."""

from statistics import NormalDist

import numpy as np

from fastmatch.arrays import Array
from fastmatch.cohort.rows import MemoryRows
from fastmatch.design.interface import Design
from fastmatch.design.scores.scored import Scored
from fastmatch_kernels.rows.moments import arm_moments, arm_sums
from fastmatch_kernels.threads import Workers

_LARGE = 0.25  # a standardised difference
_CHANCE = 0.05  # over all covariates and pairs of arms
_MOST_NAMED = 5


def _spread(scored: Scored) -> Array:
    """As in the balance tables."""
    before = scored.whole.moments
    means = before.grams[:, 0, 1:] / before.totals[:, None]
    squares = before.grams.diagonal(0, 1, 2)[:, 1:] / before.totals[:, None]
    variances = (squares - means**2) * (before.high > before.low) * (1 + 1 / np.maximum(before.sizes - 1, 1))[:, None]
    pooled = variances.sum(0) / len(variances)
    own = pooled if scored.reference is None else variances[scored.reference]
    return np.asarray(np.sqrt(np.where(own > 0, own, np.where(pooled > 0, pooled, np.inf))))


def poorly_balanced(scored: Scored, weights: Array, workers: Workers, targets: tuple[Array, Array] | None = None) -> list[str]:
    """For each column of `weights`: the covariates that differ by much and beyond chance, in words; or "".

    Arms can agree with each other and not with a subgroup. So its targets count too, given their codes and weights.
    """
    cohort, arms, groups = scored.cohort, len(scored.cohort.arms), weights.shape[1]
    sums = cohort.rows.run(workers, arm_sums, (cohort.arm, weights), (), (cohort.moments.center, arms))
    if targets is not None:
        own = cohort.rows.run(workers, arm_sums, (targets[0], targets[1][:, None]), (), (cohort.moments.center, groups))
        sums = np.concatenate([sums, own.transpose(1, 0, 2)])
    means = sums[:, :, 1:] / (sums[:, :, :1] * _spread(scored))
    large, found = means.max(0) - means.min(0) > _LARGE, [""] * groups
    if not large.any():
        return found
    first, second = np.triu_indices(len(sums), 1)
    critical = -NormalDist().inv_cdf(_CHANCE / 2 / (large.size * len(first)))
    squares = MemoryRows(weights).run(workers, _squares, (cohort.arm,), (), (len(sums),))
    for group in np.flatnonzero(large.any(1)):
        columns, chance = np.flatnonzero(large[group]), squares[:, group] / sums[:, group, 0] ** 2
        limits = np.maximum(critical * np.sqrt(chance[first] + chance[second]), _LARGE)[:, None]
        gaps = np.abs(means[first, group][:, columns] - means[second, group][:, columns])
        worst = np.flatnonzero((gaps > limits).any(0))
        worst = worst[np.argsort(-gaps.max(0)[worst].round(9), kind="stable")]
        named = [f"{cohort.names[columns[at]]!r} ({gaps[:, at].max():.2f})" for at in worst[:_MOST_NAMED]]
        found[group] = ", ".join(named) + f" and {len(worst) - _MOST_NAMED} more" * (len(worst) > _MOST_NAMED)
    return found


def _squares(weights: Array, arm: Array, arms: int) -> Array:
    return arm_moments(weights, arm, np.zeros(weights.shape[1]), arms)[0].diagonal(0, 1, 2)[:, 1:]


def balance_warnings(design: Design, remedies: str, workers: Workers) -> tuple[str, ...]:
    (covariates,) = poorly_balanced(design.scored, design.weights[:, None], workers)
    if not covariates:
        return ()
    return (
        f"Poor balance: the arms still differ by over {_LARGE} standard deviations in {covariates}, so the estimate "
        f"leans on the correction. Look at balance(), and try {remedies}.",
    )
