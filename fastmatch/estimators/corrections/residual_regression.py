"""The last step after a learned model: a regression of its held-out residuals on the covariates.

Where the design leaves the arms' covariates apart, a learned model's shrinkage and its errors reach the means, and no
variance counts them. This regression takes out as much of them as a linear spline in each covariate can. It puts its
own noise in their place, and the weights L do count that.

A bend is a term max(z − knot, 0), where z is a standardised covariate.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.moments import Moments
from fastmatch.data.outcome import Outcome
from fastmatch.data.rows import Transform
from fastmatch.estimators.corrections.fit import Fit, ModelContext
from fastmatch.estimators.corrections.linear import fit_linear
from fastmatch.estimators.corrections.predictors import NewUnits, Predictor
from fastmatch_kernels.rows.bends import KNOTS, centered_with_bends
from fastmatch_kernels.threads import Workers

# The units that every arm needs for each term. With fewer, the terms may add more noise than they take out bias.
_UNITS_PER_TERM = 8
# The penalty on each bend, in units' worth, so that one unit just past a knot cannot set its slope. A heavier one would
# bring back the shrinkage that this step is here to undo.
_BEND_PENALTY = 3.0
# Past so many terms the bends are left out, since the time of a pass over the rows grows as the square of the terms.
_MOST_TERMS = 400
# With fewer clusters in some arm, bends in a covariate that a cluster shares would fit the clusters' noise.
_FEW_CLUSTERS = 50
# Likewise where unequal clusters are worth fewer equal ones than this.
_FEW_EFFECTIVE_CLUSTERS = 30


# Makes the regression's covariates for new rows, from those rows and the learned model's predictions of them.
CovariatesOf: TypeAlias = Callable[[NewUnits, Array], Array]


@dataclass(frozen=True)
class _WithRegression:
    """A learned model plus the regression of its residuals."""

    learned: Predictor
    covariates_of: CovariatesOf | None  # None if they are the learned model's own
    add_bends: Transform | None
    regression: Predictor
    level: float  # of the residuals

    def __call__(self, units: NewUnits) -> Array:
        learned = self.learned(units)
        x = units.x if self.covariates_of is None else self.covariates_of(units, learned)
        terms = x if self.add_bends is None else self.add_bends(x)
        return np.asarray(learned + self.regression(units._replace(x=terms)) + self.level)


def add_residual_regression(
    fit: Fit,
    context: ModelContext,
    outcome: Outcome,
    bending_columns: Array,
    workers: Workers,
    covariates_of: CovariatesOf | None = None,
) -> Fit:
    """The learned fit plus a regression of its residuals, with bends in the given covariates.

    Small arms get no bends, and smaller ones no regression. Subgroups always get the regression, which holds their
    indicators. If the context has more covariates than the learned model took, `covariates_of` must make them.
    """
    moments = context.cohort.moments
    affordable_terms = moments.sizes[context.modelled_arms].min() / _UNITS_PER_TERM
    linear_terms = moments.basis.shape[1]
    bend_terms = len(KNOTS) * len(bending_columns)
    has_room_for_bends = linear_terms + bend_terms <= min(affordable_terms, _MOST_TERMS)
    add_bends = None
    if bend_terms and has_room_for_bends and not _has_few_clusters(context):
        add_bends = _bends_in(bending_columns, context.cohort.moments)
        context = _context_with_bends(context, bending_columns, add_bends, workers)
    elif linear_terms > affordable_terms and not context.subgroups:
        return fit

    residuals = Outcome(outcome.name, fit.residuals, kind="real")
    linear = fit_linear(context, residuals, workers)
    fitted = linear.fitted  # added to in place, since it is the largest array
    fitted += fit.fitted
    fitted += residuals.level
    predictor = None
    if fit.predictor is not None and linear.predictor is not None:
        predictor = _WithRegression(fit.predictor, covariates_of, add_bends, linear.predictor, residuals.level)
    return linear._replace(
        name=fit.name, fitted=fitted, notes=fit.notes, warnings=(), held_out=True, predictor=predictor
    )


def _has_few_clusters(context: ModelContext) -> bool:
    if context.clusters is None:
        return False
    for arm in context.modelled_arms:
        cluster_sizes = np.bincount(context.clusters[context.cohort.arm == arm])
        effective_clusters = cluster_sizes.sum() ** 2 / (cluster_sizes**2).sum()
        if np.count_nonzero(cluster_sizes) < _FEW_CLUSTERS or effective_clusters < _FEW_EFFECTIVE_CLUSTERS:
            return True
    return False


def _bends_in(columns: Array, moments: Moments) -> Transform:
    return functools.partial(
        _with_bends, center=moments.center, columns=columns, mean=moments.mean[columns], spread=moments.sd[columns]
    )


def _context_with_bends(context: ModelContext, columns: Array, add_bends: Transform, workers: Workers) -> ModelContext:
    """A context whose covariates are followed by the penalised bends in `columns`."""
    cohort = context.cohort
    bend_names = [f"a bend in {cohort.names[column]}" for column in columns] * len(KNOTS)
    names = cohort.names + bend_names
    rows = cohort.rows.transformed(add_bends, len(names))
    moments = Moments(rows, cohort.arm, len(cohort.arms), np.zeros(len(names)), workers, cohort.sampling)
    # Adding to the diagonal of D′D turns least squares into ridge regression. The intercept comes first.
    bend_positions = 1 + np.arange(len(cohort.names), len(names))
    moments.grams[:, bend_positions, bend_positions] += _BEND_PENALTY
    return context.for_regression_on(replace(cohort, rows=rows, names=names, moments=moments))


def _with_bends(x: Array, center: Array, columns: Array, mean: Array, spread: Array) -> Array:
    """A block of rows, centred, and followed by the bends of `columns` at each knot in turn. Pickles name this."""
    return centered_with_bends(x, center, columns, mean, spread)
