"""Ŷ, each target's outcome in every arm as its donors impute it. An estimate sums it without storing it.

In its own arm, a target's Ŷ is its outcome. In another arm w it is its donors' mean of Yⱼ + μ̂w(Xᵢ) − μ̂w(Xⱼ), which is
its own fitted value plus its donors' mean residual. Without a model the residuals are the outcomes.
"""

from __future__ import annotations

import functools
import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastmatch.arrays import NO_WEIGHTS, Array
from fastmatch.estimators.corrections.fit import Fit
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.variance.imputed import ArmTargets, Imputation, imputed_gram
from fastmatch_kernels.variance.shares import linked_sums
from fastmatch_kernels.variance.tally import matched_means

if TYPE_CHECKING:
    from fastmatch.estimators.matched_outcome import MatchedOutcome

# The threads share out runs of this many targets. Any subgroups take turns within a run, whose rows then stay in cache
# from one turn to the next. Shorter runs would take more calls from Python.
_TARGETS_IN_RUN = 32_768


class Imputed(NamedTuple):
    """The first two moments of Ŷ over the targets. Each field has an entry for each subgroup."""

    sizes: Array  # N, the targets' total weight
    means: Array  # Ȳ
    scatter: Array  # Σ s² (Ŷ − Ȳ)(Ŷ − Ȳ)′, where s is a target's sampling weight

    @classmethod
    def from_grams(cls, weighted: Array, squared: Array, origin: Array) -> Imputed:
        """From each subgroup's Σ s vv′ (`weighted`) and Σ s² vv′ (`squared`), where v = (1, Ŷ − origin)."""
        sizes = weighted[:, 0, 0]
        offsets = weighted[:, 0, 1:] / sizes[:, None]  # Ȳ − origin
        # Ŷ − Ȳ is linear in v, so the gram is moved to the mean on its right side, and then on its left.
        half_centred = squared[:, :, 1:] - squared[:, :, :1] * offsets[:, None]
        scatter = half_centred[:, 1:] - offsets[:, :, None] * half_centred[:, :1]
        return cls(sizes, origin + offsets, scatter)


def impute(matched: MatchedOutcome, fit: Fit) -> Imputed:
    """The moments of Ŷ under this correction."""
    matches, outcome = matched.matches, matched.models.outcome.centered
    sampling = matches.cohort.sampling
    # The residuals are gathered now, so that the threads below only read them.
    matched.for_each_arm(lambda arm: matched.residuals(fit, arm), matches.donor_arms)
    # Each arm's mean is measured from one of its own outcomes, so that a huge effect costs no precision.
    origin = outcome[[sites.rows[len(sites.rows) // 2] for sites in matches.sites]]
    # A gram squares its scale, so these give the sums with s and with s². Without sampling weights one serves as both.
    scales = [NO_WEIGHTS] if sampling is None else [np.sqrt(sampling), sampling]

    def grams_of_arm(arm: int) -> Array:
        imputation = Imputation(outcome, fit.fitted, _donors_mean_residuals(matched, fit, arm), origin)
        sites = matches.sites[arm]
        each_scale = [ArmTargets(arm, sites.rows, sites.site, matches.targets[arm], scale) for scale in scales]
        return np.array([_grams_by_subgroup(matched, targets, imputation) for targets in each_scale])

    grams = functools.reduce(np.add, matched.for_each_arm(grams_of_arm, matches.target_arms))
    return Imputed.from_grams(grams[0], grams[-1], origin)


def imputed_by_unit(matched: MatchedOutcome) -> Array:
    """Ŷ less the outcome's level, units × arms. Only the rows of retained targets mean anything."""
    matches, fit = matched.matches, matched.fit
    imputed = np.zeros((len(matches.weights), len(matches.sites))) if fit.name is None else fit.fitted.copy()
    for arm in matches.target_arms:
        sites = matches.sites[arm]
        imputed[sites.rows] += _donors_mean_residuals(matched, fit, arm).T[sites.site]
        imputed[sites.rows, arm] = matched.models.outcome.centered[sites.rows]
    return imputed


def _grams_by_subgroup(matched: MatchedOutcome, targets: ArmTargets, imputation: Imputation) -> Array:
    """`imputed_gram` for each subgroup's targets in one arm."""
    subgroups = matched.subgroup_weights

    def grams_of_run(start: int) -> Array:
        rows, site = targets.rows[start : start + _TARGETS_IN_RUN], targets.site[start : start + _TARGETS_IN_RUN]
        if not len(subgroups.group):
            return imputed_gram(targets._replace(rows=rows, site=site), imputation)[None]
        order, starts = group_rows(subgroups.group.take(rows), subgroups.groups)
        rows, site = rows.take(order), site.take(order)
        members = [slice(first, end) for first, end in itertools.pairwise(starts.tolist())]
        return np.array(
            [imputed_gram(targets._replace(rows=rows[some], site=site[some]), imputation) for some in members]
        )

    # For the ATE, the threads are already shared out among the target arms.
    is_threaded = matched.matches.reference is not None
    runs = range(0, len(targets.rows), _TARGETS_IN_RUN)
    return functools.reduce(np.add, matched.models.workers.map(grams_of_run, runs, is_threaded))


def _donors_mean_residuals(matched: MatchedOutcome, fit: Fit, target_arm: int) -> Array:
    """For each arm, and each site of the target arm: the mean residual of its donors there."""
    matches, sampling = matched.matches, matched.matches.cohort.sampling
    arms, target_sites = len(matches.sites), len(matches.sites[target_arm].units)
    means = np.zeros((arms, target_sites))

    def fill(donor_arm: int) -> None:
        links, donors = matches.links[target_arm, donor_arm], matches.sites[donor_arm]
        residuals = matched.residuals(fit, donor_arm)
        if sampling is None:
            matched_means(links, residuals.by_site, means[donor_arm])
            return
        sums = linked_sums(links, np.bincount(donors.site, sampling[donors.rows] * residuals.by_unit), target_sites)
        mass = linked_sums(links, donors.mass(sampling), target_sites)
        np.divide(sums, mass, out=means[donor_arm], where=mass > 0)

    # For the ATE, the threads are already shared out among the target arms.
    donor_arms = [arm for arm in range(arms) if arm != target_arm]
    matched.for_each_arm(fill, donor_arms, threaded=matches.reference is not None)
    return means
