"""How far each query's links reach. They come in no particular order, so every one of them is measured."""

import numpy as np

from fastmatch_kernels.jit import Array, Matrix, OutFloats, kernel
from fastmatch_kernels.search.links import Links
from fastmatch_kernels.simd import prefetch

_AHEAD = 16  # links by which memory is prefetched: far enough to arrive in time, and not so far as to be evicted


def to_farthest_donor(links: Links, query_points: Array, donor_points: Array) -> Array:
    """The squared distance from each of `links.query` to the farthest of its donor sites, or 0 if it has none.

    The links must lead to sites, and not to bundles.
    """
    distances = np.empty(len(links.query))
    _measure_links(links, query_points, donor_points, distances)
    return distances


@kernel
def _measure_links(links: Links, query_points: Matrix, donor_points: Matrix, distances: OutFloats) -> None:
    stop = 0
    for position in range(len(links.query)):
        start = stop
        stop = start + int(links.size[position])
        prefetch(query_points[links.query[min(position + _AHEAD, len(links.query) - 1)]], 0)
        farthest = 0.0
        for link in range(start, stop):
            prefetch(donor_points[links.donor[min(link + _AHEAD, len(links.donor) - 1)]], 0)
            distance = 0.0
            for axis in range(query_points.shape[1]):
                distance += (donor_points[links.donor[link], axis] - query_points[links.query[position], axis]) ** 2
            farthest = max(farthest, distance)
        distances[position] = farthest
