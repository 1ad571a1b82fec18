"""The pairing of targets with one arm's donors that has the most pairs, and then the least total distance."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.search.links import UNLIMITED
from fastmatch_kernels.sets.assignment import align, bargains, raise_prices
from fastmatch_kernels.sets.greedy import NONE
from fastmatch_kernels.simd import LANES
from fastmatch_kernels.threads import Workers

MOST_OPTIMAL_PAIRS = 1_000_000_000  # of a target and a donor in its cell, times the matches
MOST_OPTIMAL_ON_A_LINE = 4_000_000_000  # each takes two bits
MOST_OPTIMAL_CONTESTS = 30_000_000  # a cell's targets times those crowded out, which the solver's time follows
_NEW_EDGES = 8  # for each target and round
_QUERIES_PER_TASK = 256


class Problem(NamedTuple):
    """Points and groups, in an order that ignores that of the rows. A target comes once for each of its matches."""

    targets: Array
    target_group: Array
    donors: Array
    donor_group: Array
    groups: int
    radius: float  # squared
    widths: Array  # the calipers of the last axes


def _check_size(pairs: float, most: int) -> None:
    if pairs > most:
        raise InputError(
            f"order='optimal' would weigh {pairs:,.0f} pairs of a target and a donor; the limit is {most:,}. "
            "Use order='closest', or divide the work with exact=."
        )


def _check_contest(group: Array, crowded_out: Array) -> None:
    contests = float(np.bincount(group) @ np.bincount(group, crowded_out))
    if contests > MOST_OPTIMAL_CONTESTS:
        raise InputError(
            f"order='optimal' would take many minutes, as donors are scarce: in a greedy match, {crowded_out.sum():,} "
            f"of {len(group):,} targets get none of their {_NEW_EDGES} nearest. The two counts multiply to "
            f"{contests:,.0f}; the limit is {MOST_OPTIMAL_CONTESTS:,}. Use order='closest', or divide the work with "
            "exact=."
        )


def solve(problem: Problem, start: Array, workers: Workers) -> Array:
    """Each target's donor, or NONE. `start` is a good guess."""
    return _on_a_line(problem) if problem.targets.shape[1] == 1 else _on_a_graph(problem, start, workers)


def _on_a_line(problem: Problem) -> Array:
    x, y = problem.targets[:, 0], problem.donors[:, 0]
    reach = max(x.max(), y.max()) - min(x.min(), y.min())
    bits = min(40, 58 - max(len(x), problem.groups).bit_length())
    scale = 2.0**bits / reach if reach > 1e-200 else 1.0
    scale *= 1 if x[0] >= x[-1] else -1  # the sign of an axis is arbitrary
    # The groups stand apart on one line of whole numbers.
    targets = np.rint((x - x[0]) * scale).astype(np.int64) + (problem.target_group.astype(np.int64) << bits + 3)
    donors = np.rint((y - x[0]) * scale).astype(np.int64) + (problem.donor_group.astype(np.int64) << bits + 3)
    target_order, donor_order = np.argsort(targets, kind="stable"), np.argsort(donors, kind="stable")
    targets, donors = targets[target_order], donors[donor_order]
    width = int(min(np.sqrt(problem.radius) * abs(scale), 2.0**bits) + 2)
    low, high = np.searchsorted(donors, targets - width), np.searchsorted(donors, targets + width, "right")
    if problem.radius == UNLIMITED:  # a group's smaller side is all used, so a pair's ranks differ little
        group = problem.target_group[target_order]
        rank, spare = np.arange(len(x)) - np.searchsorted(group, group), high - low - np.bincount(group)[group]
        high = np.minimum(low + rank + 1 + np.maximum(spare, 0), high)
        low += np.maximum(rank + np.minimum(spare, 0), 0)
    _check_size(float((high - low).sum()), MOST_OPTIMAL_ON_A_LINE)
    chosen = np.empty(len(x), np.int32)
    chosen[target_order] = np.append(donor_order, NONE)[align(targets, donors, low, high, 1 << bits + 3)]
    return chosen


