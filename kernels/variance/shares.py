"""What each target gives each of its donors, for targets that differ in sampling weight or in subgroup."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, OutFloats, OutInts, helper, kernel
from fastmatch_kernels.search.bundles import NO_BUNDLES, Bundles
from fastmatch_kernels.search.links import Links
from fastmatch_kernels.simd import prefetch

# How early the scattered places that a link leads to are fetched. A target's weight is three lookups away, so each
# lookup is started at half the lead of the one before. A longer lead would push them out of the cache.
_LINKS_AHEAD = 32


class Shares(NamedTuple):
    """An entry for each target and donor site. A donor there gets `share` times its own sampling weight."""

    site: OutInts  # or a bundle of sites, each of whose donors gets the share
    target: OutInts  # a row of the cohort
    share: OutFloats
    bundles: Bundles = NO_BUNDLES

    def by_site(self, sites: int, group: Array, groups: int) -> Array:
        """The sums of the shares, as sites × groups. `group` has every row's, or is empty if there is only one."""
        places = self.site * np.int64(groups) + (group.take(self.target) if len(group) else 0)
        sums = np.bincount(places, self.share, (sites + self.bundles.size) * groups)
        return self.bundles.handed_down(sums.reshape(-1, groups))


class _Targets(NamedTuple):
    """Query site s holds the targets `rows[starts[s]:starts[s + 1]]`."""

    rows: Ints
    starts: Ints
    weights: Floats  # of every row of the cohort; empty if all are one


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
def _query_ahead(links: Links, position: int, lead: int) -> int:
    return int(links.query[min(position + lead, len(links.query) - 1)])


@kernel
def _list_shares(links: Links, mass: Floats, targets: _Targets, shares: Shares) -> None:
    stop = entry = 0
    for position in range(len(links.query)):
        query = links.query[position]
        start = stop
        stop = start + int(links.size[position])
        if stop + _LINKS_AHEAD < len(links.donor):
            prefetch(mass, links.donor[stop + _LINKS_AHEAD])
            prefetch(targets.starts, _query_ahead(links, position, _LINKS_AHEAD))
            prefetch(targets.rows, targets.starts[_query_ahead(links, position, _LINKS_AHEAD // 2)])
        if len(targets.weights):
            prefetch(targets.weights, targets.rows[targets.starts[_query_ahead(links, position, _LINKS_AHEAD // 4)]])

        donors_mass = 0.0
        for link in range(start, stop):
            donors_mass += mass[np.uint32(links.donor[link])]
        for member in range(targets.starts[query], targets.starts[query + 1]):
            row = targets.rows[member]
            for link in range(start, stop):
                shares.site[entry] = links.donor[link]
                shares.target[entry] = row
                shares.share[entry] = (targets.weights[row] if len(targets.weights) else 1.0) / donors_mass
                entry += 1


def share_out(links: Links, mass: Array, target_rows: Array, starts: Array, weights: Array) -> Shares:
    """Split each target's weight among its donor sites, in proportion to their mass.

    Args:
        links: from target sites to donor sites.
        mass: the people that each donor site stands for.
        target_rows: the targets, in the order of their sites.
        starts: where each site's targets start in that list, and last its length.
        weights: the sampling weight of every row of the cohort; empty if all are one.
    """
    if len(target_rows) == len(starts) - 1:  # each site holds one target
        entries = len(links.donor)
    else:
        entries = int(np.diff(starts)[links.query].astype(np.int64) @ links.size)
    shares = Shares(np.empty(entries, np.int32), np.empty(entries, np.int32), np.empty(entries), links.bundles)
    _list_shares(links, links.bundles.totals(mass), _Targets(target_rows, starts, weights), shares)
    return shares
