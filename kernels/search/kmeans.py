"""Deterministic k-means that ignores the order of rows and columns.

The start splits the cluster of most variation at its mean, along its principal axis, until there are k. Lloyd's steps
follow. There are fewer than k centres when the points have fewer distinct values.
"""

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutFloats, OutInts, OutLongs, OutMatrix, kernel
from fastmatch_kernels.rows.moments import arm_moments
from fastmatch_kernels.rows.tiles import TILE, add_products, load_tile, next_rows, tiles
from fastmatch_kernels.search.sites import take
from fastmatch_kernels.simd import LANES, fma, load, minimum, prefetch, splat, store, where_equal, where_less
from fastmatch_kernels.threads import Workers

_BLOCK = 1 << 16
_MOST_STEPS = 300
_SETTLED = 1e-5  # the centres' squared movement, over the variance of an axis
_NUDGE = 1e-9  # keeps rounding from deciding on which side a point exactly between falls
_NO_SPREAD = 1e-11  # of the total variance: what rounding leaves in a cluster of equal points


@kernel
def _line_centers(values: Floats, sums: OutFloats, squares: OutFloats, edges: OutLongs, centers: OutFloats) -> int:
    origin = values[len(values) // 2]
    summed = squared = sums[0] = squares[0] = 0.0
    for at in range(len(values)):
        summed += values[at] - origin
        squared += (values[at] - origin) ** 2
        sums[at + 1], squares[at + 1] = summed, squared
    clusters, edges[0], edges[1] = 1, 0, len(values)
    while clusters < len(centers):
        widest, most, cut = -1, squared * _NO_SPREAD + 1e-20 * len(values), 0.0
        for cluster in range(clusters):
            start, stop = edges[cluster], edges[cluster + 1]
            mean = (sums[stop] - sums[start]) / (stop - start)
            variation = squares[stop] - squares[start] - mean * mean * (stop - start)
            if variation > most * (1 + _NUDGE):
                widest, most, cut = cluster, variation, origin + mean + _NUDGE * (variation / (stop - start)) ** 0.5
        if widest < 0:
            break
        for edge in range(clusters, widest, -1):
            edges[edge + 1] = edges[edge]
        low, high = edges[widest] + 1, edges[widest + 2] - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if values[middle] <= cut else (low, middle)
        edges[widest + 1] = low
        clusters += 1
    for _ in range(10 * _MOST_STEPS):
        for cluster in range(clusters):
            start, stop = edges[cluster], edges[cluster + 1]
            if stop > start:
                centers[cluster] = origin + (sums[stop] - sums[start]) / (stop - start)
        moved = False
        for cluster in range(1, clusters):
            cut = centers[cluster - 1] + (0.5 + _NUDGE / 4) * (centers[cluster] - centers[cluster - 1])
            low, high = 0, len(values)
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if values[middle] <= cut else (low, middle)
            moved |= low != edges[cluster]
            edges[cluster] = low
        if not moved:
            break
    return clusters


@kernel
def _assign(
    points: Matrix, origin: Floats, centers: Matrix, labels: OutInts, sums: OutMatrix,
    tile: OutMatrix, members: OutMatrix, nearest: OutMatrix, rows: OutLongs,
) -> None:  # fmt: skip
    zero, one, margin = splat(0.0), splat(1.0), splat(1 - _NUDGE)
    for start in range(0, len(points), TILE):
        size = next_rows(start, len(points), rows)
        load_tile(points, rows, size, origin, tile)
        for at in range(0, TILE, LANES):
            best, label = splat(np.inf), zero
            for cluster in range(len(centers)):
                distance = zero
                for axis in range(points.shape[1]):
                    step = load(tile, axis + 1, at) - splat(centers[cluster, axis])
                    distance = fma(step, step, distance)
                label = where_less(distance, best * margin, splat(float(cluster)), label)
                best = minimum(distance, best)
            store(label, nearest, 0, at)
            for cluster in range(len(sums)):
                store(where_equal(label, splat(float(cluster)), one, zero), members, cluster, at)
        add_products(members, tile, False, sums)
        for slot in range(size if len(labels) else 0):
            labels[start + slot] = nearest[0, slot]


@kernel
def _assign_on_line(table: Matrix, rows: Ints, column: int, centers: Floats, labels: OutInts) -> None:
    for at in range(len(rows)):
        prefetch(table[np.uint32(rows[min(at + 32, len(rows) - 1)])], 0)
        value, label = table[np.uint32(rows[at]), np.uint32(column)], 0
        for cluster in range(1, len(centers)):
            label += value > centers[cluster - 1] + (0.5 + _NUDGE / 4) * (centers[cluster] - centers[cluster - 1])
        labels[at] = label


def label_rows(table: Array, rows: Array, columns: list[int], centers: Array) -> Array:
    """`nearest_center` for part of a table, with centres from `find_centers`."""
    if len(columns) > 1:
        return nearest_center(take(table, rows, columns), centers)
    labels = np.empty(len(rows), np.int32)
    _assign_on_line(table, rows, columns[0], centers[:, 0], labels)
    return labels


def nearest_center(points: Array, centers: Array) -> Array:
    labels, width = np.empty(len(points), np.int32), points.shape[1]
    _assign(points, np.zeros(width), centers, labels, np.empty((0, width + 1)), *tiles(width + 1, 0, 1))
    return labels


def line_centers(values: Array, clusters: int) -> Array:
    """In one dimension a cluster is a run of the sorted values, and its mean a difference of two running sums."""
    centers, running = np.zeros(clusters), np.empty((2, len(values) + 1))
    found = _line_centers(np.sort(values), running[0], running[1], np.empty(clusters + 1, np.int64), centers)
    return centers[:found, None]


def find_centers(points: Array, clusters: int, workers: Workers) -> Array:
    if points.shape[1] == 1:
        return line_centers(points[:, 0], clusters)
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(points), _BLOCK)]
    origin, width = points[0].copy(), points.shape[1]
    centers, variance = _split_up(points, origin, clusters, blocks, workers)

    def block_sums(block: slice) -> Array:
        sums = np.zeros((len(centers), width + 1))
        _assign(points[block], origin, centers, np.empty(0, np.int32), sums, *tiles(width + 1, len(centers), 1))
        return sums

    for _ in range(_MOST_STEPS):
        sums = np.sum(workers.map(block_sums, blocks), axis=0)
        before, centers = centers, np.where(sums[:, :1] > 0, sums[:, 1:] / np.maximum(sums[:, :1], 1), centers)
        if ((centers - before) ** 2).sum() <= _SETTLED * variance:
            break
    return np.asarray(centers + origin)


