"""Cuts each feature into at most 64 bins, so that a tree reads one byte for each value and tries few knots.

A *feature* is a covariate that varies, times a sign. `folds.py` chooses the features' order and signs from the data,
so that the bins do not depend on how the user's columns were ordered or coded.
"""

import math
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch_kernels.boost.binning import BINS, ByteColumns, bin_rows

# The edges come from at most this many rows, which is about 300 to a bin. More would place them better, and take
# longer to sort.
_MOST_ROWS = 20_000

# Bins of equal counts resolve the bulk of the data, but lump a long tail into one bin. Bins of equal widths do the
# reverse. The edges are evenly spaced in a blend of a value's rank and its place in the range, with these weights.
_RANK_WEIGHT = 0.6
_RANGE_WEIGHT = 0.4

# The blend runs from 0 to 1, and is multiplied by a little less than BINS so that the highest value has the last bin.
# The factor is irrational, so that round data do not fall exactly on an edge, where rounding would decide.
_BINS_IN_RANGE = BINS - 1 / np.pi


class Bins(NamedTuple):
    """The bins of every feature."""

    columns: Array  # the covariate behind each feature
    signs: Array  # +1 or −1 for each feature
    edges: Array  # features × BINS. Each is one of the data's values, so a change of units moves no row across it.
    values: Array  # features × BINS: the feature's mean in each bin, standardised
    counts: Array  # how many bins each feature has

    def of(self, x: Array) -> ByteColumns:
        """Give the bin of each row of covariates in each feature."""
        return bin_rows(x, self.columns, self.signs, self.edges)


def find_bins(x: Array, columns: Array, signs: Array) -> Bins:
    """Choose the bins of the features `signs * x[:, columns]`. A feature with few values has a bin for each."""
    stride = math.ceil(len(x) / _MOST_ROWS)
    sorted_features = np.ascontiguousarray((x[::stride, columns] * signs).T)
    sorted_features.sort(axis=1)

    edges = np.full((len(columns), BINS), np.inf)
    values = np.zeros((len(columns), BINS))
    counts = np.ones(len(columns), np.int32)
    for feature, ascending in enumerate(sorted_features):
        starts = _bin_starts(ascending)
        if len(starts):
            count = len(starts) + 1
            counts[feature] = count
            edges[feature, 1:count] = ascending[starts]
            values[feature, :count] = _standardised_means(ascending, starts)
    return Bins(columns=columns, signs=signs, edges=edges, values=values, counts=counts)


def _bin_starts(ascending: Array) -> Array:
    """Give the positions among sorted values at which the bins after the first begin. Equal values share a bin."""
    new_values = np.flatnonzero(ascending[1:] != ascending[:-1]) + 1
    if len(new_values) < BINS:
        return new_values
    by_rank = _RANK_WEIGHT * new_values / len(ascending)
    by_range = _RANGE_WEIGHT * (ascending[new_values] - ascending[0]) / (ascending[-1] - ascending[0])
    bin_numbers = ((by_rank + by_range) * _BINS_IN_RANGE).astype(int)
    return new_values[np.flatnonzero(np.diff(bin_numbers, prepend=0))]


def _standardised_means(ascending: Array, starts: Array) -> Array:
    """Give each bin's mean, shifted and scaled so that the binned feature has a mean of 0 and a variance of 1."""
    size = len(ascending)
    bounds = np.concatenate([[0], starts, [size]])
    bin_sizes = np.diff(bounds)
    median = ascending[size // 2]  # taken off first, so that a large offset costs no precision
    means = np.add.reduceat(ascending - median, bounds[:-1]) / bin_sizes
    means -= means @ bin_sizes / size
    return np.asarray(means / np.sqrt(means**2 @ bin_sizes / size))
