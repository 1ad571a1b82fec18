"""Warns of covariates that the weights leave far apart."""

from statistics import NormalDist

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.vectors import rows_of
from fastmatch.design.interface import Design
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch_kernels.rows.moments import arm_moments, arm_sums
from fastmatch_kernels.threads import Workers

_LARGE = 0.25  # a standardised difference
_CHANCE = 0.05  # over all covariates and pairs of arms
_MOST_NAMED = 5


def _spread(scored: ScoredCohort) -> Array:
    """As in the balance tables."""
    before = scored.whole.moments
    variances = before.columns_by_arm[1] * (before.sizes / np.maximum(before.sizes - 1, 1))[:, None]
    pooled = np.add.reduce(variances) / len(variances)
    own = pooled if scored.reference is None else variances[scored.reference]
    return np.asarray(np.sqrt(own if own.all() else np.where(own > 0, own, np.where(pooled > 0, pooled, np.inf))))


def subgroup_sums(cohort: Cohort, subgroup_weights: SubgroupWeights, targets: Array, workers: Workers) -> Array:
    """For each subgroup: Σ Kd of each arm, and last Σ d over its targets, from which all the arms may differ."""
    shared = (cohort.moments.center, len(cohort.arms))
    return np.asarray(
        cohort.rows.run(
            workers, _subgroup_sums, (cohort.arm, subgroup_weights.group, subgroup_weights.weights, targets), (), shared
        )
    )


def _subgroup_sums(
    x: Array, arm: Array, group: Array, weights: Array, targets: Array, center: Array, arms: int
) -> Array:
    aimed = arm_sums(x, group, targets[:, None], center, weights.shape[1])
    return np.concatenate([arm_sums(x, arm, weights, center, arms), aimed.transpose(1, 0, 2)])


def poorly_balanced(scored: ScoredCohort, weights: Array, sums: Array, workers: Workers) -> list[str]:
    """For each column of `weights`: the covariates that differ by much and beyond chance, in words, if any."""
    cohort, groups = scored.cohort, weights.shape[1]
    means = sums[:, :, 1:] / (sums[:, :, :1] * _spread(scored))
    large, found = means.max(0) - means.min(0) > _LARGE, [""] * groups
    if not large.any():
        return found
    first, second = np.triu_indices(len(sums), 1)
    critical = -NormalDist().inv_cdf(_CHANCE / 2 / (large.size * len(first)))
    squares = rows_of(weights).run(workers, _squares, (cohort.arm,), (), (len(sums),))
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
    cohort, weights = design.scored.cohort, design.weights[:, None]
    sums = cohort.rows.run(workers, arm_sums, (cohort.arm, weights), (), (cohort.moments.center, len(cohort.arms)))
    (covariates,) = poorly_balanced(design.scored, weights, sums, workers)
    if not covariates:
        return ()
    return (
        f"Poor balance: the arms still differ by over {_LARGE} standard deviations in {covariates}, so the estimate "
        f"leans on the correction. Look at balance(), and try {remedies}.",
    )
