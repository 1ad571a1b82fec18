"""The two sums of the joint variance, over one arm's units."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutMatrix, kernel
from fastmatch_kernels.rows.tiles import TILE, add_products, mirror, tiles
from fastmatch_kernels.variance.tally import SQUARES, WEIGHT


class ArmTargets(NamedTuple):
    """Some units of one arm. Those at a site that has kept no target count for nothing."""

    arm: int
    rows: Ints  # in the cohort
    site: Ints  # of each of them
    kept: Ints  # the number of targets that each site has kept
    scale: Floats  # of every row of the cohort; empty if all are one


class Imputation(NamedTuple):
    """Ŷ is a target's outcome in its own arm. In another it is its fitted value plus its donors' mean residual."""

    outcome: Floats
    fitted: Matrix  # rows of the cohort × arms; no columns without a model
    donor_residuals: Matrix  # arms × the targets' sites
    origin: Floats  # from which each arm's Ŷ is measured


@kernel
def _add_imputed(targets: ArmTargets, imputation: Imputation, gram: OutMatrix, tile: OutMatrix) -> None:
    rows, site = targets.rows, targets.site
    for start in range(0, len(rows), TILE):
        size = min(TILE, len(rows) - start)
        # The tile's first row is each unit's scale. It is zero past the end, which leaves those slots out of the sums.
        for slot in range(TILE):
            tile[0, slot] = slot < size and targets.kept[site[start + slot]] > 0
        if len(targets.scale):
            for slot in range(size):
                tile[0, slot] *= targets.scale[rows[start + slot]]
        for arm in range(len(imputation.origin)):
            for slot in range(TILE):
                unit = min(start + slot, len(rows) - 1)
                if arm == targets.arm:
                    imputed = imputation.outcome[rows[unit]]
                elif imputation.fitted.shape[1]:
                    imputed = imputation.fitted[rows[unit], arm] + imputation.donor_residuals[arm, site[unit]]
                else:
                    imputed = imputation.donor_residuals[arm, site[unit]]
                tile[arm + 1, slot] = (imputed - imputation.origin[arm]) * tile[0, slot]
        add_products(tile, tile, True, gram)
    mirror(gram)


def imputed_gram(targets: ArmTargets, imputation: Imputation) -> Array:
    """Σ vv′ over the targets, where v is (1, Ŷ − origin) times the target's scale."""
    terms = len(imputation.origin) + 1
    gram = np.zeros((terms, terms))
    _add_imputed(targets, imputation, gram, tiles(terms)[0])
    return gram


@kernel
def reuse_variance(
    site: Ints, residuals: Floats, regression_weights: Floats, usage: Matrix, variances: Floats
) -> float:
    """Σ (L² − Q) σ² over an arm's units, where L is K plus the regression weight, or K alone if those are empty.

    `variances` holds each reused site's σ². For any other unit K² = Q, and its squared residual stands in.
    """
    total = 0.0
    for unit in range(len(site)):
        unit_site = np.uint32(site[unit])
        weight = usage[unit_site, WEIGHT]
        through_regression = regression_weights[unit] if len(regression_weights) else 0.0
        from_reuse = weight * weight - usage[unit_site, SQUARES]  # K² − Q
        from_regression = through_regression * (2 * weight + through_regression)  # L² − K²
        # Both are read, so that the choice needs no branch.
        from_neighbours, from_residual = variances[unit_site], residuals[unit] ** 2
        total += (from_reuse + from_regression) * (from_neighbours if from_reuse > 0 else from_residual)
    return total
