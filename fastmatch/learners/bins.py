"""Where each feature is cut into bins."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch_kernels.boost.binning import BINS, bin_rows

_MOST_ROWS = 20_000  # that decide the edges


class Bins(NamedTuple):
    columns: Array
    signs: Array
    edges: Array  # features × BINS. Each is one of the data's values, so a change of units moves no row across it.
    values: Array  # each bin's standardised mean
    counts: Array

    def of(self, x: Array) -> Array:
        return bin_rows(x, self.columns, self.signs, self.edges)


def find_bins(x: Array, columns: Array, signs: Array) -> Bins:
    """Bins are halfway between holding equal numbers and being equally wide, so that long tails get some too."""
    ordered = np.ascontiguousarray((x[:: -(-len(x) // _MOST_ROWS), columns] * signs).T)
    ordered.sort(axis=1)
    edges, values = np.full((len(columns), BINS), np.inf), np.zeros((len(columns), BINS))
    counts, size = np.ones(len(columns), np.int32), ordered.shape[1]
    for feature, own in enumerate(ordered):
        starts = np.flatnonzero(own[1:] != own[:-1]) + 1
        if not len(starts):
            continue
        if len(starts) >= BINS:
            place = (0.6 * starts / size + 0.4 * (own[starts] - own[0]) / (own[-1] - own[0])) * (BINS - 1 / np.pi)
            starts = starts[np.flatnonzero(np.diff(place.astype(int), prepend=0))]
        bounds = np.concatenate([[0], starts, [size]])
        sizes, count = np.diff(bounds), len(starts) + 1
        means = np.add.reduceat(own - own[size // 2], bounds[:-1]) / sizes
        means -= means @ sizes / size
        edges[feature, 1:count], counts[feature] = own[starts], count
        values[feature, :count] = means / np.sqrt(means**2 @ sizes / size)
    return Bins(columns, signs, edges, values, counts)
