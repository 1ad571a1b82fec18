"""The two sums of the joint variance, over one arm's units."""

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutMatrix, kernel
from fastmatch_kernels.rows.tiles import TILE, add_products, mirror, tiles
from fastmatch_kernels.variance.tally import SQUARES, WEIGHT


@kernel
def _imputed(
    arm: int, rows: Ints, site: Ints, targets: Ints, scale: Floats,
    outcome: Floats, fitted: Matrix, matched: Matrix, origin: Floats, gram: OutMatrix, tile: OutMatrix,
) -> None:  # fmt: skip
    for start in range(0, len(rows), TILE):
        size = min(TILE, len(rows) - start)
        for slot in range(TILE):
            tile[0, slot] = slot < size and targets[site[start + slot]] > 0
        for slot in range(size if len(scale) else 0):
            tile[0, slot] *= scale[rows[start + slot]]
        for other in range(len(origin)):
            for slot in range(TILE):
                at = min(start + slot, len(rows) - 1)
                if other == arm:
                    value = outcome[rows[at]]
                elif fitted.shape[1]:
                    value = fitted[rows[at], other] + matched[other, site[at]]
                else:
                    value = matched[other, site[at]]
                tile[other + 1, slot] = (value - origin[other]) * tile[0, slot]
        add_products(tile, tile, True, gram)
    mirror(gram)


def imputed_gram(
    arm: int, rows: Array, site: Array, targets: Array, scale: Array,
    outcome: Array, fitted: Array, matched: Array, origin: Array,
) -> Array:  # fmt: skip
    """Σ vv′ over the arm's targets, where v is 1, then Ŷ − origin, all times `scale` (if not empty).

    Ŷ is a target's outcome in its own arm; in another, `matched` (arms × sites) plus `fitted` (if it has columns).
    """
    gram = np.zeros((len(origin) + 1,) * 2)
    _imputed(arm, rows, site, targets, scale, outcome, fitted, matched, origin, gram, tiles(len(origin) + 1)[0])
    return gram


@kernel
def reuse_variance(site: Ints, values: Floats, tilt: Floats, usage: Matrix, variances: Floats) -> float:
    """Σ (L² − Q) σ² over an arm's units, where L = K + tilt; K alone if `tilt` is empty.

    `variances` holds each reused site's σ². For any other unit K² = Q, and its squared value, a residual, stands in.
    """
    summed = 0.0
    for at in range(len(site)):
        own = np.uint32(site[at])
        weight, shift = usage[own, WEIGHT], tilt[at] if len(tilt) else 0.0
        excess, local, alone = weight * weight - usage[own, SQUARES], variances[own], values[at] ** 2
        summed += (excess + shift * (2 * weight + shift)) * (local if excess > 0 else alone)
    return summed
