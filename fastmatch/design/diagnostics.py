"""Warnings about any design's weights: that they leave covariates far apart, or rest on a few units."""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple, TypeAlias

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.vectors import rows_of, sum_rows
from fastmatch.design.interface import Design, alternatives
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.design.unbalanced_codes import CodeBalanceTest
from fastmatch.diagnostics import Diagnostic
from fastmatch_kernels.rows.moments import arm_moments, arm_sums
from fastmatch_kernels.threads import Workers

# A standardised difference beyond which the estimate leans on the correction. Papers often aim for 0.1, but a warning
# at that size would come with many analyses that the correction handles well.
_LARGE_DIFFERENCE = 0.25
# The chance, over all covariates and pairs of arms, of a warning when the arms differ by sampling error alone.
# The codes have as much again, so that their number does not blunt the check of the other covariates.
_FALSE_ALARM_RATE = 0.05
_MOST_COVARIATES_NAMED = 5

# The name and the largest standardised difference of each covariate or code that is unbalanced.
Unbalanced: TypeAlias = list[tuple[str, float]]

# An effective size is too small if it is under this share of the arm's units or of the targets, whichever are fewer.
# Reusing donors always costs some effective size, so a larger share would warn of sound matches.
_SMALL_EFFECTIVE_SHARE = 0.02
# In a small cohort that share is only a few units. There an effective size is too small if it is under this many, below
# which a match's intervals begin to miss, and under a tenth. Higher limits would warn of many whose intervals hold.
_SMALL_EFFECTIVE_SIZE = 20
# An arm is also carried by too few if one unit has over this share of its weight, however even the rest are. In an arm
# of a few dozen that is ordinary, so the effective size must also be under this share of what it could be.
_LARGEST_SHARE = 0.2
_MOST_ARMS_NAMED = 8


class SubgroupSums(NamedTuple):
    """Sums of the weights K for each subgroup's targets, where d is 1 and then the centred covariates."""

    # (arms + 1) × subgroups × terms: each arm's Σ K d, and last the targets' Σ d, from which all the arms may differ.
    regressors: Array
    squares: Array  # arms × subgroups: Σ K²


def effective_size_warnings(design: Design) -> list[Diagnostic]:
    """Warn of the arms in which a few units carry most of the weight."""
    cohort = design.cohort
    described = []
    sizes = zip(cohort.moments.sizes.tolist(), design.effective_sizes.tolist(), strict=True)
    for arm, (size, effective) in enumerate(sizes):
        possible = min(size, design.target_count)
        is_tiny = effective < max(_SMALL_EFFECTIVE_SHARE * possible, min(_SMALL_EFFECTIVE_SIZE, possible / 10))
        # A unit with the share s leaves an effective size of at most 1 / s², so most arms need no pass over the rows.
        if not is_tiny and effective >= min(_LARGEST_SHARE**-2, _LARGEST_SHARE * possible):
            continue
        share = _largest_share(design, arm)
        if is_tiny or share > _LARGEST_SHARE:
            described.append(
                f"{cohort.arms[arm]!r}: {effective:,.1f} of {size:,.0f}, with {share:.0%} of the weight on one unit"
            )
    if not described:
        return []
    text = (
        "Poor overlap: a few units carry most of an arm's weight (effective size of "
        f"{'; '.join(described[:_MOST_ARMS_NAMED])}). The intervals may be too narrow. Consider "
        f"{alternatives(design.overlap_remedies)}."
    )
    return [Diagnostic("small-effective-size", text)]


def _largest_share(design: Design, arm: int) -> float:
    """The share of an arm's weight that its heaviest unit has."""
    weights = design.weights * (design.cohort.arm == arm)
    return float(sum_rows(np.max, weights, merge=max) / sum_rows(np.sum, weights))


def balance_warnings(design: Design, workers: Workers) -> list[Diagnostic]:
    """Warn of the covariates and codes whose means still differ between two arms, by much and beyond chance."""
    cohort, weights = design.cohort, design.weights[:, None]
    shared = (cohort.moments.center, len(cohort.arms))
    sums = cohort.rows.run(workers, arm_sums, inputs=(cohort.arm, weights), shared=shared)

    def squared_weights() -> Array:
        return np.asarray(rows_of(weights).run(workers, _squared_weights, (cohort.arm,), shared=(len(cohort.arms),)))

    (unbalanced,) = _unbalanced_covariates(design, sums, squared_weights)
    if cohort.codes is not None:
        unbalanced += CodeBalanceTest(design, _LARGE_DIFFERENCE, _FALSE_ALARM_RATE, workers).unbalanced(design.weights)
    if not unbalanced:
        return []
    covariates = _largest_in_words(unbalanced)
    text = (
        f"Poor balance: the arms still differ by over {_LARGE_DIFFERENCE} standard deviations in {covariates}, so the "
        f"estimate leans on the correction. Look at balance(), and try {design.balance_remedy}."
    )
    return [Diagnostic("poor-balance", text)]


