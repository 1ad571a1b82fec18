"""The passes over the rows that give the check of fit its evidence. `lack_of_fit.py` derives the probes and tests."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.moments import Moments
from fastmatch.data.vectors import sum_rows
from fastmatch.estimators.corrections.fit import Fit, Imbalance, ModelContext
from fastmatch_kernels.rows.checks import arm_squares
from fastmatch_kernels.rows.curvature import ALL_TERMS, IMBALANCE_PROBES, SQUARES, CurvatureSums, Probes, curvature_sums
from fastmatch_kernels.rows.moments import weighted_grams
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
    product_chi_squares: Array  # covariates × covariates: z², before the residual share is applied
    bend_chi_squares: Array  # bends × covariates: likewise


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
        means=moments.columns_by_arm[0],
        scales=np.sqrt(precisions(moments)),
        forms=imbalance.probe_forms[:, ALL_TERMS].copy(),
        square_weights=imbalance.probe_forms[:, SQUARES].diagonal(axis1=1, axis2=2)[:, 1:].copy(),
        floors=_NOISE_FLOOR * mean_squared_residuals,
    )
    sums = CurvatureSums._make(
        cohort.rows.run(workers, curvature_sums, inputs=(cohort.arm, residuals), shared=(probes, context.reference))
    )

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
        product_chi_squares=_chi_squares(sums.product_scores, sums.product_variances),
        bend_chi_squares=_chi_squares(sums.bend_scores, sums.bend_variances),
    )


def precisions(moments: Moments) -> Array:
    """One over each covariate's variance in each arm, or zero where it is constant."""
    variances = moments.columns_by_arm[1]
    return np.asarray(np.divide(1, variances, out=np.zeros(variances.shape), where=variances > 0))


def _explained_squares(context: ModelContext, sums: CurvatureSums, workers: Workers) -> Array:
    """For each arm and imbalance probe, the part of Σh² that the covariates fit: ‖Σ h u‖², as u is orthonormal.

    Under sampling weights u is orthonormal only in weighted sums, which these are not. Then nothing but h's mean counts
    as explained, which overstates the standard error.
    """
    if context.cohort.sampling is not None:
        return np.zeros(sums.probe_squares.shape)
    projections = sums.probe_times_regressors @ context.terms(workers).factors
    return np.asarray((projections * projections).sum(2))


def _chi_squares(scores: Array, variances: Array) -> Array:
    """Each probe's z². It is zero where there is no variance, as for a covariate that is constant in an arm."""
    return np.asarray(np.divide(scores * scores, variances, out=np.zeros(scores.shape), where=variances > 0))


def measure_imbalance(context: ModelContext, fit: Fit, workers: Workers) -> Imbalance:
    """Find both imbalance probes h for each donor arm, and the imbalance in each."""
    cohort = context.cohort
    center = cohort.moments.center
    arm_count = len(cohort.arms)
    donor_grams, squared_weights = cohort.rows.run(
        workers,
        _total_weight_sums,
        inputs=(cohort.arm, context.weights, fit.regression_weights),
        shared=(center, arm_count, context.reference),
    )
    gaps = target_grams(context, workers) - donor_grams
    forms = np.empty((arm_count, IMBALANCE_PROBES, *gaps.shape[1:]))
    forms[:, ALL_TERMS] = _form_of_all_terms(gaps, context.terms(workers).factors)
    forms[:, SQUARES] = _form_of_squares(gaps, cohort.moments)
    # The gaps are in dd′, so the imbalance in h = d′Fd is the sum of their entries times those of F.
    imbalance = (forms * gaps[:, None]).sum((2, 3))
    return Imbalance(probe_forms=forms, relative_size=imbalance / np.sqrt(squared_weights)[:, None])


def target_grams(context: ModelContext, workers: Workers) -> Array:
    """Σ dd′ over the targets."""
    cohort = context.cohort
    if context.uneven_targets is None:
        return context.sum_over_targets(cohort.moments.grams)
    shared = (cohort.moments.center, len(cohort.arms))
    return context.sum_over_targets(
        cohort.rows.run(workers, weighted_grams, inputs=(cohort.arm, context.uneven_targets), shared=shared)
    )


def _form_of_all_terms(gaps: Array, factors: Array) -> Array:
    """F for h = u′Bu. With the arm's factor T, u′ = d′T. So B = T′ (the gaps in dd′) T, and F = TBT′."""
    transposed = factors.transpose(0, 2, 1)
    return np.asarray(factors @ (transposed @ gaps @ factors) @ transposed)


def _form_of_squares(gaps: Array, moments: Moments) -> Array:
    """F for h = Σ bⱼ zⱼ². Each z is scaled to length one over the arm, as u is, so that both probes are of one size."""
    means = moments.columns_by_arm[0]
    arm_count, width = means.shape
    centering = np.empty((arm_count, width, width + 1))  # it turns d into the distances from the arm's means
    centering[:, :, 0] = -means
    centering[:, :, 1:] = np.eye(width)
    squared_scales = precisions(moments) / moments.totals[:, None]
    imbalance_in_squares = (centering @ gaps * centering).sum(2) * squared_scales
    weights = imbalance_in_squares * squared_scales
    return np.asarray(centering.transpose(0, 2, 1) * weights[:, None] @ centering)


def _total_weight_sums(
    x: Array, arm: Array, weights: Array, regression_weights: Array, center: Array, arm_count: int, skipped: int | None
) -> tuple[Array, Array]:
    """Each arm's Σ L dd′ and Σ L² over one block of rows."""
    total_weights = weights + regression_weights
    grams = weighted_grams(x, arm, total_weights, center, arm_count, skipped)
    return grams, arm_squares(arm, total_weights, arm_count)
