"""Cross-fitted outcome models: the booster, and a user's regressor. Their noise shows in held-out residuals."""

import copy
import functools
from typing import Any

import numpy as np

from fastmatch.arrays import NO_CODES, Array
from fastmatch.data.outcome import Outcome
from fastmatch.data.rows import MemoryRows
from fastmatch.errors import InputError
from fastmatch.estimators.corrections.fit import Fit, ModelContext
from fastmatch.estimators.corrections.residual_regression import with_regression
from fastmatch.learners.booster import Booster, Features, Problem, mean_and_slope
from fastmatch.learners.folds import Folds, assign_folds
from fastmatch_kernels.boost.growing import IDENTITY, LOG, LOGIT
from fastmatch_kernels.rows.predict import own_residuals
from fastmatch_kernels.threads import SERIAL, Workers

_FEW_VALUES = 4  # a covariate with no more needs no bends
_FEWEST = 10  # units in an arm


class TooFewToLearn(InputError):
    pass


def _folds(context: ModelContext, outcome: Outcome, workers: Workers, bounded: bool) -> Folds:
    cohort, y = context.cohort, outcome.centered
    for arm in context.modelled_arms:
        if cohort.moments.sizes[arm] < _FEWEST:
            raise TooFewToLearn(
                f"Arm {cohort.arms[arm]!r} has {cohort.moments.sizes[arm]:,.0f} units, and cross-fitting needs "
                f"{_FEWEST}. Use correction='linear' or None, or merge or leave out the arm."
            )
    within = y - (np.bincount(cohort.arm, y) / cohort.moments.sizes)[cohort.arm]
    folds = assign_folds(cohort, within, workers, context.clusters, bounded)
    if not len(folds.columns) or folds.count < 2:
        raise TooFewToLearn("The covariates hardly vary, so there is nothing to learn from. Use correction=None.")
    return folds


def _as_fit(name: str, context: ModelContext, outcome: Outcome, fitted: Array, note: str) -> Fit:
    residuals = own_residuals(context.cohort.arm, outcome.centered, fitted)
    return Fit(name, fitted, residuals, notes=(note,), held_out=True)


def fit_boosted(context: ModelContext, outcome: Outcome, workers: Workers) -> Fit:
    cohort, folds = context.cohort, _folds(context, outcome, workers, True)
    y, features = outcome.values[folds.chosen], Features(folds)
    weight = np.ones(len(y)) if cohort.sampling is None else cohort.sampling[folds.chosen]
    middle, spread = float(y.mean()), float(y.std()) or 1.0
    start = functools.partial(Problem, weight=weight, arm=cohort.arm[folds.chosen], arms=len(cohort.arms))
    if outcome.kind == "binary":
        booster = Booster(features, start(y, link=LOGIT), workers)
    else:
        booster = Booster(features, start((y - middle) / spread, link=IDENTITY), workers)
        if outcome.kind == "nonnegative" and middle > 0 and (y == y.round()).all():  # counts may multiply
            other = Booster(features, start(y / middle, link=LOG), workers)
            booster = other if other.squared_error() * middle**2 < booster.squared_error() * spread**2 else booster
    predictors, link = booster.boost(), booster.problem.link
    fitted = mean_and_slope(folds.held_out(cohort, len(cohort.arms), predictors, workers), link)[0]
    if link == LOG:
        fitted = np.minimum(fitted * middle, outcome.values.max())
    fitted = fitted * spread + (middle - outcome.level) if link == IDENTITY else fitted - outcome.level
    trees = max(len(own.trees.plan) if own.trees else 0 for own in predictors)
    sampled = f" of a sample of {len(y):,} units" * (len(y) < cohort.rows.size)
    what = f"a regression and up to {trees:,} trees" if trees else "a regression that no trees improved"
    note = f"The outcome model is {what}, cross-fitted in {folds.count} folds{sampled}."
    fit = _as_fit("boosted", context, outcome, fitted, note)
    return with_regression(fit, context, outcome, folds.columns[features.bins.counts > _FEW_VALUES], workers)


def is_regressor(given: Any) -> bool:
    return not isinstance(given, type) and all(callable(getattr(given, name, None)) for name in ("fit", "predict"))


def fit_regressor(regressor: Any, context: ModelContext, outcome: Outcome, workers: Workers) -> Fit:
    """A copy is fitted to each arm, in each fold."""
    cohort, name = context.cohort, type(regressor).__name__
    if not isinstance(cohort.rows, MemoryRows):
        raise InputError("A regressor in correction= needs the covariates in memory. Use correction='boosted'.")
    if hasattr(regressor, "predict_proba") and outcome.kind != "binary":
        raise InputError(f"correction={name} is a classifier, but {outcome.name!r} is not 0 and 1. Pass a regressor.")
    folds = _folds(context, outcome, workers, False)
    y, arm, fold = (own[folds.chosen] for own in (outcome.values, cohort.arm, folds.fold))

    def fitted_without(held: int) -> Any:
        models = {}
        for own in context.modelled_arms:
            if not (rows := (arm == own) & (fold != held)).any():
                raise InputError(f"Arm {cohort.arms[own]!r} has too few distinct rows or clusters to cross-fit {name}.")
            models[own] = model = copy.deepcopy(regressor)
            model.fit(folds.x[rows], y[rows])
        return functools.partial(_predict_arms, models, len(cohort.arms), outcome.level)

    fitted = folds.held_out(cohort, len(cohort.arms), [fitted_without(held) for held in range(folds.count)], SERIAL)
    unweighted = ", without the sampling weights" * (cohort.sampling is not None)
    note = f"The outcome model is a {name} for each arm, cross-fitted in {folds.count} folds{unweighted}."
    fit = _as_fit(name, context, outcome, fitted, note)
    return with_regression(fit, context, outcome, NO_CODES, workers) if context.subgroups else fit


def _predict_arms(models: dict[int, Any], arms: int, level: float, x: Array) -> Array:
    out = np.zeros((len(x), arms))
    for arm, model in models.items():
        classifies = hasattr(model, "predict_proba")
        found = np.asarray(model.predict_proba(x) @ model.classes_ if classifies else model.predict(x), float)
        if found.size != len(x) or not np.isfinite(found).all():
            raise InputError(f"predict of correction={type(model).__name__} must give one finite number for each row.")
        out[:, arm] = found.ravel() - level
    return out
