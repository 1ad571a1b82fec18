"""The matching estimator and its joint variance, for a match on the workers."""

from typing import Any

import numpy as np

from fastmatch.arrays import NO_CODES, NO_WEIGHTS, Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.groups import Groups
from fastmatch.data.vectors import map_rows, sum_rows
from fastmatch.design.matching.spaces import SCORE_NOISE
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.distributed.match import DistributedMatch, by_cell
from fastmatch.distributed.search.nearest import Search, Vectors, link
from fastmatch.distributed.search.network import Found
from fastmatch.distributed.search.settling import Linked
from fastmatch.estimators.corrections.fit import ModelContext
from fastmatch.estimators.corrections.models import OutcomeModels
from fastmatch.estimators.diagnostics import arm_examples
from fastmatch.estimators.imputed import from_grams
from fastmatch.estimators.interface import Estimate, Estimator
from fastmatch.estimators.matching import check_neighbours, matching_options
from fastmatch.estimators.options import EstimateOptions
from fastmatch.estimators.variances import formulas as matched
from fastmatch.estimators.variances.neighbourhoods import NEIGHBOURS, from_residuals
from fastmatch_kernels.search.links import UNLIMITED, Rule
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.imputed import imputed_gram, reuse_variance
from fastmatch_kernels.variance.tally import SQUARES, local_variances, matched_means, summarise


def _matched_means(linked: Linked, arm: int, values: Array) -> Found:
    queries, donors, links = linked
    means = np.empty(len(queries.size))
    matched_means(links, summarise(donors.site, donors.size, values), means)
    yield queries.rows, arm, means[queries.site]


def _variances(linked: Linked, arm: int, values: Array) -> Found:
    """Every query is a donor too, so the donors' sites are no fewer than theirs. A unit with no neighbour gets NaN."""
    queries, donors, links = linked
    yield queries.rows, 0, local_variances(links, summarise(donors.site, donors.size, values), False)[queries.site]


def _all_scores(logits: Array) -> Array:
    """Two arms' scores are each other's negatives, so one of them gives the same neighbours."""
    return logits if logits.shape[1] > 2 else logits[:, :1].copy()


def _grams(arm: Array, retained: Array, y: Array, fitted: Array, means: Array, origin: Array) -> Any:
    kept, by_arm = retained.astype(np.int32), means.T.copy()
    members = (np.flatnonzero(retained & (arm == own)).astype(np.int32) for own in range(len(origin)))
    return sum(
        imputed_gram(own, rows, rows, kept, NO_WEIGHTS, y, fitted, by_arm, origin) for own, rows in enumerate(members)
    )


def _reuse(arm: Array, residuals: Array, regression_weights: Array, usage: Array, variances: Array, arms: int) -> Array:
    members = (np.flatnonzero(arm == own).astype(np.int32) for own in range(arms))
    return np.array([
        reuse_variance(rows, residuals[rows], regression_weights[rows] if len(regression_weights) else regression_weights, usage, variances) for rows in members
    ])  # fmt: skip


class DistributedEstimator(Estimator):
    name = "matching"
    design: DistributedMatch

    def __init__(self, design: DistributedMatch) -> None:
        self.design = design

    def context(self, cohort: Cohort) -> ModelContext:
        own = self.design
        return ModelContext(
            cohort, own.scored.reference, own.weights, own.retained * 1.0 if own.dropped != cohort.dropped else None
        )

    def subgroup_weights(self, by: Groups | None, workers: Workers) -> SubgroupWeights:
        return SubgroupWeights(NO_CODES, self.design.weights[:, None], {})

    def options(self, estimator: EstimateOptions) -> dict[str, Any]:
        return matching_options(self.design.scored, self.design.options, estimator)

    def estimate(
        self,
        models: OutcomeModels,
        estimator: EstimateOptions,
        subgroup_weights: SubgroupWeights,
        clusters: Groups | None,
    ) -> Estimate:
        design, scored, y = self.design, self.design.scored, models.outcome.centered
        check_neighbours(scored, estimator.variance_matches)
        arm, arms, fit = scored.cohort.arm, len(scored.cohort.arms), models.fit(estimator.model)
        means, origin = design.network.sums(_matched_means, arms, fit.residuals), arm_examples(arm, y, arms)[0]
        imputed = from_grams(
            sum_rows(_grams, arm, design.retained, y, fit.fitted, means, shared=(origin,))[None, None], origin
        )
        del means
        source = fit if from_residuals(estimator) else models.fit(None)
        variances = self._local_variances(source.residuals, estimator)
        reuse = sum_rows(
            _reuse, arm, source.residuals, source.regression_weights, design.usage, variances, shared=(arms,)
        )
        reuse = np.where(np.isin(range(arms), scored.donor_arms), np.maximum(reuse, 0), 0)
        return Estimate(imputed.means, matched.from_sums(imputed, reuse[:, None, None]))

    def _local_variances(self, values: Any, estimator: EstimateOptions) -> Any:
        """σ² of each reused unit, from its neighbours in its cell, or in its whole arm if it is alone in the cell."""
        design, rule = self.design, Rule((estimator.variance_matches or NEIGHBOURS) + 1, UNLIMITED, SCORE_NOISE**2)
        searches = [Search([arm], arm, rule, _all_scores, design.cells, by_cell) for arm in design.scored.donor_arms]
        if design.options.method == "scalar" and estimator.correction is None and len(design.scored.cohort.arms) > 2:
            on_matched_score = {own.donor: own.points for own in design.searches}
            searches = [own._replace(points=on_matched_score[own.donor]) for own in searches]

        def among(cell: Any, asks: Any) -> Any:
            vectors = Vectors(design.scored.cohort.arm, cell, design.scored.logits, asks)
            return link(searches, vectors).sums(_variances, 1, values)[:, 0]

        found = among(design.scored.cohort.cell, design.weights * design.weights > design.usage[:, SQUARES])
        alone = np.isnan(found)
        if design.cells == 1 or not sum_rows(np.count_nonzero, alone):
            return found
        return map_rows(np.where, alone, among(NO_CODES, alone), found)
