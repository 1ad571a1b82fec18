"""The records in which a box holds its units and their links.

The words site, link and group are defined in `fastmatch_kernels.search.links`.
"""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch_kernels.search.links import Links, Sites
from fastmatch_kernels.search.sites import collapse


def aligned(values: Array) -> Array:
    """The values laid out as kernels need them. An array that came over the network or from disk may not be."""
    return np.require(values, requirements=["C_CONTIGUOUS", "ALIGNED"])


class Units(NamedTuple):
    """Some queries, or some donors."""

    rows: Array  # each unit's row in the cohort
    group: Array
    points: Array  # units × dimensions

    def take(self, positions: Array) -> "Units":
        return Units(
            rows=self.rows.take(positions),
            group=self.group.take(positions),
            points=self.points.take(positions, axis=0),
        )


def concatenate_units(parts: list[Units]) -> Units:
    return Units(
        rows=np.concatenate([part.rows for part in parts]),
        group=np.concatenate([part.group for part in parts]),
        points=np.concatenate([part.points for part in parts]),
    )


class Ends(NamedTuple):
    """The units at one end of some links, without their points."""

    rows: Array  # each unit's row in the cohort
    site: Array  # each unit's site
    size: Array  # the number of units at each site

    def aligned(self) -> "Ends":
        return Ends(rows=aligned(self.rows), site=aligned(self.site), size=aligned(self.size))


class CollapsedUnits(NamedTuple):
    """Units, and the sites into which they collapse."""

    units: Units
    site: Array  # each unit's site
    first: Array  # the position in `units` of each site's first unit
    size: Array  # the number of units at each site

    def sites(self, groups: int) -> Sites:
        """The sites in the form that a search takes."""
        points, group = self.units.points, self.units.group
        if len(self.first) < len(group):
            points = points.take(self.first, axis=0)
            group = group.take(self.first)
        return Sites(points=aligned(points), units=aligned(self.size), group=aligned(group), groups=groups)

    def ends(self) -> Ends:
        return Ends(rows=self.units.rows, site=self.site, size=self.size)


def collapse_units(units: Units) -> CollapsedUnits:
    site, first, size = collapse(units.points, units.group, np.arange(len(units.rows), dtype=np.int32))
    return CollapsedUnits(units=units, site=site, first=first, size=size)


class Linked(NamedTuple):
    """All that a box keeps after a search: its queries, and the donors that they use, in whichever box those lie.

    Both are in the order of their rows, so that each partition's are one stretch. Their sites are numbered in the order
    in which they first appear, as the kernels require.
    """

    queries: Ends
    donors: Ends
    links: Links

    def aligned(self) -> "Linked":
        links = Links(query=aligned(self.links.query), size=aligned(self.links.size), donor=aligned(self.links.donor))
        return Linked(queries=self.queries.aligned(), donors=self.donors.aligned(), links=links)


def without_unused_donors(queries: Ends, donors: Ends, links: Links) -> Linked:
    """The same links, with only the donor sites that some query uses, numbered afresh."""
    is_used = np.zeros(len(donors.size), bool)
    is_used[links.donor] = True
    new_number = np.cumsum(is_used, dtype=np.int32) - 1
    used_units = np.flatnonzero(is_used.take(donors.site))
    used_donors = Ends(
        rows=donors.rows.take(used_units),
        site=new_number.take(donors.site.take(used_units)),
        size=donors.size.compress(is_used),
    )
    return Linked(queries=queries, donors=used_donors, links=links._replace(donor=new_number.take(links.donor)))


def with_donors_in_order(linked: Linked) -> Linked:
    """The same links, once the donors are sorted by row and their sites are numbered as they then first appear."""
    queries, donors, links = linked
    order = np.argsort(donors.rows, kind="stable")  # It is the quickest kind for rows that are mostly in order.
    old_site = donors.site.take(order)
    _, first_position = np.unique(old_site, return_index=True)
    sites_in_order = old_site.take(np.sort(first_position))
    new_number = np.empty_like(sites_in_order)
    new_number[sites_in_order] = np.arange(len(sites_in_order))
    in_order = Ends(rows=donors.rows.take(order), site=new_number.take(old_site), size=donors.size.take(sites_in_order))
    return Linked(queries=queries, donors=in_order, links=links._replace(donor=new_number.take(links.donor)))
