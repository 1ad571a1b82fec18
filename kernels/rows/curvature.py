"""The sums that show whether residuals follow a curve in the covariates, over one block of rows."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Cube, Floats, Ints, Matrix, OutCube, OutInts, OutLongs, OutMatrix, kernel
from fastmatch_kernels.rows.tiles import (
    TILE,
    add_products,
    by_arm,
    combine,
    load_tile,
    next_arm_rows,
    scale_tile,
    tiles,
)
from fastmatch_kernels.simd import LANES, fma, load, maximum, minimum, splat, store, total

# For a standard normal z, both bends are uncorrelated with 1 and z: |z| − FOLD, and clip(z, ±KNEE) − SLOPE·z.
FOLD, KNEE, SLOPE = 0.798, 0.5, 0.383


class Probes(NamedTuple):
    """For each arm: z = (x − center − mean) · scale, h = d′ form d, and v = max(residual², floor)."""

    center: Array
    means: Array
    scales: Array
    forms: Array
    floors: Array


@kernel
def _sums(
    x: Matrix, residuals: Floats, center: Floats, means: Matrix, scales: Matrix, forms: Cube, floors: Floats,
    order: Ints, starts: Ints, cursor: OutInts,
    along: OutCube, crossed: OutCube, signal: OutCube, noise: OutCube, bends: OutCube,
    tile: OutMatrix, spare: OutMatrix, own: OutMatrix, rows: OutLongs,
) -> None:  # fmt: skip
    zero, knee = splat(0.0), splat(KNEE)
    while True:
        arm, size = next_arm_rows(order, starts, cursor, rows)
        if not size:
            break
        load_tile(x, rows, size, center, tile)
        combine(forms[arm], tile, spare)
        for slot in range(TILE):
            own[2, slot] = residuals[rows[slot]] * tile[0, slot]
        for at in range(0, TILE, LANES):
            h, residual = zero, load(own, 2, at)
            for term in range(len(tile)):
                h = fma(load(tile, term, at), load(spare, term, at), h)
            v = maximum(residual * residual, splat(floors[arm])) * load(tile, 0, at)
            store(h, own, 0, at)
            store(v, own, 1, at)
            store(v * h, own, 3, at)
        add_products(own, tile, False, along[arm])
        add_products(own, own, False, crossed[arm])
        for column in range(x.shape[1]):
            mean, scale = splat(means[arm, column]), splat(scales[arm, column])
            even = odd = even_noise = odd_noise = zero
            for at in range(0, TILE, LANES):
                z = (load(tile, column + 1, at) - mean) * scale
                store(z, tile, column + 1, at)
                fold, step = (
                    maximum(z, zero - z) - splat(FOLD),
                    minimum(maximum(z, zero - knee), knee) - z * splat(SLOPE),
                )
                residual, v = load(own, 2, at), load(own, 1, at)
                even, odd = fma(fold, residual, even), fma(step, residual, odd)
                even_noise, odd_noise = fma(fold * fold, v, even_noise), fma(step * step, v, odd_noise)
            bends[arm, 0, column] += total(even)
            bends[arm, 1, column] += total(odd)
            bends[arm, 2, column] += total(even_noise)
            bends[arm, 3, column] += total(odd_noise)
        scale_tile(tile, own[2], spare)
        add_products(spare, tile, True, signal[arm])
        for term in range(len(tile)):
            for at in range(0, TILE, LANES):
                square = load(tile, term, at) * load(tile, term, at)
                store(square, tile, term, at)
                store(square * load(own, 1, at), spare, term, at)
        add_products(spare, tile, True, noise[arm])


def curvature_sums(x: Array, arm: Array, residuals: Array, probes: Probes, skipped: int | None) -> tuple[Array, ...]:
    """For each arm, with e a residual and u = (1, z):

    Σ (h, v)d′;  Σ h·(h, v, e, vh);  the upper triangles of Σ e·uu′ and Σ v·u²u²′;  and Σ eb and Σ vb² of each bend b.
    """
    arms, terms, _ = probes.forms.shape
    shapes = ((2, terms), (1, 4), (terms, terms), (terms, terms), (4, terms - 1))
    sums = tuple(np.zeros((arms, *shape)) for shape in shapes)
    _sums(x, residuals, *probes, *by_arm(arm, arms, skipped), *sums, *tiles(terms, terms, 4))
    return sums