def subgroup_sums(cohort: Cohort, subgroups: SubgroupWeights, targets: Array, workers: Workers) -> SubgroupSums:
    """The sums that describe each subgroup's weights, and their balance in this cohort's covariates."""
    of_arms = subgroups.arm_sums(cohort.pass_cells, workers)
    as_targets = SubgroupWeights.within(np.asarray(targets), subgroups.group, subgroups.groups)
    of_targets = as_targets.arm_sums(cohort.pass_cells, workers).regressors.sum(0, keepdims=True)
    return SubgroupSums(np.concatenate([of_arms.regressors, of_targets]), of_arms.squares)


def unbalanced_in_subgroups(
    design: Design, subgroups: SubgroupWeights, targets: Array, sums: SubgroupSums, workers: Workers
) -> list[str]:
    """For each subgroup: the covariates and codes that differ by much and beyond chance, in words; or else nothing.

    Args:
        design: of the whole cohort.
        subgroups: each unit's subgroup, and its weight for each subgroup's targets.
        targets: each unit's weight as a target.
        sums: of covariates that start with the design's.
        workers: the threads to use.
    """
    regressor_sums = sums.regressors[:, :, : design.cohort.rows.width + 1]
    unbalanced = _unbalanced_covariates(design, regressor_sums, lambda: np.pad(sums.squares, ((0, 1), (0, 0))))
    if design.cohort.codes is not None:
        weighted_groups = np.flatnonzero(regressor_sums[:, :, 0].all(0))  # a subgroup without targets has no weights
        test = CodeBalanceTest(design, _LARGE_DIFFERENCE, _FALSE_ALARM_RATE / len(weighted_groups), workers)
        for group in weighted_groups.tolist():
            unbalanced[group] += test.unbalanced(subgroups.of_subgroup(group), targets * (subgroups.group == group))
    return [_largest_in_words(in_group) for in_group in unbalanced]


def _unbalanced_covariates(design: Design, sums: Array, squared_weights: Callable[[], Array]) -> list[Unbalanced]:
    """For each subgroup: the dense covariates that differ by much and beyond chance.

    A standardised covariate's weighted mean has the sampling variance Σ K² / (Σ K)². A difference between two arms is
    beyond chance if it passes a Bonferroni test with the sum of their two variances.

    Args:
        design: which sets the standard deviations.
        sums: each arm's Σ K d, as arms × subgroups × regressors. A further row, for the targets, counts as exact.
        squared_weights: gives Σ K² for each of those rows and each subgroup. It is seldom needed.
    """
    cohort = design.cohort
    means = sums[:, :, 1:] / (sums[:, :, :1] * _standard_deviations(design))
    is_large = means.max(0) - means.min(0) > _LARGE_DIFFERENCE  # subgroups × covariates
    unbalanced: list[Unbalanced] = [[] for _ in is_large]
    if not is_large.any():
        return unbalanced

    first, second = np.triu_indices(len(sums), 1)
    critical = -NormalDist().inv_cdf(_FALSE_ALARM_RATE / 2 / (is_large.size * len(first)))
    squares = squared_weights()
    for group in np.flatnonzero(is_large.any(1)):
        columns = np.flatnonzero(is_large[group])
        variances = squares[:, group] / sums[:, group, 0] ** 2
        limits = np.maximum(critical * np.sqrt(variances[first] + variances[second]), _LARGE_DIFFERENCE)
        differences = np.abs(means[first, group][:, columns] - means[second, group][:, columns])
        is_beyond = (differences > limits[:, None]).any(0)
        names = [cohort.names[column] for column in columns[is_beyond]]
        unbalanced[group] = list(zip(names, differences.max(0)[is_beyond].tolist(), strict=True))
    return unbalanced


def _largest_in_words(unbalanced: Unbalanced) -> str:
    # The differences are rounded, so that equal ones keep their order.
    largest_first = sorted(unbalanced, key=lambda covariate: -round(covariate[1], 9))
    words = ", ".join(f"{name!r} ({difference:.2f})" for name, difference in largest_first[:_MOST_COVARIATES_NAMED])
    unnamed = len(unbalanced) - _MOST_COVARIATES_NAMED
    return f"{words} and {unnamed:,} more" if unnamed > 0 else words


def _standard_deviations(design: Design) -> Array:
    """By which differences are standardised, as in the balance tables: the reference arm's, or else the pooled one."""
    before = design.untrimmed_cohort.moments
    variances = before.arm_variances * (before.sizes / np.maximum(before.sizes - 1, 1))[:, None]
    pooled = np.add.reduce(variances) / len(variances)
    chosen = pooled if design.reference is None else variances[design.reference]
    if not chosen.all():  # a column with no spread at all cannot be unbalanced
        chosen = np.where(chosen > 0, chosen, np.where(pooled > 0, pooled, np.inf))
    return np.asarray(np.sqrt(chosen))


def _squared_weights(weights: Array, arm: Array, arms: int) -> Array:
    """Each arm's Σ K², arms × subgroups."""
    grams, _, _ = arm_moments(weights, arm, np.zeros(weights.shape[1]), arms)
    return grams.diagonal(0, 1, 2)[:, 1:]
