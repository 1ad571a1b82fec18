"""The regressions that give an uncorrected match its units' contributions.

A contribution has a part that varies with the target, μ̂w − Ȳ(w), and a part that is a donor's noise, K (Y − μ̂w). With
no correction there is no μ̂. A *working* regression on what was matched takes its place: a target and its donors agree
in that, so it cancels from the estimate, and whatever else moves the outcome counts as the donors' noise. It is no part
of the estimate, so its own noise does not count.
"""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import NO_CODES, Array, or_ones
from fastmatch.data.rows import MemoryRows
from fastmatch.design.matching.donor_weights import weights_by_subgroup
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.spaces import Pair
from fastmatch.design.matching.strata import nearest_groups, strata_centers
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.estimators.corrections.fit import Fit, ModelContext
from fastmatch.estimators.corrections.linear import fit_linear
from fastmatch.estimators.corrections.models import OutcomeModels
from fastmatch_kernels.threads import Workers

# Logit scores that vary no more than this differ only by rounding, and give a line no slope.
_NO_VARIANCE = 1e-18


class WorkingParts(NamedTuple):
    """The two parts of each unit's contribution."""

    fitted: Array  # μ̂, units × arms
    weighted_residuals: Array  # K (Y − μ̂), units × subgroups


def has_line_for_each_pair(design: Matches) -> bool:
    """Whether each pair of arms was matched on a number of its own, which leaves the other scores unmatched."""
    return design.options.on_a_line and len(design.cohort.arms) > 2


def working_parts(design: Matches, models: OutcomeModels, weights: SubgroupWeights) -> WorkingParts:
    """The parts of an uncorrected estimate's contributions."""
    fit = _fit_on_scores_or_covariates(design, models)
    if has_line_for_each_pair(design):
        return _parts_on_lines(design, models, weights, fit)
    return WorkingParts(fit.fitted, weights.weights * fit.residuals[:, None])


def _fit_on_scores_or_covariates(design: Matches, models: OutcomeModels) -> Fit:
    cohort = design.cohort
    if design.options.method != "covariates":
        cohort = cohort.with_rows(MemoryRows(design.scored.logits), list(map(str, cohort.arms)), models.workers)
    context = ModelContext(cohort, design.reference, design.weights, design.target_weights, models.context.every_arm)
    return fit_linear(context, models.outcome, models.workers)


def _parts_on_lines(design: Matches, models: OutcomeModels, weights: SubgroupWeights, own_arm_fit: Fit) -> WorkingParts:
    """A regression for each pair of arms, on that pair's line. A donor then has a residual for each arm it serves."""
    cohort, y = design.cohort, models.outcome.centered
    arms, groups = len(cohort.arms), weights.groups
    group_and_arm = weights.group * np.int32(arms) + cohort.arm if len(weights.group) else cohort.arm
    use = weights_by_subgroup(design, group_and_arm, groups * arms, models.workers).weights.reshape(-1, groups, arms)

    every_unit = np.arange(len(y), dtype=np.int32)
    fitted = own_arm_fit.fitted
    weighted_residuals = use[every_unit, :, cohort.arm] * own_arm_fit.residuals[:, None]  # as their own donors
    for (target_arm, donor_arm), space in design.spaces.items():
        targets, donors = design.sites[target_arm].rows, design.sites[donor_arm].rows
        stratum = _strata_of(design, (target_arm, donor_arm), models.workers)
        fit_weights = (cohort.arm == donor_arm) * (1.0 if cohort.sampling is None else cohort.sampling)
        on_line = _regression_within_strata(space.points(every_unit)[:, 0], stratum, y, fit_weights)
        fitted[targets, donor_arm] = on_line[targets]
        weighted_residuals[donors] += use[donors, :, target_arm] * (y - on_line)[donors, None]
    return WorkingParts(fitted, weighted_residuals)


def _strata_of(design: Matches, pair: Pair, workers: Workers) -> Array:
    """Each unit's stratum for this pair of arms, counted from zero. Only vector matching has more than one."""
    cohort, logits = design.cohort, design.scored.logits
    if design.options.method != "vector":
        return np.zeros(cohort.rows.size, np.int32)
    centers = strata_centers(logits, pair, design.options.strata, workers, or_ones(cohort.sampling))
    return nearest_groups(logits, np.arange(cohort.rows.size, dtype=np.int32), NO_CODES, pair, centers)


def _regression_within_strata(x: Array, stratum: Array, y: Array, weights: Array) -> Array:
    """Every unit's value in the least squares of y on x, with one slope and an intercept for each stratum.

    Only the units with weight count in the fit. A stratum that has none takes the means of them all.
    """
    totals = np.bincount(stratum, weights)

    def stratum_means(values: Array) -> Array:
        means = np.full(len(totals), np.average(values, weights=weights))
        np.divide(np.bincount(stratum, weights * values), totals, out=means, where=totals > 0)
        return means[stratum]

    deviations = x - stratum_means(x)
    variance = np.average(deviations**2, weights=weights)
    slope = np.average(deviations * y, weights=weights) / variance if variance > _NO_VARIANCE else 0.0
    return np.asarray(stratum_means(y) + slope * deviations)
