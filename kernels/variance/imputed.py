"""The two sums of the joint variance, over one arm's units."""

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutFloats, OutMatrix, kernel
from fastmatch_kernels.rows.tiles import TILE, add_products, mirror, tiles
from fastmatch_kernels.variance.tally import SQUARES, WEIGHT


@kernel
def _residuals(arm: int, rows: Ints, outcome: Floats, fitted: Matrix, out: OutFloats) -> None:
    for at in range(len(rows)):
        row = np.uint32(rows[at])
        out[at] = outcome[row] - fitted[row, np.uint32(arm)] if len(fitted) else outcome[row]


def own_residuals(arm: int, rows: Array, outcome: Array, fitted: Array) -> Array:
    """The outcomes of an arm's rows, less their fitted values if there are any."""
    out = np.empty(len(rows))
    _residuals(arm, rows, outcome, fitted, out)
    return out


@kernel
def _imputed(
    arm: int, rows: Ints, site: Ints, targets: Ints, outcome: Floats, fitted: Matrix, matched: Matrix, origin: Floats,
    gram: OutMatrix, tile: OutMatrix,
) -> None:  # fmt: skip
    for start in range(0, len(rows), TILE):
        size = min(TILE, len(rows) - start)
        for slot in range(TILE):
            tile[0, slot] = slot < size and targets[site[start + slot]] > 0
        for other in range(len(origin)):
            for slot in range(TILE):
                at = min(start + slot, len(rows) - 1)
                if other == arm:
                    value = outcome[rows[at]]
                elif len(fitted):
                    value = fitted[rows[at], other] + matched[other, site[at]]
                else:
                    value = matched[other, site[at]]
                tile[other + 1, slot] = (value - origin[other]) * tile[0, slot]
        add_products(tile, tile, True, gram)
    mirror(gram)


def imputed_gram(
    arm: int, rows: Array, site: Array, targets: Array, outcome: Array, fitted: Array, matched: Array, origin: Array
) -> Array:
    """Σ vv′ over the arm's targets, where v is 1, then Ŷ − origin.

    Ŷ is a target's outcome in its own arm; in another, `matched` (arms × sites) plus `fitted` (if not empty).
    """
    gram = np.zeros((len(origin) + 1,) * 2)
    _imputed(arm, rows, site, targets, outcome, fitted, matched, origin, gram, tiles(len(origin) + 1)[0])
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
