"""One box's share of an exact search: first among its own donors, then among those that other boxes offer.

Each box holds the queries and the donors that lie in it. The words site, link, group and rule are defined in
`fastmatch_kernels.search.links`. All distances here are squared.

The three steps
---------------
1. `search_locally`. The box searches its own donors, which gives each query a *limit*: a distance past which no donor
   can be its neighbour. A query is *open* if a side of the box is within its limit. The others are done.
2. `answer`. Every other box that comes within an open query's limit searches its own donors for that query, by the same
   rule. It offers the neighbours that it finds, if they too are within the limit.
3. `settle`. Each open query is searched once more, among the donors that it had and those that were offered.

Why this is exact, ties included
--------------------------------
Fix a query, and let d(p) be its distance to a donor p of its group. For a set S of such donors, let d_m(S) be the
distance to the m-th nearest, where the rule wants m, or infinity if S has fewer. A search of S keeps exactly the
donors with d(p) ≤ b(S), where

    b(S) = min(radius, d_m(S)·(1 + TIE) + slack).

Ties need no argument of their own: they are the donors between d_m(S) and b(S). The true neighbours are those that a
search of the set A of all donors would keep. Everything follows from one fact. Taking donors away cannot bring the
m-th nearer, so

    b(A) ≤ b(S) for every subset S of A.

- *Every true neighbour is within the limit.* The limit is at least b(H), where H is the donors of the query's home
  box. A true neighbour p has d(p) ≤ b(A) ≤ b(H).
- *So no box is wrongly passed over.* A donor is at least as far from the query as its box is, and any other box is at
  least as far as the home box's nearest side. A box that is beyond the limit therefore holds no true neighbour, and a
  query that is not open has all of them at home.
- *Every true neighbour is found by its own box.* If p is among the donors C of some box, then d(p) ≤ b(A) ≤ b(C), so
  that box's search keeps it. Being within the limit, it is offered.
- *The last search keeps the true neighbours and no others.* Its candidates S hold all the true neighbours. If those
  number m or more, they include the m nearest, so d_m(S) = d_m(A). If they are fewer, the radius decides in S as it
  does in A. Either way b(S) = b(A), and it does no harm that S also holds donors that were offered to other queries.

Identical points lie in the same box and are offered together, so a site is never split and its count stays whole.
"""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import NO_CODES, Array
from fastmatch.distributed.search.boxes import Box
from fastmatch.distributed.search.units import (
    CollapsedUnits,
    Ends,
    Linked,
    Units,
    aligned,
    collapse_units,
    concatenate_units,
    with_donors_in_order,
    without_unused_donors,
)
from fastmatch_kernels.search.farthest import to_farthest_donor
from fastmatch_kernels.search.index import Job, build_index, query_order, search_all
from fastmatch_kernels.search.links import Links, Rule, Sites, join
from fastmatch_kernels.threads import SERIAL
from fastmatch_kernels.variance.tally import units_found

# Limits are widened by this factor. It must exceed 1 + TIE with room for rounding, since NumPy and the kernels add up a
# distance in different orders. A wider margin would only open more queries.
_LIMIT_MARGIN = 1 + 1e-6
# Stands for no limit. It is beyond any distance, and can be widened without overflow.
_NO_LIMIT = 1e300


class BoxSearch(NamedTuple):
    """A box, with the rule and the number of groups of the search that it is part of."""

    box: Box
    rule: Rule
    groups: int


class OpenQueries(NamedTuple):
    """The query sites of one box that may have a neighbour in another."""

    site: Array  # their numbers in their home box
    group: Array
    points: Array
    limits: Array  # the squared distance past which no donor can be a neighbour


class LocalSearch(NamedTuple):
    """A box after the first step: its units, the links among them, and the queries that are still open."""

    queries: CollapsedUnits
    donors: CollapsedUnits
    links: Links
    open_queries: OpenQueries


def search_alone(queries: Units, donors: Units, search: BoxSearch) -> Linked:
    """The final links of a box that is the whole space, and so has no other to ask."""
    collapsed_queries = collapse_units(queries)
    collapsed_donors = collapse_units(donors)
    links = _find_links(collapsed_queries.sites(search.groups), collapsed_donors.sites(search.groups), search.rule)
    return without_unused_donors(collapsed_queries.ends(), collapsed_donors.ends(), links)


def search_locally(queries: Units, donors: Units, search: BoxSearch) -> LocalSearch:
    """Step 1: link a box's queries to its own donors, and find which of them are open."""
    collapsed_queries = collapse_units(queries)
    collapsed_donors = collapse_units(donors)
    query_sites = collapsed_queries.sites(search.groups)
    donor_sites = collapsed_donors.sites(search.groups)
    links = _find_links(query_sites, donor_sites, search.rule)
    limits = _limits(query_sites, donor_sites, links, search.rule)
    open_sites = np.flatnonzero(search.box.distance_to_side(query_sites.points) ** 2 <= limits)
    open_queries = OpenQueries(
        site=open_sites,
        group=query_sites.group[open_sites],
        points=query_sites.points[open_sites],
        limits=limits[open_sites],
    )
    return LocalSearch(queries=collapsed_queries, donors=collapsed_donors, links=links, open_queries=open_queries)


