"""The search with replacement, within calipers on columns.

It walks the trees of `forest`, and takes no donor out. Where all the sites under a branch are equally far from a query
and all within its calipers, they are linked as one bundle (see `search/bundles.py`). With a caliper on one column, a
query's tied donors are a run of sites in the tree's order, and only the branches at the run's two ends must be opened.
So its links grow with the logarithm of its ties. With two such columns they grow with the square root.
"""

import numpy as np

from fastmatch_kernels.jit import Array, Ints, Matrix, OutInts, kernel
from fastmatch_kernels.search.bundles import Bundles
from fastmatch_kernels.search.links import MOST_WORK, Links, Rule, Sites, collect
from fastmatch_kernels.search.shortlist import FULL
from fastmatch_kernels.sets.forest import NO_PARENT, Forest, Limits, Trees, Walk, nearest, new_walk
from fastmatch_kernels.simd import LANES


class CaliperSearch:
    """Donors whose last axes have calipers, ready to be searched. The arguments are those of `Forest`."""

    queries_per_task = 4096  # Shorter tasks share the threads more evenly, and each costs some calls in Python.

    def __init__(self, sites: Sites, widths: Array, rounding: Array) -> None:
        forest = Forest(sites, widths, rounding)
        self.order = forest.order
        self._bundles, bundle_of_branch = _branches_as_bundles(forest)
        # A shortlist knows a site by its position in the trees, and a branch by its number after all the sites.
        self._donor_of_entry = np.concatenate([forest.order, bundle_of_branch])
        units = self._bundles.totals(sites.units).take(self._donor_of_entry)
        self._trees = forest.trees._replace(units_left=units)

    def search(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        """Find the nearest sites of the rows `queries` of `points`, each in its own group."""
        limits = Limits(wanted=int(rule.wanted), radius=float(rule.radius), slack=float(rule.slack))

        def search_some(queries: Array, shortlist_length: int, sizes: Array, entries: Array) -> tuple[int, int]:
            return _search(self._trees, new_walk(shortlist_length), points, group, queries, limits, sizes, entries)

        links = collect(queries, rule, search_some)
        donor = self._donor_of_entry.take(links.donor)
        if (donor < self._bundles.first).all():  # Without ties, no sum need pass through the bundles.
            return links._replace(donor=donor)
        return links._replace(donor=donor, bundles=self._bundles)


def _branches_as_bundles(forest: Forest) -> tuple[Bundles, Array]:
    """Make a bundle of each branch, and give its number too.

    A node comes after its parent, so the branches are listed backwards to put every bundle after its members.
    """
    trees, site_count = forest.trees, len(forest.order)
    bundle_of_branch = np.arange(site_count, site_count + len(trees.nodes) * LANES, dtype=np.int32)
    parent_branch = np.repeat(trees.node_branch, LANES)
    inner_branches = np.flatnonzero(parent_branch != NO_PARENT)[::-1]
    bundles = Bundles(
        first=site_count,
        size=len(bundle_of_branch),
        member=np.concatenate([forest.order, bundle_of_branch[inner_branches]]),
        bundle=bundle_of_branch[np.concatenate([trees.site_branch, parent_branch[inner_branches]])],
    )
    return bundles, bundle_of_branch


@kernel
def _search(
    trees: Trees, walk: Walk, points: Matrix, group: Ints, queries: Ints, limits: Limits, sizes: OutInts, donor: OutInts
) -> tuple[int, int]:
    """Search until the room or MOST_WORK runs out. Give the queries finished and the entries written."""
    written = 0
    for finished in range(len(queries)):
        if walk.work[0] > MOST_WORK:
            return finished, written
        query = queries[finished]
        length = nearest(trees, walk, points[query], group[query], limits, True)
        if length == FULL or written + length > len(donor):
            return finished, written
        for rank in range(length):
            donor[written + rank] = walk.sites[rank]
        sizes[finished] = length
        written += length
    return len(queries), written
