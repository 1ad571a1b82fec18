"""The matching estimators: each arm's mean over the targets, and the covariance of those means."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.cohort.outcome import Outcome
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.sites import is_large
from fastmatch.errors import InputError
from fastmatch.estimators.assemble import assemble, check_sizes, outcome_warnings
from fastmatch.estimators.conditional import neighbourhoods
from fastmatch.estimators.curvature import CHECKED, allow_for_curvature, curvature_shifts, find_imbalance, spline_shifts
from fastmatch.limits import MOST_MATCHES
from fastmatch.models.regression import CORRECTIONS, Fit, check_outcome, fit_linear, fit_outcome
from fastmatch.models.terms import spline_terms
from fastmatch.options import choice, flag, whole_number
from fastmatch.results.effects import Effects
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.imputed import imputed_gram, own_residuals, reuse_variance
from fastmatch_kernels.variance.tally import Summary, local_variances, matched_means, summarise

_NO_TILT, _NO_FIT = np.empty(0), np.empty((0, 0))
_FOR_COMPARISON = "The randomization variance ignores the reuse of donors. It is for comparison only."


class Estimator(NamedTuple):
    correction: str | None = "linear"
    variance: str = "joint"
    variance_matches: int | None = None
    residuals: bool | None = None

    def checked(self) -> "Estimator":
        choice("correction", self.correction, CORRECTIONS)
        choice("variance", self.variance, ("joint", "published", "randomization"))
        neighbours, residuals = self.variance_matches, self.residuals
        if self.variance == "randomization" and (neighbours is not None or residuals is not None):
            raise InputError("variance='randomization' estimates no σ², so leave out variance_matches and residuals.")
        if residuals is not None and (residuals := flag("residuals", residuals)) and self.correction is None:
            raise InputError("residuals=True needs a regression, but correction is None. Choose a correction.")
        if neighbours is not None:
            neighbours = whole_number("variance_matches", neighbours, MOST_MATCHES)
        return self._replace(variance_matches=neighbours, residuals=residuals)


@dataclass
class _Imputation:
    """What the matches say of one outcome under one correction."""

    fit: Fit | None
    values: dict[int, Array]  # each donor arm's outcomes, or their residuals
    summaries: dict[int, Summary]  # of those values, by site
    means: Array
    scatter: Array  # Σ (Ŷ − Ȳ)(Ŷ − Ȳ)′


class MatchedOutcome:
    """One outcome on one match. Estimators asked of the same object share their work."""

    def __init__(self, matches: Matches, outcome: Outcome, workers: Workers) -> None:
        check_sizes(matches.scored, matches.target_count)
        self._matches, self._outcome, self._workers = matches, outcome, workers
        self._imputations: dict[str | None, _Imputation] = {}
        self._reuse: dict[tuple[Any, ...], Array] = {}
        lost_targets = matches.dropped != matches.scored.cohort.dropped
        self._retained = matches.retained if lost_targets else None

    @functools.cached_property
    def _warnings(self) -> list[str]:
        return [
            *self._matches.warnings,
            *outcome_warnings(self._matches.scored, self._outcome, self._matches.target_count),
        ]

    def _each(self, task: Any, arms: list[int]) -> list[Any]:
        return self._workers.map(task, arms, is_large(self._matches.scored.cohort))

    def effects(self, estimator: Estimator) -> Effects:
        matches, scored = self._matches, self._matches.scored
        check_outcome(self._outcome, estimator.correction)
        self._check_neighbours(estimator.variance_matches)
        covariance = self._covariance(estimator)
        imputation = self._impute(estimator.correction)
        warnings = [*self._warnings, *(imputation.fit.warnings if imputation.fit else ())]
        if estimator.correction in CHECKED and estimator.variance == "joint":
            shifts, statistics = self.curvature(estimator.correction)
            covariance, curved = allow_for_curvature(scored, estimator.correction, shifts, statistics, covariance)
            warnings += curved
        exact = list(scored.cohort.exact) or None
        return assemble(
            scored, self._outcome, imputation.means, covariance,
            {**matches.settings.as_options(), "exact": exact, **estimator._asdict()},
            estimator="matching",
            targets=matches.target_count,
            dropped=dict(matches.dropped),
            notes=matches.notes + ((_FOR_COMPARISON,) if estimator.variance == "randomization" else ()),
            warnings=tuple(warnings),
        )  # fmt: skip

    def curvature(self, correction: str) -> tuple[Array, Array]:
        matches, imputation = self._matches, self._impute(correction)
        assert imputation.fit is not None
        residuals = np.zeros(len(matches.weights))
        self._each(
            lambda arm: residuals.put(matches.sites[arm].rows, imputation.values[arm]), matches.scored.donor_arms
        )
        scored, fit, remembered = matches.scored, imputation.fit, matches.remembered
        if correction == "quadratic":
            if "spline weights" not in remembered:
                terms = spline_terms(scored, self._workers)
                bent = fit_linear(scored, terms, self._outcome, matches.weights, self._retained, self._workers)
                remembered["spline weights"] = bent.tilt - fit.tilt
            return spline_shifts(scored, fit, remembered["spline weights"], residuals, matches.target_count)
        if "imbalance" not in remembered:
            remembered["imbalance"] = find_imbalance(scored, fit, matches.weights, self._retained, self._workers)
        return curvature_shifts(scored, fit, remembered["imbalance"], residuals, self._workers)

    def _check_neighbours(self, neighbours: int | None) -> None:
        cohort = self._matches.scored.cohort
        for arm in self._matches.scored.donor_arms if neighbours else ():
            if cohort.moments.sizes[arm] <= neighbours:
                raise InputError(
                    f"Arm {cohort.arms[arm]!r} has {cohort.moments.sizes[arm]:,.0f} units, too few for "
                    f"variance_matches={neighbours}. Lower it, or merge or leave out the arm."
                )

    def _impute(self, correction: str | None) -> _Imputation:
        if correction in self._imputations:
            return self._imputations[correction]
        matches, scored, outcome = self._matches, self._matches.scored, self._outcome.centered
        arms, fit = len(matches.sites), None
        if correction is not None:
            fit = fit_outcome(scored, self._outcome, correction, matches.weights, self._retained, self._workers)
        fitted = _NO_FIT if fit is None else fit.fitted
        values, summaries = {}, {}

        def describe(arm: int) -> None:
            own = matches.sites[arm]
            values[arm] = own_residuals(arm, own.rows, outcome, fitted)
            summaries[arm] = summarise(own.site, own.units, values[arm])

        self._each(describe, scored.donor_arms)
        # Each arm's mean is measured from one of its own outcomes, so that a huge effect costs no precision.
        origin = outcome[[own.rows[len(own.rows) // 2] for own in matches.sites]]

        def gram_of(target: int) -> Array:
            own = matches.sites[target]
            matched = np.zeros((arms, len(own.units)))
            others = [donor for donor in range(arms) if donor != target]
            self._workers.map(
                lambda donor: matched_means(matches.links[target, donor], summaries[donor], matched[donor]),
                others, scored.reference is not None and is_large(scored.cohort),
            )  # fmt: skip
            return imputed_gram(target, own.rows, own.site, matches.targets[target], outcome, fitted, matched, origin)

        gram = functools.reduce(np.add, self._each(gram_of, scored.target_arms))
        offsets = gram[0, 1:] / gram[0, 0]
        scatter = gram[1:, 1:] - offsets[:, None] * offsets * gram[0, 0]
        fit = fit and fit._replace(fitted=_NO_FIT)  # the largest array, and done with
        self._imputations[correction] = _Imputation(fit, values, summaries, origin + offsets, scatter)
        return self._imputations[correction]

    def _covariance(self, estimator: Estimator) -> Array:
        targets, correction = self._matches.target_count, estimator.correction
        if estimator.variance == "randomization":
            return self._impute(correction).scatter / (targets * (targets - 1.0))
        joint = estimator.variance == "joint"
        residuals = joint if estimator.residuals is None else estimator.residuals
        key = (correction if residuals else None, estimator.variance_matches or (4 if joint else 1), joint)
        if key not in self._reuse:
            self._reuse[key] = self._reuse_variance(*key)
        if joint:
            return np.asarray((self._impute(correction).scatter + np.diag(self._reuse[key])) / targets**2)
        return np.asarray(np.diag(self._impute(None).scatter.diagonal() + self._reuse[key]) / targets**2)

    def _reuse_variance(self, correction: str | None, neighbours: int, joint: bool) -> Array:
        """Each arm's Σ (L² − Q) σ², with σ² from the residuals of `correction`, or else from the outcomes."""
        # The search goes first, so that its trees are gone before the fitted values take their place.
        links = neighbourhoods(self._matches, neighbours, joint, self._workers)
        matches, imputation = self._matches, self._impute(correction)
        totals = np.zeros(len(matches.sites))

        def add_up(arm: int) -> None:
            own, fit = matches.sites[arm], imputation.fit
            variances = local_variances(links[arm], imputation.summaries[arm], not joint and fit is None)
            tilt = fit.tilt.take(own.rows) if joint and fit is not None else _NO_TILT
            totals[arm] = reuse_variance(own.site, imputation.values[arm], tilt, matches.usage[arm], variances)

        self._each(add_up, matches.scored.donor_arms)
        return np.maximum(totals, 0)
