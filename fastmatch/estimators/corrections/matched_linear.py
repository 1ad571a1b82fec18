"""Least squares on the donors, each weighted by its use (Abadie and Imbens, 2011), as R's Matching and Stata fit it."""

from dataclasses import replace

import numpy as np

from fastmatch.data.moments import Moments
from fastmatch.data.outcome import Outcome
from fastmatch.errors import InputError
from fastmatch.estimators.corrections.fit import Fit, ModelContext
from fastmatch.estimators.corrections.linear import fit_linear
from fastmatch_kernels.threads import Workers

MATCHED_LINEAR = "matched-linear"


def fit_matched_linear(context: ModelContext, outcome: Outcome, workers: Workers) -> Fit:
    cohort, arms = context.cohort, len(context.cohort.arms)
    use = np.maximum(context.weights - context.targets, 0)  # K, less a target's use as its own match
    if context.reference is not None:  # whose units serve nobody
        use = np.where(cohort.arm == context.reference, context.targets, use)
    moments = Moments(cohort.rows, cohort.arm, arms, cohort.moments.center, workers, use)
    # The whole cohort's coordinates tell a column that is constant among the donors from one that is small.
    moments.basis, moments.spread = cohort.moments.basis, cohort.moments.spread
    moments.sizes, terms = np.bincount(cohort.arm, use > 0, arms), moments.basis.shape[1]
    for arm in context.modelled_arms:
        if moments.sizes[arm] <= terms:
            raise InputError(
                f"The match uses {moments.sizes[arm]:,.0f} units of arm {cohort.arms[arm]!r}, too few for the "
                f"{terms:,} terms of correction={MATCHED_LINEAR!r}. Use correction='linear', fitted to the whole arm."
            )
    weighted = replace(cohort, moments=moments, sampling=use)
    own = ModelContext(weighted, context.reference, context.weights, context.targets, context.every_arm)
    fit = fit_linear(own, outcome, workers)
    assert fit.regression is not None
    return fit._replace(name=MATCHED_LINEAR, regression=fit.regression._replace(weights=use))
