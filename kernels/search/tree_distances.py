"""The two measurements of a search in a k-d tree: from a query to a node's eight boxes, and to a leaf's sites.

Both are squared distances, summed over the axes in the same order. On each axis a box is no further from the query than
any site inside it, and rounding keeps that order. So even in floating point a box is never measured as further than one
of its sites, and a box beyond a query's bound holds no neighbour.
"""

import numpy as np

from fastmatch_kernels.jit import Array, Cube, Matrix, helper
from fastmatch_kernels.simd import LANES, fma, lane_numbers, load, maximum, minimum, splat, where_less


@helper
def gaps_to_children(boxes: Cube, node: int, points: Matrix, query: int) -> Array:
    """A vector of the squared distances from `points[query]` to the nearest point of each child's box."""
    gaps = splat(0.0)
    for axis in range(points.shape[1]):
        value = splat(points[query, axis])
        low, high = load(boxes, node, 2 * axis, 0), load(boxes, node, 2 * axis + 1, 0)
        outside = value - minimum(maximum(low, value), high)
        gaps = fma(outside, outside, gaps)
    return gaps


@helper
def distances_to_leaf(
    columns: Matrix, start: int, stop: int, points: Matrix, query: int
) -> tuple[Array, Array, Array, Array]:
    """The squared distances from `points[query]` to the sites at the positions from `start` to `stop`.

    They come as four vectors of eight, written out one by one so that they stay in registers. Lanes past the end of the
    leaf are infinite.
    """
    zero, infinity = splat(0.0), splat(np.inf)
    filled = splat(float(stop - start))
    first = where_less(lane_numbers(), filled, zero, infinity)
    second = where_less(lane_numbers() + splat(1.0 * LANES), filled, zero, infinity)
    third = where_less(lane_numbers() + splat(2.0 * LANES), filled, zero, infinity)
    fourth = where_less(lane_numbers() + splat(3.0 * LANES), filled, zero, infinity)
    for axis in range(points.shape[1]):
        value = splat(points[query, axis])
        difference = load(columns, axis, start) - value
        first = fma(difference, difference, first)
        difference = load(columns, axis, start + LANES) - value
        second = fma(difference, difference, second)
        difference = load(columns, axis, start + 2 * LANES) - value
        third = fma(difference, difference, third)
        difference = load(columns, axis, start + 3 * LANES) - value
        fourth = fma(difference, difference, fourth)
    return first, second, third, fourth
