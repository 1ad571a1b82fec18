"""Solves the assignment problem in several dimensions, without storing the cost of every pair.

Each target i gets a private *dummy* donor, which stands for no match and costs more than all real pairs together. Every
target can then be assigned, and the cheapest assignment has the most real pairs, and among those the least distance.

**When an assignment is optimal.** Suppose that each donor j has a *price* p(j) ≥ 0, which is 0 if j is unused. Give
each target the *potential* u(i) = c(i, j) + p(j), where j is its donor and c the pair's cost. The assignment then costs
Σ u − Σ p. The *reduced cost* of any pair is

    c(i, j) + p(j) − u(i).

If none is negative, then every pair costs at least u(i) − p(j). Any other assignment uses each target once and each
donor at most once, so it costs at least Σ u − Σ p, and ours is optimal. This is the duality of linear programming.

**The method** is column generation:

1. Start with a sparse graph: the dummies, the greedy match, and each target's few nearest donors.
2. SciPy finds the cheapest assignment on the graph.
3. Find the lowest prices at which no edge of the graph has a negative reduced cost. They exist because the assignment
   is the cheapest on those edges, and for the same reason the unused donors' stay at 0.
4. Scan all pairs for negative reduced costs. If there are none, the assignment is optimal. Otherwise add each target's
   most negative to the graph, and go back to step 2.

The graph grows in every round, so this ends. Distances are rounded to whole numbers, so every comparison is exact.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.sets.assignment import LEAST_RANGE, AssignmentProblem, check_size
from fastmatch.errors import InputError
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.sets.duals import COST_OFFSET, Duals, Geometry, Graph, most_negative_edges, raise_prices
from fastmatch_kernels.sets.greedy import NONE
from fastmatch_kernels.simd import LANES
from fastmatch_kernels.threads import Workers, stop_if_abandoned

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# Two limits on time, since SciPy's solver cannot be interrupted. The first is on the pairs that one scan may read. The
# second is on a group's targets times those that a greedy match crowds out of their nearest donors, summed over groups,
# which the solver's time follows. Arms of equal size reach it at about 10,000 targets.
MOST_OPTIMAL_PAIRS = 1_000_000_000
MOST_OPTIMAL_CONTESTS = 30_000_000

_NEW_EDGES = 8  # for each target and round. More need fewer rounds, but make each round's graph slower to solve.
_TARGETS_PER_TASK = 256  # Shorter tasks share the threads more evenly, and each costs some calls in Python.
_COORDINATES_PER_TASK = 200_000_000  # A task reads no more than this, in about a tenth of a second, so Ctrl-C is seen.

# SciPy's solver takes time in proportion to targets × donors, however few the edges. So it gets unconnected parts of
# the graph in batches of about this many targets. Smaller batches would spend their time on the calls.
_TARGETS_PER_BATCH = 1_000

# The longest distance is at most 2³⁶ whole steps. Finer steps would let rounding noise settle ties. With many targets
# the steps are coarser, so that a dummy's cost stays near 2⁵⁰, where float64 still adds whole numbers exactly.
_MOST_BITS = 36
_DUMMY_BITS = 50


class _Edges(NamedTuple):
    target: Array
    donor: Array  # Target i's dummy has the number (real donors) + i.
    cost: Array


def solve_on_graph(problem: AssignmentProblem, greedy_donor: Array, workers: Workers) -> Array:
    """Give each target's donor, or NONE. `greedy_donor` is a match of the same form to start from."""
    # Within this function, donors are numbered group by group.
    donor_order, group_starts = group_rows(problem.donor_group, problem.groups)
    targets, donors = len(problem.targets), len(problem.donors)
    longest = 2.0 ** min(_MOST_BITS, _DUMMY_BITS - targets.bit_length())
    geometry = _scaled_geometry(problem, donor_order, group_starts, longest)

    dummy_costs = np.full(targets, (targets + 1) * (longest + 2))
    dummies = _Edges(target=np.arange(targets), donor=donors + np.arange(targets), cost=dummy_costs)
    matched = np.flatnonzero(greedy_donor != NONE)
    greedy = _edges_between(geometry, matched, np.argsort(donor_order)[greedy_donor[matched]])

    # While every target has its dummy, all prices are 0, and the most negative edges are those to the nearest donors.
    duals = Duals(potentials=dummy_costs, prices=np.zeros(donors + targets + LANES))
    nearest, horizon = _scan(geometry, duals, np.arange(targets), workers)
    greedy_costs = dummy_costs.copy()
    greedy_costs[greedy.target] = greedy.cost
    _check_contests(problem.target_group, is_crowded_out=greedy_costs > horizon + 1)  # A tie may round either way.

    edges = _merged([dummies, greedy, nearest], donors + targets)
    while True:
        donor_of, duals = _solve_sparse(edges, targets, donors + targets)
        # A pair outside the graph costs at least its target's horizon, and prices are not negative. So only a target
        # whose potential is above its horizon can have a negative reduced cost.
        negative, _ = _scan(geometry, duals, np.flatnonzero(duals.potentials > horizon), workers)
        edge_count = len(edges.target)
        edges = _merged([edges, negative], donors + targets)
        if len(edges.target) == edge_count:
            return np.asarray(np.append(donor_order, NONE)[np.minimum(donor_of, donors)])  # Dummies become NONE.


