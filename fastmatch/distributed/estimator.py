"""The two sums of the joint variance, for a match on the workers.

The checks, the choice of neighbours, the kernels and the formula are those of a match in memory. What differs is that
the sums along links are taken in the boxes that hold the links, and sent back to each unit's partition.
"""

import functools
from dataclasses import replace

import numpy as np

from fastmatch.arrays import NO_CODES, NO_WEIGHTS, Array
from fastmatch.data.groups import Groups
from fastmatch.data.vectors import map_rows, sum_rows
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.distributed.match import DistributedMatch, by_cell
from fastmatch.distributed.search.nearest import Search, UnitVectors, start_searches
from fastmatch.distributed.search.network import Terms
from fastmatch.distributed.search.units import Linked
from fastmatch.distributed.support import workers_can_estimate
from fastmatch.estimators.contributions import Contributions
from fastmatch.estimators.corrections.fit import Fit
from fastmatch.estimators.corrections.models import OutcomeModels
from fastmatch.estimators.diagnostics import arm_values
from fastmatch.estimators.estimate import Estimate
from fastmatch.estimators.imputed import Imputed
from fastmatch.estimators.interface import Estimator
from fastmatch.estimators.matching import MatchedDesignEstimator, MatchingEstimator
from fastmatch.estimators.options import EstimateOptions
from fastmatch.estimators.variances.formulas import joint_from_sums
from fastmatch.estimators.variances.neighbourhoods import NeighbourSearch
from fastmatch.running import RunOptions
from fastmatch_kernels.search.sites import take
from fastmatch_kernels.variance.imputed import ArmTargets, Imputation, imputed_gram, reuse_variance
from fastmatch_kernels.variance.tally import SQUARES, local_variances, matched_means, summarise


class DistributedEstimator(MatchedDesignEstimator):
    """It brings no vector to the caller, unless it is asked for what only the caller can do."""

    design: DistributedMatch
    _on_caller: MatchingEstimator | None = None

    def able_to(self, options: EstimateOptions, running: RunOptions) -> Estimator:
        if self.design.is_reachable and workers_can_estimate(options):
            return self
        return self._in_memory(running)

    def estimate(
        self, models: OutcomeModels, options: EstimateOptions, weights: SubgroupWeights, clusters: Groups | None
    ) -> Estimate:
        assert workers_can_estimate(options) and clusters is None  # see `able_to`
        self.check(options, models.outcome.name)
        fit = models.fit(options.model)
        imputed = self._imputed(models.outcome.centered, fit)
        reuse = self._reuse_sums(fit if options.noise_from_residuals else models.fit(None), options)
        return joint_from_sums(imputed, reuse[:, None, None])

    def contributions(self, models: OutcomeModels, options: EstimateOptions, weights: SubgroupWeights) -> Contributions:
        """They are wanted as arrays, so the caller works them out."""
        estimator = self._in_memory(RunOptions(models.workers.threads))
        outcome = replace(models.outcome, values=np.asarray(models.outcome.values))
        models = OutcomeModels(estimator.default_context, outcome, models.workers)
        return estimator.contributions(models, options, estimator.design.subgroup_weights(None, models.workers))

    def _in_memory(self, running: RunOptions) -> MatchingEstimator:
        if self._on_caller is None:
            self._on_caller = MatchingEstimator(self.design.with_links(running))
        return self._on_caller

    def _imputed(self, outcome: Array, fit: Fit) -> Imputed:
        design, cohort = self.design, self.design.cohort
        donor_residuals = design.network.sums(_donors_mean_residuals, len(cohort.arms), fit.residuals)
        origin = arm_values(cohort.arm, outcome, len(cohort.arms)).first
        vectors = (cohort.arm, design.retained, outcome, fit.fitted, donor_residuals)
        grams = sum_rows(_imputed_gram_of_partition, *vectors, shared=(origin,))[None]
        return Imputed.from_grams(grams, grams, origin)

    def _reuse_sums(self, fit: Fit, options: EstimateOptions) -> Array:
        """Each arm's Σ (L² − Q) σ²."""
        design, arms = self.design, len(self.design.cohort.arms)
        variances = self._local_variances(fit.residuals, NeighbourSearch.plan(design, options))
        vectors = (design.cohort.arm, fit.residuals, fit.regression_weights, design.usage, variances)
        reuse = sum_rows(_reuse_sums_of_partition, *vectors, shared=(arms,))
        return np.where(np.isin(range(arms), design.donor_arms), np.maximum(reuse, 0), 0)

    def _local_variances(self, residuals: Array, plan: NeighbourSearch) -> Array:
        """σ² of each reused unit, from its neighbours in its cell, or in its whole arm if it is alone in the cell."""
        design, cohort = self.design, self.design.cohort
        on_matched_score = {search.donor: search.points for search in design.searches}
        on_scores = functools.partial(_first_scores, plan.scores)
        searches = [
            Search(
                [arm],
                arm,
                plan.rule,
                on_matched_score[arm] if plan.on_matched_score else on_scores,
                design.cells,
                by_cell,
            )
            for arm in design.donor_arms
        ]

        def variances_within(cell: Array, needs_variance: Array) -> Array:
            vectors = UnitVectors(cohort.arm, cell, design.scored.logits, needs_variance)
            network = start_searches(searches, vectors, cohort.moments.sizes)
            variances: Array = network.sums(_neighbourhood_variances, 1, residuals)[:, 0]
            return variances

        is_reused = design.weights * design.weights > design.usage[:, SQUARES]
        variances = variances_within(cohort.cell, is_reused)
        is_alone = np.isnan(variances)
        if design.cells == 1 or not sum_rows(np.count_nonzero, is_alone):
            return variances
        return map_rows(np.where, is_alone, variances_within(NO_CODES, is_alone), variances)


