"""Estimation on a match: what it keeps between outcomes, and what it refuses."""

from typing import Any

import numpy as np

from fastmatch.arrays import NO_CODES, NO_WEIGHTS
from fastmatch.data.cohort import Cohort
from fastmatch.data.groups import Groups
from fastmatch.data.outcome import Outcome
from fastmatch.data.rows import MemoryRows
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch.design.subgroup_weights import SubgroupWeights, matched_subgroup_weights, target_weights
from fastmatch.errors import InputError, NeedsCorrection
from fastmatch.estimators.contributions import Contributions, from_contributions, target_means
from fastmatch.estimators.corrections.fit import Fit, ModelContext
from fastmatch.estimators.corrections.linear import fit_linear
from fastmatch.estimators.corrections.models import OutcomeModels, correction_name
from fastmatch.estimators.corrections.regression_weights import total_weights
from fastmatch.estimators.imputed import MatchedOutcome
from fastmatch.estimators.interface import Estimate, Estimator
from fastmatch.estimators.options import EstimateOptions
from fastmatch.estimators.variances import formulas as matched
from fastmatch.estimators.variances.estimated_scores import check_design, covariance_with_scores
from fastmatch.estimators.variances.neighbourhoods import NEIGHBOURS, Neighbourhoods, from_residuals
from fastmatch.results.rosenbaum import rank_sums
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.influence import Units

_NOTES = {
    "randomization": ("The randomization variance ignores the reuse of donors. It is for comparison only.",),
    "sample": ("The intervals are for the effect in these very units, not in a population like them.",),
}


def matching_options(scored: ScoredCohort, options: MatchOptions, estimator: EstimateOptions) -> dict[str, Any]:
    exact, correction = list(scored.cohort.exact) or None, correction_name(estimator.correction)
    return {**options.as_options(), "exact": exact, **estimator._asdict(), "correction": correction}


def check_neighbours(scored: ScoredCohort, neighbours: int | None) -> None:
    cohort = scored.cohort
    for arm in scored.donor_arms if neighbours else ():
        if cohort.moments.sizes[arm] <= neighbours:
            raise InputError(
                f"Arm {cohort.arms[arm]!r} has {cohort.moments.sizes[arm]:,.0f} units, too few for "
                f"variance_matches={neighbours}. Lower it, or merge or leave out the arm."
            )


class MatchingEstimator(Estimator):
    name = "matching"
    design: Matches

    def __init__(self, matches: Matches) -> None:
        self.design, self._neighbourhoods = matches, Neighbourhoods(matches)

    def context(self, cohort: Cohort) -> ModelContext:
        matches = self.design
        uneven = target_weights(matches) if matches.dropped != cohort.dropped else None
        return ModelContext(cohort, matches.scored.reference, matches.weights, uneven)

    def subgroup_weights(self, by: Groups | None, workers: Workers) -> SubgroupWeights:
        if by is not None:
            return matched_subgroup_weights(self.design, by.code, len(by.levels), workers)
        if self.design.scored.cohort.sampling is not None:
            return matched_subgroup_weights(self.design, NO_CODES, 1, workers)
        return SubgroupWeights(NO_CODES, self.design.weights[:, None], {})

    def rank_sums(self, outcome: Outcome) -> Any:
        table = self.design.in_pairs(outcome.values)
        return None if table is None else rank_sums(table)

    def options(self, estimator: EstimateOptions) -> dict[str, Any]:
        return matching_options(self.design.scored, self.design.options, estimator)

    def estimate(
        self,
        models: OutcomeModels,
        estimator: EstimateOptions,
        subgroup_weights: SubgroupWeights,
        clusters: Groups | None,
    ) -> Estimate:
        self._check(estimator)
        if isinstance(caliper := self.design.options.caliper, dict) and models.outcome.name in caliper:
            raise InputError(f"The outcome {models.outcome.name!r} also has a caliper. Give it one role.")
        own = MatchedOutcome(self.design, models, estimator, subgroup_weights, self._neighbourhoods)
        notes = _NOTES.get(estimator.variance, ())
        if clusters is not None:
            found = self._clustered(own, clusters)
            return found._replace(notes=(*notes, *found.notes))
        if estimator.variance == "estimated-scores":
            y, neighbours = models.outcome.centered, estimator.variance_matches or NEIGHBOURS
            covariance, warnings = covariance_with_scores(self.design, y, neighbours, models.workers)
            return Estimate(matched.means(own), covariance, warnings=tuple(warnings))
        if estimator.variance != "randomization" and not estimator.one_sigma:
            # The search goes first, so that its trees are gone before the fitted values take their place.
            self._neighbourhoods.find(estimator, models.workers)
        return Estimate(matched.means(own), matched.COVARIANCES[estimator.variance](own), notes=notes)

    def _check(self, estimator: EstimateOptions) -> None:
        cohort, neighbours = self.design.scored.cohort, estimator.variance_matches
        if cohort.sampling is not None:
            estimator.refuse_if_plain("sampling_weights")
        if estimator.variance == "estimated-scores":
            check_design(self.design)
        from_outcomes = estimator.variance == "sample" and not from_residuals(estimator)
        if neighbours and self.design.set_of is not None and not from_outcomes:
            raise InputError("In sets no donor is reused, so no neighbours are needed. Leave out variance_matches.")
        check_neighbours(self.design.scored, neighbours)

    def _clustered(self, own: MatchedOutcome, clusters: Groups) -> Estimate:
        """φ(w) is μ̂w − Ȳ(w) for a target, plus L times the residual for a unit of arm w."""
        context, workers, (group, weights, _, _) = own.models.context, own.models.workers, own.subgroup_weights
        cohort = context.cohort
        fit = own.fit if own.fit.name else self._working_fit(own.models)
        direct = total_weights(context, fit, own.subgroup_weights, workers) * fit.residuals[:, None]
        sizes, levels = target_means(fit.fitted, group, context.targets, weights.shape[1], workers)
        levels += np.column_stack([np.bincount(cohort.arm, column) for column in direct.T]).T / sizes[:, None]
        fitted = np.empty((len(direct), 0)) if own.estimator.variance == "sample" else fit.fitted
        units = Units(cohort.arm, group, context.targets, fitted, direct, np.empty((len(direct), 0)), NO_WEIGHTS)
        means = levels if own.fit.name else matched.means(own)
        return from_contributions(cohort, means, Contributions(units, weights, sizes, levels), clusters, workers)

    def _working_fit(self, models: OutcomeModels) -> Fit:
        """With no correction, a regression on what was matched parts the targets' variation from the donors' noise."""
        matches, workers = self.design, models.workers
        cohort = matches.scored.cohort
        if matches.options.on_a_line and len(cohort.arms) > 2:
            raise NeedsCorrection(
                f"clusters= needs a correction with method={matches.options.method!r}, which leaves the other scores "
                "unmatched. Choose a correction, or method='gps'."
            )
        if matches.options.method != "covariates":
            cohort = cohort.with_rows(MemoryRows(matches.scored.logits), list(map(str, cohort.arms)), workers)
        context = self.context(cohort)
        context.every_arm = models.context.every_arm
        return fit_linear(context, models.outcome, workers)._replace(regression=None)
