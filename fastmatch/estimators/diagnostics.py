"""Sizes that no estimator can work with, and doubts that every result must carry."""

from statistics import NormalDist
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.outcome import Outcome
from fastmatch.data.vectors import arm_totals, sum_rows
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch.estimators.corrections.linear import solve_arms
from fastmatch.estimators.corrections.models import OutcomeModels
from fastmatch.estimators.interface import Estimate
from fastmatch_kernels.rows.checks import mark_varying

FEW_UNITS = 10
_MATERIAL = 0.75  # standard errors, at which a 95% interval covers 88%


def check_sizes(scored: ScoredCohort, targets: int) -> None:
    cohort = scored.cohort
    if min(cohort.moments.sizes.tolist()) < 2:
        raise InputError(
            f"Arm {cohort.arms[int(cohort.moments.sizes.argmin())]!r} has one unit, from which no variance can be "
            "estimated. Merge it with another arm, or leave it out."
        )
    if targets < 2:
        raise InputError("One target is left, from which no variance can be estimated. Relax caliper or exact.")


def _examples(arm: Array, values: Array, arms: int) -> tuple[Array, Array]:
    first, varies = np.zeros((2, arms), np.int32)
    mark_varying(arm, values, first, varies)
    return np.where(first, values[first - 1], np.nan), varies


def _joined(total: tuple[Array, Array], part: tuple[Array, Array]) -> tuple[Array, Array]:
    return np.where(np.isnan(total[0]), part[0], total[0]), total[1] | part[1] | (np.abs(total[0] - part[0]) > 0)


def arm_examples(arm: Array, values: Array, arms: int) -> Any:
    """Each arm's first value, and whether it has any other."""
    return sum_rows(_examples, arm, values, shared=(arms,), merge=_joined)


def outcome_warnings(scored: ScoredCohort, outcome: Outcome, targets: int) -> list[str]:
    cohort, warnings = scored.cohort, []
    small = [arm for arm, size in zip(cohort.arms, cohort.moments.sizes.tolist(), strict=True) if size < FEW_UNITS]
    if small or targets < FEW_UNITS:
        who = f"The arms {listed(small)} have" if small else "The targets that are left are"
        warnings.append(f"{who} fewer than {FEW_UNITS} units, too few for the intervals to hold.")
    varies = arm_examples(cohort.arm, outcome.values, len(cohort.arms))[1]
    if np.count_nonzero(varies) < len(varies):
        constant = np.flatnonzero(varies == 0)
        warnings.append(
            Diagnostic(
                "constant-outcome",
                f"The outcome {outcome.name!r} is constant in the arms {listed(cohort.arms[arm] for arm in constant)}, so "
                "their means have no estimated variance and intervals that involve them are too narrow.",
            )
        )
    return warnings


def bias_warnings(models: OutcomeModels, found: Estimate) -> list[str]:
    """For an uncorrected estimate: whether a linear correction would move an effect by much, and beyond chance."""
    context, outcome, cohort = models.context, models.outcome, models.context.cohort
    moments, arms = cohort.moments, len(cohort.arms)
    if min(moments.sizes[context.donor_arms]) < 2 * moments.basis.shape[1]:
        return []
    own = solve_arms(context, outcome, False, models.workers)
    slopes, weight = own.coefficients[:, 0], own.weighted[:, 0]
    shifts = ((own.targets / own.targets[0] - own.weighted / weight[:, None]) * slopes).sum(1)
    y = outcome.centered
    left = arm_totals(cohort.arm, y * y * (1 if cohort.sampling is None else cohort.sampling), arms)
    left -= (own.outcome * slopes).sum(1)
    # What a corrected estimate's variance would be at least. The rest of the variance is the shift's own.
    noise = left / moments.totals * arm_totals(cohort.arm, context.weights**2, arms) / weight**2 * slopes.any(1)
    first, second = np.triu_indices(arms, 1)
    covariance, moved = found.covariance, np.abs(shifts[first] - shifts[second])
    variance = covariance[first, first] + covariance[second, second] - 2 * covariance[first, second]
    chance = -NormalDist().inv_cdf(0.025 / len(first)) * np.sqrt(np.maximum(variance - noise[first] - noise[second], 0))
    errors = np.where((moved > chance) & (moved > 1e-9 * models.spread), moved / np.sqrt(np.abs(variance)), 0)
    if not errors[at := int(errors.argmax())] > _MATERIAL:
        return []
    return [
        Diagnostic(
            "uncorrected-bias",
            f"The imbalance that is left biases the uncorrected estimate: a linear correction would move "
            f"{cohort.arms[first[at]]!r} − {cohort.arms[second[at]]!r} by {moved[at]:.3g}, or {errors[at]:.1f} standard "
            "errors. Use correction='auto'.",
        )
    ]
