"""Pulling back the predictions that a model makes far outside the outcome's range.

Each arm's model predicts for the targets of the other arms, whose covariates may lie far beyond its own. An exponential
or a square then runs away, and so does a line if a covariate has a wild value. One such prediction can move a mean
anywhere, and nothing in the arm's residuals shows it.

A prediction is wild if it lies further outside the outcome's range than that range is wide. Nearer ones are left
alone: a line that is right often passes a little outside, as below zero for a rare event, and to cut it would add bias.
If an arm's wild predictions move its mean by enough to matter, each is replaced by the nearer end of the range. It
then no longer changes with the coefficients, so its V is zero in the weights L (see `regression_weights.py`).
"""

import numpy as np

from fastmatch.arrays import Array, extremes
from fastmatch.data.outcome import Outcome
from fastmatch.data.vectors import rows_of
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import listed
from fastmatch.estimators.corrections.fit import Fit, ModelContext
from fastmatch.estimators.corrections.predictors import Taming, are_wild
from fastmatch.estimators.corrections.regression_weights import corrected_weights
from fastmatch_kernels.threads import Workers

# How far the wild predictions must move an arm's mean, in standard errors of its donors' noise. With less, a model that
# is right would more often be changed for one extreme target. A subgroup's mean is easier to move, so there any counts.
_MATERIAL_SHIFT = 1.0


def tamed(fit: Fit, context: ModelContext, outcome: Outcome, workers: Workers) -> Fit:
    """The fit without wild predictions, and with a warning. A fit that has none which matter is returned as it is."""
    if fit.name is None:
        return fit
    ranges = rows_of(fit.fitted).run(workers, _ranges, inputs=(outcome.centered,), merge=_merged_ranges)
    low, high, least_fitted, greatest_fitted = ranges
    width = high - low
    if not width > 0 or (least_fitted >= low - width and greatest_fitted <= high + width):
        return fit

    context = context.with_whole_vectors()
    fitted, residuals = np.asarray(fit.fitted), np.asarray(fit.residuals)
    is_wild = are_wild(fitted, low, high) & (context.targets > 0)[:, None]
    is_wild[np.arange(len(fitted)), context.cohort.arm] = False  # there a unit's residual makes up for its prediction
    in_range = fitted.clip(low, high)
    if not context.subgroups:
        excess = (np.where(is_wild, fitted - in_range, 0) * context.targets[:, None]).sum(0)
        noise = np.sqrt(np.bincount(context.cohort.arm, (context.weights * residuals) ** 2))
        is_wild &= np.abs(excess) > _MATERIAL_SHIFT * noise
    if not is_wild.any():
        return fit

    warning = _warning(fit, context, outcome, is_wild, fitted[is_wild])
    fit = fit._replace(
        fitted=np.where(is_wild, in_range, fitted),
        residuals=residuals,
        warnings=(*fit.warnings, warning),
        taming=Taming(np.asarray(is_wild.any(0)), low, high),
    )
    return _with_fixed_predictions(fit, context, is_wild, workers)


def _with_fixed_predictions(fit: Fit, context: ModelContext, is_fixed: Array, workers: Workers) -> Fit:
    """The fit with the weights L that it has when these predictions do not answer to its coefficients."""
    if fit.regression is None:
        return fit
    variance_function = fit.regression.variance_function
    variance_function = np.where(is_fixed, 0.0, variance_function if variance_function.shape[1] else 1.0)
    regression = fit.regression._replace(variance_function=variance_function)
    all_targets = SubgroupWeights.within(context.weights)
    total_weights = corrected_weights(context, regression, all_targets, workers)[:, 0]
    return fit._replace(regression=regression, regression_weights=total_weights - context.weights)


def _warning(fit: Fit, context: ModelContext, outcome: Outcome, is_wild: Array, predictions: Array) -> Diagnostic:
    labels = listed(context.cohort.arms[arm] for arm in np.flatnonzero(is_wild.any(0)))
    wildest = predictions[np.abs(predictions).argmax()] + outcome.level
    low, high = extremes(np.asarray(outcome.values))
    return Diagnostic(
        "wild-predictions",
        f"The {fit.name} correction predicts {outcome.name!r} as far out as {wildest:.3g}, though it runs only from "
        f"{low:.3g} to {high:.3g}. In the arms {labels} such predictions were pulled back into that range, for "
        f"{np.count_nonzero(is_wild.any(1)):,} of the targets. Look for miscoded covariates, and take the logarithm of "
        "skewed ones.",
    )


def _ranges(fitted: Array, y: Array) -> tuple[float, float, float, float]:
    """The least and greatest outcome, and then the least and greatest prediction, in one block of rows."""
    return (*extremes(y), *extremes(fitted.ravel()))


def _merged_ranges(total: tuple[float, ...], block: tuple[float, ...]) -> tuple[float, ...]:
    return min(total[0], block[0]), max(total[1], block[1]), min(total[2], block[2]), max(total[3], block[3])
