"""Sums along links: how much each donor is used, and what each site's neighbours say.

A query shares a weight of 1 equally among all the units at its neighbouring sites. Over the targets that a unit serves,
K is the sum of its shares and Q the sum of their squares.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutFloats, OutInts, OutMatrix, helper, kernel
from fastmatch_kernels.search.bundles import Bundles
from fastmatch_kernels.search.links import Links
from fastmatch_kernels.simd import prefetch

WEIGHT, SQUARES = range(2)  # the columns of a table of usage: K and Q
_MEAN, _VARIANCE, _PUBLISHED_VARIANCE = range(3)  # what is wanted of a neighbourhood

# Links lead to scattered places in memory, so each is fetched this many links early. Fewer would not hide the wait, and
# many more would push what was fetched out of the cache before its use.
_LINKS_AHEAD = 24


class SiteSummary(NamedTuple):
    """Of some values, such as residuals, by site."""

    units: Ints
    means: Floats
    scatter: Floats  # the sum of squares about the site's mean; empty when every site is one unit


@kernel
def _tally(links: Links, targets: Ints, donor_units: Ints, sites_are_units: bool, usage: OutMatrix) -> None:
    stop = 0
    for position in range(len(links.query)):
        start = stop
        stop = start + int(links.size[position])
        if stop + _LINKS_AHEAD < len(links.donor):
            prefetch(usage[links.donor[stop + _LINKS_AHEAD]], 0)
            prefetch(targets, links.query[min(position + _LINKS_AHEAD, len(links.query) - 1)])
        donors = stop - start
        if not sites_are_units:
            for link in range(start, stop):
                donors += int(donor_units[links.donor[link]]) - 1
        share = 1.0 / max(donors, 1)
        weight = targets[links.query[position]] * share
        for link in range(start, stop):
            site = np.uint32(links.donor[link])
            usage[site, WEIGHT] += weight
            usage[site, SQUARES] += weight * share


def tally(links: Links, targets: Array, donor_units: Array, total_units: int, usage: Array) -> None:
    """Add to `usage` the K and Q that each unit of a donor site gets along these links.

    Args:
        links: from target sites to donor sites.
        targets: the number of targets at each target site.
        donor_units: the number of units at each donor site.
        total_units: their sum.
        usage: donor sites × (K, Q).
    """
    bundles = links.bundles
    if not bundles.size:
        _tally(links, targets, donor_units, total_units == len(donor_units), usage)
        return
    usage_with_bundles = np.zeros((len(usage) + bundles.size, 2))
    _tally(links, targets, bundles.totals(donor_units), False, usage_with_bundles)
    usage += bundles.handed_down(usage_with_bundles)


@kernel
def spread_weights(usage: Matrix, site: Ints, rows: Ints, weights: OutFloats) -> float:
    """Give each of an arm's rows its site's K, and return Σ K²."""
    squares = 0.0
    for unit in range(len(rows)):
        weight = usage[np.uint32(site[unit]), WEIGHT]
        weights[np.uint32(rows[unit])] = weight
        squares += weight * weight
    return squares


@kernel
def _list_reused(order: Ints, usage: Matrix, is_reused: OutInts, reused: OutInts) -> int:
    for site in range(len(usage)):
        is_reused[site] = usage[site, WEIGHT] * usage[site, WEIGHT] > usage[site, SQUARES]
    count = 0
    for site in order:  # each is written, and kept only if reused, which spares a branch that cannot be predicted
        reused[count] = site
        count += int(is_reused[site])
    return count


def reused_sites(order: Array, usage: Array) -> Array:
    """The sites, in this order, whose units serve two targets or more. With one, K² and Q are the same product."""
    reused = np.empty(len(order) + 1, np.int32)
    count = _list_reused(order, usage, np.empty(len(usage), np.int32), reused)
    return reused[:count].copy()


@kernel
def _summarise(site: Ints, units: Ints, values: Floats, means: OutFloats, scatter: OutFloats) -> None:
    # Each site's values are measured from its first, so that equal values have exactly their own mean and no scatter.
    first_values = scatter  # whose space is free until the last step
    sites_seen = 0
    for unit in range(len(site)):
        if site[unit] == sites_seen:  # sites are numbered as they first appear
            first_values[site[unit]] = values[unit]
            sites_seen += 1
        means[site[unit]] += values[unit] - first_values[site[unit]]
    for number in range(len(units)):
        means[number] = first_values[number] + means[number] / units[number]
        scatter[number] = 0.0
    for unit in range(len(site)):
        scatter[site[unit]] += (values[unit] - means[site[unit]]) ** 2


def summarise(site: Array, units: Array, values: Array) -> SiteSummary:
    """The mean and scatter of the values at each site. `site` has each unit's, and `units` each site's size."""
    if len(units) == len(site):
        return SiteSummary(units, values, values[:0])
    summary = SiteSummary(units, np.zeros(len(units)), np.empty(len(units)))
    _summarise(site, units, values, summary.means, summary.scatter)
    return summary


@kernel
def _merge_into_bundles(bundles: Bundles, units: OutInts, means: OutFloats, scatter: OutFloats) -> None:
    """Add each member to its bundle. Merging a units with b, whose mean is d higher, adds d²ab / (a + b) of scatter."""
    for entry in range(len(bundles.member)):
        member, bundle = bundles.member[entry], bundles.bundle[entry]
        if units[member]:
            gap = means[member] - means[bundle]
            share = units[member] / (units[bundle] + units[member])
            scatter[bundle] += scatter[member] + units[bundle] * share * gap * gap
            means[bundle] += gap * share
            units[bundle] += units[member]


def _with_bundles(summary: SiteSummary, bundles: Bundles) -> SiteSummary:
    """The summary of the sites, followed by that of the bundles."""
    if not bundles.size:
        return summary
    scatter = summary.scatter if len(summary.scatter) else np.zeros(len(summary.units))
    units, means, scatter = (np.pad(by_site, (0, bundles.size)) for by_site in (summary.units, summary.means, scatter))
    _merge_into_bundles(bundles, units, means, scatter)
    return SiteSummary(units, means, scatter)


@helper
def _sums_over(summary: SiteSummary, donor: Ints, start: int, stop: int) -> tuple[float, float]:
    """The count and the total of the values at the sites `donor[start:stop]`."""
    units = total = 0.0
    if len(summary.scatter) == 0:
        for link in range(start, stop):
            total += summary.means[np.uint32(donor[link])]
        return float(stop - start), total
    for link in range(start, stop):
        site = np.uint32(donor[link])
        units += summary.units[site]
        total += summary.units[site] * summary.means[site]
    return units, total


@helper
def _squares_about(mean: float, summary: SiteSummary, donor: Ints, start: int, stop: int) -> float:
    """Σ (value − mean)² over the units of the sites `donor[start:stop]`."""
    squares = 0.0
    for link in range(start, stop):
        site = donor[link]
        between = (summary.means[site] - mean) ** 2
        squares += summary.scatter[site] + summary.units[site] * between if len(summary.scatter) else between
    return squares


@kernel
def _over_neighbours(links: Links, summary: SiteSummary, wanted: int, by_query: OutFloats) -> None:
    sites_are_units = len(summary.scatter) == 0
    stop = 0
    for position in range(len(links.query)):
        query = links.query[position]
        start = stop
        stop = start + int(links.size[position])
        if stop + _LINKS_AHEAD < len(links.donor):
            prefetch(summary.means, links.donor[stop + _LINKS_AHEAD])
            prefetch(by_query, links.query[min(position + _LINKS_AHEAD, len(links.query) - 1)])
        units, total = _sums_over(summary, links.donor, start, stop)
        mean = total / units if units > 1 else total

        if wanted == _MEAN:
            by_query[query] = mean
        elif wanted == _VARIANCE:
            by_query[query] = _squares_about(mean, summary, links.donor, start, stop) / (units - 1)
        else:
            # With n = J + 1, Y less the others' mean is n / J times Y less the mean of all n.
            within_site = 0.0 if sites_are_units else summary.scatter[query] / summary.units[query]
            by_query[query] = ((summary.means[query] - mean) ** 2 + within_site) * units / (units - 1)


def matched_means(links: Links, summary: SiteSummary, by_query: Array) -> None:
    """Fill in each query site's mean over its neighbours' units."""
    _over_neighbours(links, _with_bundles(summary, links.bundles), _MEAN, by_query)


def local_variances(links: Links, summary: SiteSummary, as_published: bool) -> Array:
    """σ² of each query site, whose neighbours include itself; unset for other sites.

    It is the sample variance of the neighbourhood, or the site's mean of the paper's J/(J+1) · (Y − the others' mean)².
    """
    variances = np.empty(len(summary.units))
    wanted = _PUBLISHED_VARIANCE if as_published else _VARIANCE
    _over_neighbours(links, _with_bundles(summary, links.bundles), wanted, variances)
    return variances


def units_found(links: Links, donor_units: Array) -> Array:
    """How many units each query's neighbours hold, in the order of `links.query`."""
    units_by_link = links.bundles.totals(donor_units).take(links.donor)
    units_before_link = np.concatenate([[0], np.cumsum(units_by_link, dtype=np.int64)])
    return np.diff(units_before_link[np.cumsum(links.size, dtype=np.int64)], prepend=0)
