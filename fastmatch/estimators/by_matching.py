"""Estimation on a match: what it keeps between outcomes, and what it refuses."""

from typing import Any

import numpy as np

from fastmatch.arrays import NO_CODES, NO_WEIGHTS
from fastmatch.cohort.cohort import Cohort
from fastmatch.cohort.groups import Groups
from fastmatch.cohort.outcome import Outcome
from fastmatch.cohort.rows import MemoryRows
from fastmatch.design.loads import Loads, matched_loads, target_weights
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.settings import Settings
from fastmatch.design.scores.scored import Scored
from fastmatch.errors import InputError
from fastmatch.estimators import matched
from fastmatch.estimators.choices import Estimator
from fastmatch.estimators.contributions import Contributions, from_contributions, target_means
from fastmatch.estimators.fitted_scores import check_design, covariance_with_scores
from fastmatch.estimators.imputed import MatchedOutcome
from fastmatch.estimators.method import Estimate, Method
from fastmatch.estimators.neighbourhoods import NEIGHBOURS, Neighbourhoods, from_residuals
from fastmatch.models.corrections import Modelled, correction_name
from fastmatch.models.fit import Fit, Setting
from fastmatch.models.linear import fit_linear
from fastmatch.models.tilt import whole_weights
from fastmatch.results.rosenbaum import rank_sums
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.influence import Units

_NOTES = {
    "randomization": ("The randomization variance ignores the reuse of donors. It is for comparison only.",),
    "sample": ("The intervals are for the effect in these very units, not in a population like them.",),
}


def matching_options(scored: Scored, settings: Settings, estimator: Estimator) -> dict[str, Any]:
    exact, correction = list(scored.cohort.exact) or None, correction_name(estimator.correction)
    return {**settings.as_options(), "exact": exact, **estimator._asdict(), "correction": correction}


def check_neighbours(scored: Scored, neighbours: int | None) -> None:
    cohort = scored.cohort
    for arm in scored.donor_arms if neighbours else ():
        if cohort.moments.sizes[arm] <= neighbours:
            raise InputError(
                f"Arm {cohort.arms[arm]!r} has {cohort.moments.sizes[arm]:,.0f} units, too few for "
                f"variance_matches={neighbours}. Lower it, or merge or leave out the arm."
            )


class ByMatching(Method):
    name = "matching"
    design: Matches

    def __init__(self, matches: Matches) -> None:
        self.design, self._neighbourhoods = matches, Neighbourhoods(matches)

    def setting(self, cohort: Cohort) -> Setting:
        matches = self.design
        uneven = target_weights(matches) if matches.dropped != cohort.dropped else None
        return Setting(cohort, matches.scored.reference, matches.weights, uneven)

    def loads(self, by: Groups | None, workers: Workers) -> Loads:
        if by is not None:
            return matched_loads(self.design, by.code, len(by.levels), workers)
        if self.design.scored.cohort.sampling is not None:
            return matched_loads(self.design, NO_CODES, 1, workers)
        return Loads(NO_CODES, self.design.weights[:, None], {})

    def rank_sums(self, outcome: Outcome) -> Any:
        table = self.design.in_pairs(outcome.values)
        return None if table is None else rank_sums(table)

    def options(self, estimator: Estimator) -> dict[str, Any]:
        return matching_options(self.design.scored, self.design.settings, estimator)

    def estimate(self, modelled: Modelled, estimator: Estimator, loads: Loads, clusters: Groups | None) -> Estimate:
        self._check(estimator)
        if isinstance(caliper := self.design.settings.caliper, dict) and modelled.outcome.name in caliper:
            raise InputError(f"The outcome {modelled.outcome.name!r} also has a caliper. Give it one role.")
        own = MatchedOutcome(self.design, modelled, estimator, loads, self._neighbourhoods)
        notes = _NOTES.get(estimator.variance, ())
        if clusters is not None:
            found = self._clustered(own, clusters)
            return found._replace(notes=(*notes, *found.notes))
        if estimator.variance == "estimated-scores":
            y, neighbours = modelled.outcome.centered, estimator.variance_matches or NEIGHBOURS
            covariance, warnings = covariance_with_scores(self.design, y, neighbours, modelled.workers)
            return Estimate(matched.means(own), covariance, warnings=tuple(warnings))
        if estimator.variance != "randomization" and not estimator.one_sigma:
            # The search goes first, so that its trees are gone before the fitted values take their place.
            self._neighbourhoods.find(estimator, modelled.workers)
        return Estimate(matched.means(own), matched.COVARIANCES[estimator.variance](own), notes=notes)

    def _check(self, estimator: Estimator) -> None:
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
        setting, workers, (group, weights, _, _) = own.modelled.setting, own.modelled.workers, own.loads
        cohort = setting.cohort
        fit = own.fit if own.fit.name else self._working_fit(own.modelled)
        direct = whole_weights(setting, fit, own.loads, workers) * fit.residuals[:, None]
        sizes, levels = target_means(fit.fitted, group, setting.targets, weights.shape[1], workers)
        levels += np.column_stack([np.bincount(cohort.arm, column) for column in direct.T]).T / sizes[:, None]
        fitted = np.empty((len(direct), 0)) if own.estimator.variance == "sample" else fit.fitted
        units = Units(cohort.arm, group, setting.targets, fitted, direct, np.empty((len(direct), 0)), NO_WEIGHTS)
        means = levels if own.fit.name else matched.means(own)
        return from_contributions(cohort, means, Contributions(units, weights, sizes, levels), clusters, workers)

    def _working_fit(self, modelled: Modelled) -> Fit:
        """With no correction, a regression on what was matched parts the targets' variation from the donors' noise."""
        matches, workers = self.design, modelled.workers
        cohort = matches.scored.cohort
        if matches.settings.on_a_line and len(cohort.arms) > 2:
            raise InputError(
                f"clusters= needs a correction with method={matches.settings.method!r}, which leaves the other scores "
                "unmatched. Choose a correction, or method='gps'."
            )
        if matches.settings.method != "covariates":
            cohort = cohort.with_rows(MemoryRows(matches.scored.logits), list(map(str, cohort.arms)), workers)
        setting = self.setting(cohort)
        setting.every_arm = modelled.setting.every_arm
        return fit_linear(setting, modelled.outcome, workers)._replace(regression=None)
