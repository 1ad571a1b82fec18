"""Nearest neighbours in many dimensions: cheap tests rule out most pairs, and float64 measures the rest.

In many dimensions a tree rules out little, and each query must be compared with a large share of the donors. This
search makes the comparisons cheap. The words site, link, group and rule are defined in `links`.

The plan
--------
Each group's donors are divided into *blocks* of near sites, typically a hundred or so to a block. A block has a *box*,
the smallest that holds its sites. It is stored as *panels* of 16 sites, which the processor handles at once, one in
each *lane* of a vector. A *batch* of near queries visits the blocks, the nearest first. A pair of a query and a donor
must pass three tests:

1. The *box test*: the query is near enough to the box of the donor's block.
2. The *leading screen*: the two are near enough on the *leading axes*, with their coordinates rounded to 16-bit
   integers, which multiply twice as fast as float32. The leading axes are a few principal axes that hold nearly all the
   variation. If the data have none such, all the axes serve, and the next test is skipped.
3. The *full screen*: the same on all the axes.

Only a pair that passes is measured in float64, from the points as they were given, and that measurement alone decides
whether the donor joins the query's shortlist. So a test that passes too much costs only time. What must be shown is
that no test ever fails a true neighbour.

What is bounded
---------------
A query's shortlist has a *bound* b, the squared distance beyond which the rule has no use for a donor, given the donors
met so far. It allows for ties, and it only ever falls (see `shortlist`), so a true neighbour is within it at every
moment. It is therefore enough that each test passes every donor within the present bound.

Let q be the query and p such a donor, both centred and then multiplied by one *scale*, so that every donor lies between
−1 and 1 on each of the D axes. Then |q − p| ≤ r, where r = √b·scale. Each test sees a distorted distance between q and
p. We bound how long the distortion can make it, and take that as the test's threshold.

Why the box test loses no neighbour
-----------------------------------
Projecting on orthonormal axes never lengthens a distance, and a box is no further away than any point inside it. In
exact arithmetic, then, the gap from q to the box of p is at most r. But the test is in float32, which rounds to within
a share u = 2⁻²⁴. That moves q by at most u·|q|, and p by at most u·|p| ≤ u·(|q| + r). Summing D squared differences
then lengthens the gap by a share of at most about (D/2 + 1)·u. So the computed gap is within the *reach*

    R = r·(1 + (D + 16)·u) + 4·u·|q|.                                                                          (1)

This allows about twice each error, and the surplus covers the far smaller rounding of float64. A box passes if its
gap is at most R.

Why a 16-bit screen loses no neighbour
--------------------------------------
Three steps turn q and p, or their projections, into points Q and P with whole coordinates.

- They are multiplied by g, which sets how fine the *grid* of whole numbers is. They are now at most g·R apart.
- A point outside the ball of radius 23,000 about the centre is drawn straight in to its surface, so that it fits in 16
  bits. That is the projection on a convex set, which never moves two points further apart. An outlier is therefore
  screened less sharply, but never wrongly.
- Each coordinate is rounded to a whole number. That moves it by at most ½, a point by at most ½·√D, and the distance
  between two points by at most √D.

Hence, with one step to spare,

    |Q − P| ≤ L = g·R + √D + 1.                                                                                (2)

What remains is exact arithmetic on integers. Since |Q − P|² = |Q|² + |P|² − 2·Q·P, (2) says that

    |P|²/2 − Q·P ≤ (L² − |Q|²)/2.

Taking the floor of both sides keeps their order, so every donor within the bound has

    s ≤ t,   where s = ⌊|P|²/2⌋ − Q·P and t = ⌊(L² − |Q|²)/2⌋.                                                  (3)

That is the screen. The *score* s costs one inner product, since ⌊|P|²/2⌋ is stored with the donor, and the *threshold*
t changes only when the query's bound does. The processor sums s − (t + 1) in 32 bits, and looks at its sign. That sum
is about (|Q − P|² − L²)/2. No two points are more than 2.01 times the ball's radius apart, and L is capped there, so
the sum stays within ±2³⁰ and cannot overflow.

Where each part is
------------------
`block_index` lays out and rounds the donors, and `principal_axes` chooses the leading axes. `block_batch` rounds the
queries and computes (1) to (3). `block_order` orders the blocks, and `block_screens` has the tests.
This file runs them.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Ints, Matrix, OutIntMatrix, OutInts, OutMatrix, OutSingleMatrix, helper, kernel
from fastmatch_kernels.search.block_batch import BATCH, Batch, empty_batch, enter_query, set_bound
from fastmatch_kernels.search.block_index import PANEL, BlockIndex, Scaling, build_block_index
from fastmatch_kernels.search.block_order import BlockOrder, empty_block_order, order_blocks
from fastmatch_kernels.search.block_screens import SIX, has_survivor, queries_in_reach, screen
from fastmatch_kernels.search.links import MOST_WORK, Links, Queries, Rule, Sites, collect
from fastmatch_kernels.search.shortlist import FULL, admit
from fastmatch_kernels.simd import at_most, least, load, lowest_bit, prefetch, splat

# A batch's work is taken as donors × leading axes, and a task gets the batches that add up to this much, within the
# limit below. Longer tasks waste less on starting, and shorter ones share the threads more evenly.
_WORK_PER_TASK = 5_000_000
_MOST_BATCHES_PER_TASK = 32

# A shortlist takes time in proportion to the square of its length, and Ctrl-C is seen only between batches. So a
# batch's queries times that square stay under this. Smaller batches share each block's reading among fewer queries.
_MOST_SHORTLIST_WORK = 30_000_000
_AHEAD = 4  # queries by which memory is prefetched; rounding them takes long enough for it to arrive


class Shortlists(NamedTuple):
    """The shortlist of each query of a batch."""

    distances: OutMatrix  # queries × entries, squared
    sites: OutIntMatrix  # queries × entries
    lengths: OutInts  # how many entries each has


class BlockScratch(NamedTuple):
    """The working state of the search for one batch."""

    batch: Batch
    shortlists: Shortlists
    order: BlockOrder
    in_reach: OutInts  # the rows of the queries that passed the present block's box test
    scores: OutSingleMatrix  # six queries × the lanes of the present panel: s, or infinity once a pair is measured


class Blocks:
    """Donors in blocks, ready to be searched.

    `axes` are the leading axes, as orthonormal rows, and `usual_distance` is the usual squared distance to a neighbour.
    Both are optional, and affect only speed.
    """

    def __init__(self, sites: Sites, axes: Array | None = None, usual_distance: float = 0.0) -> None:
        site_count, dimensions = sites.points.shape
        self._index = build_block_index(sites, np.empty((0, dimensions)) if axes is None else axes, usual_distance)
        batches = _WORK_PER_TASK // (site_count * self._index.boxes.shape[1])
        self.queries_per_task: int = BATCH * max(1, min(_MOST_BATCHES_PER_TASK, batches))

    def search(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        """Quickest when `queries` come in the order of a tree of their own, so that each batch lies close together."""
        links, _ = self.search_counting(points, group, queries, rule)
        return links

    def search_counting(self, points: Array, group: Array, queries: Array, rule: Rule) -> tuple[Links, int]:
        """The links, and the number of pairs that were screened to find them."""
        screened_counts = []

        def run(remaining: Array, shortlist_length: int, size: Array, donor: Array) -> tuple[int, int]:
            scratch = _empty_scratch(self._index, shortlist_length)
            finished, written, screened = _search(
                self._index, Queries(points, group, remaining), rule, scratch, size, donor
            )
            screened_counts.append(screened)
            return finished, written

        return collect(queries, rule, run), sum(screened_counts)


def _empty_scratch(index: BlockIndex, shortlist_length: int) -> BlockScratch:
    block_count, leading_count, _ = index.boxes.shape
    return BlockScratch(
        batch=empty_batch(index),
        shortlists=Shortlists(
            distances=np.empty((BATCH, shortlist_length)),
            sites=np.empty((BATCH, shortlist_length), np.int32),
            lengths=np.empty(BATCH, np.int32),
        ),
        order=empty_block_order(block_count, leading_count),
        in_reach=np.empty(BATCH + SIX, np.int32),
        scores=np.empty((SIX, PANEL), np.float32),
    )


@kernel
def _search(
    index: BlockIndex, queries: Queries, rule: Rule, scratch: BlockScratch, link_size: OutInts, link_donor: OutInts
) -> tuple[int, int, int]:
    """Search batch after batch. Returns how many queries were finished, their links, and the pairs screened.

    It stops early if a shortlist or the output is full, and `collect` then calls it again with more room. It also
    stops once long shortlists have taken MOST_WORK, since the length of a task allows only for the screens.
    """
    layout, batch, shortlists = index.layout, scratch.batch, scratch.shortlists
    finished = written = screened = 0
    while finished < len(queries.sites) and written * rule.wanted <= MOST_WORK:
        group = queries.group[queries.sites[finished]]
        batch_size = _start_batch(queries, finished, rule, index.scaling, batch, shortlists.lengths)
        first_block, stop_block = layout.block_starts[group], layout.block_starts[group + 1]
        order_blocks(index.boxes[first_block:stop_block], batch.coordinates, batch_size, scratch.order)

        for turn in range(stop_block - first_block):
            block = first_block + scratch.order.blocks[turn]
            reach_count = queries_in_reach(index.boxes, block, batch, batch_size, scratch.in_reach)
            screened += reach_count * int(layout.panel_starts[block + 1] - layout.panel_starts[block]) * PANEL
            for first in range(0, reach_count, SIX):
                rows = scratch.in_reach[first:]
                had_room = _search_block(
                    index, block, queries.points, rows, min(SIX, reach_count - first), rule, scratch
                )
                if not had_room:
                    return finished, written, screened

        # Every block has been visited or ruled out, so the shortlists are now the links.
        for row in range(batch_size):
            length = int(shortlists.lengths[row])
            if written + length > len(link_donor):
                return finished, written, screened
            for rank in range(length):
                link_donor[written + rank] = shortlists.sites[row, rank]
            link_size[finished] = length
            written += length
            finished += 1
    return finished, written, screened


@helper
def _start_batch(
    queries: Queries, first: int, rule: Rule, scaling: Scaling, batch: Batch, shortlist_lengths: OutInts
) -> int:
    """Enter the queries from the `first` on, until the batch is full or the group changes, and return their number."""
    group = queries.group[queries.sites[first]]
    most = min(min(BATCH, _MOST_SHORTLIST_WORK // (rule.wanted * rule.wanted) + 1), len(queries.sites) - first)
    for row in range(most):
        upcoming = queries.sites[min(first + row + _AHEAD, len(queries.sites) - 1)]
        prefetch(queries.points[upcoming], 0)
        prefetch(queries.points[upcoming], queries.points.shape[1] - 1)
        site = queries.sites[first + row]
        if queries.group[site] != group:
            return row
        batch.site[row] = site
        enter_query(batch, row, queries.points[site], scaling)
        set_bound(batch, row, rule.radius, scaling)
        shortlist_lengths[row] = 0
    return most


@helper
def _search_block(
    index: BlockIndex, block: int, points: Matrix, rows: Ints, member_count: int, rule: Rule, scratch: BlockScratch
) -> bool:
    """Screen six queries against a block, and measure the pairs that pass. Returns False if a shortlist overflowed.

    The *members* of the six are the batch's queries in the first six `rows`. Any past `member_count` are only repeats.
    """
    batch, scores = scratch.batch, scratch.scores
    has_leading_axes = len(index.scaling.axes) > 0
    next_panel, stop = int(index.layout.panel_starts[block]), int(index.layout.panel_starts[block + 1])
    while True:
        panel = screen(index.leading_panels, next_panel, stop, batch.leading, rows, scores)
        if panel == stop:
            return True
        next_panel = panel + 1
        if has_leading_axes and screen(index.full_panels, panel, next_panel, batch.full, rows, scores) != panel:
            continue  # no pair of this panel passed the full screen

        # With or without leading axes, `scores` now has s on all the axes. Keep a bit for each member with a donor left
        # to measure.
        pending = 0
        for member in range(member_count):
            pending |= has_survivor(scores, member, batch.full.offset[rows[member]]) << member
        while pending:
            member = lowest_bit(pending)
            row = rows[member]
            # The least score is the nearest donor on the grid. Measured first, it often shuts the others out.
            member_scores = load(scores, member, 0)
            lane = lowest_bit(at_most(member_scores, splat(least(member_scores))))
            donor = index.layout.site[panel * PANEL + lane]
            if not _measure_pair(index, donor, points, row, rule, batch, scratch.shortlists):
                return False
            scores[member, lane] = np.inf
            if not has_survivor(scores, member, batch.full.offset[row]):
                pending &= pending - 1  # clears this member's bit


@helper
def _measure_pair(
    index: BlockIndex, donor: int, points: Matrix, row: int, rule: Rule, batch: Batch, shortlists: Shortlists
) -> bool:
    """Measure a donor in float64, and shortlist it if it is within the bound. Returns False if there is no room."""
    query = batch.site[row]
    distance = 0.0
    for axis in range(points.shape[1]):
        distance += (index.points[donor, axis] - points[query, axis]) ** 2
    if distance > batch.bound[row]:
        return True
    length, bound = admit(
        shortlists.distances[row],
        shortlists.sites[row],
        shortlists.lengths[row],
        batch.bound[row],
        distance,
        donor,
        index.units,
        rule.wanted,
        rule.slack,
    )
    if length == FULL:
        return False
    shortlists.lengths[row] = length
    set_bound(batch, row, bound, index.scaling)
    return True
