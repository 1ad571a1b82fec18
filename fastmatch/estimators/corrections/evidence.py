"""The passes over the rows that give the check of fit its evidence. `lack_of_fit.py` derives the probes and tests."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cells import Cells, SubgroupCells
from fastmatch.data.vectors import sum_rows
from fastmatch.estimators.corrections.cell_probes import probes_in_cells, sums_in_arms
from fastmatch.estimators.corrections.fit import Fit, Imbalance, ModelContext
from fastmatch_kernels.rows.checks import arm_squares
from fastmatch_kernels.rows.curvature import CurvatureSums, Probes, curvature_sums
from fastmatch_kernels.rows.moments import weighted_grams
from fastmatch_kernels.rows.probe_algebra import ChiSquares, chi_squares, weigh_imbalance
from fastmatch_kernels.threads import Workers

# The least v, as a share of the arm's mean squared residual. It keeps a few small residuals that happen to agree, as of
# a rare event, from passing for a signal. It costs some power, since it raises every variance a little.
_NOISE_FLOOR = 0.5


class Evidence(NamedTuple):
    """All that the probes are judged by. Each array has an entry, or a table, for each arm."""

    probes: Probes
    sums: CurvatureSums
    imbalance: Imbalance
    mean_squared_residuals: Array
    sizes: list[float]  # n, the arm's units
    # (n − the regression's rank) / n. Fitting shrinks squared residuals by this share, so each z² is multiplied by it.
    residual_shares: list[float]
    explained_squares: Array  # for each imbalance probe, the part of Σh² that a regression on the covariates fits
    chi_squares: ChiSquares  # before the residual share is applied


def gather_evidence(context: ModelContext, fit: Fit, workers: Workers) -> Evidence:
    """Build the probes, and take their sums with the residuals in every donor arm."""
    assert fit.regression is not None
    cohort = context.cohort
    moments = cohort.moments
    if fit.regression.variance_function.shape[1]:  # L then depends on the outcome, so it cannot serve another
        imbalance = measure_imbalance(context, fit, workers)
    elif fit.name in context.imbalance:
        imbalance = context.imbalance[fit.name]
    else:
        imbalance = context.imbalance[fit.name] = measure_imbalance(context, fit, workers)

    # A weighted regression makes s·e orthogonal to the regressors, so that stands for e throughout.
    residuals = fit.residuals if cohort.sampling is None else fit.residuals * cohort.sampling
    mean_squared_residuals = sum_rows(arm_squares, cohort.arm, residuals, shared=(len(cohort.arms),)) / moments.sizes
    probes = Probes(
        center=moments.center,
        means=moments.arm_means,
        scales=np.sqrt(moments.arm_precisions),
        forms=imbalance.forms,
        square_weights=imbalance.square_weights,
        floors=_NOISE_FLOOR * mean_squared_residuals,
    )
    sums = _probe_sums(cohort.pass_cells, probes, residuals, context.reference, workers)

    sizes = moments.sizes.tolist()
    ranks = fit.regression.terms.ranks
    return Evidence(
        probes=probes,
        sums=sums,
        imbalance=imbalance,
        mean_squared_residuals=mean_squared_residuals,
        sizes=sizes,
        residual_shares=[(size - rank) / size for size, rank in zip(sizes, ranks, strict=True)],
        explained_squares=_explained_squares(context, sums, workers),
        chi_squares=chi_squares(sums),
    )


def _probe_sums(
    cells: Cells, probes: Probes, residuals: Array, reference: int | None, workers: Workers
) -> CurvatureSums:
    """The sums of all the probes, in every arm but the reference."""
    in_cells = probes_in_cells(cells, probes) if isinstance(cells, SubgroupCells) else probes
    shared = (in_cells, cells.of_arm(reference))
    sums = CurvatureSums._make(cells.rows.run(workers, curvature_sums, (cells.code, residuals), shared=shared))
    return sums_in_arms(cells, probes, sums) if isinstance(cells, SubgroupCells) else sums


def _explained_squares(context: ModelContext, sums: CurvatureSums, workers: Workers) -> Array:
    """For each arm and imbalance probe, the part of Σh² that the covariates fit: ‖Σ h u‖², as u is orthonormal.

    Under sampling weights u is orthonormal only in weighted sums, which these are not. Then nothing but h's mean counts
    as explained, which overstates the standard error.
    """
    if context.cohort.sampling is not None:
        return np.zeros(sums.probe_squares.shape)
    projections = sums.probe_times_regressors @ context.terms(workers).factors
    return np.asarray((projections * projections).sum(2))


def measure_imbalance(context: ModelContext, fit: Fit, workers: Workers) -> Imbalance:
    """Find both imbalance probes h for each donor arm, and the imbalance in each."""
    cells, moments = context.cohort.pass_cells, context.cohort.moments
    donor_grams, squared_weights = cells.rows.run(
        workers,
        _total_weight_sums,
        inputs=(cells.code, context.weights, fit.regression_weights),
        shared=(cells.center, cells.count, cells.of_arm(context.reference)),
    )
    squared_weights = cells.totals(squared_weights)
    gaps = target_grams(context, workers) - cells.grams(donor_grams)
    forms = _form_of_all_terms(gaps, context.terms(workers).factors)
    square_weights, imbalance = weigh_imbalance(gaps, forms, moments.arm_means, moments.arm_precisions, moments.totals)
    return Imbalance(forms, square_weights, relative_size=imbalance / np.sqrt(squared_weights)[:, None])


def target_grams(context: ModelContext, workers: Workers) -> Array:
    """Σ dd′ over the targets."""
    cohort = context.cohort
    if context.uneven_targets is None:
        return context.sum_over_targets(cohort.moments.grams)
    cells = cohort.pass_cells
    shared = (cells.center, cells.count)
    grams = cells.rows.run(workers, weighted_grams, inputs=(cells.code, context.uneven_targets), shared=shared)
    return context.sum_over_targets(cells.grams(grams))


def _form_of_all_terms(gaps: Array, factors: Array) -> Array:
    """F for h = u′Bu. With the arm's factor T, u′ = d′T. So B = T′ (the gaps in dd′) T, and F = TBT′."""
    transposed = factors.transpose(0, 2, 1)
    return np.asarray(factors @ (transposed @ gaps @ factors) @ transposed)


def _total_weight_sums(
    x: Array,
    arm: Array,
    weights: Array,
    regression_weights: Array,
    center: Array,
    arm_count: int,
    skipped: int | slice | None,
) -> tuple[Array, Array]:
    """Each arm's Σ L dd′ and Σ L² over one block of rows."""
    total_weights = weights + regression_weights
    grams = weighted_grams(x, arm, total_weights, center, arm_count, skipped)
    return grams, arm_squares(arm, total_weights, arm_count)
