"""Cuts a run of a k-d tree's sites in two (see `tree_build`). Where it is cut affects only speed.

The cut is on the axis that varies most, near the mean. It is moved a little, so that a whole number of full leaves, or
of full nodes of leaves, lie before it. A search measures a leaf or a node whole, however little it holds.
"""

import math
from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Floats, IntMatrix, Matrix, OutInts, OutMatrix, helper
from fastmatch_kernels.simd import LANES, at_most, count_bits, fma, load, offset, splat, store, total

# The vectors of sites that are sampled to choose a cut. A larger sample cuts better, which only a long run repays.
_SMALL_SAMPLE = 4
_LARGE_SAMPLE = 16
_LONG_RUN = 512
# Each trial of a pivot is a pass over the run. A few usually fill the leaves, but with ties none may.
_MOST_TRIALS = 11
_UNMOVED_FROM = 8192  # sites; a cut off the grid leaves two nodes part full, too few to matter in so long a run
_SIGN_OF_TIES = 4  # a trial that is meant to pass this many sites seldom passes none, unless they are tied


class Grid(NamedTuple):
    """The positions at which a cut leaves nothing half full: the origin, and every step from it."""

    origin: int  # where the run's tree starts
    step: int


class CutScratch(NamedTuple):
    """What a cut needs to list the sites that are on its wrong side."""

    misplaced: OutInts  # their positions, with room for all the sites and a vector more
    set_bits: IntMatrix  # SET_BITS


@helper
def _widest_axis(columns: Matrix, start: int, stop: int) -> tuple[int, float, float]:
    """The axis on which a sample of a run varies most, and the sample's mean and variance on it."""
    vectors = _SMALL_SAMPLE if stop - start < _LONG_RUN else _LARGE_SAMPLE
    stride = (stop - start) // vectors
    widest_axis = 0
    widest_variance = widest_mean = 0.0
    for axis in range(len(columns)):
        origin = columns[axis, start]  # near the values, so that the variance does not cancel away
        sums = squares = splat(0.0)
        for vector in range(vectors):
            values = load(columns, axis, start + vector * stride) - splat(origin)
            sums = sums + values
            squares = fma(values, values, squares)
        mean = total(sums) / (vectors * LANES)
        variance = total(squares) / (vectors * LANES) - mean * mean
        if variance >= widest_variance:
            widest_axis = axis
            widest_variance = variance
            widest_mean = origin + mean
    return widest_axis, widest_mean, widest_variance


@helper
def _lanes_before(stop: int, position: int) -> int:
    """A bit for each lane of the vector at this position that comes before `stop`."""
    return (1 << max(min(stop - position, LANES), 0)) - 1


@helper
def _choose_pivot(keys: Floats, start: int, stop: int, grid: Grid, mean: float, variance: float) -> tuple[float, int]:
    """A pivot near the mean, and its *middle*: where the second part starts, if the first takes the keys up to it.

    The goal is the middle nearest to the mean's that is on the grid and inside the run. Each trial is interpolated
    between a pivot that is too low and one that is too high, at first the ends of a uniform distribution. If the goal
    is not met, the mean serves.
    """
    half_range = math.sqrt(3 * variance)
    low, high, pivot = mean - half_range, mean + half_range, mean
    middle_at_low, middle_at_high = start, stop
    goal = middle_at_mean = middle = start
    last_vector = stop - (stop - start) % LANES
    for trial in range(_MOST_TRIALS if stop - start < _UNMOVED_FROM else 1):
        last_middle, middle = middle, start
        for position in range(start, last_vector, LANES):
            middle += count_bits(at_most(load(keys, position), splat(pivot)))
        middle += count_bits(at_most(load(keys, last_vector), splat(pivot)) & _lanes_before(stop, last_vector))
        if trial == 0:
            middle_at_mean = middle
            goal = max(middle + grid.step // 2, start + grid.step)
            goal = grid.origin + (min(goal, stop - 1) - grid.origin) // grid.step * grid.step
        if middle == goal:
            return pivot, middle
        if middle == last_middle and max(goal - middle, middle - goal) >= _SIGN_OF_TIES:
            break
        if middle < goal:
            low, middle_at_low = pivot, middle
        else:
            high, middle_at_high = pivot, middle
        pivot = low + (high - low) * (goal - middle_at_low) / (middle_at_high - middle_at_low)
    return mean, middle_at_mean


@helper
def cut_run(columns: OutMatrix, order: OutInts, start: int, stop: int, grid: Grid, scratch: CutScratch) -> int:
    """Cut a run that is longer than the grid's step, and return the position where its second part starts.

    The points themselves move, so that every later cut reads memory in order, whatever the size of the tree.
    """
    cut_axis, mean, variance = _widest_axis(columns, start, stop)
    pivot, middle = _choose_pivot(columns[cut_axis], start, stop, grid, mean, variance)
    if not start < middle < stop:
        return (start + stop) // 2

    # List the high sites before the middle, and then the low ones after it, which are as many. Swap them in pairs.
    misplaced = scratch.misplaced
    listed = 0
    for position in range(start, stop, LANES):
        low_lanes = at_most(load(columns, cut_axis, position), splat(pivot))
        lanes = (low_lanes ^ _lanes_before(middle, position)) & _lanes_before(stop, position)
        store(offset(load(scratch.set_bits, lanes, 0), position), misplaced, listed)
        listed += count_bits(lanes)
    swaps = listed // 2
    for axis in range(len(columns)):
        values = columns[axis]
        for swap in range(swaps):
            high, low = np.uint32(misplaced[swap]), np.uint32(misplaced[np.uint64(swaps + swap)])
            values[high], values[low] = values[low], values[high]
    for swap in range(swaps):
        high, low = np.uint32(misplaced[swap]), np.uint32(misplaced[np.uint64(swaps + swap)])
        order[high], order[low] = order[low], order[high]
    return middle
