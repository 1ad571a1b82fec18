"""What each target gives each of its donors, for targets that differ in sampling weight or in subgroup."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, OutFloats, OutInts, OutMatrix, helper, kernel
from fastmatch_kernels.search.bundles import NO_BUNDLES, Bundles
from fastmatch_kernels.search.links import Links
from fastmatch_kernels.simd import prefetch

# How early the scattered places that a link leads to are fetched. A longer lead would push them out of the cache.
_LINKS_AHEAD = 32


class Shares(NamedTuple):
    """An entry for each target and donor site. A donor there gets `share` times its own sampling weight."""

    site: OutInts  # or a bundle of sites, each of whose donors gets the share
    group: OutInts  # the target's subgroup; empty if there is only one
    share: OutFloats
    bundles: Bundles = NO_BUNDLES


class Targets(NamedTuple):
    """The targets of one arm, in the order of their sites."""

    starts: Ints  # site s holds those from starts[s] to starts[s + 1]; empty if each site holds one
    group: Ints  # each one's subgroup; empty if there is only one
    weights: Floats  # each one's sampling weight; empty if all are one


@kernel
def _sum_over_links(links: Links, values: Floats, by_query: OutFloats) -> None:
    stop = 0
    for position in range(len(links.query)):
        start = stop
        stop = start + int(links.size[position])
        total = 0.0
        for link in range(start, stop):
            total += values[np.uint32(links.donor[link])]
        by_query[np.uint32(links.query[position])] = total


def linked_sums(links: Links, values: Array, query_sites: int) -> Array:
    """For each of the query sites: the sum of `values` over its donor sites, or zero if it has none."""
    by_query = np.zeros(query_sites)
    _sum_over_links(links, links.bundles.totals(values), by_query)
    return by_query


@helper
def _targets_at(targets: Targets, site: int) -> tuple[int, int]:
    """Where a site's targets start and stop."""
    if len(targets.starts):
        return int(targets.starts[site]), int(targets.starts[site + 1])
    return site, site + 1


@kernel
def _list_shares(links: Links, mass: Floats, targets: Targets, shares: Shares) -> None:
    stop = entry = 0
    for position in range(len(links.query)):
        start = stop
        stop = start + int(links.size[position])
        if stop + _LINKS_AHEAD < len(links.donor):
            prefetch(mass, links.donor[stop + _LINKS_AHEAD])
        target_ahead, _ = _targets_at(targets, int(links.query[min(position + _LINKS_AHEAD, len(links.query) - 1)]))
        if len(targets.group):
            prefetch(targets.group, target_ahead)
        if len(targets.weights):
            prefetch(targets.weights, target_ahead)

        donors_mass = 0.0
        for link in range(start, stop):
            donors_mass += mass[np.uint32(links.donor[link])]
        first_target, end_target = _targets_at(targets, int(links.query[position]))
        for target in range(first_target, end_target):
            share = (targets.weights[target] if len(targets.weights) else 1.0) / donors_mass
            for link in range(start, stop):
                shares.site[entry] = links.donor[link]
                shares.share[entry] = share
                if len(targets.group):
                    shares.group[entry] = targets.group[target]
                entry += 1


def share_out(links: Links, mass: Array, targets: Targets) -> Shares:
    """Split each target's weight among its donor sites, in proportion to the people that those stand for."""
    if len(targets.starts):
        entries = int(np.diff(targets.starts)[links.query].astype(np.int64) @ links.size)
    else:
        entries = len(links.donor)
    group = np.empty(entries if len(targets.group) else 0, np.int32)
    shares = Shares(np.empty(entries, np.int32), group, np.empty(entries), links.bundles)
    _list_shares(links, links.bundles.totals(mass), targets, shares)
    return shares


@kernel
def _add_shares(shares: Shares, table: OutMatrix) -> None:
    for entry in range(len(shares.site)):
        group = shares.group[entry] if len(shares.group) else 0
        table[np.uint32(shares.site[entry]), np.uint32(group)] += shares.share[entry]


def share_table(from_arms: list[Shares], sites: int, groups: int) -> Array:
    """The sums of the shares that one arm's sites get from the targets of some others, as sites × subgroups."""
    table = np.zeros((sites, groups))
    for shares in from_arms:
        if shares.bundles.size:
            with_bundles = np.zeros((sites + shares.bundles.size, groups))
            _add_shares(shares, with_bundles)
            table += shares.bundles.handed_down(with_bundles)
        else:
            _add_shares(shares, table)
    return table


@kernel
def _add_squared_shares(shares: Shares, values: Floats, sums: OutFloats) -> None:
    for entry in range(len(shares.site)):
        group = shares.group[entry] if len(shares.group) else 0
        sums[np.uint32(group)] += shares.share[entry] * shares.share[entry] * values[np.uint32(shares.site[entry])]


def squared_share_sums(shares: Shares, by_site: Array, groups: int) -> Array:
    """For each subgroup: the sum of its targets' squared shares, each times the value of its donor site."""
    sums = np.zeros(groups)
    _add_squared_shares(shares, shares.bundles.totals(by_site), sums)
    return sums
