"""The sums of the check of fit when the subgroups' indicators are among the covariates, from a pass over the rest.

Within a cell of one arm and one subgroup (see `data/cells.py`), each standardised indicator is a constant c. So its
probes' sums follow from sums that hold no indicator. With e the residuals and v their noise:

    a bend b(c) has the score b(c) Σ e, and the variance b(c)² Σ v;
    a product with another indicator has c c′ Σ e, and (c c′)² Σ v;
    a product with a covariate z has c Σ z e, and c² Σ z² v.

The pass gives those sums if it counts the intercept among the factors of its products.
"""

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cells import SubgroupCells
from fastmatch_kernels.rows.curvature import BENDS, CurvatureSums, Probes, bend_values


def probes_in_cells(cells: SubgroupCells, probes: Probes) -> Probes:
    """The arms' probes as they stand in each cell, without the indicators."""
    groups = cells.groups
    indicators_weights = probes.square_weights[:, None, -groups:]
    return Probes(
        center=cells.center,
        means=np.repeat(probes.means[:, :-groups], groups, axis=0),
        scales=np.repeat(probes.scales[:, :-groups], groups, axis=0),
        forms=cells.quadratic_forms(probes.forms),
        square_weights=np.repeat(probes.square_weights[:, :-groups], groups, axis=0),
        floors=np.repeat(probes.floors, groups),
        square_constants=(_deviations(cells, probes) ** 2 * indicators_weights).sum(2).ravel(),
    )


def sums_in_arms(cells: SubgroupCells, probes: Probes, sums: CurvatureSums) -> CurvatureSums:
    """The sums of the arms' `probes`, from the cells' sums of `probes_in_cells`."""
    standardised = _deviations(cells, probes) * probes.scales[:, None, -cells.groups :]
    bends = np.stack([bend_values(bend, standardised) for bend in range(BENDS)], axis=1)

    def with_bends(of_covariates: Array, constants: Array, with_intercept: Array) -> Array:
        of_indicators = np.einsum("abgk,ag->abk", constants, cells.by_arm(with_intercept))
        return np.concatenate([cells.totals(of_covariates), of_indicators], axis=2)

    return CurvatureSums(
        probe_times_residual=cells.totals(sums.probe_times_residual),
        probe_squares=cells.totals(sums.probe_squares),
        probe_times_regressors=cells.regressor_sums(sums.probe_times_regressors),
        noise=cells.totals(sums.noise),
        noise_times_probe=cells.totals(sums.noise_times_probe),
        noise_times_probe_squares=cells.totals(sums.noise_times_probe_squares),
        product_scores=cells.with_constants(sums.product_scores, standardised)[:, 1:, 1:].copy(),
        product_variances=cells.with_constants(sums.product_variances, standardised**2)[:, 1:, 1:].copy(),
        bend_scores=with_bends(sums.bend_scores, bends, sums.product_scores[:, 0, 0]),
        bend_variances=with_bends(sums.bend_variances, bends**2, sums.product_variances[:, 0, 0]),
    )


def _deviations(cells: SubgroupCells, probes: Probes) -> Array:
    """Each indicator's distance from its arm's mean, as arms × subgroups × indicators."""
    return np.asarray(cells.indicators - probes.means[:, None, -cells.groups :])
