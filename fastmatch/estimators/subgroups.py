"""Subgroups of the targets, on one design. Each has its own means, and they covary through shared donors and models."""

from dataclasses import replace
from functools import cached_property, partial
from statistics import NormalDist

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.groups import Groups
from fastmatch.data.outcome import Outcome
from fastmatch.design.diagnostics import subgroup_sums, unbalanced_in_subgroups
from fastmatch.design.interface import Design
from fastmatch.diagnostics import Diagnostic, code_of
from fastmatch.errors import InputError, listed
from fastmatch.estimators.corrections.fit import ModelContext
from fastmatch.estimators.diagnostics import FEW_UNITS
from fastmatch.estimators.estimate import Estimate, check_finite
from fastmatch.estimators.risks import CheckedMeans, RiskCheck
from fastmatch.estimators.support import Support
from fastmatch.results.access import analysis_of
from fastmatch.results.contrasts import pairwise
from fastmatch.results.effects import Effects
from fastmatch.results.record import Analysis
from fastmatch.results.rounding import standard_errors
from fastmatch.results.subgroups import Subgroups
from fastmatch_kernels.threads import Workers

# A level has fewer clusters and events than the whole cohort, so it does not inherit these messages.
_JUDGED_IN_EACH_LEVEL = ("few-clusters", "few-events", "small-counts", "correction-set-aside")
# How often, at most, chance alone gets an uncorrected estimate refused. A lower rate would let larger biases pass.
_FALSE_REFUSAL_RATE = 0.01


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
        self._design, self._by, self._workers = design, by, workers
        self._target_counts = np.bincount(by.code, context.targets > 0).astype(int)
        lone_targets = np.flatnonzero(self._target_counts == 1)
        if len(lone_targets):
            raise InputError(
                f"One target has {by.name} = {by.levels[lone_targets[0]]!r}, from which no variance can be "
                "estimated. Merge levels."
            )
        weights = design.subgroup_weights(by, workers)
        sums = subgroup_sums(context.cohort, weights, context.targets, workers)
        self.weights = replace(weights, sums=sums.regressors)
        self._effective_sizes = sums.regressors[:-1, :, 0] ** 2 / sums.squares  # arms × subgroups

        # Balance is judged on the design's covariates. Unless they were replaced, they are the model's first columns.
        if has_other_covariates:
            sums = subgroup_sums(design.cohort, weights, context.targets, workers)
        self._unbalanced = unbalanced_in_subgroups(design, weights, context.targets, sums, workers)

    @cached_property
    def has_outside_donors(self) -> bool:
        """Whether some unit stands in for targets of a level other than its own, as only in a match it can."""
        no_covariates = self._design.cohort.pass_cells_without_covariates
        by_own_level = replace(no_covariates, code=self._by.code, count=len(self._by.levels))
        units = self.weights.arm_sums(by_own_level, self._workers).units  # their own levels × the levels served
        return bool(units.sum() > units.trace())

    def check_outside_donors(self, outcome: Outcome, uncorrected: Estimate, corrected: Estimate) -> Diagnostic:
        """Refuse an uncorrected estimate that outside donors clearly bias, and otherwise give a warning of them.

        Without that bias, a linear correction moves an effect only by chance, and by less than its standard error.
        """
        by, arms = self._by, self._design.cohort.arms
        family = pairwise(arms)
        levels = np.flatnonzero(self._target_counts).tolist()
        critical = -NormalDist().inv_cdf(_FALSE_REFUSAL_RATE / 2 / (len(levels) * len(family.names)))
        remedy = f"Match with exact={by.name!r}, or choose a correction, such as 'auto'."
        for level in levels:
            block = slice(level * len(arms), (level + 1) * len(arms))
            shifts = np.abs(family.weights @ (corrected.means[level] - uncorrected.means[level]))
            errors = np.maximum(
                standard_errors(family.weights, uncorrected.means[level], uncorrected.covariance[block, block]),
                standard_errors(family.weights, corrected.means[level], corrected.covariance[block, block]),
            )
            is_biased = (shifts > critical * errors) & (errors > 0)
            if self._target_counts[level] >= FEW_UNITS and is_biased.any():
                worst = int(np.where(is_biased, shifts, 0).argmax())
                raise InputError(
                    f"With correction=None, the targets with {by.name} = {by.levels[level]!r} are compared with donors "
                    f"from other levels, which biases the effect {family.names[worst]} on {outcome.name!r} by about "
                    f"{shifts[worst]:.3g}. {remedy}"
                )
        text = (
            f"Each level of {by.name} is compared in part with donors from other levels, and correction=None leaves "
            f"any bias from that. {remedy}"
        )
        return Diagnostic("outside-donors", text)

    def result(self, estimate: Estimate, outcome: Outcome, overall: Effects, risk_check: RiskCheck) -> Subgroups:
        """The result for the levels that have targets, from an estimate with `weights`."""
        by, arms = self._by, len(overall.arms)
        levels = np.flatnonzero(self._target_counts)
        means_of_levels = (levels[:, None] * arms + np.arange(arms)).ravel()
        covariance = estimate.covariance[np.ix_(means_of_levels, means_of_levels)]
        check_finite(outcome.name, estimate.means[levels], covariance)
        covariance = _without_negative_variances(covariance)

        effects = {}
        supports = self._supports(outcome)
        for position, level in enumerate(levels.tolist()):
            block = slice(position * arms, (position + 1) * arms)
            of_level = covariance[block, block].copy()
            checked = risk_check.checked(estimate.means[level] + outcome.level, of_level, supports[level])
            _replace_block(covariance, block, checked.covariance)
            analysis = replace(
                self._analysis_of_level(analysis_of(overall), estimate, level, checked),
                effective_sizes=tuple(supports[level].effective_sizes.tolist()),
                events=supports[level].events(outcome),
            )
            effects[by.levels[level]] = Effects(overall.arms, checked.means, checked.covariance, analysis)
        empty_levels = [label for label in by.levels if label not in effects]
        if empty_levels:
            text = f"No target has {by.name} = {listed(empty_levels)}, so it has no effects."
            overall = overall.annotated(notes=[Diagnostic("empty-subgroup", text)])
        return Subgroups(by.name, effects, covariance, overall)

    def _supports(self, outcome: Outcome) -> list[Support]:
        """What each level's means rest on."""
        counts = None
        if outcome.kind != "real":
            is_positive = (np.asarray(outcome.values) > 0).astype(float)
            counts = self.weights.arm_sums(
                self._design.cohort.pass_cells_without_covariates, self._workers, is_positive
            ).units
        return [
            Support(sizes, None if counts is None else counts[:, level], partial(self.weights.of_subgroup, level))
            for level, sizes in enumerate(self._effective_sizes.T)
        ]

    def _analysis_of_level(self, overall: Analysis, estimate: Estimate, level: int, checked: CheckedMeans) -> Analysis:
        notes = [note for note in overall.notes if code_of(note) not in _JUDGED_IN_EACH_LEVEL]
        warnings = [warning for warning in overall.warnings if code_of(warning) not in _JUDGED_IN_EACH_LEVEL]
        warnings += [*estimate.warnings, *self._warnings_of_level(level), *checked.warnings]
        units = "the units" if overall.reference is None else f"the units of arm {overall.reference}"
        return replace(
            overall,
            population=f"{overall.population or units}, where {self._by.name} = {self._by.levels[level]}",
            targets=int(self._target_counts[level]),
            notes=(*notes, *checked.notes),
            warnings=tuple(dict.fromkeys(warnings)),
            df=None if estimate.df is None else estimate.df[level],
            rank_sums=None,
            effective_trials=checked.effective_trials,
        )

    def _warnings_of_level(self, level: int) -> list[Diagnostic]:
        warnings = []
        if self._target_counts[level] < FEW_UNITS:
            text = f"The subgroup has {self._target_counts[level]} targets, too few for the intervals to hold."
            warnings.append(Diagnostic("few-units", text))
        if self._unbalanced[level]:
            text = (
                f"Poor balance in the subgroup: the arms differ from it or each other in {self._unbalanced[level]}, "
                f"so its estimate leans on the correction. Try {self._design.balance_remedy_within(self._by)}."
            )
            warnings.append(Diagnostic("poor-subgroup-balance", text))
        return warnings


def _without_negative_variances(covariance: Array) -> Array:
    """The nearest valid covariance. The terms for shared donors are unbiased, but in a small cohort they are noisy."""
    values, vectors = np.linalg.eigh(covariance)
    if values[0] >= -1e-12 * values[-1]:
        return covariance
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T)


def _replace_block(covariance: Array, block: slice, of_level: Array) -> None:
    """Put one level's covariance in that of all the means. A mean without variance covaries with no other."""
    varies = np.diag(of_level) > 0
    covariance[block, :] *= varies[:, None]
    covariance[:, block] *= varies
    covariance[block, block] = of_level
