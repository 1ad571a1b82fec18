"""Least squares in each arm, on the covariates alone or with their squares and products.

With D an arm's regressors and S its sampling weights, the coefficients are β = (D′SD)⁻¹ Σ s y d. The same matrix gives
γ = (D′SD)⁻¹ (Σ over targets of d − Σ over the arm of K d), from which a unit's weight through the regression is
L − K = s d′γ, as `regression_weights.py` derives. So one pass over the rows takes the sums for both β and γ, and a
second applies both.
"""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import NO_WEIGHTS, Array
from fastmatch.data.outcome import Outcome
from fastmatch.data.vectors import empty_rows_like
from fastmatch.estimators.corrections.fit import Fit, ModelContext, Regression
from fastmatch.estimators.corrections.predictors import LinearPredictor
from fastmatch_kernels.rows.moments import arm_sums
from fastmatch_kernels.rows.predict import own_arm_residuals, predict_in_subgroups
from fastmatch_kernels.threads import Workers

# The values by which `_regressor_sums` multiplies d, in the order of its result.
_OUTCOME, _DESIGN_WEIGHT, _TARGET_WEIGHT = range(3)


class LeastSquares(NamedTuple):
    """Every arm's coefficients, and the sums that they come from."""

    target_sums: Array  # Σ d over the targets
    outcome_sums: Array  # arms × terms: Σ s y d
    weighted_sums: Array  # arms × terms: Σ K d
    coefficients: Array  # arms × 2 × terms: β, then γ


def fit_linear(context: ModelContext, outcome: Outcome, workers: Workers, quadratic: bool = False) -> Fit:
    """Each arm's least squares, with μ̂ for every unit in every arm, and L − K for each unit in its own."""
    cohort = context.cohort
    arm_count = len(cohort.arms)
    terms = context.terms(workers, quadratic)
    coefficients = solve_arms(context, outcome, quadratic, workers).coefficients
    every_beta_then_every_gamma = coefficients.transpose(1, 0, 2).reshape(2 * arm_count, -1).copy()

    fitted = empty_rows_like(cohort.arm, arm_count)
    residuals = empty_rows_like(cohort.arm)
    regression_weights = empty_rows_like(cohort.arm)
    cells = context.cells(terms)
    cells.rows.run(
        workers,
        _apply_coefficients,
        inputs=(cohort.arm, cells.group, outcome.centered),
        outputs=(fitted, residuals, regression_weights),
        shared=(cells.center, *cells.split(every_beta_then_every_gamma)),
    )
    if cohort.sampling is not None:
        regression_weights *= cohort.sampling

    regression = Regression(
        terms=terms,
        inverse_information=terms.factors @ terms.factors.transpose(0, 2, 1),
        variance_function=np.empty((cohort.rows.size, 0)),
    )
    notes, warnings = terms.notes_and_warnings(context.subgroups)
    return Fit(
        name="quadratic" if quadratic else "linear",
        fitted=fitted,
        residuals=residuals,
        regression_weights=regression_weights,
        regression=regression,
        notes=notes,
        warnings=warnings,
        predictor=LinearPredictor(terms.moments.center, every_beta_then_every_gamma[:arm_count], terms.expand),
    )


def _apply_coefficients(
    x: Array,
    arm: Array,
    group: Array,
    y: Array,
    fitted: Array,
    residuals: Array,
    regression_weights: Array,
    center: Array,
    coefficients: Array,
    shifts: Array,
) -> None:
    """Fill in one block's μ̂ and d′γ, and its residuals while μ̂ is still in the cache."""
    predict_in_subgroups(x, arm, group, fitted, regression_weights, center, coefficients, shifts)
    residuals[:] = own_arm_residuals(arm, y, fitted)


def fit_quadratic(context: ModelContext, outcome: Outcome, workers: Workers) -> Fit:
    return fit_linear(context, outcome, workers, quadratic=True)


def solve_arms(context: ModelContext, outcome: Outcome, quadratic: bool, workers: Workers) -> LeastSquares:
    """β and γ for every arm, from one pass over the rows. An arm that is not modelled gets zeros."""
    cohort = context.cohort
    terms = context.terms(workers, quadratic)
    weighted_outcome = outcome.centered if cohort.sampling is None else outcome.centered * cohort.sampling
    target_weights = NO_WEIGHTS if context.uneven_targets is None else context.uneven_targets
    cells = context.cells(terms)
    inputs = (cells.code, weighted_outcome, context.weights, target_weights)
    sums = cells.regressor_sums(cells.rows.run(workers, _regressor_sums, inputs, shared=(cells.center, cells.count)))
    # Where whole arms are the targets, their Σ d is known already: it is the intercept's row of Σ dd′.
    target_sums_by_arm = terms.moments.grams[:, 0] if context.uneven_targets is None else sums[:, _TARGET_WEIGHT]
    target_sums = context.sum_over_targets(target_sums_by_arm)

    right_sides = sums[:, :_TARGET_WEIGHT].copy()
    right_sides[:, _DESIGN_WEIGHT] = target_sums - sums[:, _DESIGN_WEIGHT]
    return LeastSquares(
        target_sums=target_sums,
        outcome_sums=sums[:, _OUTCOME],
        weighted_sums=sums[:, _DESIGN_WEIGHT].copy(),
        coefficients=(right_sides @ terms.factors) @ terms.factors.transpose(0, 2, 1),
    )


def _regressor_sums(
    x: Array, arm: Array, y: Array, weights: Array, target_weights: Array, center: Array, arm_count: int
) -> Array:
    """Each arm's Σ y d and Σ K d over one block of rows, and Σ d over its targets unless `target_weights` is empty."""
    columns = [y, weights, target_weights] if len(target_weights) else [y, weights]
    values = np.empty((len(x), len(columns)))
    for position, column in enumerate(columns):
        values[:, position] = column
    return arm_sums(x, arm, values, center, arm_count)
