"""Inverse probability weighting and the doubly robust estimator, with the sandwich variance.

The sandwich of the stacked equations is Σ ψψ′ / N², where ψ is a unit's influence on the means: directly, through its
arm's regression (the tilt), and through the logit's coefficients.
"""

import functools

import numpy as np

from fastmatch.arrays import Array, frozen
from fastmatch.cohort.cohort import Cohort
from fastmatch.cohort.outcome import Outcome
from fastmatch.design.scores.logit import Logit, evaluate
from fastmatch.design.weights import Weights
from fastmatch.errors import InputError
from fastmatch.estimators.assemble import assemble, check_sizes, outcome_warnings
from fastmatch.limits import MOST_SANDWICH_COEFFICIENTS
from fastmatch.models.regression import CORRECTIONS, check_outcome, fit_outcome
from fastmatch.options import choice
from fastmatch.results.effects import Effects
from fastmatch_kernels.rows.moments import arm_sums
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.influence import corrected_pulls, influence_gram, pulls


def _sensitivity_sums(x: Array, arm: Array, pull: Array, scores: Array, center: Array, whole_cohort: bool) -> Array:
    """Each arm's Σ ω·e·d; for the whole cohort, once for each arm's score as a further factor."""
    return arm_sums(x, arm, pull[:, None] * scores if whole_cohort else pull[:, None], center, scores.shape[1])


class WeightedOutcome:
    """One outcome under one set of weights. Estimators asked of the same object share their work."""

    def __init__(self, weights: Weights, outcome: Outcome, workers: Workers) -> None:
        check_sizes(weights.scored, weights.target_count)
        self._weights, self._outcome, self._workers = weights, outcome, workers
        self._warnings = (*weights.warnings, *outcome_warnings(weights.scored, outcome, weights.target_count))

    def effects(self, correction: str | None) -> Effects:
        choice("correction", correction, CORRECTIONS)
        check_outcome(self._outcome, correction)
        design, scored, y = self._weights, self._weights.scored, self._outcome.centered
        cohort, weights, targets = scored.cohort, design.weights, design.target_count
        arms, warnings = len(cohort.arms), self._warnings
        reference = -1 if scored.reference is None else scored.reference
        if correction is None:
            _, means = pulls(cohort.arm, weights, y, np.zeros(arms), 1 / design.totals)
            pull, _ = pulls(cohort.arm, weights, y, means, targets / design.totals)
            direct, fitted = pull, np.empty((len(y), 0))
        else:
            fit = fit_outcome(scored, self._outcome, correction, weights, None, self._workers)
            fitted, warnings = fit.fitted, warnings + fit.warnings
            pull, direct, sums = corrected_pulls(cohort.arm, weights, y, fitted, fit.tilt, reference)
            means = sums / targets
        shared = (cohort.moments.center, self._through_scores(pull), means, reference)
        gram = cohort.rows.run(
            self._workers, influence_gram, (cohort.arm, scored.probabilities, fitted, direct), (), shared
        )
        return assemble(
            scored, self._outcome, means, gram / targets**2, {"correction": correction},
            estimator="weighting",
            targets=targets,
            dropped=dict(cohort.dropped),
            notes=scored.notes + (("The supplied scores count as known in the variance.",) * (scored.logit is None)),
            warnings=warnings,
        )  # fmt: skip

    def _through_scores(self, pull: Array) -> Array:
        """For each mean, the direction in which a unit's log-likelihood gradient moves it."""
        scored = self._weights.scored
        cohort, arms, basis = scored.cohort, len(scored.cohort.arms), scored.cohort.moments.basis
        if scored.logit is None:
            return np.zeros((arms, 0, len(basis)))
        if "inverse information" not in scored.remembered:
            scored.remembered["inverse information"] = _inverse_information(cohort, scored.logit, self._workers)
        shared = (cohort.moments.center, scored.reference is None)
        sums = cohort.rows.run(self._workers, _sensitivity_sums, (cohort.arm, pull, scored.probabilities), (), shared)
        # ∂ log ω / ∂η(k) is r(k) − [k = w] for the whole cohort, and [k = t] − [k = w] for a reference arm t.
        signs = _signs(arms, scored.reference)
        slopes = sums[:, 1:] + signs * sums.sum(1, keepdims=True) if scored.reference is None else signs * sums
        whitened = slopes.reshape(-1, len(basis)).dot(basis).reshape(arms, -1)
        directions = whitened.dot(scored.remembered["inverse information"]).reshape(-1, basis.shape[1]).dot(basis.T)
        return np.asarray(directions.reshape(slopes.shape))


@functools.lru_cache(16)
def _signs(arms: int, reference: int | None) -> Array:
    """[k = t] − [k = w], for each arm w and each arm k after the first."""
    signs: Array = (np.arange(arms) == reference) - np.eye(arms)
    return frozen(signs[:, 1:, None])


def _inverse_information(cohort: Cohort, logit: Logit, workers: Workers) -> Array:
    if logit.coefficients.size > MOST_SANDWICH_COEFFICIENTS:
        raise InputError(
            f"The score model has {logit.coefficients.size:,} coefficients; the limit for the weighting variance "
            f"is {MOST_SANDWICH_COEFFICIENTS:,}. Use fewer arms or covariates, supply scores=, or match instead."
        )
    return np.linalg.inv(evaluate(cohort, logit.coefficients, logit.ridge, True, workers)[2])
