"""The interface of every outcome model: from a `ModelContext` and an outcome to a `Fit`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import NO_WEIGHTS, Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.outcome import Outcome
from fastmatch.estimators.corrections.terms import Terms, make_terms
from fastmatch_kernels.threads import Workers


@dataclass(eq=False)
class ModelContext:
    """All that a model may know besides the outcome. What it keeps serves one outcome after another."""

    cohort: Cohort  # with the model's own covariates
    reference: int | None
    weights: Array  # K or ω
    uneven: Array | None  # each unit's weight as a target, unless that is just its sampling weight in a target arm
    every_arm: bool = False  # the reference arm's units are their own matches, so its mean needs no model
    clusters: Array | None = None  # codes
    subgroups: bool = False  # whether the fit will serve some
    imbalance: dict[str | None, tuple[Array, Array]] = field(default_factory=dict)  # that each regression leaves
    _terms: dict[bool, Terms] = field(default_factory=dict)

    @cached_property
    def donor_arms(self) -> list[int]:
        return [arm for arm in range(len(self.cohort.arms)) if arm != self.reference]

    @property
    def modelled_arms(self) -> list[int]:
        return list(range(len(self.cohort.arms))) if self.every_arm else self.donor_arms

    @cached_property
    def targets(self) -> Array:
        """Each unit's weight as a target."""
        if self.uneven is not None:
            return self.uneven
        cohort = self.cohort
        weights = np.ones(cohort.rows.size) if cohort.sampling is None else cohort.sampling
        return weights if self.reference is None else weights * (cohort.arm == self.reference)

    def terms(self, quadratic: bool, workers: Workers) -> Terms:
        if quadratic not in self._terms:
            self._terms[quadratic] = make_terms(self.cohort, self.reference, self.modelled_arms, quadratic, workers)
        return self._terms[quadratic]


class Regression(NamedTuple):
    """How the coefficients answer to each unit's outcome."""

    terms: Terms
    inverse: Array  # of each arm's D′VD
    slopes: Array  # V, units × arms; no columns for least squares
    weights: Array | None = None  # of each unit in the fit, unless they are the sampling weights


class Fit(NamedTuple):
    name: str | None
    fitted: Array  # μ̂ less the outcome's level, units × arms; no columns without a model
    residuals: Array
    regression_weights: Array = NO_WEIGHTS  # L − K; empty where the model's noise shows in held-out residuals
    regression: Regression | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    held_out: bool = False  # whether it was cross-fitted


Model = Callable[[ModelContext, Outcome, Workers], Fit]


def no_model(context: ModelContext, outcome: Outcome, workers: Workers) -> Fit:
    return Fit(None, np.empty((len(outcome.values), 0)), outcome.centered)
