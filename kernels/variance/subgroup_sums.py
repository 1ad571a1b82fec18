"""Sums of the units' weights K for each subgroup's targets, over one block of rows.

A unit has weight for few of the subgroups, so K is not stored as units × subgroups. Each unit's weights are listed when
a kernel comes to it. The sums are taken within *cells*, which are the arms or parts of them. As in every row pass, the
regressors d are 1, then x − center.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import (
    Array,
    Cube,
    Floats,
    Ints,
    Matrix,
    OutCube,
    OutFloats,
    OutInts,
    OutLongs,
    OutMatrix,
    helper,
    kernel,
)
from fastmatch_kernels.rows.tiles import (
    TILE,
    ArmQueue,
    add_products,
    combine,
    load_tile,
    mirror,
    next_arm_rows,
    queue_arms,
    scale_tile,
    tiles,
)
from fastmatch_kernels.simd import LANES, fma, load, splat, store
from fastmatch_kernels.variance.site_shares import SiteShares


class SparseWeights(NamedTuple):
    """K is a unit's weight in its own subgroup, plus its sampling weight times the shares of its site."""

    groups: int
    group: Ints  # each unit's subgroup; empty if there is only one
    in_own_group: Floats
    site: Ints  # each unit's row of `shares`; empty if no unit has any
    sampling: Floats  # empty if all are one
    shares: SiteShares


class WeightSums(NamedTuple):
    """Sums for each cell and subgroup, in which each unit counts by a factor f."""

    regressors: OutCube  # Σ f K d, with a last axis for the terms
    squares: OutMatrix  # Σ f K²
    units: OutMatrix  # Σ f over the units whose K is above zero


class _Listed(NamedTuple):
    """Scratch space for one unit's weights."""

    group: OutInts
    weight: OutFloats

    @classmethod
    def with_room_for(cls, groups: int) -> "_Listed":
        return cls(np.empty(groups + 1, np.int32), np.empty(groups + 1))


@helper
def _list_weights(weights: SparseWeights, unit: int, listed: _Listed) -> int:
    """List the subgroups for which a unit has weight, each once and with its K, and count them."""
    own_group = int(weights.group[unit]) if len(weights.group) else 0
    in_own_group = weights.in_own_group[unit]
    count = 0
    if len(weights.site):
        shares, site = weights.shares, np.uint32(weights.site[unit])
        sampling = weights.sampling[unit] if len(weights.sampling) else 1.0
        for entry in range(shares.starts[site], shares.starts[site + 1]):
            is_own_group = shares.group[entry] == own_group
            listed.group[count] = shares.group[entry]
            listed.weight[count] = sampling * shares.share[entry] + (in_own_group if is_own_group else 0.0)
            in_own_group = 0.0 if is_own_group else in_own_group
            count += 1
    listed.group[count] = own_group
    listed.weight[count] = in_own_group
    return count + int(in_own_group != 0)


@kernel
def _fill_table(weights: SparseWeights, listed: _Listed, first_group: int, table: OutMatrix) -> None:
    for unit in range(len(table)):
        for position in range(_list_weights(weights, unit, listed)):
            column = listed.group[position] - first_group
            if column >= 0 and column < table.shape[1]:
                table[unit, column] = listed.weight[position]


def weight_table(weights: SparseWeights, groups: range) -> Array:
    """K in full for some consecutive subgroups, as units × subgroups."""
    table = np.zeros((len(weights.in_own_group), len(groups)))
    _fill_table(weights, _Listed.with_room_for(weights.groups), groups.start, table)
    return table


@helper
def _add_regressors(x: Floats, center: Floats, weight: float, sums: OutFloats) -> None:
    """sums += weight · d, for one unit."""
    sums[0] += weight
    vectors_end = len(x) - len(x) % LANES
    for column in range(0, vectors_end, LANES):
        centered = load(x, column) - load(center, column)
        store(fma(splat(weight), centered, load(sums, column + 1)), sums, column + 1)
    for column in range(vectors_end, len(x)):
        sums[column + 1] += weight * (x[column] - center[column])


