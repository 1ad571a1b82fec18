"""Each unit's contribution φ to each subgroup's mean in each arm, over one block of rows.

For subgroup g and arm w, φ(g, w) is the sum of three parts:

    as a donor,          its weighted residual for g, if the unit is in arm w;
    as a target,         its target weight × (fitted(w) − level(g, w)), if it is in subgroup g;
    through the design,  Σₖ design_residuals[k] × (directions[g, w, k] · d), where d = (1, x − center).
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutLongs, OutMatrix, helper, kernel
from fastmatch_kernels.rows.tiles import TILE, add_products, combine, load_tile, mirror, next_rows, tiles
from fastmatch_kernels.simd import LANES, fma, gather, load, splat, store, where_equal

_ARM, _GROUP, _TARGET = range(3)  # the rows of the tile of labels


class UnitTerms(NamedTuple):
    """What each unit brings to its contributions. Every field has a row for each unit."""

    arm: Ints
    group: Ints  # its subgroup as a target; empty if there is only one
    target: Floats  # its weight as a target
    fitted: Matrix  # units × arms. With no columns, the part as a target is left out.
    weighted_residuals: Matrix  # units × subgroups
    design_residuals: Matrix  # units × the design's estimating equations, of which there may be none


class SharedTerms(NamedTuple):
    """What is the same for all units."""

    center: Floats
    levels: Matrix  # subgroups × arms
    directions: Matrix  # a row for each mean and, within it, each equation; a column for each regressor


class _Tiles(NamedTuple):
    """Scratch space. Each tile has a column for each of TILE units."""

    regressors: OutMatrix  # d; all zero for the slots past the end of the block
    along_directions: OutMatrix  # directions · d
    contributions: OutMatrix  # a row for each mean
    labels: OutMatrix  # the arm, the subgroup and the target weight, as floats for vector comparisons
    rows: OutLongs  # the unit in each slot


@helper
def _load_labels(units: UnitTerms, scratch: _Tiles) -> None:
    for slot in range(TILE):
        row = np.uint64(scratch.rows[slot])
        scratch.labels[_ARM, slot] = units.arm[row]
        scratch.labels[_GROUP, slot] = units.group[row] if len(units.group) else 0
        scratch.labels[_TARGET, slot] = units.target[row]


@helper
def _store_direct_parts(units: UnitTerms, levels: Matrix, scratch: _Tiles, slot: int) -> None:
    """The parts as a donor and as a target, for the LANES units from `slot` on."""
    groups, arms = levels.shape
    zero = splat(0.0)
    rows = load(scratch.rows, slot)
    unit_arm = load(scratch.labels, _ARM, slot)
    unit_group = load(scratch.labels, _GROUP, slot)
    is_unit = load(scratch.regressors, 0, slot)
    target = load(scratch.labels, _TARGET, slot) * is_unit
    for group in range(groups):
        as_donor = gather(units.weighted_residuals, rows, group) * is_unit
        as_target = where_equal(unit_group, splat(float(group)), target, zero)
        for arm in range(arms):
            contribution = where_equal(unit_arm, splat(float(arm)), as_donor, zero)
            if units.fitted.shape[1]:
                deviation = gather(units.fitted, rows, arm) - splat(levels[group, arm])
                contribution = fma(as_target, deviation, contribution)
            store(contribution, scratch.contributions, group * arms + arm, slot)


@helper
def _add_design_part(design_residuals: Matrix, scratch: _Tiles, slot: int) -> None:
    rows = load(scratch.rows, slot)
    equations = design_residuals.shape[1]
    for equation in range(equations):
        residual = gather(design_residuals, rows, equation)
        for mean in range(len(scratch.contributions)):
            along = load(scratch.along_directions, mean * equations + equation, slot)
            store(fma(residual, along, load(scratch.contributions, mean, slot)), scratch.contributions, mean, slot)


@kernel
def _contributions(
    x: Matrix, units: UnitTerms, shared: SharedTerms, scratch: _Tiles, by_unit: OutMatrix, products: OutMatrix
) -> None:
    for start in range(0, len(x), TILE):
        size = next_rows(start, len(x), scratch.rows)
        load_tile(x, scratch.rows, size, shared.center, scratch.regressors)
        combine(shared.directions, scratch.regressors, scratch.along_directions)
        _load_labels(units, scratch)
        for slot in range(0, TILE, LANES):
            _store_direct_parts(units, shared.levels, scratch, slot)
            _add_design_part(units.design_residuals, scratch, slot)
        if by_unit.shape[1]:
            for slot in range(size):
                for mean in range(by_unit.shape[1]):
                    by_unit[start + slot, mean] = scratch.contributions[mean, slot]
        else:
            add_products(scratch.contributions, scratch.contributions, True, products)
    mirror(products)


def contribution_products(x: Array, units: UnitTerms, shared: SharedTerms, by_unit: Array) -> Array:
    """Σ φφ′ over the block, as means × means. If `by_unit` has columns, it is filled with φ instead."""
    means = shared.levels.size
    directions, regressors = shared.directions.shape
    products = np.zeros((means, means))
    _contributions(x, units, shared, _Tiles(*tiles(regressors, directions, means, 3)), by_unit, products)
    return products