def _limits(queries: Sites, donors: Sites, links: Links, rule: Rule) -> Array:
    """Each query site's limit, which is at least b(H).

    A query that found too few donors is limited by the radius alone. For the others, the farthest donor that was kept
    is no nearer than the m-th, and the margin covers the factor 1 + TIE.
    """
    limits = np.full(len(queries.group), rule.radius)
    has_enough = units_found(links, donors.units) >= rule.wanted
    satisfied = links.query[has_enough]
    limits[satisfied] = to_farthest_donor(links, queries.points, donors.points)[has_enough] + rule.slack
    return np.asarray(np.minimum(limits, _NO_LIMIT) * _LIMIT_MARGIN)


def answer(local: LocalSearch, asked: dict[int, OpenQueries], search: BoxSearch) -> dict[int, Units]:
    """Step 2: the donors that this box offers to the open queries of the others.

    Both `asked` and the result are keyed by the number of the asking box. One that is offered nothing is left out.
    """
    reaching = _queries_that_reach(search.box, asked)
    if not reaching:
        return {}
    group = np.concatenate([queries.group for queries in reaching.values()])
    points = np.concatenate([queries.points for queries in reaching.values()])
    limits = np.concatenate([queries.limits for queries in reaching.values()])
    home_box = np.repeat(list(reaching), [len(queries.site) for queries in reaching.values()])
    del reaching

    donors = local.donors.sites(search.groups)
    visitors = Sites(points=points, units=np.ones_like(group), group=group, groups=search.groups)
    links = _find_links(visitors, donors, search.rule)
    query_of_link = np.repeat(links.query, links.size)
    home_of_link = home_box[query_of_link]
    is_within_limit = _squared_distances(points[query_of_link], donors.points[links.donor]) <= limits[query_of_link]

    offers = {}
    for asking_box in np.unique(home_of_link[is_within_limit]).tolist():
        is_offered = np.zeros(len(donors.group), bool)
        is_offered[links.donor[is_within_limit & (home_of_link == asking_box)]] = True
        offers[asking_box] = local.donors.units.take(np.flatnonzero(is_offered[local.donors.site]))
    return offers


def _queries_that_reach(box: Box, asked: dict[int, OpenQueries]) -> dict[int, OpenQueries]:
    """Of each asking box's open queries, those that have `box` within their limit, if there are any."""
    reaching = {}
    for asking_box, queries in asked.items():
        reaches = box.is_within(queries.group, queries.points, queries.limits)
        if reaches.any():
            reaching[asking_box] = OpenQueries(
                site=queries.site[reaches],
                group=queries.group[reaches],
                points=queries.points[reaches],
                limits=queries.limits[reaches],
            )
    return reaching


def settle(local: LocalSearch, offers: list[Units], search: BoxSearch) -> Linked:
    """Step 3: the box's final links, once its open queries have chosen between their donors and the offered ones."""
    queries, home_donors, links = local.queries.ends(), local.donors.ends(), local.links
    if not offers:
        return without_unused_donors(queries, home_donors, links)

    is_open_site = np.zeros(len(queries.size), bool)
    is_open_site[local.open_queries.site] = True
    is_open_query = is_open_site.take(links.query)
    is_open_link = np.repeat(is_open_query, links.size)

    offered = collapse_units(concatenate_units(offers))
    new_links = _search_again(local, np.unique(links.donor[is_open_link]), offered, search)
    kept_links = Links(
        query=links.query[~is_open_query], size=links.size[~is_open_query], donor=links.donor[~is_open_link]
    )
    all_donors = Ends(
        rows=np.concatenate([home_donors.rows, offered.units.rows]),
        site=np.concatenate([home_donors.site, offered.site + len(home_donors.size)]),
        size=np.concatenate([home_donors.size, offered.size]),
    )
    return with_donors_in_order(without_unused_donors(queries, all_donors, join([kept_links, new_links])))


def _search_again(local: LocalSearch, former_sites: Array, offered: CollapsedUnits, search: BoxSearch) -> Links:
    """The open queries' links among the home sites that they had and the offered sites.

    The links use the box's own numbers for its sites, and the offered sites are numbered on from its last donor site.
    """
    donors, open_queries = local.donors, local.open_queries
    former = donors._replace(first=donors.first[former_sites], size=donors.size[former_sites]).sites(search.groups)
    newcomers = offered.sites(search.groups)
    candidates = Sites(
        points=np.concatenate([former.points, newcomers.points]),
        units=np.concatenate([former.units, newcomers.units]),
        group=np.concatenate([former.group, newcomers.group]),
        groups=search.groups,
    )
    del former, newcomers
    queries = Sites(
        points=aligned(open_queries.points),
        units=local.queries.size[open_queries.site],
        group=aligned(open_queries.group),
        groups=search.groups,
    )
    links = _find_links(queries, candidates, search.rule)
    site_of_candidate = np.concatenate([former_sites, np.arange(len(offered.size), dtype=np.int32) + len(donors.size)])
    return Links(
        query=open_queries.site[links.query].astype(np.int32), size=links.size, donor=site_of_candidate[links.donor]
    )


def _find_links(queries: Sites, donors: Sites, rule: Rule) -> Links:
    """The search in memory, on one thread, since Dask runs the boxes side by side. Either side may be empty."""
    if not len(queries.group) or not len(donors.group):
        every_query = np.arange(len(queries.group), dtype=np.int32)
        return Links(query=every_query, size=np.zeros_like(every_query), donor=NO_CODES)
    index = build_index(donors, rule.wanted)
    job = Job(donors=index, points=queries.points, group=queries.group, queries=query_order(queries), rule=rule)
    return search_all([job], SERIAL)[0]


def _squared_distances(points: Array, partners: Array) -> Array:
    """From each row of `points` to the same row of `partners`."""
    differences = points - partners
    return np.asarray(np.einsum("ij,ij->i", differences, differences))
