"""A random number for each unit, to settle ties.

It follows from the unit's values, so row order cannot change it. Only identical rows need more: a seeded shuffle
numbers them, lest a file sorted by outcome give its first rows away first.
"""

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.rows import MemoryRows
from fastmatch.design.matching.layout import Layout
from fastmatch.design.matching.sites import is_large
from fastmatch.design.matching.spaces import SCORE_NOISE
from fastmatch_kernels.rows.predict import predict
from fastmatch_kernels.search.line_search import ascending
from fastmatch_kernels.search.sites import collapse
from fastmatch_kernels.sets.tie_breaking import draw_tie_breakers, sort_ties
from fastmatch_kernels.threads import Workers

_GRAIN = 2.0**24  # far coarser than rounding noise


def find_lots(layout: Layout, workers: Workers) -> tuple[list[Array], int]:
    """The lots of each arm's units, and how many units are identical to another of their arm."""
    cohort, blend = layout.scored.cohort, _blend(layout, workers)

    def of_arm(arm: int) -> tuple[Array, int]:
        own = layout.sites[arm]
        kind, count = own.site, own.units
        if len(count) < len(kind):  # units at one site may still differ in what the scores ignore
            kind, _, count = collapse(blend, cohort.cell, own.rows)
        identical = len(kind) - int(np.count_nonzero(count == 1))
        shuffle = np.arange(len(kind), dtype=np.int32)
        if identical:
            np.random.default_rng(arm).shuffle(shuffle)
        lots = np.empty(len(kind))
        draw_tie_breakers(blend[:, 0], own.rows, shuffle, kind, np.zeros(len(count), np.int32), lots)
        return lots, identical

    lots, identical = zip(*workers.map(of_arm, range(len(layout.sites)), is_large(cohort)), strict=True)
    return list(lots), sum(identical)


def _blend(layout: Layout, workers: Workers) -> Array:
    """A whole number for each unit that tells different rows apart, whatever the columns' scales."""
    scored, limited = layout.scored, layout.calipers.values
    moments = scored.cohort.moments
    parts = [(scored.cohort.rows, moments.center + moments.mean, moments.spread)]
    if scored.logit is None:
        parts.append((MemoryRows(scored.logits), np.zeros(len(layout.sites)), np.ones(len(layout.sites))))
    if limited.size:
        parts.append((MemoryRows(limited), limited.mean(0), limited.std(0)))
    blend, part, rng = np.zeros((len(limited), 1)), np.empty((len(limited), 1)), np.random.default_rng(0)
    for rows, mean, spread in parts:
        slopes = _GRAIN * rng.uniform(1, 2, len(spread)) / np.where(spread > 1e-13 * np.abs(mean), spread, np.inf)
        rows.run(workers, predict, (), (part,), (mean, np.r_[0.0, slopes][None]))
        blend += part
    np.rint(blend, out=blend)
    blend += 0.0  # −0 is 0
    return blend


def largest_first(scores: Array, lots: Array) -> Array:
    """The positions in descending order of score. Scores that rounding alone can part go by lot."""
    order, line = ascending(-scores)
    if not np.count_nonzero(np.diff(line) <= SCORE_NOISE):
        return order
    run, cursor, ranked = np.empty((3, len(order)), np.int32)
    sort_ties(order, line, SCORE_NOISE, ascending(lots)[0], run, cursor, ranked)
    return ranked