# The rest runs on the workers.


def _first_scores(scores: int, logits: Array, rows: Array) -> Array:
    return take(logits, rows, range(scores))


def _donors_mean_residuals(linked: Linked, donor_arm: int, residuals: Array) -> Terms:
    """For each of one box's targets, in the donor arm's column."""
    targets, donors, links = linked
    means = np.empty(len(targets.size))
    matched_means(links, summarise(donors.site, donors.size, residuals), means)
    yield targets.rows, donor_arm, means[targets.site]


def _neighbourhood_variances(linked: Linked, arm: int, residuals: Array) -> Terms:
    """For each of one box's queries. A unit with no neighbour gets NaN.

    Every query is its own neighbour, so the kernel's output, which is as long as the neighbours' sites, has room.
    """
    queries, neighbours, links = linked
    by_site = local_variances(links, summarise(neighbours.site, neighbours.size, residuals), False)
    yield queries.rows, 0, by_site[queries.site]


def _imputed_gram_of_partition(
    arm: Array, is_retained: Array, outcome: Array, fitted: Array, donor_residuals: Array, origin: Array
) -> Array:
    """In a partition each unit is a site of its own."""
    kept = is_retained.astype(np.int32)
    imputation = Imputation(outcome, fitted, donor_residuals.T.copy(), origin)
    gram = np.zeros((len(origin) + 1, len(origin) + 1))
    for target_arm in range(len(origin)):
        rows = np.flatnonzero(is_retained & (arm == target_arm)).astype(np.int32)
        gram += imputed_gram(ArmTargets(target_arm, rows, rows, kept, NO_WEIGHTS), imputation)
    return gram


def _reuse_sums_of_partition(
    arm: Array, residuals: Array, regression_weights: Array, usage: Array, variances: Array, arms: int
) -> Array:
    sums = np.empty(arms)
    for donor_arm in range(arms):
        rows = np.flatnonzero(arm == donor_arm).astype(np.int32)
        weights = regression_weights[rows] if len(regression_weights) else NO_WEIGHTS
        sums[donor_arm] = reuse_variance(rows, residuals[rows], weights, usage, variances)
    return sums
