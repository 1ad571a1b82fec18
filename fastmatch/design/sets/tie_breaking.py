"""A pseudo-random number for each unit, its *tie-breaker*.

Without replacement, tied donors cannot share a target, so one must be chosen. Choosing by row order would make the
answer depend on that order, and in a file sorted by outcome it would bias the estimate. So the tie-breaker is a hash
of the unit's values. Only identical rows need more: a seeded shuffle numbers them.
"""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.rows import MemoryRows
from fastmatch.design.matching.layout import Layout
from fastmatch.design.matching.sites import is_large
from fastmatch.design.matching.spaces import SCORE_NOISE
from fastmatch_kernels.rows.predict import predict
from fastmatch_kernels.search.sites import collapse
from fastmatch_kernels.search.sorting import ascending
from fastmatch_kernels.sets.tie_breaking import draw_tie_breakers, sort_ties
from fastmatch_kernels.threads import Workers

# A fingerprint counts in steps of about one standard deviation over this. Finer steps tell closer rows apart, but come
# nearer to the rounding noise, which a change of units would then turn into another fingerprint.
_STEPS_PER_DEVIATION = 2.0**24

# A column whose spread is under this share of its mean varies only by rounding, and is left out of the fingerprint.
_ROUNDING_SPREAD = 1e-13


class TieBreakers(NamedTuple):
    by_arm: list[Array]  # for each arm, a number in [0, 1) for each of its units
    identical: int  # how many units are identical to another of their arm


def find_tie_breakers(layout: Layout, workers: Workers) -> TieBreakers:
    cohort = layout.scored.cohort
    fingerprints = _fingerprints(layout, workers)

    def of_arm(arm: int) -> tuple[Array, int]:
        sites = layout.sites[arm]
        size = len(sites.rows)
        pattern, pattern_sizes = sites.site, sites.units  # Identical units have the same pattern.
        if len(pattern_sizes) < size:  # Units at one site may still differ in what the scores ignore.
            pattern, _, pattern_sizes = collapse(fingerprints, cohort.cell, sites.rows)
        identical = size - int(np.count_nonzero(pattern_sizes == 1))
        shuffle = np.arange(size, dtype=np.int32)
        if identical:
            np.random.default_rng(arm).shuffle(shuffle)
        tie_breakers = np.empty(size)
        seen = np.zeros(len(pattern_sizes), np.int32)
        draw_tie_breakers(fingerprints[:, 0], sites.rows, shuffle, pattern, seen, tie_breakers)
        return tie_breakers, identical

    by_arm, identical = zip(*workers.map(of_arm, range(len(layout.sites)), is_large(cohort)), strict=True)
    return TieBreakers(by_arm=list(by_arm), identical=sum(identical))


def _fingerprints(layout: Layout, workers: Workers) -> Array:
    """Give each unit a whole number that tells different rows apart, whatever the columns' units: units × 1.

    It is a rounded sum, with fixed random factors, of all the standardised columns that bear on the match.
    """
    scored = layout.scored
    moments = scored.cohort.moments
    caliper_columns = layout.calipers.values
    tables = [(scored.cohort.rows, moments.center + moments.mean, moments.sd)]  # each with its means and spreads
    if scored.logit is None:  # Scores from elsewhere need not follow from the covariates.
        arms = len(layout.sites)
        tables.append((MemoryRows(scored.logits), np.zeros(arms), np.ones(arms)))
    if caliper_columns.size:
        tables.append((MemoryRows(caliper_columns), caliper_columns.mean(0), caliper_columns.std(0)))

    rng = np.random.default_rng(0)
    fingerprints = np.zeros((scored.cohort.rows.size, 1))
    table_sums = np.empty_like(fingerprints)
    for rows, mean, spread in tables:
        divisors = np.where(spread > _ROUNDING_SPREAD * np.abs(mean), spread, np.inf)
        slopes = _STEPS_PER_DEVIATION * rng.uniform(1, 2, len(spread)) / divisors
        rows.run(workers, predict, (), (table_sums,), (mean, np.r_[0.0, slopes][None]))
        fingerprints += table_sums
    np.rint(fingerprints, out=fingerprints)
    fingerprints += 0.0  # This turns −0 into 0, since fingerprints are compared by their bits.
    return fingerprints


def largest_first(scores: Array, tie_breakers: Array) -> Array:
    """Give the positions in descending order of score. Scores that differ only by rounding go by their tie-breakers."""
    order, sorted_values = ascending(-scores)
    if not np.count_nonzero(np.diff(sorted_values) <= SCORE_NOISE):
        return order
    tie_order, _ = ascending(tie_breakers)
    run_start, next_position, new_order = np.empty((3, len(order)), np.int32)
    sort_ties(order, sorted_values, SCORE_NOISE, tie_order, run_start, next_position, new_order)
    return new_order
