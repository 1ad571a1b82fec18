"""The exact search with replacement: finds each target site's donor sites in every other arm.

The answer is a set of *links*, each from a target site to a donor site. A target is linked to the nearest sites that
hold `matches` units, and to every site that is tied with the last of them.
"""

import functools
import operator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.layout import Layout
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.matching.sites import is_large
from fastmatch.design.matching.spaces import Pair, Projection, Space, pairs_of
from fastmatch.design.matching.strata import Strata
from fastmatch_kernels.search.coincident import build_bundled_index
from fastmatch_kernels.search.index import Index, Job, query_order, search_all
from fastmatch_kernels.search.links import UNLIMITED, Links, Rule, Sites
from fastmatch_kernels.threads import Workers

_WIDEST_CALIPER = 1e30  # in standard deviations. It limits nothing, and its square times a variance is still finite.
_RADIUS_ROUNDING = 1e-12  # The radius is stretched by this share, so that a distance equal to the caliper is within it.


@dataclass
class DonorLinks:
    """What a search found.

    Attributes:
        links: For each pair of a target arm and a donor arm, the links between their sites.
        moved: For each pair, the target sites whose own stratum had too few donors.
        indexes: Each donor arm's points and index, if the search for neighbours within an arm can use them again.
        recall: After an approximate search, the share of the exact links that it found in a sample.
    """

    links: dict[Pair, Links] = field(default_factory=dict)
    moved: dict[Pair, Array] = field(default_factory=dict)
    indexes: dict[int, tuple[Array, Index]] = field(default_factory=dict)
    recall: float | None = None


class _Queries(NamedTuple):
    """One arm's sites, as targets."""

    points: Array  # with the calipers' columns last
    order: Array  # in which to search: near sites together, so that each search finds its donors in the cache


def rule_for(space: Space, options: MatchOptions) -> Rule:
    """Say which donors a search keeps. A caliper c allows squared distances up to c² times the space's variance."""
    if options.distance_caliper is None:
        return Rule(options.matches, UNLIMITED, space.slack)
    caliper = min(options.distance_caliper, _WIDEST_CALIPER)
    squared_radius = caliper**2 * space.variance * (1 + _RADIUS_ROUNDING) + space.slack
    return Rule(options.matches, squared_radius, space.slack)


def search_projection(layout: Layout, space: Projection, workers: Workers) -> DonorLinks:
    """Search where all pairs of arms share one space, so that each donor arm needs only one index."""
    scored, options, calipers = layout.scored, layout.options, layout.calipers
    donor_links = DonorLinks()
    indexes: dict[int, Index] = {}

    def prepare(arm: int) -> _Queries:
        """Place the arm's sites as targets, and index them if they are donors too."""
        arm_sites = layout.sites[arm]
        sites = Sites(space.points(arm_sites.first), arm_sites.units, arm_sites.cell, arm_sites.cells)
        if arm == scored.reference:
            return _Queries(points=calipers.beside(sites.points, arm_sites.first), order=query_order(sites))
        index = indexes[arm] = calipers.index_of(sites, arm_sites.first, options.matches)
        if options.method == "covariates":  # The variance's neighbours are found in this space too, without calipers.
            plain_index = build_bundled_index(sites, options.matches) if len(calipers.widths) else index
            donor_links.indexes[arm] = (sites.points, plain_index)
        return _Queries(points=calipers.beside(sites.points, arm_sites.first), order=index.order)

    queries = workers.map(prepare, range(len(layout.sites)), is_large(scored.cohort))
    pairs = pairs_of(scored)
    rule = rule_for(space, options)
    jobs = [
        Job(indexes[donor], queries[target].points, layout.sites[target].cell, queries[target].order, rule)
        for target, donor in pairs
    ]
    donor_links.links.update(zip(pairs, search_all(jobs, workers), strict=True))
    return donor_links


def search_lines(layout: Layout, workers: Workers) -> DonorLinks:
    """Search where each pair of arms is matched on a score of its own."""
    donor_links = DonorLinks()
    for target_arm in layout.scored.target_arms:  # one at a time, so that few indexes are in memory at once
        _search_lines_from(layout, target_arm, donor_links, workers)
    return donor_links


def _search_lines_from(layout: Layout, target_arm: int, donor_links: DonorLinks, workers: Workers) -> None:
    """Add the links of one arm's targets to `donor_links`."""
    options, targets = layout.options, layout.sites[target_arm]
    pairs = [pair for pair in layout.spaces if pair[0] == target_arm]
    strata: dict[Pair, Strata] = {}
    indexes: dict[Pair, Index] = {}
    queries: dict[Pair, _Queries] = {}

    def find_strata(pair: Pair) -> None:
        strata[pair] = layout.strata(pair)

    def index_donors(pair: Pair) -> None:
        donors = layout.sites[pair[1]]
        points = layout.spaces[pair].points(donors.first)
        sites = Sites(points, donors.units, strata[pair].donor_group, strata[pair].groups)
        indexes[pair] = layout.calipers.index_of(sites, donors.first, options.matches)

    def sort_targets(pair: Pair) -> None:
        points = layout.points(pair, targets.first)
        order = query_order(Sites(points, targets.units, targets.cell, targets.cells))
        queries[pair] = _Queries(points=points, order=order)

    # Vector matching uses the targets' own score for every donor arm, so one sort of the targets serves them all.
    shares_one_sort = options.method == "vector"
    sort_tasks = [functools.partial(sort_targets, pair) for pair in (pairs[:1] if shares_one_sort else pairs)]
    strata_tasks = [functools.partial(find_strata, pair) for pair in pairs]
    index_tasks = [functools.partial(index_donors, pair) for pair in pairs]
    # An index needs its strata first, but the sorts can run at any time. They run beside the strata if k-means made
    # some. Otherwise finding the strata takes no time, and they run beside the indexes.
    stages = [sort_tasks + strata_tasks, index_tasks] if layout.centers else [strata_tasks, index_tasks + sort_tasks]
    for tasks in stages:
        workers.map(operator.call, tasks, is_large(layout.scored.cohort))

    jobs = []
    for pair in pairs:
        pair_queries = queries[pairs[0] if shares_one_sort else pair]
        rule = rule_for(layout.spaces[pair], options)
        jobs.append(Job(indexes[pair], pair_queries.points, strata[pair].target_group, pair_queries.order, rule))
        moved = strata[pair].moved
        if moved is not None:
            donor_links.moved[pair] = moved
    donor_links.links.update(zip(pairs, search_all(jobs, workers), strict=True))


def keep_queries(links: Links, kept: Array) -> Links:
    """Give the links of the target sites that `kept` marks."""
    is_kept = kept[links.query]
    donor = links.donor[np.repeat(is_kept, links.size)]
    return links._replace(query=links.query[is_kept], size=links.size[is_kept], donor=donor)
