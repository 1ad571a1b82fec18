"""The sums of a regression over a bootstrap sample, in which a row that was drawn again is read only once."""

import math

import numpy as np

from fastmatch_kernels.jit import Array, Longs, Matrix, OutInts, OutMatrix, kernel
from fastmatch_kernels.rows.tiles import TILE, add_products, mirror, tiles


@kernel
def _gram(features: Matrix, sample: Longs, times: OutInts, rows: OutInts, gram: OutMatrix, tile: OutMatrix) -> None:
    for at in range(len(sample)):
        times[sample[at]] += 1
    listed = 0
    for row in range(len(times)):
        rows[listed] = row
        listed += times[row] > 0
    for start in range(0, listed, TILE):
        for slot in range(TILE):
            if start + slot >= listed:
                rows[start + slot] = 0
            tile[0, slot] = math.sqrt(times[rows[start + slot]]) if start + slot < listed else 0.0
        for feature in range(len(features)):
            for slot in range(0, TILE, 2):
                tile[feature + 1, slot] = features[feature, rows[start + slot]] * tile[0, slot]
                tile[feature + 1, slot + 1] = features[feature, rows[start + slot + 1]] * tile[0, slot + 1]
        add_products(tile, tile, True, gram)
    mirror(gram)


def sample_gram(features: Array, sample: Array) -> Array:
    """Σ dd′ over the sample, where d is 1, then a column of `features`."""
    terms, size = len(features) + 1, features.shape[1]
    gram = np.zeros((terms, terms))
    _gram(features, sample, np.zeros(size, np.int32), np.empty(size + TILE, np.int32), gram, tiles(terms)[0])
    return gram