def _split_up(
    points: Array, origin: Array, clusters: int, blocks: list[slice], workers: Workers
) -> tuple[Array, float]:
    """Starting centres, less `origin`, and the mean variance of an axis."""
    labels = np.zeros(len(points), np.int32)
    widest, direction, cut, variation = -1, origin, 0.0, 0.0

    def split_and_sum(block: slice) -> Array:
        if widest >= 0:
            beyond = np.einsum("ij,j->i", points[block], direction) > cut
            np.copyto(labels[block], count - 1, where=beyond & (labels[block] == widest))
        return arm_moments(points[block], labels[block], origin, count)[0]

    for count in range(1, clusters + 1):  # noqa: B007 (read by split_and_sum)
        grams = np.sum(workers.map(split_and_sum, blocks), axis=0)
        sizes = np.maximum(grams[:, 0, :1], 1)
        centers = grams[:, 0, 1:] / sizes
        scatter = grams[:, 1:, 1:] - centers[:, :, None] * grams[:, None, 0, 1:]
        spread = np.einsum("kii->k", scatter)
        variation = variation or spread[0]
        widest = int(np.argmax(spread >= spread.max() * (1 - _NUDGE)))
        if spread[widest] <= variation * _NO_SPREAD + 1e-20 * len(points):
            break
        direction = np.linalg.eigh(scatter[widest])[1][:, -1]
        direction = direction * np.copysign(1, direction.sum())
        cut = (centers[widest] + origin) @ direction + _NUDGE * np.sqrt(spread[widest] / sizes[widest, 0])
    return centers, variation / points.size
