"""The two loops that prove an assignment optimal: one finds its dual variables, and one the pairs that violate them.

Target i has a *potential* u(i), and donor j a *price* p(j). The *reduced cost* of a pair is c(i, j) + p(j) − u(i).
`fastmatch/design/sets/optimal_on_graph.py` shows that an assignment is optimal when none is negative. Costs are whole
numbers, so that their sums are exact.
"""

import math
from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutFloats, OutIntMatrix, OutMatrix, helper, kernel
from fastmatch_kernels.sets.greedy import NONE
from fastmatch_kernels.simd import LANES, at_most, fma, load, lowest_bit, maximum, splat, store, where_less
from fastmatch_kernels.threads import stop_if_abandoned

# A cost is the distance plus this, rounded down: the nearest whole number, plus one. No cost may be zero, because a
# sparse matrix takes zero for a missing edge.
COST_OFFSET = 1.5


class Graph(NamedTuple):
    """The edges of a sparse graph, by target."""

    starts: Ints  # of each target's edges, and last their number
    donor: Ints  # of each edge
    cost: Floats


class Geometry(NamedTuple):
    """What decides each pair's cost. The last axes, one for each of `widths`, limit a pair but add no distance."""

    targets: Matrix  # targets × axes
    donors: Matrix  # axes × donors, and then LANES columns of padding
    donor_start: Ints  # for each target: the first donor of its group
    donor_stop: Ints  # likewise; one past the last
    widths: Floats
    rounding: Floats  # for each of those: it is widened by this share of the target's own value
    squared_radius: float


class Duals(NamedTuple):
    potentials: Floats  # of the targets
    prices: Floats  # of the donors, and then at least LANES of padding


class _Shortlists(NamedTuple):
    donors: OutIntMatrix  # queries × edges wanted, by rising cost plus price
    costs: OutMatrix
    priced_costs: OutFloats  # of the present query's list
    squared_distances: OutFloats  # of the present vector of donors


def raise_prices(graph: Graph, donor_of: Array, assigned_costs: Array, prices: Array) -> None:
    """Raise `prices` from zeros to the lowest at which no edge of the graph has a negative reduced cost.

    A target's potential is the cost of its assigned edge plus that donor's price. This is the Bellman–Ford algorithm,
    and it ends only if the assignment is the cheapest on these edges. The sweeps alternate in direction, so that a
    chain of rises travels quickly whichever way it runs.
    """
    forwards = False
    while _sweep_prices(graph, donor_of, assigned_costs, forwards, prices):
        stop_if_abandoned()
        forwards = not forwards


@kernel
def _sweep_prices(graph: Graph, donor_of: Ints, assigned_costs: Floats, forwards: bool, prices: OutFloats) -> bool:
    """Go once through the edges, and say whether any price rose."""
    has_risen = False
    for step in range(len(donor_of)):
        target = step if forwards else len(donor_of) - 1 - step
        potential = assigned_costs[target] + prices[donor_of[target]]
        for edge in range(graph.starts[target], graph.starts[target + 1]):
            if potential - graph.cost[edge] > prices[graph.donor[edge]]:
                prices[graph.donor[edge]] = potential - graph.cost[edge]
                has_risen = True
    return has_risen


@helper
def _squared_distances(geometry: Geometry, target: int, start: int) -> Array:
    """Give the target's squared distances to the vector of donors from `start`: infinite where a caliper forbids."""
    axes = len(geometry.donors)
    measured_axes = axes - len(geometry.widths)
    squared = splat(0.0)
    for axis in range(measured_axes):
        difference = load(geometry.donors, axis, start) - splat(geometry.targets[target, axis])
        squared = fma(difference, difference, squared)
    for axis in range(measured_axes, axes):
        difference = load(geometry.donors, axis, start) - splat(geometry.targets[target, axis])
        absolute = maximum(difference, splat(0.0) - difference)
        caliper = axis - measured_axes
        width = geometry.widths[caliper] + geometry.rounding[caliper] * abs(geometry.targets[target, axis])
        squared = where_less(splat(width), absolute, splat(np.inf), squared)
    return squared


@helper
def _tie_breaker(target: int, donor: int) -> float:
    """Give a hash of the pair, in [0, ½). It reorders only equal whole numbers.

    Without it, identical targets would all list the same few of many identical donors, and need many rounds.
    """
    return ((((donor * 40503 + 1) * (target * 2 + 40503)) >> 7) & 255) / 512


@helper
def _insert(shortlists: _Shortlists, query: int, donor: int, cost: float, priced_cost: float) -> None:
    """Put a donor in its place in the query's list, from which the last drops out."""
    slot = len(shortlists.priced_costs) - 1
    while slot > 0 and shortlists.priced_costs[slot - 1] > priced_cost:
        shortlists.priced_costs[slot] = shortlists.priced_costs[slot - 1]
        shortlists.donors[query, slot] = shortlists.donors[query, slot - 1]
        shortlists.costs[query, slot] = shortlists.costs[query, slot - 1]
        slot -= 1
    shortlists.priced_costs[slot] = priced_cost
    shortlists.donors[query, slot] = donor
    shortlists.costs[query, slot] = cost


@kernel
def _scan(geometry: Geometry, duals: Duals, targets: Ints, shortlists: _Shortlists) -> None:
    for query in range(len(targets)):
        target = targets[query]
        bound = duals.potentials[target]  # what a donor's cost plus price must be under, to enter the list
        for slot in range(len(shortlists.priced_costs)):
            shortlists.priced_costs[slot] = bound
        for start in range(geometry.donor_start[target], geometry.donor_stop[target], LANES):
            # Screen a vector of donors without a square root. The margin's square keeps its sign.
            squared = _squared_distances(geometry, target, start)
            margin = splat(bound) - load(duals.prices, start)
            passed = at_most(squared, margin * maximum(margin, splat(0.0) - margin))  # one bit for each donor
            if passed:
                store(squared, shortlists.squared_distances, 0)
            while passed:
                lane = lowest_bit(passed)
                passed &= passed - 1
                donor = start + lane
                if donor >= geometry.donor_stop[target] or shortlists.squared_distances[lane] > geometry.squared_radius:
                    continue
                cost = math.floor(math.sqrt(shortlists.squared_distances[lane]) + COST_OFFSET)
                priced_cost = cost + duals.prices[donor] + _tie_breaker(int(target), int(donor))
                if priced_cost < bound:
                    _insert(shortlists, query, donor, cost, priced_cost)
                    bound = shortlists.priced_costs[len(shortlists.priced_costs) - 1]


def most_negative_edges(geometry: Geometry, duals: Duals, targets: Array, count: int) -> tuple[Array, Array]:
    """Scan all the donors of each of these targets for up to `count` whose reduced costs are negative.

    Returns:
        The donors and the pairs' costs, both targets × `count`, with the most negative first. Empty slots have the
        donor NONE.
    """
    shortlists = _Shortlists(
        donors=np.full((len(targets), count), NONE, np.int32),
        costs=np.empty((len(targets), count)),
        priced_costs=np.empty(count),
        squared_distances=np.empty(LANES),
    )
    _scan(geometry, duals, targets, shortlists)
    return shortlists.donors, shortlists.costs
