"""Least squares on the donors, each weighted by its use (Abadie and Imbens, 2011), as R's Matching and Stata fit it.

The fit is the ordinary linear one, on a copy of the cohort in which each unit's use stands for its sampling weight.
"""

from dataclasses import replace

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.moments import Moments
from fastmatch.data.outcome import Outcome
from fastmatch.errors import InputError
from fastmatch.estimators.corrections.fit import Fit, ModelContext
from fastmatch.estimators.corrections.linear import fit_linear
from fastmatch_kernels.threads import Workers

MATCHED_LINEAR = "matched-linear"


def fit_matched_linear(context: ModelContext, outcome: Outcome, workers: Workers) -> Fit:
    """Each arm's least squares, weighted by the units' use as donors. An arm must have more donors than terms."""
    cohort = context.cohort
    use = _use_as_donor(context)
    moments = _donor_moments(cohort, use, workers)
    term_count = moments.basis.shape[1]
    for arm in context.modelled_arms:
        if moments.sizes[arm] <= term_count:
            raise InputError(
                f"The match uses {moments.sizes[arm]:,.0f} units of arm {cohort.arms[arm]!r}, too few for the "
                f"{term_count:,} terms of correction={MATCHED_LINEAR!r}. Use correction='linear', fitted to the whole "
                "arm."
            )
    donor_context = ModelContext(
        cohort=replace(cohort, moments=moments, sampling=use),
        reference=context.reference,
        weights=context.weights,
        uneven_targets=context.targets,  # the targets keep their true weights
        every_arm=context.every_arm,
        subgroups=context.subgroups,
    )
    fit = fit_linear(donor_context, outcome, workers)
    assert fit.regression is not None
    return fit._replace(name=MATCHED_LINEAR, regression=fit.regression._replace(fit_weights=use))


def _use_as_donor(context: ModelContext) -> Array:
    """K, less a target's use as its own match. A reference arm serves nobody, so its units count as the targets do."""
    use: Array = np.maximum(context.weights - context.targets, 0)
    if context.reference is None:
        return use
    return np.where(context.cohort.arm == context.reference, context.targets, use)


def _donor_moments(cohort: Cohort, use: Array, workers: Workers) -> Moments:
    """The covariates' moments weighted by use, in which an arm's size is the number of its units that are used."""
    arm_count = len(cohort.arms)
    moments = Moments(cohort.rows, cohort.arm, arm_count, cohort.moments.center, workers, use)
    moments.sizes = np.bincount(cohort.arm, weights=use > 0, minlength=arm_count)
    # The whole cohort's coordinates tell a column that is constant among the donors from one that is small.
    moments.basis = cohort.moments.basis
    moments.sd = cohort.moments.sd
    return moments
