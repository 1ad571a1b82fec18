"""What every search takes and gives.

A search finds, for each *query*, its nearest *donors*. All distances are Euclidean, and are kept squared.

- A **site** is a point together with the number of units that stand exactly on it. Searches run between sites, not
  units: a thousand identical targets and a thousand identical donors make one pair, not a million.
- A **group** is a set of sites that is searched apart from the rest, such as a cell of exact matching or a stratum. A
  query sees only the donors of its own group. Groups are numbered from 0.
- A **rule** says which donors are a query's neighbours: how many are wanted, how far they may be, and what is a tie.
- A **link** joins a query's site to one donor site that is its neighbour under the rule. Two searches can
  also link it to a **bundle** of tied sites at once: see `bundles`.

For example, let a query stand at 0 on a line, with one donor at 1, three at 2, one at −2 and one at 5. Those are four
sites. A rule that wants two donors gives three links: to the site at 1, to the site at 2, which brings the count past
two, and to the site at −2, which is tied with it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Ints, Matrix
from fastmatch_kernels.search.bundles import NO_BUNDLES, Bundles
from fastmatch_kernels.threads import stop_if_abandoned

UNLIMITED = float(np.finfo(np.float64).max)  # a radius that is finite, so that an infinite distance is never within it
MOST_LINKS = 500_000_000  # two gigabytes of them: past this a search stops, rather than exhaust the memory

# A walk through a tree returns to Python after this much work, so that Ctrl-C is seen. A visit to a node or a leaf
# counts the axes that it measures plus the donors wanted, since it may shift a shortlist of that length. This takes
# a few hundredths of a second. Much less would spend a share of the time on the calls.
MOST_WORK = 4_000_000

# A search starts with room for this many ties beyond the wanted donors. More room costs memory in every search, and
# less makes it start again more often.
_ROOM_FOR_TIES = 32
# The output starts with room for no more than this many links for each query, since a site may hold many of the wanted.
_MOST_FIRST_LINKS = 128


class TooManyLinks(Exception):
    """The neighbours, with their ties, number more than MOST_LINKS."""


class Sites(NamedTuple):
    """The sites of some donors, or of some queries."""

    points: Matrix  # sites × dimensions
    units: Ints  # how many units stand at each site
    group: Ints  # each site's group
    groups: int  # how many groups there are; some may have no site

    def units_unless_single(self) -> Array:
        """`units`, or an empty array if every site holds just one, which spares a search from counting them."""
        return self.units if np.count_nonzero(self.units > 1) else self.units[:0]


class Rule(NamedTuple):
    """Which donor sites are a query's neighbours.

    Go through the sites of its group, nearest first, until they hold `wanted` units, and let d be the squared distance
    of the last, or infinity if they run out. The neighbours are all the sites within the query's *bound*,

        min(radius, d·(1 + TIE) + slack),

    where TIE is the relative tolerance in `shortlist`. So a query may get more units than it wants, through ties, or
    fewer, through the radius or the size of its group.
    """

    wanted: int
    radius: float = UNLIMITED  # a caliper, squared
    slack: float = 0.0  # squared distances this close are tied, however small they are


class Links(NamedTuple):
    """Each query's neighbours: `query[i]` has the next `size[i]` entries of `donor`, in no particular order."""

    query: Ints  # the query sites, in the order in which they were searched
    size: Ints  # how many links each has, which may be none
    donor: Ints  # the donor site of each link, or its bundle
    bundles: Bundles = NO_BUNDLES


class Queries(NamedTuple):
    """The queries of a kernel that takes them in batches."""

    points: Matrix  # sites × dimensions
    group: Ints  # each site's group
    sites: Ints  # which of the sites to search, in order


def join(parts: list[Links]) -> Links:
    """The links of several sets of queries, one set after another. Their donors are sites of the same arm."""
    if len(parts) == 1:
        return parts[0]
    bundles = latest = NO_BUNDLES
    donors = []
    for part in parts:
        if part.bundles.size and part.bundles is not latest:  # These come from another index of the same sites.
            latest = part.bundles
            bundles = bundles.followed_by(latest) if bundles.size else latest
        shift = bundles.size - latest.size if part.bundles.size else 0
        donors.append(latest.renumbered(part.donor, shift) if shift else part.donor)
    return Links(
        query=np.concatenate([part.query for part in parts]),
        size=np.concatenate([part.size for part in parts]),
        donor=np.concatenate(donors),
        bundles=bundles,
    )


def unbundled(links: Links) -> Links:
    """The same links, with one for each site of a bundle."""
    if not links.bundles.size:
        return links
    link, site = links.bundles.opened(links.donor)
    size = np.diff(np.searchsorted(link, np.cumsum(links.size, dtype=np.int64)), prepend=0)
    return Links(query=links.query, size=size.astype(np.int32), donor=site)


def collect(queries: Array, rule: Rule, search: Callable[[Array, int, Array, Array], tuple[int, int]]) -> Links:
    """Run a search kernel until it has finished every query, giving it more room whenever it stops short.

    A kernel cannot allocate, and nobody knows beforehand how many donors will tie. So it stops at the first query that
    overflows its shortlist or its output, and also once it has done MOST_WORK. `search(queries, shortlist_length, size,
    donor)` fills the last two, and returns how many queries it finished and how many links it wrote for them.
    """
    parts: list[Links] = []
    link_count = 0
    shortlist_length = rule.wanted + _ROOM_FOR_TIES
    output_length = len(queries) * min(rule.wanted, _MOST_FIRST_LINKS) + shortlist_length
    while True:
        size = np.empty(len(queries), np.int32)
        donor = np.empty(output_length, np.int32)
        finished, written = search(queries, shortlist_length, size, donor)
        # The copies let go of the room that was not used.
        if finished == len(queries):
            donor = donor[:written] if 2 * written > output_length else donor[:written].copy()
            links = Links(query=queries, size=size, donor=donor)
            return join([*parts, links]) if parts else links
        parts.append(Links(query=queries[:finished], size=size[:finished].copy(), donor=donor[:written].copy()))
        queries = queries[finished:]
        link_count += written
        if link_count > MOST_LINKS:
            raise TooManyLinks
        stop_if_abandoned()
        if written + shortlist_length > output_length:
            output_length *= 2
        elif not finished:  # Neither the output nor the work ran out, so the shortlist overflowed.
            shortlist_length *= 4
