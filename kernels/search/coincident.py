"""An index for sites of which many may stand on one point.

Sites that a caliper's column or an exact cell keeps apart coincide in a search that ignores those. So do the units of a
match without replacement, each of which is a site. Here the distinct points are searched, and the sites at each are
one bundle (see `bundles`).
"""

import numpy as np

from fastmatch_kernels.jit import Array
from fastmatch_kernels.search.bundles import Bundles
from fastmatch_kernels.search.index import Index, Searcher, build_index
from fastmatch_kernels.search.links import Links, Rule, Sites
from fastmatch_kernels.search.sites import collapse

# Sites are bundled if on average more than this many stand on a site's point. Fewer are quicker to link one by one.
_MOST_UNBUNDLED = 8


class _BundledPoints:
    """A search of distinct points, whose links lead to the bundles of the sites there."""

    def __init__(self, searcher: Searcher, bundles: Bundles) -> None:
        self._searcher = searcher
        self._bundles = bundles
        self.queries_per_task = searcher.queries_per_task

    def search(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        links = self._searcher.search(points, group, queries, rule)
        return links._replace(donor=links.donor + np.int32(self._bundles.first), bundles=self._bundles)


def build_bundled_index(sites: Sites, wanted: int) -> Index:
    """As `build_index`, but the links may lead to bundles."""
    site_count = len(sites.points)
    every_site = np.arange(site_count, dtype=np.int32)
    point_of_site, first_site, sites_at_point = collapse(sites.points, sites.group, every_site)
    if sites_at_point.take(point_of_site).sum(dtype=np.int64) <= _MOST_UNBUNDLED * site_count:
        return build_index(sites, wanted)

    units = np.bincount(point_of_site, sites.units).astype(np.int32)
    index = build_index(Sites(sites.points[first_site], units, sites.group[first_site], sites.groups), wanted)
    bundles = Bundles(first=site_count, size=len(units), member=every_site, bundle=point_of_site + np.int32(site_count))
    rank_of_point = np.argsort(index.order)
    order = np.argsort(rank_of_point[point_of_site], kind="stable").astype(np.int32)
    return Index(_BundledPoints(index.searcher, bundles), order)
