"""Each donor's weight K, when the targets differ in sampling weight or in subgroup.

The targets at one site are then no longer alike, so each one's share of each donor site is listed. Tied donors share a
target in proportion to their own sampling weights.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fastmatch.arrays import NO_CODES, NO_WEIGHTS, Array, or_ones
from fastmatch.design.matching.sites import is_large
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.shares import Shares, Targets, share_out, share_table
from fastmatch_kernels.variance.site_shares import SiteShares, sum_by_site
from fastmatch_kernels.variance.subgroup_sums import SparseWeights

if TYPE_CHECKING:
    from fastmatch.design.matching.matches import Matches

# The one row of the table of shares to which all the units of a reference arm point.
_SITE_WITHOUT_SHARES = SiteShares(np.zeros(2, np.int64), NO_CODES, NO_WEIGHTS)


def weights_by_subgroup(matches: Matches, group: Array, groups: int, workers: Workers) -> SubgroupWeights:
    """K for the targets of each subgroup. `group` holds each unit's subgroup."""
    cohort, donor_arms = matches.cohort, matches.donor_arms
    shares = _shares_by_donor_arm(matches, group, workers)
    site_counts = {arm: len(matches.sites[arm].units) for arm in donor_arms}
    site = np.zeros(cohort.rows.size, np.int32)  # numbered over all the arms

    def sum_shares(arm: int) -> SiteShares:
        donors = matches.sites[arm]
        sites_before = 1 + sum(count for earlier_arm, count in site_counts.items() if earlier_arm < arm)
        site[donors.rows] = donors.site + sites_before
        return sum_by_site(shares[arm], site_counts[arm], groups)

    by_site = SiteShares.stacked([_SITE_WITHOUT_SHARES, *workers.map(sum_shares, donor_arms, is_large(cohort))])
    sparse = SparseWeights(groups, group, _as_own_donors(matches), site, or_ones(cohort.sampling), by_site)
    return SubgroupWeights(sparse, shares)


def weights_with_sampling(matches: Matches, workers: Workers) -> Array:
    """K for all the targets together, in a cohort that has sampling weights."""
    cohort = matches.cohort
    shares = _shares_by_donor_arm(matches, NO_CODES, workers)
    weights = np.zeros(cohort.rows.size)

    def weigh_donors(arm: int) -> None:
        donors = matches.sites[arm]
        weights[donors.rows] = share_table(shares[arm], len(donors.units), 1).take(donors.site)

    workers.map(weigh_donors, matches.donor_arms, is_large(cohort))
    weights *= cohort.unit_weights()
    weights += _as_own_donors(matches)
    return weights


def weights_with_shares(matches: Matches, workers: Workers) -> SubgroupWeights:
    """The match's own K, with the shares from which a variance takes Q."""
    return replace(SubgroupWeights.within(matches.weights), shares=_shares_by_donor_arm(matches, NO_CODES, workers))


def _as_own_donors(matches: Matches) -> Array:
    """In its own arm a target is its own donor, with its whole weight."""
    uneven_targets = matches.target_weights
    return matches.cohort.weights_as_targets(matches.reference) if uneven_targets is None else uneven_targets


def _shares_by_donor_arm(matches: Matches, group: Array, workers: Workers) -> dict[int, list[Shares]]:
    """What each donor arm gets from each other arm's targets. `group` is empty if there is only one subgroup."""
    sampling, is_heavy = matches.cohort.sampling, is_large(matches.cohort)

    def targets_of(arm: int) -> Targets:
        sites = matches.sites[arm]
        rows, starts = sites.first, NO_CODES
        if len(sites.units) < len(sites.rows):
            order, starts = group_rows(sites.site, len(sites.units))
            rows = sites.rows[order]
        weights = NO_WEIGHTS if sampling is None else sampling.take(rows)
        return Targets(starts, group.take(rows) if len(group) else NO_CODES, weights)

    targets = dict(zip(matches.target_arms, workers.map(targets_of, matches.target_arms, is_heavy), strict=True))

    def shares_of(arm: int) -> list[Shares]:
        mass = matches.sites[arm].mass(sampling)
        return [
            share_out(links, mass, targets[target_arm])
            for (target_arm, donor_arm), links in matches.links.items()
            if donor_arm == arm
        ]

    return dict(zip(matches.donor_arms, workers.map(shares_of, matches.donor_arms, is_heavy), strict=True))
