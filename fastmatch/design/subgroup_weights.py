"""Each donor's weight K, when targets differ in sampling weight or in subgroup."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import NO_CODES, Array, or_ones
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.sites import ArmSites, is_large
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.shares import Shares, share_out


class SubgroupWeights(NamedTuple):
    group: Array  # each unit's subgroup; empty if there is only one
    weights: Array  # K or ω, units × subgroups
    shares: dict[int, list[Shares]]  # of a match: what each donor arm gets from each other arm's targets
    sums: Array | None = None  # of the outcome model's covariates, as `subgroup_sums` gives them


def site_mass(own: ArmSites, sampling: Array | None) -> Array:
    """The people that each site stands for."""
    return own.units.astype(float) if sampling is None else np.bincount(own.site, sampling[own.rows])


def target_weights(matches: Matches) -> Array:
    sampling = matches.scored.cohort.sampling
    return matches.retained * (1.0 if sampling is None else sampling)


def matched_subgroup_weights(matches: Matches, group: Array, groups: int, workers: Workers) -> SubgroupWeights:
    """Tied donors share a target in proportion to their sampling weights."""
    cohort, sampling = matches.scored.cohort, matches.scored.cohort.sampling
    weights, own_weight = np.zeros((cohort.rows.size, groups)), target_weights(matches)

    def members(arm: int) -> tuple[Array, Array]:
        own = matches.sites[arm]
        if len(own.units) == len(own.rows):
            return own.first, np.arange(len(own.rows) + 1, dtype=np.int32)
        order, starts = group_rows(own.site, len(own.units))
        return own.rows[order], starts

    targets = {arm: members(arm) for arm in matches.scored.target_arms}

    def serve(arm: int) -> list[Shares]:
        own = matches.sites[arm]
        mass = site_mass(own, sampling)
        shares = [
            share_out(links, mass, *targets[target], or_ones(sampling))
            for (target, donor), links in matches.links.items()
            if donor == arm
        ]
        for part in shares:
            places = own.first.take(part.site) * np.int64(groups)
            np.add.at(weights.ravel(), places + group.take(part.target) if len(group) else places, part.share)
        if len(own.units) < len(own.rows):
            weights[own.rows] = weights[own.first[own.site]]
        return shares

    donors = matches.scored.donor_arms
    shares = dict(zip(donors, workers.map(serve, donors, is_large(cohort)), strict=True))
    if sampling is not None:
        weights *= sampling[:, None]
    weights.ravel()[np.arange(0, weights.size, groups) + group if len(group) else slice(None)] += own_weight
    return SubgroupWeights(group, weights, shares)


def with_sampling(matches: Matches, workers: Workers) -> Matches:
    if matches.scored.cohort.sampling is None:
        return matches
    return replace(matches, weights=matched_subgroup_weights(matches, NO_CODES, 1, workers).weights.ravel())
