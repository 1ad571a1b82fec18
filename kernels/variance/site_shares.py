"""The shares that each donor site gets from each subgroup's targets, as a sparse table of sites × subgroups.

A site serves a few targets, however many subgroups there are, so most of the full table would be zeros.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Longs, OutFloats, OutInts, OutLongs, kernel
from fastmatch_kernels.variance.shares import Shares, share_table


class SiteShares(NamedTuple):
    """Site s has the entries from starts[s] to starts[s + 1]: one for each subgroup that it serves, in any order."""

    starts: Longs
    group: Ints
    share: Floats

    @classmethod
    def from_table(cls, table: Array) -> "SiteShares":
        """The entries of a full table that are not zero."""
        is_served = table != 0
        every_group = np.broadcast_to(np.arange(table.shape[1], dtype=np.int32), table.shape)
        return cls(_starts_of(np.count_nonzero(is_served, axis=1)), every_group[is_served], table[is_served])

    @classmethod
    def stacked(cls, tables: list["SiteShares"]) -> "SiteShares":
        """The sites of each table in turn."""
        starts = np.zeros(sum(len(table.starts) - 1 for table in tables) + 1, np.int64)
        first_site = 0
        for table in tables:
            np.add(table.starts, starts[first_site], out=starts[first_site : first_site + len(table.starts)])
            first_site += len(table.starts) - 1
        return cls(
            starts=starts,
            group=np.concatenate([table.group for table in tables]),
            share=np.concatenate([table.share for table in tables]),
        )

    def of_sites(self, sites: Array) -> "SiteShares":
        """The table of these sites alone."""
        sizes = self.starts[sites + 1] - self.starts[sites]
        starts = _starts_of(sizes)
        entries = np.arange(starts[-1]) + np.repeat(self.starts[sites] - starts[:-1], sizes)
        return SiteShares(starts, self.group[entries], self.share[entries])


def _starts_of(sizes: Array) -> Array:
    """Where each of some runs starts if they are laid end to end, and then where the last one stops."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=starts[1:])
    return starts


def sum_by_site(from_arms: list[Shares], sites: int, groups: int) -> SiteShares:
    """Add up the shares that one arm's sites get from the targets of some others, for each site and subgroup.

    If the shares are as many as the places in the full table, that is the quicker and the smaller way to add them. It
    also serves bundles, whose shares are handed down a row at a time.
    """
    entries = sum(len(shares.site) for shares in from_arms)
    if entries >= sites * groups or any(shares.bundles.size for shares in from_arms):
        return SiteShares.from_table(share_table(from_arms, sites, groups))

    # A counting sort. Site s's cursor is starts[s + 1], which so ends up where the next site starts.
    starts = np.zeros(sites + 2, np.int64)
    for shares in from_arms:
        _count_shares(shares.site, starts[2:])
    np.cumsum(starts, out=starts)
    group, share = np.empty(entries, np.int32), np.empty(entries)
    for shares in from_arms:
        _place_shares(shares, starts[1:], group, share)
    starts = starts[:-1]
    _merge_equal_groups(starts, group, share, np.full(groups, -1, np.int64))
    return SiteShares(starts, group[: starts[-1]], share[: starts[-1]])


@kernel
def _count_shares(site: Ints, counts: OutLongs) -> None:
    for entry in range(len(site)):
        counts[np.uint32(site[entry])] += 1


@kernel
def _place_shares(shares: Shares, cursors: OutLongs, group: OutInts, share: OutFloats) -> None:
    for entry in range(len(shares.site)):
        site = np.uint32(shares.site[entry])
        group[cursors[site]] = shares.group[entry] if len(shares.group) else 0
        share[cursors[site]] = shares.share[entry]
        cursors[site] += 1


@kernel
def _merge_equal_groups(starts: OutLongs, group: OutInts, share: OutFloats, latest_entry: OutLongs) -> None:
    """Add together each site's entries of one subgroup, and close the gaps. `latest_entry` is each subgroup's."""
    kept = stop = 0
    for site in range(len(starts) - 1):
        start = stop
        stop = starts[site + 1]
        for entry in range(start, stop):
            if latest_entry[group[entry]] >= starts[site]:
                share[latest_entry[group[entry]]] += share[entry]
            else:
                latest_entry[group[entry]] = kept
                group[kept] = group[entry]
                share[kept] = share[entry]
                kept += 1
        starts[site + 1] = kept
