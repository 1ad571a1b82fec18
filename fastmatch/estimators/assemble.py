"""The checks and the record that every estimator's result gets."""

import math
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.cohort.outcome import Outcome
from fastmatch.design.scores.scored import Scored
from fastmatch.errors import InputError, listed
from fastmatch.results.effects import Effects
from fastmatch.results.record import Analysis
from fastmatch_kernels.rows.checks import mark_varying

_FEW_UNITS = 10


def check_sizes(scored: Scored, targets: int) -> None:
    cohort = scored.cohort
    if min(cohort.moments.sizes.tolist()) < 2:
        raise InputError(
            f"Arm {cohort.arms[int(cohort.moments.sizes.argmin())]!r} has one unit, from which no variance can be "
            "estimated. Merge it with another arm, or leave it out."
        )
    if targets < 2:
        raise InputError("One target is left, from which no variance can be estimated. Relax caliper or exact.")


def outcome_warnings(scored: Scored, outcome: Outcome, targets: int) -> list[str]:
    cohort, warnings = scored.cohort, []
    small = [arm for arm, size in zip(cohort.arms, cohort.moments.sizes.tolist(), strict=True) if size < _FEW_UNITS]
    if small or targets < _FEW_UNITS:
        who = f"The arms {listed(small)} have" if small else "The targets that are left are"
        warnings.append(f"{who} fewer than {_FEW_UNITS} units, too few for the intervals to hold.")
    first, varies = np.zeros((2, len(cohort.arms)), np.int32)
    if mark_varying(cohort.arm, outcome.values, first, varies):
        constant = np.flatnonzero(varies == 0)
        warnings.append(
            f"The outcome {outcome.name!r} is constant in the arms {listed(cohort.arms[arm] for arm in constant)}, so "
            "their means have no estimated variance and intervals that involve them are too narrow."
        )
    return warnings


def assemble(
    scored: Scored, outcome: Outcome, means: Array, covariance: Array, options: dict[str, Any], **record: Any
) -> Effects:
    """`means` are less the outcome's level. `record` holds the fields of Analysis that only the estimator knows."""
    cohort = scored.cohort
    if not math.isfinite(sum(means.tolist()) + sum(covariance.ravel().tolist())):
        raise InputError(
            f"The estimate for {outcome.name!r} overflowed, because the model extrapolates far beyond some arm's "
            "covariates. Use correction='linear' or None, or common_support=True."
        )
    analysis = Analysis(
        outcome=outcome.name,
        treatment=cohort.treatment,
        covariates=(cohort.formula,) if cohort.formula else cohort.covariates,
        reference=scored.reference_label,
        options={"reference": scored.reference_label, **scored.options, "missing": cohort.missing, **options},
        rows=cohort.input_rows,
        arm_sizes=tuple(map(int, cohort.moments.sizes.tolist())),
        outcome_kind=outcome.kind,
        **record,
    )
    return Effects(cohort.arms, means + outcome.level, covariance, analysis)
