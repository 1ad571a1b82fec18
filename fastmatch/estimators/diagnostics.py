"""The sizes that no estimator can work with, and the warnings that any estimate may need."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.outcome import Outcome
from fastmatch.data.vectors import arm_totals, sum_rows
from fastmatch.design.interface import Design
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch.estimators.corrections.curved_shifts import curved_shifts, rough_shifts, second_order_sums
from fastmatch.estimators.corrections.lack_of_fit import critical_value
from fastmatch.estimators.corrections.linear import LeastSquares, solve_arms
from fastmatch.estimators.corrections.models import OutcomeModels
from fastmatch_kernels.rows.checks import mark_varying

# With fewer units, the normal approximation and the estimated variance are both poor. Intervals improve only gradually
# above it, so a larger number would warn of many analyses that are nearly right.
FEW_UNITS = 10
# The bias, in standard errors, that is worth a warning. At this size a 95% interval covers 88%.
_MATERIAL_BIAS = 0.75
# The chances, over all pairs of arms, of calling a shift real when it is only the sampling error of the design. Higher
# ones would find slighter biases, and warn of more estimates that have none.
_LINEAR_LEVEL = 0.05
_CURVED_LEVEL = 0.03
# Squares and products are fitted only if their rough shift passes this z and this many standard errors. Lower limits
# would miss less where the covariates are far from normal, and would slow more estimates that are sound.
_ROUGH_CRITICAL = 1.8
_ROUGH_MATERIAL_BIAS = 0.4
# A shift of this many standard deviations of the outcome is only rounding error.
_ROUNDING = 1e-9


class ArmValues(NamedTuple):
    """A glance at one vector, with an entry for each arm."""

    first: Array  # the arm's first value; NaN if it has no unit
    varies: Array  # nonzero if it has any other


class _LinearShifts(NamedTuple):
    """What a linear correction would do to each arm's mean."""

    shifts: Array
    least_variances: Array  # what the corrected means' variances would be at least: the donors' noise


class _Pairs(NamedTuple):
    """Every pair of arms. An effect is the first arm's mean less the second's."""

    first: Array
    second: Array
    rounding: float  # the largest change in an effect that is only rounding error

    def variances(self, covariance: Array) -> Array:
        """Each effect's variance, from the covariance of the means."""
        first, second = self.first, self.second
        return np.asarray(covariance[first, first] + covariance[second, second] - 2 * covariance[first, second])

    def beyond_chance(self, arm_shifts: Array, variances: Array, critical: float) -> Array:
        """The shift in each effect, or zero where its z is within the critical value."""
        shifts = arm_shifts[self.first] - arm_shifts[self.second]
        is_real = (shifts**2 > critical**2 * variances) & (np.abs(shifts) > self.rounding)
        return np.where(is_real, shifts, 0)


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
    """For an uncorrected estimate: warn if a correction would move an effect by much, and beyond chance.

    A linear correction is tried first, and then one with squares and products. `covariance` is that of the means.
    """
    cohort = models.context.cohort
    regression_terms = cohort.moments.basis.shape[1]
    if min(cohort.moments.sizes[models.context.donor_arms]) < 2 * regression_terms:
        return []  # the regression would be mostly noise
    first, second = np.triu_indices(len(cohort.arms), 1)
    pairs = _Pairs(first, second, rounding=_ROUNDING * models.outcome_spread)
    standard_errors = np.sqrt(np.abs(pairs.variances(covariance)))
    solved = solve_arms(models.context, models.outcome, False, models.workers)

    correction = "a linear correction"
    shifts = _real_linear_shifts(models, solved, pairs, standard_errors)
    if not (np.abs(shifts) > _MATERIAL_BIAS * standard_errors).any():
        correction = "a correction with squares and products"
        shifts = shifts + _real_curved_shifts(models, solved, pairs, standard_errors)
    with np.errstate(divide="ignore", invalid="ignore"):  # an effect may have no variance
        in_standard_errors = np.where(shifts, np.abs(shifts) / standard_errors, 0)
    worst = int(in_standard_errors.argmax())
    if not in_standard_errors[worst] > _MATERIAL_BIAS:
        return []
    text = (
        f"The imbalance that is left biases the uncorrected estimate: {correction} would move "
        f"{cohort.arms[first[worst]]!r} − {cohort.arms[second[worst]]!r} by {abs(shifts[worst]):.3g}, or "
        f"{in_standard_errors[worst]:.1f} standard errors. Use correction='auto'."
    )
    return [Diagnostic("uncorrected-bias", text)]


def _real_linear_shifts(models: OutcomeModels, solved: LeastSquares, pairs: _Pairs, standard_errors: Array) -> Array:
    """What a linear correction would add to each effect, or zero where chance could explain it.

    The uncorrected estimate is the corrected one less the shift, and those two are uncorrelated. So the shift's own
    variance is at most the uncorrected variance less the least that the corrected one could be.
    """
    linear = _linear_shifts(models, solved)
    variances = np.maximum(standard_errors**2 - pairs.variances(np.diag(linear.least_variances)), 0)
    critical = critical_value(_LINEAR_LEVEL, tests=len(variances))
    return pairs.beyond_chance(linear.shifts, variances, critical)


def _real_curved_shifts(models: OutcomeModels, solved: LeastSquares, pairs: _Pairs, standard_errors: Array) -> Array:
    """What squares and products would add to that, or zero where chance could explain it."""
    context, workers = models.context, models.workers
    target_total = solved.target_sums[0]
    sums = second_order_sums(context, models.outcome, solved, workers)
    rough = rough_shifts(context, sums, target_total, workers)
    suspected = pairs.beyond_chance(rough.values, pairs.variances(rough.covariance), _ROUGH_CRITICAL)
    is_suspected = (np.abs(suspected) > _ROUGH_MATERIAL_BIAS * standard_errors).any()
    curved = curved_shifts(context, models.outcome, sums, target_total, workers) if is_suspected else None
    if curved is None:
        return np.zeros(len(standard_errors))
    critical = critical_value(_CURVED_LEVEL, tests=len(standard_errors))
    return pairs.beyond_chance(curved.values, pairs.variances(curved.covariance), critical)


def _linear_shifts(models: OutcomeModels, solved: LeastSquares) -> _LinearShifts:
    """An arm's shift is its slopes times the gap between the targets' mean covariates and its own weighted ones."""
    context, cohort = models.context, models.context.cohort
    arms = len(cohort.arms)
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
