"""The variances of a match, as docs/method.md writes them. All have the same means.

Ŷ is a target's imputed outcome in each arm, and Ȳ its mean over the N targets. K is the sum of a unit's weights as a
donor, and Q the sum of their squares. L is K plus the unit's pull through its arm's regression. σ² is the variance of
its outcome given its covariates.

Why the joint variance has two terms: the scatter of Ŷ treats the targets as independent, and so counts a donor's noise
as Q σ², once for each use. But all its uses share one draw of that noise, which enters the mean with the weight L. What
the scatter misses is thus (L² − Q) σ².
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fastmatch.arrays import Array
from fastmatch.estimators.estimate import Estimate
from fastmatch.estimators.imputed import Imputed, impute
from fastmatch.estimators.variances.conditional import noise_sums
from fastmatch.estimators.variances.homoskedastic import common_variance, excess_use

if TYPE_CHECKING:
    from fastmatch.estimators.matched_outcome import MatchedOutcome


def joint(matched: MatchedOutcome) -> Estimate:
    """[ Σ (Ŷ − Ȳ)(Ŷ − Ȳ)′ + diag of Σ (L² − Q) σ² ] / N²"""
    matched.neighbours()  # first, so that the search's trees are gone before the fitted values take their place
    return joint_from_sums(matched.imputed, matched.reuse_sums())


def joint_from_sums(imputed: Imputed, reuse: Array) -> Estimate:
    """The joint variance from its two sums, whether they were taken in memory or on a cluster."""
    sums = _within_subgroups(imputed.scatter) + _within_arms(reuse)
    return Estimate(imputed.means, _over_targets(sums, imputed.sizes))


def sample(matched: MatchedOutcome) -> Estimate:
    """diag of Σ L² σ² / N². The targets are fixed, so only the outcomes' noise is left."""
    if matched.options.variance_matches == 0:
        return homoskedastic_sample(matched)
    noise = noise_sums(matched)
    return Estimate(matched.imputed.means, _over_targets(_within_arms(noise), matched.imputed.sizes))


def homoskedastic(matched: MatchedOutcome) -> Estimate:
    """[ Σ (Ŷ − Ȳ)(Ŷ − Ȳ)′ + diag of σ² Σ (K² − Q) ] / N², with one σ², as R's Matching has by default."""
    imputed = matched.imputed
    reuse = common_variance(matched) * np.diag(excess_use(matched.matches))
    return Estimate(imputed.means, (imputed.scatter[0] + reuse) / imputed.sizes[0] ** 2)


def homoskedastic_sample(matched: MatchedOutcome) -> Estimate:
    """diag of σ² Σ K² / N², with one σ²."""
    matches = matched.matches
    squared_weights = np.bincount(matches.cohort.arm, matches.weights**2)
    return Estimate(
        matched.imputed.means, common_variance(matched) * np.diag(squared_weights) / matches.target_count**2
    )


def published(matched: MatchedOutcome) -> Estimate:
    """diag of [ Σ (Ŷ − Ȳ)² + Σ (K² − Q) σ² ] / N², where Ŷ is uncorrected even if the means are not."""
    reuse = matched.reuse_sums().ravel()
    uncorrected = impute(matched, matched.models.fit(None))
    covariance = np.diag(uncorrected.scatter[0].diagonal() + reuse) / uncorrected.sizes[0] ** 2
    return Estimate(matched.imputed.means, covariance)


def randomization(matched: MatchedOutcome) -> Estimate:
    """Σ (Ŷ − Ȳ)(Ŷ − Ȳ)′ / N(N − 1), as if no donor served twice."""
    imputed = matched.imputed
    size = imputed.sizes[0]
    return Estimate(imputed.means, imputed.scatter[0] / (size * (size - 1)))


# Sums are laid out as subgroup × arm × subgroup × arm. A target is in one subgroup, and a donor in one arm.


def _within_subgroups(blocks: Array) -> Array:
    """From subgroups × arms × arms, with zeros between different subgroups."""
    return np.asarray(blocks[:, :, None, :] * np.eye(len(blocks))[:, None, :, None])


def _within_arms(blocks: Array) -> Array:
    """From arms × subgroups × subgroups, with zeros between different arms."""
    return _within_subgroups(blocks).transpose(1, 0, 3, 2)


def _over_targets(sums: Array, sizes: Array) -> Array:
    """Each sum over its two subgroups' N, as a matrix of means × means."""
    means = sums.shape[0] * sums.shape[1]
    return np.asarray(sums / (sizes[:, None, None, None] * sizes[:, None])).reshape(means, means)