def _scaled_geometry(problem: AssignmentProblem, donor_order: Array, group_starts: Array, longest: float) -> Geometry:
    """Lay the points out for the scan, scaled so that no distance is above `longest`."""
    donor_start = group_starts[problem.target_group]
    donor_stop = group_starts[problem.target_group + 1]
    check_size(float((donor_stop - donor_start).sum(dtype=np.int64)), MOST_OPTIMAL_PAIRS)

    points = np.vstack([problem.targets, problem.donors[donor_order]])
    measured = points[:, : points.shape[1] - len(problem.widths)]  # a view, without the calipers' axes
    measured -= measured[0].copy()
    diameter = 2 * float(np.linalg.norm(measured, axis=1).max())  # an upper bound, by the triangle inequality
    scale = longest / diameter if diameter > LEAST_RANGE else 1.0
    measured *= scale

    targets = len(problem.targets)
    donor_columns = np.zeros((points.shape[1], len(donor_order) + LANES))
    donor_columns[:, : len(donor_order)] = points[targets:].T
    return Geometry(
        targets=points[:targets],
        donors=donor_columns,
        donor_start=donor_start,
        donor_stop=donor_stop,
        widths=problem.widths,
        rounding=problem.rounding,
        squared_radius=float(min(np.sqrt(problem.squared_radius) * scale, 2 * longest) ** 2),
    )


def _edges_between(geometry: Geometry, target: Array, donor: Array) -> _Edges:
    measured_axes = len(geometry.donors) - len(geometry.widths)
    differences = geometry.targets[target, :measured_axes] - geometry.donors.T[donor, :measured_axes]
    return _Edges(target=target, donor=donor, cost=np.floor(np.linalg.norm(differences, axis=1) + COST_OFFSET))


def _scan(geometry: Geometry, duals: Duals, targets: Array, workers: Workers) -> tuple[_Edges, Array]:
    """Find these targets' edges with the most negative reduced costs.

    Also give each target's *horizon*: the cost of the last edge in its list, or infinity if the list is not full.
    """
    targets = targets.astype(np.int32)
    coordinates_per_target = int((geometry.donor_stop - geometry.donor_start).max()) * len(geometry.donors)
    targets_per_task = min(_TARGETS_PER_TASK, _COORDINATES_PER_TASK // (coordinates_per_target + 1) + 1)
    tasks = np.array_split(targets, len(targets) // targets_per_task + 1)
    parts = workers.map(functools.partial(most_negative_edges, geometry, duals, count=_NEW_EDGES), tasks)
    donors, costs = map(np.concatenate, zip(*parts, strict=True))
    is_edge = donors != NONE
    edges = _Edges(target=np.repeat(targets, is_edge.sum(1)), donor=donors[is_edge], cost=costs[is_edge])
    return edges, np.where(is_edge[:, -1], costs[:, -1], np.inf)


def _merged(parts: list[_Edges], all_donors: int) -> _Edges:
    """Join lists of edges, and keep the first of any that repeat."""
    target, donor, cost = map(np.concatenate, zip(*parts, strict=True))
    first = np.unique(target * all_donors + donor, return_index=True)[1]
    return _Edges(target=target[first], donor=donor[first], cost=cost[first])


def _solve_sparse(edges: _Edges, targets: int, all_donors: int) -> tuple[Array, Duals]:
    """Give each target's donor in the cheapest assignment on these edges, and the duals that prove it so."""
    from scipy.sparse import csr_matrix

    indices = (edges.target.astype(np.int32), edges.donor.astype(np.int32))
    costs = csr_matrix((edges.cost, indices), shape=(targets, all_donors))
    donor_of = _cheapest_assignment(costs)
    assigned_costs = np.asarray(costs[np.arange(targets), donor_of]).ravel()
    prices = np.zeros(all_donors + LANES)
    raise_prices(Graph(starts=costs.indptr, donor=costs.indices, cost=costs.data), donor_of, assigned_costs, prices)
    return donor_of, Duals(potentials=assigned_costs + prices[donor_of], prices=prices)


def _cheapest_assignment(costs: "csr_matrix") -> Array:
    """Give each target's donor. Targets and donors keep their order within a batch, so batches settle no tie."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    donor_of = np.empty(costs.shape[0], np.int32)
    for targets in _unconnected_batches(costs):
        stop_if_abandoned()
        rows = costs[targets]
        donors, column = np.unique(rows.indices, return_inverse=True)
        batch_costs = csr_matrix((rows.data, column.astype(np.int32), rows.indptr), shape=(len(targets), len(donors)))
        donor_of[targets] = donors[min_weight_full_bipartite_matching(batch_costs)[1]]
    return donor_of


def _unconnected_batches(costs: "csr_matrix") -> list[Array]:
    """Divide the targets into batches that have no donor in common."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import connected_components

    targets, donors = costs.shape
    # In one graph of all the units, the targets come first. Only they list edges.
    starts = np.pad(costs.indptr, (0, donors), "edge")
    graph = csr_matrix((costs.data, costs.indices + targets, starts), shape=(targets + donors, targets + donors))
    component = connected_components(graph, directed=False)[1][:targets]
    sizes = np.bincount(component)
    batch_of_component = ((np.cumsum(sizes) - sizes) // _TARGETS_PER_BATCH).astype(np.int32)
    by_batch, batch_starts = group_rows(batch_of_component[component], int(batch_of_component[-1]) + 1)
    return [batch for batch in np.split(by_batch, batch_starts[1:-1]) if len(batch)]


def _check_contests(group: Array, is_crowded_out: Array) -> None:
    contests = float(np.bincount(group) @ np.bincount(group, is_crowded_out))
    if contests > MOST_OPTIMAL_CONTESTS:
        raise InputError(
            "order='optimal' would take many minutes, as donors are scarce: in a greedy match, "
            f"{is_crowded_out.sum():,} of {len(group):,} targets get none of their {_NEW_EDGES} nearest. The two "
            f"counts multiply to {contests:,.0f}; the limit is {MOST_OPTIMAL_CONTESTS:,}. Use order='closest', or "
            "divide the work with exact=."
        )
