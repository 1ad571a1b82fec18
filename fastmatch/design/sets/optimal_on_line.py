"""Solves the assignment problem when the points have one coordinate.

On a line, some optimal matching has no crossing pairs, so a dynamic programme over the two sorted lists finds it (the
kernels' `sets/alignment.py`). That programme gives each pair a reward less its distance. One more pair can always be
had, if at all, by shifting a run of pairs along by one donor, which adds at most twice the points' range to the total
distance. The reward is eight times the range, so the most pairs come first, and the least distance second.
"""

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.sets.assignment import LEAST_RANGE, AssignmentProblem, check_size
from fastmatch_kernels.search.links import UNLIMITED
from fastmatch_kernels.sets.alignment import Band, align
from fastmatch_kernels.sets.greedy import NONE

# The most candidate pairs. Each takes two bits, so this is a gigabyte.
MOST_OPTIMAL_ON_A_LINE = 4_000_000_000

# The points' range is cut into at most 2⁴⁰ whole steps. Finer steps would let the scores' rounding noise settle ties.
_MOST_BITS = 40
_REWARD_BITS = 3  # The reward is 2³ ranges, and so is the spacing of the groups.
_TOTAL_BITS = 61  # The sum of all rewards, and the position of the last group, stay within this many bits of an int64.
_ROUNDING_STEPS = 2  # are added to the radius, so that rounding two points cannot part a pair that is just within it


def solve_on_line(problem: AssignmentProblem) -> Array:
    """Give each target's donor, or NONE."""
    targets, donors = problem.targets[:, 0], problem.donors[:, 0]
    bits = min(_MOST_BITS, _TOTAL_BITS - _REWARD_BITS - max(len(targets), problem.groups).bit_length())
    span = max(targets.max(), donors.max()) - min(targets.min(), donors.min())
    scale = 2.0**bits / span if span > LEAST_RANGE else 1.0
    if targets[0] < targets[-1]:  # The sign of an axis is arbitrary, and must not settle ties.
        scale = -scale

    def sorted_positions(values: Array, group: Array) -> tuple[Array, Array]:
        """Put all the groups on one line of whole numbers, too far apart for a pair to span two."""
        positions = np.rint((values - targets[0]) * scale).astype(np.int64)
        positions += group.astype(np.int64) << (bits + _REWARD_BITS)
        order = np.argsort(positions, kind="stable")
        return order, positions[order]

    target_order, target_positions = sorted_positions(targets, problem.target_group)
    donor_order, donor_positions = sorted_positions(donors, problem.donor_group)
    radius = int(min(np.sqrt(problem.squared_radius) * abs(scale), 2.0**bits) + _ROUNDING_STEPS)
    band = Band(
        targets=target_positions,
        donors=donor_positions,
        donor_start=np.searchsorted(donor_positions, target_positions - radius),
        donor_stop=np.searchsorted(donor_positions, target_positions + radius, "right"),
    )
    if problem.squared_radius == UNLIMITED:
        band = _narrowed_by_rank(band, problem.target_group[target_order])
    check_size(float((band.donor_stop - band.donor_start).sum()), MOST_OPTIMAL_ON_A_LINE)

    donor_of = np.empty(len(targets), np.int32)
    # NONE is −1, so as an index it picks the NONE that is appended.
    donor_of[target_order] = np.append(donor_order, NONE)[align(band, reward=1 << (bits + _REWARD_BITS))]
    return donor_of


def _narrowed_by_rank(band: Band, group: Array) -> Band:
    """Narrow a band that offers each target its whole group, as it does with no caliper.

    The smaller side of a group is then all matched, and in order. So if the group has s more donors than targets, the
    target of rank r has a donor of a rank between r and r + s. The same holds if s is negative.
    """
    rank = np.arange(len(group)) - np.searchsorted(group, group)
    surplus = band.donor_stop - band.donor_start - np.bincount(group)[group]
    return band._replace(
        donor_start=band.donor_start + np.maximum(rank + np.minimum(surplus, 0), 0),
        donor_stop=np.minimum(band.donor_start + rank + 1 + np.maximum(surplus, 0), band.donor_stop),
    )
