"""Deterministic k-means that ignores the order of rows and columns.

It starts from one cluster, and splits the one with the largest sum of squares at its mean, across its principal axis,
until there are k. There are fewer if the points have fewer distinct values. Lloyd's steps follow: each point joins its
nearest centre, and each centre moves to its points' mean. A point of weight w counts as w points.

Sums are taken about an *origin*, which is one of the points, so that they lose no digits to a large mean. They are
taken over fixed blocks of rows and added in order, so that they do not depend on the number of threads.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Matrix, OutInts, OutLongs, OutMatrix, kernel
from fastmatch_kernels.rows.moments import arm_sums, weighted_grams
from fastmatch_kernels.rows.tiles import TILE, add_products, load_tile, next_rows, tiles
from fastmatch_kernels.search.kmeans_line import NUDGE, ROUNDING_PER_POINT, ROUNDING_SHARE, label_on_line, line_centers
from fastmatch_kernels.search.sites import take
from fastmatch_kernels.simd import LANES, fma, load, minimum, splat, store, where_equal, where_less
from fastmatch_kernels.threads import Workers

_BLOCK_ROWS = 1 << 16  # enough to repay a thread's task, and few enough to share a large cohort evenly
# Lloyd's steps stop when the centres' squared movement falls to this share of an axis's variance, or after this many.
# Each step is a pass over all the points, and the last ones move only a few of them.
_CONVERGED = 1e-5
_MOST_STEPS = 300

_UNWEIGHTED = np.empty(0)


class AssignmentTiles(NamedTuple):
    """Scratch for the TILE points that are assigned at a time. See `rows.tiles`."""

    points: OutMatrix  # a row of ones, and then a row for each axis
    membership: OutMatrix  # a row of indicators for each cluster
    labels: OutMatrix  # one row
    rows: OutLongs


class _Split(NamedTuple):
    """The points x of a cluster that have x·direction > cut become a new cluster."""

    cluster: int
    new_cluster: int
    direction: Array
    cut: float


def find_centers(points: Array, clusters: int, workers: Workers, weights: Array = _UNWEIGHTED) -> Array:
    """At most `clusters` centres, as rows. The points' `weights` are positive, or else empty."""
    dimensions = points.shape[1]
    if dimensions == 1:
        return line_centers(points[:, 0], weights, clusters)
    blocks = [slice(start, start + _BLOCK_ROWS) for start in range(0, len(points), _BLOCK_ROWS)]
    origin = points[0].copy()
    centers, axis_variance = _starting_centers(points, weights, origin, clusters, blocks, workers)
    no_labels = np.empty(0, np.int32)

    def block_totals(block: slice) -> Array:
        if len(weights):
            labels = nearest_center(points[block] - origin, centers)
            return arm_sums(points[block], labels, weights[block, None], origin, len(centers))[:, 0]
        totals = np.zeros((len(centers), dimensions + 1))
        scratch = AssignmentTiles(*tiles(dimensions + 1, len(centers), 1))
        _assign(points[block], origin, centers, scratch, no_labels, totals)
        return totals

    for _ in range(_MOST_STEPS):
        totals = np.sum(workers.map(block_totals, blocks), axis=0)
        sizes, sums = totals[:, :1], totals[:, 1:]
        previous = centers
        centers = np.divide(sums, sizes, out=previous.copy(), where=sizes > 0)  # an empty cluster's centre stays put
        if ((centers - previous) ** 2).sum() <= _CONVERGED * axis_variance:
            break
    return np.asarray(centers + origin)


