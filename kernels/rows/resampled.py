"""The Gram matrix of a regression over a bootstrap sample.

A row that was drawn c times adds c dd′, which is (√c d)(√c d)′. So each distinct row is read once, and scaled by √c.
"""

import math

import numpy as np

from fastmatch_kernels.jit import Array, Longs, Matrix, OutInts, OutMatrix, kernel
from fastmatch_kernels.rows.tiles import TILE, add_products, mirror, tiles


def sample_gram(features: Array, sample: Array) -> Array:
    """Σ dd′ over the units that `sample` lists. `features` is features × units, and d is 1, then a unit's column."""
    feature_count, unit_count = features.shape
    gram = np.zeros((feature_count + 1, feature_count + 1))
    draws = np.zeros(unit_count, np.int32)
    drawn_units = np.empty(unit_count + TILE, np.int32)  # with room to fill the last tile
    _add_sample_gram(features, sample, draws, drawn_units, gram, tiles(feature_count + 1)[0])
    return gram


@kernel
def _add_sample_gram(
    features: Matrix, sample: Longs, draws: OutInts, drawn_units: OutInts, gram: OutMatrix, tile: OutMatrix
) -> None:
    for position in range(len(sample)):
        draws[sample[position]] += 1
    distinct_count = 0
    for unit in range(len(draws)):
        drawn_units[distinct_count] = unit  # the next unit overwrites it, unless it was drawn
        distinct_count += draws[unit] > 0

    for start in range(0, distinct_count, TILE):
        for slot in range(TILE):
            if start + slot < distinct_count:
                tile[0, slot] = math.sqrt(draws[drawn_units[start + slot]])
            else:  # any unit will do, with a scale of zero
                drawn_units[start + slot] = 0
                tile[0, slot] = 0.0
        for feature in range(len(features)):
            for slot in range(0, TILE, 2):
                tile[feature + 1, slot] = features[feature, drawn_units[start + slot]] * tile[0, slot]
                tile[feature + 1, slot + 1] = features[feature, drawn_units[start + slot + 1]] * tile[0, slot + 1]
        add_products(tile, tile, True, gram)
    mirror(gram)
