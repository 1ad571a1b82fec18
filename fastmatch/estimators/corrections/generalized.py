"""Each arm's logistic or Poisson regression."""

import numpy as np

from fastmatch.arrays import NO_CODES, Array, or_ones
from fastmatch.data.moments import variables
from fastmatch.data.outcome import Outcome
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.errors import InputError, listed
from fastmatch.estimators.corrections.fit import Fit, ModelContext, Regression
from fastmatch.estimators.corrections.regression_weights import corrected_weights
from fastmatch.estimators.corrections.terms import Terms
from fastmatch_kernels.rows.moments import arm_sums, weighted_grams
from fastmatch_kernels.rows.predict import own_residuals, predict, predict_with_own
from fastmatch_kernels.threads import Workers

_MOST_STEPS = 100
# The precision of a prior with a spread of 2.5 on each standardised slope. It is used where the data say less.
_PRIOR = 1 / 2.5**2


def fit_logistic(context: ModelContext, outcome: Outcome, workers: Workers) -> Fit:
    if outcome.kind != "binary":
        raise InputError(f"correction='logistic' needs an outcome of 0 and 1, but {outcome.name!r} has other values.")
    return _fit(context, outcome, True, workers)


def fit_poisson(context: ModelContext, outcome: Outcome, workers: Workers) -> Fit:
    if outcome.kind == "real":
        raise InputError(f"correction='poisson' needs counts, but {outcome.name!r} has negative values.")
    return _fit(context, outcome, False, workers)


def _mean_and_variance(predictor: Array, binary: bool) -> tuple[Array, Array]:
    if not binary:
        mean = np.exp(predictor)
        return mean, mean
    odds = np.exp(-np.abs(predictor))
    return np.where(predictor > 0, 1, odds) / (1 + odds), odds / (1 + odds) ** 2


def _newton_sums(
    x: Array, arm: Array, y: Array, sampling: Array, center: Array, coefficients: Array, binary: bool
) -> tuple[Array, ...]:
    arms, predictor, weight = len(coefficients), np.empty(len(x)), sampling if len(sampling) else 1.0
    predict_with_own(x, arm, np.empty((len(x), 0)), predictor, center, coefficients)
    with np.errstate(all="ignore"):
        mean, variance = _mean_and_variance(predictor, binary)
        likelihood = np.bincount(arm, weight * (y * predictor - (np.logaddexp(0, predictor) if binary else mean)), arms)
    gradient = arm_sums(x, arm, (weight * (y - mean))[:, None], center, arms)[:, 0]
    return likelihood, gradient, weighted_grams(x, arm, weight * variance, center, arms)


