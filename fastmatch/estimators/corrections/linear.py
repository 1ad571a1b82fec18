"""Each arm's least squares."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.outcome import Outcome
from fastmatch.data.vectors import empty_rows_like, map_rows
from fastmatch.estimators.corrections.fit import Fit, ModelContext, Regression
from fastmatch_kernels.rows.moments import arm_sums
from fastmatch_kernels.rows.predict import own_residuals, predict_with_own
from fastmatch_kernels.threads import Workers


def _stacked_sums(x: Array, arm: Array, *rest: Array | tuple[Array, int]) -> Array:
    *columns, (center, arms) = rest
    values = np.empty((len(x), len(columns)))
    for at, column in enumerate(columns):
        values[:, at] = column
    return arm_sums(x, arm, values, center, arms)


class Solved(NamedTuple):
    targets: Array  # Σ d over the targets
    outcome: Array  # each arm's Σ yd
    weighted: Array  # each arm's Σ Kd
    coefficients: Array  # for each arm: those of the outcome, then those of the tilt


def solve_arms(context: ModelContext, outcome: Outcome, quadratic: bool, workers: Workers) -> Solved:
    cohort, terms = context.cohort, context.terms(quadratic, workers)
    y = outcome.centered if cohort.sampling is None else outcome.centered * cohort.sampling
    columns = (y, context.weights, *(() if context.uneven is None else (context.uneven,)))
    shared = ((terms.moments.center, len(cohort.arms)),)
    sums = terms.rows.run(workers, _stacked_sums, (cohort.arm, *columns), (), shared)
    by_arm = terms.moments.grams[:, 0] if context.uneven is None else sums[:, 2]
    targets, weighted = by_arm.sum(0) if context.reference is None else by_arm[context.reference], sums[:, 1].copy()
    sums[:, 1] = targets - weighted
    return Solved(targets, sums[:, 0], weighted, (sums[:, :2] @ terms.factors) @ terms.factors.transpose(0, 2, 1))


def fit_linear(context: ModelContext, outcome: Outcome, workers: Workers, quadratic: bool = False) -> Fit:
    """The fitted values and the tilt share their two passes over the rows."""
    cohort, terms = context.cohort, context.terms(quadratic, workers)
    coefficients = solve_arms(context, outcome, quadratic, workers).coefficients
    size, arms = cohort.rows.size, len(cohort.arms)
    fitted, regression_weights = empty_rows_like(cohort.arm, arms), empty_rows_like(cohort.arm)
    stacked = coefficients.transpose(1, 0, 2).reshape(2 * arms, -1).copy()
    terms.rows.run(
        workers, predict_with_own, (cohort.arm,), (fitted, regression_weights), (terms.moments.center, stacked)
    )
    if cohort.sampling is not None:
        regression_weights *= cohort.sampling
    residuals = map_rows(own_residuals, cohort.arm, outcome.centered, fitted)
    regression = Regression(terms, terms.factors @ terms.factors.transpose(0, 2, 1), np.empty((size, 0)))
    return Fit(
        "quadratic" if quadratic else "linear", fitted, residuals, regression_weights, regression, (), terms.warnings
    )


def fit_quadratic(context: ModelContext, outcome: Outcome, workers: Workers) -> Fit:
    return fit_linear(context, outcome, workers, quadratic=True)
