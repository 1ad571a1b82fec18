"""Each donor's weight K, when the targets differ in sampling weight or in subgroup.

The targets at one site are then no longer alike, so each one's share of each donor site is listed. Tied donors share a
target in proportion to their own sampling weights.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fastmatch.arrays import Array, or_ones
from fastmatch.design.matching.sites import ArmSites, is_large
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.shares import Shares, share_out

if TYPE_CHECKING:
    from fastmatch.design.matching.matches import Matches


def weights_by_subgroup(matches: Matches, group: Array, groups: int, workers: Workers) -> SubgroupWeights:
    """K for the targets of each subgroup. `group` holds each unit's subgroup, or is empty if there is only one."""
    cohort, sampling = matches.cohort, matches.cohort.sampling
    weights = np.zeros((cohort.rows.size, groups))
    flat_weights = weights.ravel()
    members = {arm: _members_by_site(matches.sites[arm]) for arm in matches.target_arms}

    def weigh_donors(arm: int) -> list[Shares]:
        donors = matches.sites[arm]
        mass = donors.mass(sampling)
        shares = [
            share_out(links, mass, *members[target_arm], or_ones(sampling))
            for (target_arm, donor_arm), links in matches.links.items()
            if donor_arm == arm
        ]
        # The shares are added up on one unit of each site, and then copied to the site's others.
        for from_arm in shares:
            if from_arm.bundles.size:
                weights[donors.first] += from_arm.by_site(len(mass), group, groups)
                continue
            row_starts = donors.first.take(from_arm.site) * np.int64(groups)
            places = row_starts + group.take(from_arm.target) if len(group) else row_starts
            np.add.at(flat_weights, places, from_arm.share)
        if len(donors.units) < len(donors.rows):
            weights[donors.rows] = weights[donors.first[donors.site]]
        return shares

    shares_by_arm = workers.map(weigh_donors, matches.donor_arms, is_large(cohort))
    if sampling is not None:
        weights *= sampling[:, None]
    # A target is also its own donor, in its own subgroup.
    own_subgroup = np.arange(0, weights.size, groups) + group if len(group) else slice(None)
    flat_weights[own_subgroup] += matches.retained_weights
    return SubgroupWeights(group, weights, dict(zip(matches.donor_arms, shares_by_arm, strict=True)))


def _members_by_site(sites: ArmSites) -> tuple[Array, Array]:
    """The arm's units in the order of their sites, and where each site's units start in that list."""
    if len(sites.units) == len(sites.rows):
        return sites.first, np.arange(len(sites.rows) + 1, dtype=np.int32)
    order, starts = group_rows(sites.site, len(sites.units))
    return sites.rows[order], starts