@kernel
def _add_weight_sums(
    x: Matrix, center: Floats, cell: Ints, weights: SparseWeights, factors: Floats, listed: _Listed, sums: WeightSums
) -> None:
    for unit in range(len(x)):
        unit_cell = np.uint32(cell[unit])
        factor = factors[unit] if len(factors) else 1.0
        for position in range(_list_weights(weights, unit, listed)):
            group, weight = np.uint32(listed.group[position]), listed.weight[position]
            _add_regressors(x[unit], center, factor * weight, sums.regressors[unit_cell, group])
            sums.squares[unit_cell, group] += factor * weight * weight
            sums.units[unit_cell, group] += factor if weight > 0 else 0.0


def weight_sums(x: Array, cell: Array, weights: SparseWeights, factors: Array, center: Array, cells: int) -> WeightSums:
    """The sums over each cell. Empty factors are all one, and `x` may have no columns."""
    shape = (cells, weights.groups)
    sums = WeightSums(np.zeros((*shape, x.shape[1] + 1)), np.zeros(shape), np.zeros(shape))
    _add_weight_sums(x, center, cell, weights, factors, _Listed.with_room_for(weights.groups), sums)
    return sums


class TotalWeights(NamedTuple):
    """L = K + s d′γ, a unit's whole weight for each subgroup when a regression corrects the means."""

    design: SparseWeights  # K
    in_fit: Floats  # s; empty if all are one
    center: Floats
    gamma: Cube  # cells × subgroups × terms


class _Tiles(NamedTuple):
    regressors: OutMatrix
    total_weights: OutMatrix  # L, with a row for each subgroup
    weighted: OutMatrix  # L σ²
    unit_values: OutMatrix  # one row, for s and then for σ²
    rows: OutLongs


@helper
def _load_total_weights(weights: TotalWeights, cell: int, size: int, listed: _Listed, scratch: _Tiles) -> None:
    """Make the tile of L from that of d. Both are zero in the slots that hold no unit."""
    combine(weights.gamma[cell], scratch.regressors, scratch.total_weights)
    if len(weights.in_fit):
        for slot in range(TILE):
            scratch.unit_values[0, slot] = weights.in_fit[scratch.rows[slot]]
        scale_tile(scratch.total_weights, scratch.unit_values[0], scratch.total_weights)
    for slot in range(size):
        for position in range(_list_weights(weights.design, scratch.rows[slot], listed)):
            scratch.total_weights[np.uint32(listed.group[position]), slot] += listed.weight[position]


@kernel
def _add_weight_products(
    x: Matrix,
    weights: TotalWeights,
    variances: Floats,
    queue: ArmQueue,
    listed: _Listed,
    scratch: _Tiles,
    products: OutCube,
) -> None:
    cells_per_arm = len(weights.gamma) // len(products)
    while True:
        cell, size = next_arm_rows(queue, scratch.rows)
        if not size:
            break
        load_tile(x, scratch.rows, size, weights.center, scratch.regressors)
        _load_total_weights(weights, cell, size, listed, scratch)
        for slot in range(TILE):
            scratch.unit_values[0, slot] = variances[scratch.rows[slot]]
        scale_tile(scratch.total_weights, scratch.unit_values[0], scratch.weighted)
        add_products(scratch.weighted, scratch.total_weights, True, products[cell // cells_per_arm])
    for arm in range(len(products)):
        mirror(products[arm])


def weight_products(
    x: Array, cell: Array, weights: TotalWeights, variances: Array, arms: int, skipped: int | slice | None
) -> Array:
    """Each arm's Σ LL′ σ², as arms × subgroups × subgroups. The skipped cells add nothing.

    Every arm has the same number of cells, and its cells are numbered consecutively.
    """
    cells, groups, terms = weights.gamma.shape
    queue = queue_arms(cell, cells, skipped)
    products = np.zeros((arms, groups, groups))
    scratch = _Tiles._make(tiles(terms, groups, groups, 1))
    _add_weight_products(x, weights, variances, queue, _Listed.with_room_for(groups), scratch, products)
    return products