class _Climb:
    """Newton's method for all arms at once, on the block kernels, so that it needs no arm's rows in one place.

    Coefficients are in each arm's orthonormal terms, less those of the model with no slopes.
    """

    def __init__(self, context: ModelContext, terms: Terms, y: Array, binary: bool, workers: Workers) -> None:
        cohort, totals = context.cohort, terms.moments.totals
        self.rates = np.bincount(cohort.arm, y if cohort.sampling is None else y * cohort.sampling) / totals
        constant = (self.rates == 0) | (binary & (self.rates > 1 - 1e-12))
        self.settled = constant | (np.array(terms.ranks) == 0)
        self.factors = terms.factors * ~self.settled[:, None, None]
        rates = np.where(self.settled, 0.5, self.rates)
        self.scale = rates * (1 - rates) if binary else rates
        self._null = np.zeros((len(totals), terms.rows.width + 1))
        self._null[:, 0] = np.log(rates / (1 - rates) if binary else rates)
        self._terms, self._binary, self._workers = terms, binary, workers
        self._inputs = (cohort.arm, y, or_ones(cohort.sampling))

    def coefficients(self, point: Array) -> Array:
        return np.asarray(self._null + np.einsum("wij,wj->wi", self.factors, point))

    def _at(self, point: Array, penalty: Array) -> tuple[Array, Array, Array]:
        shared = (self._terms.moments.center, self.coefficients(point), self._binary)
        likelihood, gradient, grams = self._terms.rows.run(self._workers, _newton_sums, self._inputs, (), shared)
        information = self.factors.transpose(0, 2, 1) @ grams @ self.factors
        information += penalty[:, :, None] * np.eye(penalty.shape[1])
        gradient = np.einsum("wi,wij->wj", gradient, self.factors) - penalty * point
        return likelihood - (penalty * point**2).sum(1) / 2, gradient, information

    def maximum(self, penalty: Array) -> tuple[Array, Array]:
        """The coefficients, and the information there."""
        point, size = np.zeros(penalty.shape), self._terms.moments.totals * self.scale
        likelihood, gradient, information = self._at(point, penalty)
        for _ in range(_MOST_STEPS):
            step = np.einsum("wij,wj->wi", np.linalg.pinv(information, 1e-13, hermitian=True), gradient)
            finished = ((step * gradient).sum(1) < 1e-14 * size).all()
            for _ in range(40):
                reached = self._at(point + step, penalty)
                fell = ~(reached[0] >= likelihood - 1e-12 * (np.abs(likelihood) + size))
                if not fell.any():
                    break
                step[fell] /= 2
            point, (likelihood, gradient, information) = point + step, reached
            if finished:
                break
        return point, information


def _fit(context: ModelContext, outcome: Outcome, binary: bool, workers: Workers) -> Fit:
    cohort, terms = context.cohort, context.terms(False, workers)
    climb, totals = _Climb(context, terms, outcome.values, binary, workers), terms.moments.totals
    used = np.abs(climb.factors).sum(1) > 0
    point, information = climb.maximum(np.zeros(used.shape))
    # A Poisson model's information has the outcome's own units, so there only its absence counts.
    prior = (_PRIOR if binary else _PRIOR * climb.scale / 100) / totals
    values, vectors = np.linalg.eigh(information + (~used * 2 * prior[:, None])[:, :, None] * np.eye(used.shape[1]))
    vague, warnings = values < prior[:, None], list(terms.warnings)
    if (separated := np.flatnonzero(vague.any(1))).size:
        penalty = used * (vague.any(1) * (_PRIOR * (1 if binary else np.minimum(climb.scale, 1)) / totals))[:, None]
        penalty[:, 0] = 0
        point, information = climb.maximum(penalty)
        loose = np.concatenate([climb.factors[arm] @ vectors[arm][:, vague[arm]] for arm in separated], axis=1)
        weight = np.linalg.norm(loose[1:], axis=1) * terms.moments.spread
        columns = [terms.names[at] for at in np.flatnonzero(weight >= 0.3 * weight.max())]
        warnings.append(
            f"The model of {outcome.name!r} predicts some units perfectly, or nearly so, in the arms "
            f"{listed(cohort.arms[arm] for arm in separated)}, so its slopes there are shrunk a little. Merge rare "
            f"levels of {listed(variables(cohort.covariates, columns))}, or use correction='linear'."
        )
    inverse = climb.factors @ np.linalg.pinv(information, 1e-13, hermitian=True) @ climb.factors.transpose(0, 2, 1)
    predictor = np.empty((cohort.rows.size, len(cohort.arms)))
    terms.rows.run(workers, predict, (), (predictor,), (terms.moments.center, climb.coefficients(point)))
    fitted, slopes = _mean_and_variance(predictor, binary)
    regression = Regression(terms, inverse, slopes)
    regression_weights = (
        corrected_weights(context, regression, SubgroupWeights(NO_CODES, context.weights[:, None], {}), workers)[:, 0]
        - context.weights
    )
    fitted = np.where(climb.settled, climb.rates, fitted) - outcome.level
    residuals = own_residuals(cohort.arm, outcome.centered, fitted)
    return Fit(
        "logistic" if binary else "poisson", fitted, residuals, regression_weights, regression, (), tuple(warnings)
    )
