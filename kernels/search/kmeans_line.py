"""The k-means of `kmeans` in one dimension, where it is far cheaper. The tolerances of both are here.

Once the values are sorted, a cluster is a run of them, and its mean is a difference of two running sums. A step of
Lloyd's algorithm is then a binary search for each boundary, however many the values are.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutFloats, OutInts, OutLongs, helper, kernel
from fastmatch_kernels.simd import LANES, at_most, count_bits, load, prefetch, splat

# Near-ties are tilted by this share in favour of the earlier cluster. It must exceed the rounding of a sum, or else the
# order of the rows could decide where a point that is exactly between two centres falls.
NUDGE = 1e-9
# A cluster is not split if its sum of squares is only rounding: under this share of the whole sum of squares, plus this
# much for each point.
ROUNDING_SHARE = 1e-11
ROUNDING_PER_POINT = 1e-20

# Lloyd's steps are so cheap here that they run until no value changes its cluster. This limit only guards against a
# cycle.
_MOST_STEPS = 3000
_AHEAD = 32  # rows by which memory is prefetched: far enough to arrive in time, and not so far as to be evicted


class _RunningSums(NamedTuple):
    """Entry i of each is over the first i values, which are weighted and are measured from their median."""

    weights: OutFloats  # empty if all the weights are one
    values: OutFloats
    squares: OutFloats


def line_centers(values: Array, weights: Array, clusters: int) -> Array:
    """At most `clusters` centres, as a column, in ascending order. Empty `weights` are all one."""
    if len(weights):
        order = np.lexsort((weights, values))  # Equal values go by weight, so that row order changes no sum.
        values, weights = values[order], weights[order]
    else:
        values = np.sort(values)
    length = len(values) + 1
    sums = _RunningSums(np.empty(length if len(weights) else 0), np.empty(length), np.empty(length))
    centers = np.zeros(clusters)
    cluster_count = _line_centers(values, weights, sums, np.empty(clusters + 1, np.int64), centers)
    return centers[:cluster_count, None]


@helper
def _weight_between(sums: _RunningSums, start: int, stop: int) -> float:
    return float(sums.weights[stop] - sums.weights[start]) if len(sums.weights) else float(stop - start)


@helper
def _boundary(centers: Floats, cluster: int) -> float:
    """The value above which a point is nearer to this centre than to the one before, with the nudge."""
    lower, upper = float(centers[cluster - 1]), float(centers[cluster])
    return lower + (0.5 + NUDGE / 4) * (upper - lower)


@helper
def _first_above(cut: float, values: Floats, low: int, high: int) -> int:
    """The first position from `low` whose value is above the cut, or `high` if none before it is."""
    while low < high:
        middle = (low + high) // 2
        if values[middle] <= cut:
            low = middle + 1
        else:
            high = middle
    return low


@helper
def _split_up(values: Floats, origin: float, sums: _RunningSums, edges: OutLongs) -> int:
    """Split the most varied cluster at its mean, until `edges` is full or no cluster varies. Returns their number."""
    edges[0] = 0
    edges[1] = len(values)
    cluster_count = 1
    while cluster_count < len(edges) - 1:
        widest = -1
        widest_squares = sums.squares[len(values)] * ROUNDING_SHARE + ROUNDING_PER_POINT * len(values)
        cut = 0.0
        for cluster in range(cluster_count):
            start, stop = edges[cluster], edges[cluster + 1]
            weight = _weight_between(sums, start, stop)
            if stop - start < 2 or weight <= 0:  # A weight can be so small that the running sum loses it.
                continue
            mean = (sums.values[stop] - sums.values[start]) / weight
            sum_of_squares = sums.squares[stop] - sums.squares[start] - mean * mean * weight
            if sum_of_squares > widest_squares * (1 + NUDGE):
                widest = cluster
                widest_squares = sum_of_squares
                cut = origin + mean + NUDGE * (sum_of_squares / weight) ** 0.5
        if widest < 0:
            break
        for edge in range(cluster_count, widest, -1):
            edges[edge + 1] = edges[edge]
        edges[widest + 1] = _first_above(cut, values, edges[widest] + 1, edges[widest + 2] - 1)  # neither part is empty
        cluster_count += 1
    return cluster_count


@kernel
def _line_centers(values: Floats, weights: Floats, sums: _RunningSums, edges: OutLongs, centers: OutFloats) -> int:
    """Fill the first `centers` for some sorted values, and return how many.

    `sums` and `edges` are scratch. Cluster c runs from `edges[c]` to `edges[c + 1]`.
    """
    origin = values[len(values) // 2]
    running_sum = running_square = sums.values[0] = sums.squares[0] = 0.0
    for position in range(len(values)):
        weight = weights[position] if len(weights) else 1.0
        running_sum += weight * (values[position] - origin)
        running_square += weight * (values[position] - origin) ** 2
        sums.values[position + 1] = running_sum
        sums.squares[position + 1] = running_square
    if len(weights):
        sums.weights[0] = 0.0
        for position in range(len(weights)):
            sums.weights[position + 1] = sums.weights[position] + weights[position]
    cluster_count = _split_up(values, origin, sums, edges)

    for _ in range(_MOST_STEPS):
        for cluster in range(cluster_count):
            start, stop = edges[cluster], edges[cluster + 1]
            weight = _weight_between(sums, start, stop)
            if weight > 0:
                centers[cluster] = origin + (sums.values[stop] - sums.values[start]) / weight
        has_moved = False
        for cluster in range(1, cluster_count):
            edge = _first_above(_boundary(centers, cluster), values, 0, len(values))
            has_moved |= edge != edges[cluster]
            edges[cluster] = edge
        if not has_moved:
            break
    return cluster_count


@kernel
def label_on_line(
    table: Matrix, rows: Ints, column: int, centers: Floats, boundaries: OutFloats, labels: OutInts
) -> None:
    """Fill `labels` with the nearest of some ascending centres to each of `table[rows, column]`.

    `boundaries` is scratch, with LANES entries more than there are centres.
    """
    for cluster in range(1, len(boundaries) + 1):
        boundaries[cluster - 1] = _boundary(centers, cluster) if cluster < len(centers) else np.inf
    for position in range(len(rows)):
        prefetch(table[np.uint32(rows[min(position + _AHEAD, len(rows) - 1)])], 0)
        value = splat(table[np.uint32(rows[position]), np.uint32(column)])
        boundaries_below = 0
        for first in range(0, len(centers), LANES):
            boundaries_below += LANES - count_bits(at_most(value, load(boundaries, first)))
        labels[position] = boundaries_below