def _on_a_graph(problem: Problem, start: Array, workers: Workers) -> Array:
    """Solve on a few edges, find the prices that support that solution, and add the edges that undercut them.

    When no pair does, the prices prove that no assignment on all the pairs is cheaper.
    """
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    order, starts = group_rows(problem.donor_group, problem.groups)
    low, high = starts[problem.target_group], starts[problem.target_group + 1]
    _check_size(float((high - low).sum(dtype=np.int64)), MOST_OPTIMAL_PAIRS)
    size, donors, measured = len(low), len(order), problem.targets.shape[1] - len(problem.widths)
    everyone = np.vstack([problem.targets, problem.donors[order]])
    longest = 2.0 ** min(36, 50 - size.bit_length())  # in whole numbers whose sums float64 holds exactly
    reach = 2 * float(np.linalg.norm(everyone[:, :measured] - everyone[0, :measured], axis=1).max())
    scale = longest / reach if reach > 1e-200 else 1.0
    everyone[:, :measured] = (everyone[:, :measured] - everyone[0, :measured]) * scale
    points, columns = everyone[:size], np.zeros((everyone.shape[1], donors + LANES))
    columns[:, :donors] = everyone[size:].T
    radius = min(np.sqrt(problem.radius) * scale, 2 * longest) ** 2

    # Each target has a donor of its own that stands for none, dearer than all real ones together.
    source, outlay = np.arange(size), np.full(size, (size + 1) * (longest + 2))
    seeded = np.flatnonzero(start != NONE)
    seeds = np.argsort(order)[start[seeded]]
    lengths = np.linalg.norm(points[seeded, :measured] - everyone[size + seeds, :measured], axis=1)
    greedy = outlay.copy()
    greedy[seeded] = np.floor(lengths + 1.5)
    edges = np.r_[source, seeded], np.r_[donors + source, seeds], np.r_[outlay, greedy[seeded]]
    prices, own, checked = np.zeros(donors + size + LANES), None, np.full(size, -1.0)

    def undercut(queries: Array) -> tuple[Array, Array, Array]:
        found, costs = np.full((len(queries), _NEW_EDGES), NONE, np.int32), np.empty((len(queries), _NEW_EDGES))
        market, scratch = (columns, prices, problem.widths, radius), np.empty((2, max(_NEW_EDGES, LANES)))
        bargains(*market, points, low, high, queries, outlay, found, costs, scratch)
        if own is None:  # nothing is cheaper than the last of these, whatever the prices become
            checked[queries] = np.where(found[:, -1] == NONE, np.inf, costs[:, -1])
        return np.repeat(queries, _NEW_EDGES)[found.ravel() != NONE], found[found != NONE], costs[found != NONE]

    known = 0
    while True:
        doubtful = np.flatnonzero(outlay > checked).astype(np.int32)
        new = workers.map(undercut, np.array_split(doubtful, len(doubtful) // _QUERIES_PER_TASK + 1))
        if own is None:
            _check_contest(problem.target_group, greedy > checked + 1)  # a tie may round either way
        target, donor, cost = map(np.concatenate, zip(edges, *new, strict=True))
        first = np.unique(target * (donors + size) + donor, return_index=True)[1]
        if own is not None and len(first) == known:
            return np.asarray(np.append(order, NONE)[np.minimum(own, donors)])
        edges, known = (target[first], donor[first], cost[first]), len(first)
        graph = csr_matrix((edges[2], (edges[0].astype(np.int32), edges[1].astype(np.int32))), (size, donors + size))
        own = min_weight_full_bipartite_matching(graph)[1].astype(np.int32)
        paid, prices[:] = np.asarray(graph[source, own]).ravel(), 0
        raise_prices(graph.indptr, graph.indices, graph.data, own, paid, prices)
        outlay = paid + prices[own]
