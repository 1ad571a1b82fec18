"""Optimal matching: in each donor arm, the most pairs, and then the least total distance.

Distances run from a target to its donors, and not between donors. So once the targets are fixed, the arms are separate
assignment problems (`assignment.py`), each of which is solved exactly, on a line or on a graph.

If donors are scarce, the arms may leave out different targets, or give a target only some of its matches. The targets
to keep are then chosen greedily, and each arm is solved again for those. The result is optimal for the targets that it
keeps, and keeps at least as many as the greedy match, but another choice of targets might do better.
"""

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.donors import rule_for
from fastmatch.design.matching.spaces import Pair
from fastmatch.design.sets.assignment import AssignmentProblem
from fastmatch.design.sets.optimal_on_graph import solve_on_graph
from fastmatch.design.sets.optimal_on_line import solve_on_line
from fastmatch.design.sets.pool import Pool, SetProblem
from fastmatch.design.sets.tie_breaking import largest_first
from fastmatch_kernels.sets.greedy import NONE
from fastmatch_kernels.threads import Workers


def optimal_donors(problem: SetProblem, greedy: Array, workers: Workers) -> Array:
    """Improve a greedy match. Both are targets × donor arms × matches, with NONE for a target that is dropped."""
    donors = _solve_arms(problem, np.ones(len(problem.turns), bool), greedy, workers)
    is_complete = (donors != NONE).all((1, 2))
    if (donors[~is_complete] == NONE).all():  # No set is half made.
        return donors

    # The complete sets stay, and the other targets compete greedily for the donors that those leave.
    pool = Pool(problem, used=[donors[is_complete, position] for position in range(len(problem.strata))])
    pool.serve_whole_sets(~is_complete)
    donors[~is_complete] = pool.donors()[~is_complete]
    if np.count_nonzero(greedy != NONE) > np.count_nonzero(donors != NONE):
        donors = greedy
    return _solve_arms(problem, donors[:, 0, 0] != NONE, donors, workers)


def _solve_arms(problem: SetProblem, is_kept: Array, start: Array, workers: Workers) -> Array:
    """Solve each arm for the marked targets, from the match `start`."""
    donors = np.full_like(start, NONE)
    if is_kept.any():
        kept_problem = problem._replace(turns=problem.turns[is_kept])
        for position, pair in enumerate(problem.strata):
            donors[is_kept, position] = _solve_arm(kept_problem, pair, start[is_kept, position], workers)
    return donors


def _solve_arm(problem: SetProblem, pair: Pair, start: Array, workers: Workers) -> Array:
    """Give the optimal donors in one arm: targets × matches, as `start` is."""
    layout, strata = problem.layout, problem.strata[pair]
    target_arm, donor_arm = pair
    target_sites, donor_sites = layout.sites[target_arm], layout.sites[donor_arm]
    targets = np.repeat(problem.turns, layout.options.matches)
    # The solvers settle ties by position, so the donors are put in an order that follows from their values.
    donors = largest_first(layout.scored.logits[donor_sites.rows, target_arm], problem.tie_breakers[donor_arm])
    assignment = AssignmentProblem(
        targets=layout.points(pair, target_sites.rows[targets]),
        target_group=strata.target_group[target_sites.site[targets]],
        donors=layout.points(pair, donor_sites.rows[donors]),
        donor_group=strata.donor_group[donor_sites.site[donors]],
        groups=strata.groups,
        squared_radius=rule_for(layout.spaces[pair], layout.options).radius,
        widths=layout.calipers.widths,
        rounding=layout.calipers.rounding,
    )
    if assignment.targets.shape[1] == 1:
        chosen = solve_on_line(assignment)
    else:
        chosen = solve_on_graph(assignment, _renumbered(start.ravel(), np.argsort(donors)), workers)
    return _renumbered(chosen, donors).reshape(start.shape)


def _renumbered(donors: Array, new_numbers: Array) -> Array:
    """Look up each donor's new number. NONE is −1, so it picks the NONE that is appended."""
    return np.asarray(np.append(new_numbers, NONE)[donors])
