"""The sums that test every product of three covariates, over one block of rows."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Matrix, OutCube, OutLongs, OutMatrix, helper, kernel
from fastmatch_kernels.rows.tiles import TILE, add_two_rows, load_tile, next_rows, scale_tile, tiles
from fastmatch_kernels.simd import LANES, load, splat, store


class _TripleScratch(NamedTuple):
    tile: OutMatrix  # after its first row it holds z, and then z²
    weighted: OutMatrix  # two of the tile's rows, times the multipliers
    unit_values: OutMatrix  # a row for r, which then holds r², and a row for the multipliers
    rows: OutLongs


def triple_sums(x: Array, residuals: Array, mean: Array, sd: Array) -> tuple[Array, Array]:
    """Σ r t and Σ r² t², where r is a residual and t = zᵢ zⱼ zₖ a product of standardised covariates.

    Both are indexed by i, j and k, and only the entries with i < j < k are to be read.
    """
    width = x.shape[1]
    sums, variances = np.zeros((2, width, width, width))
    _add_triple_sums(x, residuals, mean, sd, sums, variances, _TripleScratch._make(tiles(width + 1, 2, 2)))
    return sums, variances


@helper
def _add_triples(factors: Matrix, scratch: _TripleScratch, sums: OutCube) -> None:
    """Add Σ r zᵢ zⱼ zₖ for each i < j < k, where the z are the rows of `factors` and r is the first unit value."""
    for first in range(len(factors) - 2):
        scale_tile(factors[first : first + 1], scratch.unit_values[0], scratch.unit_values[1:])
        for second in range(first + 1, len(factors) - 1, 2):
            scale_tile(factors[second : second + 2], scratch.unit_values[1], scratch.weighted)
            add_two_rows(scratch.weighted, factors, second + 1, sums[first, second : second + 2])


@kernel
def _add_triple_sums(
    x: Matrix, residuals: Floats, mean: Floats, sd: Floats, sums: OutCube, variances: OutCube, scratch: _TripleScratch
) -> None:
    factors = scratch.tile[1:]
    residual_row = scratch.unit_values[:1]
    for start in range(0, len(x), TILE):
        size = next_rows(start, len(x), scratch.rows)
        load_tile(x, scratch.rows, size, mean, scratch.tile)
        for column in range(len(factors)):
            for slot in range(0, TILE, LANES):
                store(load(factors, column, slot) / splat(sd[column]), factors, column, slot)
        for slot in range(TILE):
            residual_row[0, slot] = residuals[scratch.rows[slot]]
        _add_triples(factors, scratch, sums)

        for column in range(len(factors)):
            scale_tile(factors[column : column + 1], factors[column], factors[column : column + 1])
        scale_tile(residual_row, residual_row[0], residual_row)
        _add_triples(factors, scratch, variances)
