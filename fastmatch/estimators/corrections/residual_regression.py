"""A regression of the held-out residuals, after a learned model.

Where the weights leave covariates apart, the model's shrinkage and its errors reach the means uncounted. This takes
out what a spline in each covariate can, and puts its own noise in their place, which the tilt counts.
"""

import functools
from dataclasses import replace

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.moments import Moments
from fastmatch.data.outcome import Outcome
from fastmatch.estimators.corrections.fit import Fit, ModelContext
from fastmatch.estimators.corrections.linear import fit_linear
from fastmatch_kernels.threads import Workers

_UNITS_PER_TERM = 8  # in every arm, for the regression to add more than noise
_KNOTS = (-1.0, 0.0, 1.0)  # standard deviations from the mean; symmetric, so that a column's sign changes nothing
_RIDGE = 3.0  # units' worth against each bend, so that one unit just past a knot cannot set its slope
_MOST_TERMS = 400
_FEW_CLUSTERS = 50  # in some arm; bends in a covariate that clusters share would then fit their noise


def _with_bends(x: Array, center: Array, columns: Array, mean: Array, spread: Array) -> Array:
    wide, width = np.empty((len(x), x.shape[1] + len(_KNOTS) * len(columns))), x.shape[1]
    np.subtract(x, center, out=wide[:, :width])
    scaled = (wide[:, :width].take(columns, axis=1) - mean) / spread
    for start, knot in zip(range(width, wide.shape[1], len(columns)), _KNOTS, strict=True):
        np.maximum(scaled - knot, 0, out=wide[:, start : start + len(columns)])
    return wide


def _bent(context: ModelContext, columns: Array, workers: Workers) -> ModelContext:
    cohort, own = context.cohort, context.cohort.moments
    names = [*cohort.names, *(f"a bend in {cohort.names[at]}" for _ in _KNOTS for at in columns)]
    bend = functools.partial(
        _with_bends, center=own.center, columns=columns, mean=own.mean[columns], spread=own.spread[columns]
    )
    rows = cohort.rows.transformed(bend, len(names))
    moments = Moments(rows, cohort.arm, len(cohort.arms), np.zeros(len(names)), workers, cohort.sampling)
    bends = np.arange(len(cohort.names), len(names)) + 1
    moments.grams[:, bends, bends] += _RIDGE
    wide = replace(cohort, rows=rows, names=names, moments=moments)
    return ModelContext(wide, context.reference, context.weights, context.uneven, context.every_arm)


def _has_few_clusters(context: ModelContext) -> bool:
    codes, arm = context.clusters, context.cohort.arm
    return codes is not None and any(
        np.count_nonzero(np.bincount(codes[arm == own])) < _FEW_CLUSTERS for own in context.modelled_arms
    )


def with_regression(fit: Fit, context: ModelContext, outcome: Outcome, curved: Array, workers: Workers) -> Fit:
    """`curved` lists the covariates that may bend. Small arms get no bends, and smaller ones no regression."""
    moments = context.cohort.moments
    room, terms = moments.sizes[context.modelled_arms].min() / _UNITS_PER_TERM, moments.basis.shape[1]
    if len(curved) and not _has_few_clusters(context) and terms + len(_KNOTS) * len(curved) <= min(room, _MOST_TERMS):
        context = _bent(context, curved, workers)
    elif terms > room and not context.subgroups:
        return fit
    left = Outcome(outcome.name, fit.residuals, "real")
    linear = fit_linear(context, left, workers)
    fitted = np.add(linear.fitted, fit.fitted, out=linear.fitted)
    fitted += left.level
    return linear._replace(name=fit.name, notes=fit.notes, warnings=(), held_out=True)
