"""Sums along links: how much each donor is used, and what each site's neighbours say."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutFloats, OutInts, OutMatrix, kernel
from fastmatch_kernels.search.links import Links
from fastmatch_kernels.simd import prefetch

WEIGHT, SQUARES = range(2)  # columns of a usage table: K and Q
_MEAN, _VARIANCE, _PUBLISHED = range(3)
_AHEAD = 24  # links


class Summary(NamedTuple):
    """Of some values, by site."""

    units: Array
    means: Array
    scatter: Array  # the sum of squares about the mean; empty when every site is one unit


@kernel
def _tally(query: Ints, size: Ints, donor: Ints, targets: Ints, count: Ints, single: bool, usage: OutMatrix) -> None:
    stop = 0
    for at in range(len(query)):
        start, stop = stop, stop + int(size[at])
        if stop + _AHEAD < len(donor):
            prefetch(usage[donor[stop + _AHEAD]], 0)
            prefetch(targets, query[min(at + _AHEAD, len(query) - 1)])
        units = stop - start
        for link in range(start, start if single else stop):
            units += int(count[donor[link]]) - 1
        for link in range(start, stop):
            served, share = float(targets[query[at]]), 1.0 / units
            usage[donor[link], WEIGHT] += served * share
            usage[donor[link], SQUARES] += served * share * share


def tally(links: Links, targets: Array, count: Array, units: int, usage: Array) -> None:
    """Add to `usage` what each unit of a donor site gets from query sites that hold `targets` targets."""
    _tally(*links, targets, count, units == len(count), usage)


@kernel
def spread_weights(usage: Matrix, site: Ints, rows: Ints, weights: OutFloats) -> float:
    """Give each of an arm's rows its site's K, and return ΣK²."""
    squares = 0.0
    for at in range(len(rows)):
        weight = weights[np.uint32(rows[at])] = usage[np.uint32(site[at]), WEIGHT]
        squares += weight * weight
    return squares


@kernel
def _reused(order: Ints, usage: Matrix, marks: OutInts, found: OutInts) -> int:
    for site in range(len(usage)):
        marks[site] = usage[site, WEIGHT] * usage[site, WEIGHT] > usage[site, SQUARES]
    listed = 0
    for site in order:
        found[listed] = site
        listed += int(marks[site])
    return listed


def reused_sites(order: Array, usage: Array) -> Array:
    """The sites, in this order, whose units serve two targets or more. With one, K² and Q are the same product."""
    found = np.empty(len(order) + 1, np.int32)
    return found[: _reused(order, usage, np.empty(len(usage), np.int32), found)].copy()


@kernel
def _summarise(site: Ints, count: Ints, values: Floats, means: OutFloats, scatter: OutFloats) -> None:
    seen = 0
    for at in range(len(site)):  # sites are numbered as they first appear; each is measured from its first value
        own = site[at]
        if own == seen:
            scatter[own] = values[at]
            seen += 1
        means[own] += values[at] - scatter[own]
    for own in range(len(count)):
        means[own], scatter[own] = scatter[own] + means[own] / count[own], 0.0
    for at in range(len(site)):
        scatter[site[at]] += (values[at] - means[site[at]]) ** 2


def summarise(site: Array, count: Array, values: Array) -> Summary:
    if len(count) == len(site):
        return Summary(count, values, values[:0])
    summary = Summary(count, np.zeros(len(count)), np.empty(len(count)))
    _summarise(site, count, values, summary.means, summary.scatter)
    return summary


@kernel
def _pool(
    query: Ints, size: Ints, donor: Ints, count: Ints, means: Floats, scatter: Floats, kind: int, out: OutFloats
) -> None:
    stop, single = 0, len(scatter) == 0
    for at in range(len(query)):
        start, stop, own = stop, stop + int(size[at]), query[at]
        if stop + _AHEAD < len(donor):
            prefetch(means, donor[stop + _AHEAD])
            prefetch(out, query[min(at + _AHEAD, len(query) - 1)])
        units = summed = 0.0
        for link in range(start, stop):
            weight = 1.0 if single else count[donor[link]]
            units += weight
            summed += weight * means[donor[link]]
        mean = summed / units if units > 1 else summed
        if kind == _MEAN:
            out[own] = mean
        elif kind == _PUBLISHED:
            out[own] = ((means[own] - mean) ** 2 + (0.0 if single else scatter[own] / count[own])) * units / (units - 1)
        else:
            squares = 0.0
            for link in range(start, stop):
                gap = (means[donor[link]] - mean) ** 2
                squares += gap if single else scatter[donor[link]] + count[donor[link]] * gap
            out[own] = squares / (units - 1)


def matched_means(links: Links, summary: Summary, out: Array) -> None:
    """Each query's mean over its neighbours' units."""
    _pool(*links, *summary, _MEAN, out)


def local_variances(links: Links, summary: Summary, published: bool) -> Array:
    """σ² of each query site, whose neighbours include itself; unset for other sites.

    It is the sample variance of the neighbourhood, or the site's mean of the paper's J/(J+1) · (Y − the others' mean)².
    """
    variances = np.empty(len(summary.units))
    _pool(*links, *summary, _PUBLISHED if published else _VARIANCE, variances)
    return variances


def units_found(links: Links, count: Array) -> Array:
    """How many units each query's neighbours hold, in the order of `links.query`."""
    running = np.concatenate([[0], np.cumsum(count.take(links.donor), dtype=np.int64)])
    return np.diff(running[np.cumsum(links.size, dtype=np.int64)], prepend=0)
