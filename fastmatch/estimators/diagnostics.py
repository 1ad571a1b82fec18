"""The sizes that no estimator can work with, and the warnings that any estimate may need."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.outcome import Outcome
from fastmatch.data.vectors import arm_totals, sum_rows
from fastmatch.design.interface import Design
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch.estimators.corrections.linear import solve_arms
from fastmatch.estimators.corrections.models import OutcomeModels
from fastmatch_kernels.rows.checks import mark_varying

# With fewer units, the normal approximation and the estimated variance are both poor. Intervals improve only gradually
# above it, so a larger number would warn of many analyses that are nearly right.
FEW_UNITS = 10
# The bias, in standard errors, that is worth a warning. At this size a 95% interval covers 88%.
_MATERIAL_BIAS = 0.75
# The chance, over all pairs of arms, of calling a shift real when it is only the sampling error of the match.
_FALSE_ALARM_RATE = 0.05


class ArmValues(NamedTuple):
    """A glance at one vector, with an entry for each arm."""

    first: Array  # the arm's first value; NaN if it has no unit
    varies: Array  # nonzero if it has any other


class _LinearShifts(NamedTuple):
    """What a linear correction would do to each arm's mean."""

    shifts: Array
    least_variances: Array  # what the corrected means' variances would be at least: the donors' noise


def check_sizes(design: Design) -> None:
    """Refuse an arm of one unit, or a single target."""
    sizes = design.cohort.moments.sizes
    if min(sizes.tolist()) < 2:
        raise InputError(
            f"Arm {design.cohort.arms[int(sizes.argmin())]!r} has one unit, from which no variance can be "
            "estimated. Merge it with another arm, or leave it out."
        )
    if design.target_count < 2:
        raise InputError("One target is left, from which no variance can be estimated. Relax caliper or exact.")


def size_warnings(design: Design) -> list[Diagnostic]:
    """Warn of arms, or of targets, too few for the intervals."""
    sizes = design.cohort.moments.sizes.tolist()
    small_arms = [arm for arm, size in zip(design.cohort.arms, sizes, strict=True) if size < FEW_UNITS]
    if not small_arms and design.target_count >= FEW_UNITS:
        return []
    subject = f"The arms {listed(small_arms)} have" if small_arms else "The targets that are left are"
    return [Diagnostic("few-units", f"{subject} fewer than {FEW_UNITS} units, too few for the intervals to hold.")]


def constant_outcome_warnings(design: Design, outcome: Outcome) -> list[Diagnostic]:
    """Warn of the arms in which the outcome takes a single value."""
    cohort = design.cohort
    varies = arm_values(cohort.arm, outcome.values, len(cohort.arms)).varies
    if np.count_nonzero(varies) == len(varies):
        return []
    arms = listed(cohort.arms[arm] for arm in np.flatnonzero(varies == 0))
    text = (
        f"The outcome {outcome.name!r} is constant in the arms {arms}, so their means have no estimated variance and "
        "intervals that involve them are too narrow."
    )
    return [Diagnostic("constant-outcome", text)]


def arm_values(arm: Array, values: Array, arms: int) -> ArmValues:
    """Each arm's first value, and whether it has any other."""
    return sum_rows(_arm_values_of_block, arm, values, shared=(arms,), merge=_merged_arm_values)


def _arm_values_of_block(arm: Array, values: Array, arms: int) -> ArmValues:
    first_row, varies = np.zeros((2, arms), np.int32)  # the rows count from 1, so that 0 can mean none
    mark_varying(arm, values, first_row, varies)
    return ArmValues(np.where(first_row, values[first_row - 1], np.nan), varies)


def _merged_arm_values(earlier: ArmValues, later: ArmValues) -> ArmValues:
    firsts_differ = np.abs(earlier.first - later.first) > 0  # false if either is NaN
    first = np.where(np.isnan(earlier.first), later.first, earlier.first)
    return ArmValues(first, earlier.varies | later.varies | firsts_differ)


def bias_warnings(models: OutcomeModels, covariance: Array) -> list[Diagnostic]:
    """For an uncorrected estimate: warn if a linear correction would move an effect by much, and beyond chance.

    The uncorrected estimate is the corrected one less the shift, and those two are uncorrelated. So the shift's own
    variance is at most the uncorrected variance less the least that the corrected one could be.
    """
    cohort = models.context.cohort
    regression_terms = cohort.moments.basis.shape[1]
    if min(cohort.moments.sizes[models.context.donor_arms]) < 2 * regression_terms:
        return []  # the regression would be mostly noise
    linear = _linear_shifts(models)
    first, second = np.triu_indices(len(cohort.arms), 1)
    shifts = np.abs(linear.shifts[first] - linear.shifts[second])
    variances = covariance[first, first] + covariance[second, second] - 2 * covariance[first, second]
    shift_variances = np.maximum(variances - linear.least_variances[first] - linear.least_variances[second], 0)

    critical = -NormalDist().inv_cdf(_FALSE_ALARM_RATE / 2 / len(first))
    is_real = (shifts > critical * np.sqrt(shift_variances)) & (
        shifts > 1e-9 * models.outcome_spread
    )  # and not rounding
    in_standard_errors = np.where(is_real, shifts / np.sqrt(np.abs(variances)), 0)
    worst = int(in_standard_errors.argmax())
    if not in_standard_errors[worst] > _MATERIAL_BIAS:
        return []
    text = (
        "The imbalance that is left biases the uncorrected estimate: a linear correction would move "
        f"{cohort.arms[first[worst]]!r} − {cohort.arms[second[worst]]!r} by {shifts[worst]:.3g}, or "
        f"{in_standard_errors[worst]:.1f} standard errors. Use correction='auto'."
    )
    return [Diagnostic("uncorrected-bias", text)]


def _linear_shifts(models: OutcomeModels) -> _LinearShifts:
    """An arm's shift is its slopes times the gap between the targets' mean covariates and its own weighted ones."""
    context, cohort = models.context, models.context.cohort
    arms = len(cohort.arms)
    solved = solve_arms(context, models.outcome, False, models.workers)
    slopes, weight_totals = solved.coefficients[:, 0], solved.weighted_sums[:, 0]
    gaps = solved.target_sums / solved.target_sums[0] - solved.weighted_sums / weight_totals[:, None]

    squares = models.outcome.centered * models.outcome.centered
    if cohort.sampling is not None:
        squares = squares * cohort.sampling
    residual_squares = arm_totals(cohort.arm, squares, arms) - (solved.outcome_sums * slopes).sum(1)
    residual_variances = residual_squares / cohort.moments.totals
    least_variances = residual_variances * arm_totals(cohort.arm, context.weights**2, arms) / weight_totals**2
    is_modelled = slopes.any(1)  # a reference arm is not
    return _LinearShifts((gaps * slopes).sum(1), least_variances * is_modelled)
