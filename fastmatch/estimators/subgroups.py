"""Subgroups of the targets, on one design. Each has its own means, and they covary through shared donors and models."""

from dataclasses import replace

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.groups import Groups
from fastmatch.data.outcome import Outcome
from fastmatch.design.diagnostics import subgroup_sums, unbalanced_covariates
from fastmatch.design.interface import Design
from fastmatch.diagnostics import Diagnostic, code_of
from fastmatch.errors import InputError, listed
from fastmatch.estimators.corrections.fit import ModelContext
from fastmatch.estimators.diagnostics import FEW_UNITS
from fastmatch.estimators.estimate import Estimate, check_finite
from fastmatch.results.access import analysis_of
from fastmatch.results.effects import Effects
from fastmatch.results.record import Analysis
from fastmatch.results.subgroups import Subgroups
from fastmatch_kernels.threads import Workers


class SubgroupPlan:
    """The weights and the balance of each level of a column, which serve every outcome of one call.

    Args:
        design: the design of the whole cohort.
        by: the column.
        context: of the outcome models, whose covariates tell the levels apart.
        has_other_covariates: whether those covariates are the user's `outcome_covariates`, and not the design's.
        workers: the threads to use.
    """

    def __init__(
        self, design: Design, by: Groups, context: ModelContext, has_other_covariates: bool, workers: Workers
    ) -> None:
        self._design, self._by = design, by
        self._target_counts = np.bincount(by.code, context.targets > 0).astype(int)
        lone_targets = np.flatnonzero(self._target_counts == 1)
        if len(lone_targets):
            raise InputError(
                f"One target has {by.name} = {by.levels[lone_targets[0]]!r}, from which no variance can be "
                "estimated. Merge levels."
            )
        weights = design.subgroup_weights(by, workers)
        sums = subgroup_sums(context.cohort, weights, context.targets, workers)
        self.weights = weights._replace(sums=sums)

        # Balance is judged on the design's covariates. Unless they were replaced, they are the model's first columns.
        if has_other_covariates:
            sums = subgroup_sums(design.cohort, weights, context.targets, workers)
        design_sums = sums[:, :, : design.cohort.rows.width + 1]
        self._unbalanced = unbalanced_covariates(design, weights.weights, design_sums, workers)

    def result(self, estimate: Estimate, outcome: Outcome, overall: Effects) -> Subgroups:
        """The result for the levels that have targets, from an estimate with `weights`."""
        by, arms = self._by, len(overall.arms)
        levels = np.flatnonzero(self._target_counts)
        means_of_levels = (levels[:, None] * arms + np.arange(arms)).ravel()
        covariance = estimate.covariance[np.ix_(means_of_levels, means_of_levels)]
        check_finite(outcome.name, estimate.means[levels], covariance)
        covariance = _without_negative_variances(covariance)

        effects = {}
        for position, level in enumerate(levels.tolist()):
            block = slice(position * arms, (position + 1) * arms)
            means = estimate.means[level] + outcome.level
            analysis = self._analysis_of_level(analysis_of(overall), estimate, level)
            effects[by.levels[level]] = Effects(overall.arms, means, covariance[block, block], analysis)
        empty_levels = [label for label in by.levels if label not in effects]
        if empty_levels:
            text = f"No target has {by.name} = {listed(empty_levels)}, so it has no effects."
            overall = overall.annotated(notes=[Diagnostic("empty-subgroup", text)])
        return Subgroups(by.name, effects, covariance, overall)

    def _analysis_of_level(self, overall: Analysis, estimate: Estimate, level: int) -> Analysis:
        # A level has fewer clusters than the whole cohort, and the estimate has its own warning of that.
        inherited = [warning for warning in overall.warnings if code_of(warning) != "few-clusters"]
        warnings = (*inherited, *estimate.warnings, *self._warnings_of_level(level))
        units = "the units" if overall.reference is None else f"the units of arm {overall.reference}"
        return replace(
            overall,
            population=f"{overall.population or units}, where {self._by.name} = {self._by.levels[level]}",
            targets=int(self._target_counts[level]),
            warnings=tuple(dict.fromkeys(warnings)),
            df=None if estimate.df is None else estimate.df[level],
            rank_sums=None,
        )

    def _warnings_of_level(self, level: int) -> list[Diagnostic]:
        warnings = []
        if self._target_counts[level] < FEW_UNITS:
            text = f"The subgroup has {self._target_counts[level]} targets, too few for the intervals to hold."
            warnings.append(Diagnostic("few-units", text))
        if self._unbalanced[level]:
            text = (
                f"Poor balance in the subgroup: the arms differ from it or each other in {self._unbalanced[level]}, "
                f"so its estimate leans on the correction. Try {self._design.subgroup_balance_remedy(self._by.name)}."
            )
            warnings.append(Diagnostic("poor-subgroup-balance", text))
        return warnings


def _without_negative_variances(covariance: Array) -> Array:
    """The nearest valid covariance. The terms for shared donors are unbiased, but in a small cohort they are noisy."""
    values, vectors = np.linalg.eigh(covariance)
    if values[0] >= -1e-12 * values[-1]:
        return covariance
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T)