def _starting_centers(
    points: Array, weights: Array, origin: Array, clusters: int, blocks: list[slice], workers: Workers
) -> tuple[Array, float]:
    """The centres that splitting gives, measured from the origin, and the mean variance of an axis."""
    labels = np.zeros(len(points), np.int32)
    split = None
    total_squares = 0.0
    for cluster_count in range(1, clusters + 1):
        # For each cluster, the sums of products of (1, x − origin).
        grams = _split_and_sum(points, weights, labels, split, origin, blocks, workers)
        sizes = np.where(grams[:, 0, :1] > 0, grams[:, 0, :1], 1)
        centers = grams[:, 0, 1:] / sizes
        scatter = grams[:, 1:, 1:] - centers[:, :, None] * grams[:, None, 0, 1:]
        sums_of_squares = np.einsum("kii->k", scatter)
        if cluster_count == 1:
            total_squares = sums_of_squares[0]

        widest = int(np.argmax(sums_of_squares >= sums_of_squares.max() * (1 - NUDGE)))
        if sums_of_squares[widest] <= total_squares * ROUNDING_SHARE + ROUNDING_PER_POINT * len(points):
            break
        direction = np.linalg.eigh(scatter[widest]).eigenvectors[:, -1]
        direction = direction * np.copysign(1, direction.sum())  # a sign that the order of the columns cannot change
        cut = (centers[widest] + origin) @ direction + NUDGE * np.sqrt(sums_of_squares[widest] / sizes[widest, 0])
        split = _Split(cluster=widest, new_cluster=cluster_count, direction=direction, cut=cut)
    return centers, total_squares / (sizes.sum() * points.shape[1])


def _split_and_sum(
    points: Array,
    weights: Array,
    labels: Array,
    split: _Split | None,
    origin: Array,
    blocks: list[slice],
    workers: Workers,
) -> Array:
    """In one pass, apply the latest split to `labels`, if there is one, and sum every cluster's moments."""
    cluster_count = 1 if split is None else split.new_cluster + 1

    def block_moments(block: slice) -> Array:
        if split is not None:
            is_beyond = np.einsum("ij,j->i", points[block], split.direction) > split.cut
            np.copyto(labels[block], split.new_cluster, where=is_beyond & (labels[block] == split.cluster))
        return weighted_grams(points[block], labels[block], weights[block], origin, cluster_count)

    return np.asarray(np.sum(workers.map(block_moments, blocks), axis=0))


def nearest_center(points: Array, centers: Array) -> Array:
    """The number of each point's nearest centre. Of two that are equally near, it is the earlier."""
    dimensions = points.shape[1]
    labels = np.empty(len(points), np.int32)
    no_totals = np.empty((0, dimensions + 1))
    _assign(points, np.zeros(dimensions), centers, AssignmentTiles(*tiles(dimensions + 1, 0, 1)), labels, no_totals)
    return labels


def label_rows(table: Array, rows: Array, columns: list[int], centers: Array) -> Array:
    """`nearest_center` for some rows and columns of a table, with centres from `find_centers`."""
    if len(columns) > 1:
        return nearest_center(take(table, rows, columns), centers)
    labels = np.empty(len(rows), np.int32)
    label_on_line(table, rows, columns[0], centers[:, 0], np.empty(len(centers) + LANES), labels)
    return labels


@kernel
def _assign(
    points: Matrix, origin: Floats, centers: Matrix, scratch: AssignmentTiles, labels: OutInts, totals: OutMatrix
) -> None:
    """Find each point's nearest centre, and fill whichever of `labels` and `totals` is not empty.

    The centres are measured from the origin. Each cluster's row of `totals` gains its size, and then its sum of
    x − origin.
    """
    zero, one = splat(0.0), splat(1.0)
    clearly_less = splat(1 - NUDGE)
    for start in range(0, len(points), TILE):
        size = next_rows(start, len(points), scratch.rows)
        load_tile(points, scratch.rows, size, origin, scratch.points)
        for first in range(0, TILE, LANES):
            least_distance = splat(np.inf)
            label = zero
            for cluster in range(len(centers)):
                distance = zero
                for axis in range(points.shape[1]):
                    difference = load(scratch.points, axis + 1, first) - splat(centers[cluster, axis])
                    distance = fma(difference, difference, distance)
                label = where_less(distance, least_distance * clearly_less, splat(float(cluster)), label)
                least_distance = minimum(distance, least_distance)
            store(label, scratch.labels, 0, first)
            for cluster in range(len(totals)):
                store(where_equal(label, splat(float(cluster)), one, zero), scratch.membership, cluster, first)
        add_products(scratch.membership, scratch.points, False, totals)
        if len(labels):
            for position in range(size):
                labels[start + position] = int(scratch.labels[0, position])
