"""Each arm's sums of its units' inverse probability weights, over one block of rows.

A unit of arm w has the weight ω = 1 / r(w), or r(t) / r(w) if the targets are the arm t. From the logit of a score r,
1 / r = 1 + exp(−logit).
"""

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutMatrix, kernel
from fastmatch_kernels.rows.tiles import TILE, tiles
from fastmatch_kernels.simd import LANES, exp, load, maximum, minimum, splat, store

# Odds are cut at the exponential of this, so that their products stay finite.
LARGEST_LOG_ODDS = 200.0

_NO_REFERENCE = -1
_OWN_ARM, _REFERENCE = range(2)  # the rows of the tile


def inverse_score_sums(logits: Array, arm: Array, sampling: Array, residuals: Array, reference: int | None) -> Array:
    """Each arm's Σ ω, Σ ω² and sum of squared residuals, as three rows. ω includes any sampling weight."""
    sums = np.zeros((3, logits.shape[1]))
    tile, _ = tiles(2)
    _add_sums(logits, arm, sampling, residuals, _NO_REFERENCE if reference is None else reference, tile, sums)
    return sums


@kernel
def _add_sums(
    logits: Matrix, arm: Ints, sampling: Floats, residuals: Floats, reference: int, tile: OutMatrix, sums: OutMatrix
) -> None:
    for start in range(0, len(arm), TILE):
        size = min(TILE, len(arm) - start)
        for slot in range(size):
            tile[_OWN_ARM, slot] = -logits[start + slot, np.uint32(arm[start + slot])]
            tile[_REFERENCE, slot] = -np.inf if reference == _NO_REFERENCE else -logits[start + slot, reference]
        for row in range(len(tile)):
            for slot in range(0, size, LANES):
                log_odds = maximum(minimum(load(tile, row, slot), splat(LARGEST_LOG_ODDS)), splat(-LARGEST_LOG_ODDS))
                store(exp(log_odds) + splat(1.0), tile, row, slot)
        for slot in range(size):
            unit = start + slot
            weight = tile[_OWN_ARM, slot] / tile[_REFERENCE, slot] * (sampling[unit] if len(sampling) else 1.0)
            unit_arm = np.uint32(arm[unit])
            sums[0, unit_arm] += weight
            sums[1, unit_arm] += weight * weight
            sums[2, unit_arm] += residuals[unit] * residuals[unit]
