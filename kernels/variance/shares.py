"""What each target gives each of its donors, for targets that differ in weight or in subgroup."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, OutFloats, OutInts, kernel
from fastmatch_kernels.search.links import Links
from fastmatch_kernels.simd import prefetch

_AHEAD = 32  # links


class Shares(NamedTuple):
    """An entry for each target and donor site. A donor gets `share` times its own sampling weight."""

    site: Array
    target: Array  # a row of the cohort
    share: Array


@kernel
def _linked(query: Ints, size: Ints, donor: Ints, values: Floats, out: OutFloats) -> None:
    stop = 0
    for at in range(len(query)):
        start, stop, summed = stop, stop + int(size[at]), 0.0
        for link in range(start, stop):
            summed += values[np.uint32(donor[link])]
        out[np.uint32(query[at])] = summed


def linked_sums(links: Links, values: Array, sites: int) -> Array:
    """For each of the query sites: the sum of `values` over its donor sites, or zero if it has none."""
    out = np.zeros(sites)
    _linked(*links, values, out)
    return out


@kernel
def _shares(
    query: Ints, size: Ints, donor: Ints, mass: Floats, members: Ints, starts: Ints, weights: Floats,
    site: OutInts, target: OutInts, share: OutFloats,
) -> None:  # fmt: skip
    stop = written = 0
    for at in range(len(query)):
        start, stop, summed = stop, stop + int(size[at]), 0.0
        if stop + _AHEAD < len(donor):
            prefetch(mass, donor[stop + _AHEAD])
            prefetch(starts, query[min(at + _AHEAD, len(query) - 1)])
            prefetch(members, starts[query[min(at + _AHEAD // 2, len(query) - 1)]])
        if len(weights):
            prefetch(weights, members[starts[query[min(at + _AHEAD // 4, len(query) - 1)]]])
        for link in range(start, stop):
            summed += mass[np.uint32(donor[link])]
        for member in range(starts[query[at]], starts[query[at] + 1]):
            row = members[member]
            for link in range(start, stop):
                site[written], target[written] = donor[link], row
                share[written] = (weights[row] if len(weights) else 1.0) / summed
                written += 1


def share_out(links: Links, mass: Array, members: Array, starts: Array, weights: Array) -> Shares:
    """Query site s holds the targets `members[starts[s]:starts[s + 1]]`. Each splits its weight (one, if `weights` is
    empty) among its donor sites by their `mass`."""
    alone = len(members) == len(starts) - 1
    entries = len(links.donor) if alone else int(np.diff(starts)[links.query].astype(np.int64) @ links.size)
    shares = Shares(np.empty(entries, np.int32), np.empty(entries, np.int32), np.empty(entries))
    _shares(*links, mass, members, starts, weights, *shares)
    return shares
