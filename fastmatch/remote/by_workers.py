"""The matching estimator and its joint variance, for a match on the workers."""

from typing import Any

import numpy as np

from fastmatch.arrays import NO_CODES, NO_WEIGHTS, Array
from fastmatch.cohort.cohort import Cohort
from fastmatch.cohort.groups import Groups
from fastmatch.design.loads import Loads
from fastmatch.design.matching.spaces import SCORE_NOISE
from fastmatch.estimators import matched
from fastmatch.estimators.by_matching import check_neighbours, matching_options
from fastmatch.estimators.choices import Estimator
from fastmatch.estimators.doubts import arm_examples
from fastmatch.estimators.imputed import from_grams
from fastmatch.estimators.method import Estimate, Method
from fastmatch.estimators.neighbourhoods import NEIGHBOURS, from_residuals
from fastmatch.models.corrections import Modelled
from fastmatch.models.fit import Setting
from fastmatch.partitions.spread import mapped, summed
from fastmatch.remote.nearest import Search, Vectors, link
from fastmatch.remote.network import Found
from fastmatch.remote.settling import Linked
from fastmatch.remote.tallied import Tallied, by_cell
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


def _reuse(arm: Array, residuals: Array, tilt: Array, usage: Array, variances: Array, arms: int) -> Array:
    members = (np.flatnonzero(arm == own).astype(np.int32) for own in range(arms))
    return np.array([
        reuse_variance(rows, residuals[rows], tilt[rows] if len(tilt) else tilt, usage, variances) for rows in members
    ])  # fmt: skip


class ByWorkers(Method):
    name = "matching"
    design: Tallied

    def __init__(self, design: Tallied) -> None:
        self.design = design

    def setting(self, cohort: Cohort) -> Setting:
        own = self.design
        return Setting(
            cohort, own.scored.reference, own.weights, own.retained * 1.0 if own.dropped != cohort.dropped else None
        )

    def loads(self, by: Groups | None, workers: Workers) -> Loads:
        return Loads(NO_CODES, self.design.weights[:, None], {})

    def options(self, estimator: Estimator) -> dict[str, Any]:
        return matching_options(self.design.scored, self.design.settings, estimator)

    def estimate(self, modelled: Modelled, estimator: Estimator, loads: Loads, clusters: Groups | None) -> Estimate:
        design, scored, y = self.design, self.design.scored, modelled.outcome.centered
        check_neighbours(scored, estimator.variance_matches)
        arm, arms, fit = scored.cohort.arm, len(scored.cohort.arms), modelled.fit(estimator.model)
        means, origin = design.network.sums(_matched_means, arms, fit.residuals), arm_examples(arm, y, arms)[0]
        imputed = from_grams(
            summed(_grams, arm, design.retained, y, fit.fitted, means, shared=(origin,))[None, None], origin
        )
        del means
        source = fit if from_residuals(estimator) else modelled.fit(None)
        variances = self._local_variances(source.residuals, estimator)
        reuse = summed(_reuse, arm, source.residuals, source.tilt, design.usage, variances, shared=(arms,))
        reuse = np.where(np.isin(range(arms), scored.donor_arms), np.maximum(reuse, 0), 0)
        return Estimate(imputed.means, matched.from_sums(imputed, reuse[:, None, None]))

    def _local_variances(self, values: Any, estimator: Estimator) -> Any:
        """σ² of each reused unit, from its neighbours in its cell, or in its whole arm if it is alone in the cell."""
        design, rule = self.design, Rule((estimator.variance_matches or NEIGHBOURS) + 1, UNLIMITED, SCORE_NOISE**2)
        searches = [Search([arm], arm, rule, _all_scores, design.cells, by_cell) for arm in design.scored.donor_arms]
        if design.settings.method == "scalar" and estimator.correction is None and len(design.scored.cohort.arms) > 2:
            on_matched_score = {own.donor: own.points for own in design.searches}
            searches = [own._replace(points=on_matched_score[own.donor]) for own in searches]

        def among(cell: Any, asks: Any) -> Any:
            vectors = Vectors(design.scored.cohort.arm, cell, design.scored.logits, asks)
            return link(searches, vectors).sums(_variances, 1, values)[:, 0]

        found = among(design.scored.cohort.cell, design.weights * design.weights > design.usage[:, SQUARES])
        alone = np.isnan(found)
        if design.cells == 1 or not summed(np.count_nonzero, alone):
            return found
        return mapped(np.where, alone, among(NO_CODES, alone), found)
