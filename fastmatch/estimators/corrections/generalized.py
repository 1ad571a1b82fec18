"""Logistic or Poisson regression in each arm, by Newton's method.

Both models use their canonical link. So with the linear predictor η = d′β, the mean μ, the variance function V and the
sampling weights s, the log-likelihood has the gradient Σ s (y − μ) d and the information Σ s V dd′. These are sums over
rows, so all arms are fitted at once by row passes, and no arm's rows need be in one place.

The steps are taken in coordinates θ, where β = β₀ + Tθ. Here β₀ is the model with no slopes, and T makes the arm's
regressors orthonormal. Over n units an orthonormal regressor has the variance 1 / n, so θ / √n is a standardised slope.

Under separation, as when a rare level has no events, the likelihood rises for ever along some direction, and the
information along it falls to zero. An arm with such a direction is fitted again, with a normal prior on its slopes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array, or_ones
from fastmatch.data.cohort import Cohort
from fastmatch.data.moments import covariates_encoded_by
from fastmatch.data.outcome import Outcome
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch.estimators.corrections.fit import Fit, ModelContext, Regression
from fastmatch.estimators.corrections.predictors import LinearPredictor, NewUnits
from fastmatch.estimators.corrections.regression_weights import corrected_weights
from fastmatch.estimators.corrections.terms import Terms, without_indices
from fastmatch_kernels.rows.moments import arm_sums, weighted_grams
from fastmatch_kernels.rows.predict import own_arm_residuals, predict, predict_with_own_arm
from fastmatch_kernels.threads import Workers

# The precision of a prior with a spread of 2.5 on each standardised slope. It is used only where the data say less than
# it does. A tighter prior would be used more often, and would shrink slopes that the data can tell.
_PRIOR_PRECISION = 1 / 2.5**2
# A Poisson model's information is in the outcome's own units, so only its absence is a sign of separation. It counts as
# absent when it is this many times less than the prior's precision times the arm's mean count.
_POISSON_MARGIN = 100
# A warning names the columns that weigh at least this share of the heaviest. With less, it would name bystanders too.
_NAMED_SHARE = 0.3

# A Poisson prediction stops at this multiple of the largest count, only so that it cannot overflow before `taming.py`
# pulls it back.
_LARGEST_OVERSHOOT = 1e30

# These two only bound the time that a fit which does not converge can take.
_MOST_STEPS = 100
_MOST_HALVINGS = 40
# These allow for rounding error. Each is relative to the size of what it is compared with.
_CONVERGED = 1e-14  # the gain in log-likelihood that a step promises
_ROUNDING = 1e-12  # a fall in the log-likelihood, or a rate's distance from one
_SINGULAR = 1e-13  # an eigenvalue of the information


def fit_logistic(context: ModelContext, outcome: Outcome, workers: Workers) -> Fit:
    if outcome.kind != "binary":
        raise InputError(f"correction='logistic' needs an outcome of 0 and 1, but {outcome.name!r} has other values.")
    return _fit_generalized(context, outcome, workers, logistic=True)


def fit_poisson(context: ModelContext, outcome: Outcome, workers: Workers) -> Fit:
    if outcome.kind == "real":
        raise InputError(f"correction='poisson' needs counts, but {outcome.name!r} has negative values.")
    return _fit_generalized(context, outcome, workers, logistic=False)


class _Evaluation(NamedTuple):
    """The penalised log-likelihood at some θ. Each field has a first axis of arms."""

    theta: Array
    log_likelihood: Array
    gradient: Array
    information: Array


class _Likelihood:
    """Every arm's log-likelihood as a function of its θ.

    Attributes:
        rates: Each arm's mean outcome.
        has_no_slopes: Whether an arm is predicted by its rate alone, since it is not modelled, has no events, or has
            nothing but events.
        factors: Each arm's T, which is zero if it has no slopes.
        null_variances: Each arm's V under β₀.
        totals: Each arm's sum of sampling weights, n.
    """

    def __init__(self, cohort: Cohort, terms: Terms, y: Array, logistic: bool, workers: Workers) -> None:
        self.logistic = logistic
        self.totals = terms.moments.totals
        self.rates = np.bincount(cohort.arm, y if cohort.sampling is None else y * cohort.sampling) / self.totals
        self.has_no_slopes = (self.rates == 0) | (np.array(terms.ranks) == 0)
        if logistic:
            self.has_no_slopes |= self.rates > 1 - _ROUNDING
        self.factors = terms.factors * ~self.has_no_slopes[:, None, None]

        rates = np.where(self.has_no_slopes, 0.5, self.rates)  # any rate with a finite link will do for those arms
        self.null_variances = rates * (1 - rates) if logistic else rates
        self._null_coefficients = np.zeros((len(rates), terms.rows.width + 1))
        self._null_coefficients[:, 0] = np.log(rates / (1 - rates) if logistic else rates)
        self._terms = terms
        self._workers = workers
        self._inputs = (cohort.arm, y, or_ones(cohort.sampling))

    @property
    def is_free(self) -> Array:
        """Which entries of θ, as arms × terms, have any effect."""
        return np.asarray(np.abs(self.factors).sum(1) > 0)

    def coefficients(self, theta: Array) -> Array:
        """β = β₀ + Tθ, as arms × terms."""
        return np.asarray(self._null_coefficients + np.einsum("wij,wj->wi", self.factors, theta))

    def maximise(self, penalty: Array) -> _Evaluation:
        """The maximum of the log-likelihood less Σ penalty · θ² / 2, where `penalty` is arms × terms."""
        magnitude = self.totals * self.null_variances
        current = self._evaluate(np.zeros(penalty.shape), penalty)
        for _ in range(_MOST_STEPS):
            step = np.einsum("wij,wj->wi", _pseudo_inverse(current.information), current.gradient)
            has_converged = ((step * current.gradient).sum(1) < _CONVERGED * magnitude).all()
            current = self._take_step(current, step, penalty, magnitude)
            if has_converged:
                break
        return current

    def _take_step(self, start: _Evaluation, step: Array, penalty: Array, magnitude: Array) -> _Evaluation:
        """The end of the step, which is halved in each arm until that arm's log-likelihood does not fall."""
        least_accepted = start.log_likelihood - _ROUNDING * (np.abs(start.log_likelihood) + magnitude)
        for _ in range(_MOST_HALVINGS):
            end = self._evaluate(start.theta + step, penalty)
            has_fallen = ~(end.log_likelihood >= least_accepted)  # so that NaN counts as a fall
            if not has_fallen.any():
                return end
            step[has_fallen] /= 2
        return end._replace(theta=start.theta + step)

    def _evaluate(self, theta: Array, penalty: Array) -> _Evaluation:
        log_likelihood, gradient, information = self._terms.rows.run(
            self._workers,
            _likelihood_sums,
            inputs=self._inputs,
            shared=(self._terms.moments.center, self.coefficients(theta), self.logistic),
        )
        return _Evaluation(
            theta=theta,
            log_likelihood=log_likelihood - (penalty * theta**2).sum(1) / 2,
            gradient=np.einsum("wi,wij->wj", gradient, self.factors) - penalty * theta,
            information=self.factors.transpose(0, 2, 1) @ information @ self.factors + _diagonals(penalty),
        )


class _Separation(NamedTuple):
    is_separated: Array  # for each arm
    directions: Array  # terms × directions: the changes in β, of any of those arms, about which the data say too little


@dataclass(frozen=True)
class _GeneralizedPredictor:
    """Every arm's fitted model."""

    linear: LinearPredictor  # of η
    logistic: bool
    ceiling: float  # of η
    has_no_slopes: Array  # for each arm: whether it is predicted by its rate alone
    rates: Array
    level: float  # of the outcome

    def __call__(self, units: NewUnits) -> Array:
        return self.fitted_and_variance(self.linear(units))[0]

    def fitted_and_variance(self, linear_predictors: Array) -> tuple[Array, Array]:
        """μ̂ less the outcome's level, and V, at these values of η, which are cut to the ceiling in place."""
        np.minimum(linear_predictors, self.ceiling, out=linear_predictors)
        means, variance_function = _mean_and_variance(linear_predictors, self.logistic)
        fitted = np.where(self.has_no_slopes, self.rates, means)
        fitted -= self.level
        return fitted, variance_function


def _fit_generalized(context: ModelContext, outcome: Outcome, workers: Workers, logistic: bool) -> Fit:
    cohort = context.cohort
    terms = context.terms(workers)
    likelihood = _Likelihood(cohort, terms, outcome.values, logistic, workers)
    maximum = likelihood.maximise(penalty=np.zeros(likelihood.is_free.shape))
    notes, warnings = terms.notes_and_warnings(context.subgroups)
    separation = _find_separation(likelihood, maximum.information)
    if separation is not None:
        maximum = likelihood.maximise(penalty=_prior_penalty(likelihood, separation.is_separated))
        warnings = (*warnings, _separation_warning(context, terms, outcome, separation))

    linear_predictors = np.empty((cohort.rows.size, len(cohort.arms)))
    coefficients = likelihood.coefficients(maximum.theta)
    terms.rows.run(workers, predict, outputs=(linear_predictors,), shared=(terms.moments.center, coefficients))
    can_overflow = not logistic and outcome.values.any()
    predictor = _GeneralizedPredictor(
        linear=LinearPredictor(terms.moments.center, coefficients, terms.expand),
        logistic=logistic,
        ceiling=np.log(outcome.values.max() * _LARGEST_OVERSHOOT) if can_overflow else np.inf,
        has_no_slopes=likelihood.has_no_slopes,
        rates=likelihood.rates,
        level=outcome.level,
    )
    fitted, variance_function = predictor.fitted_and_variance(linear_predictors)
    del linear_predictors

    factors = likelihood.factors
    regression = Regression(
        terms=terms,
        inverse_information=factors @ _pseudo_inverse(maximum.information) @ factors.transpose(0, 2, 1),
        variance_function=variance_function,
    )
    all_targets = SubgroupWeights.within(context.weights)
    return Fit(
        name="logistic" if logistic else "poisson",
        fitted=fitted,
        regression_weights=corrected_weights(context, regression, all_targets, workers)[:, 0] - context.weights,
        residuals=own_arm_residuals(cohort.arm, outcome.centered, fitted),
        regression=regression,
        notes=notes,
        warnings=warnings,
        predictor=predictor,
    )


def _find_separation(likelihood: _Likelihood, information: Array) -> _Separation | None:
    """The arms in which the data say less than the prior about some direction, if there are any."""
    if likelihood.logistic:
        least_information = _PRIOR_PRECISION / likelihood.totals
    else:
        least_information = _PRIOR_PRECISION * likelihood.null_variances / _POISSON_MARGIN / likelihood.totals
    # An entry of θ that has no effect has no information either. It is given enough to pass.
    padding = _diagonals(~likelihood.is_free * 2 * least_information[:, None])
    eigenvalues, eigenvectors = np.linalg.eigh(information + padding)
    is_weak = eigenvalues < least_information[:, None]
    is_separated = np.asarray(is_weak.any(1))
    if not is_separated.any():
        return None
    directions = [likelihood.factors[arm] @ eigenvectors[arm][:, is_weak[arm]] for arm in np.flatnonzero(is_separated)]
    return _Separation(is_separated, np.concatenate(directions, axis=1))


def _prior_penalty(likelihood: _Likelihood, is_separated: Array) -> Array:
    """The prior's precision for each entry of θ. It is zero for intercepts, and in arms that are not separated."""
    # A Poisson model's information falls with the mean count, so for rare counts the prior is weakened to match.
    strength = 1 if likelihood.logistic else np.minimum(likelihood.null_variances, 1)
    precision = is_separated * (_PRIOR_PRECISION * strength / likelihood.totals)
    penalty: Array = likelihood.is_free * precision[:, None]
    penalty[:, 0] = 0
    return penalty


def _separation_warning(context: ModelContext, terms: Terms, outcome: Outcome, separation: _Separation) -> Diagnostic:
    cohort = context.cohort
    loadings = np.linalg.norm(separation.directions[1:], axis=1) * terms.moments.sd
    columns = [terms.names[column] for column in np.flatnonzero(loadings >= _NAMED_SHARE * loadings.max())]
    covariates = listed(covariates_encoded_by(cohort.covariates, without_indices(columns, context.index_names)))
    remedy = f"Merge rare levels of {covariates}, or use" if covariates else "Use"
    labels = listed(cohort.arms[arm] for arm in np.flatnonzero(separation.is_separated))
    return Diagnostic(
        "outcome-separation",
        f"The model of {outcome.name!r} predicts some units perfectly, or nearly so, in the arms {labels}, so its "
        f"slopes there are shrunk a little. {remedy} correction='linear'.",
    )


def _likelihood_sums(
    x: Array, arm: Array, y: Array, sampling: Array, center: Array, coefficients: Array, logistic: bool
) -> tuple[Array, Array, Array]:
    """Each arm's log-likelihood, gradient and information in β, over one block of rows."""
    arm_count = len(coefficients)
    weight = sampling if len(sampling) else 1.0
    linear_predictor = np.empty(len(x))
    no_columns = np.empty((len(x), 0))
    predict_with_own_arm(x, arm, no_columns, linear_predictor, center, coefficients)
    with np.errstate(all="ignore"):  # a step that overflows is halved
        mean, variance = _mean_and_variance(linear_predictor, logistic)
        cumulant = np.logaddexp(0, linear_predictor) if logistic else mean
        log_likelihood = np.bincount(arm, weight * (y * linear_predictor - cumulant), arm_count)
    gradient = arm_sums(x, arm, (weight * (y - mean))[:, None], center, arm_count)[:, 0]
    return log_likelihood, gradient, weighted_grams(x, arm, weight * variance, center, arm_count)


def _mean_and_variance(linear_predictor: Array, logistic: bool) -> tuple[Array, Array]:
    """μ and V at these values of η."""
    if not logistic:
        mean = np.exp(linear_predictor)
        return mean, mean
    odds = np.exp(-np.abs(linear_predictor))  # of the less likely outcome, so that they cannot overflow
    return np.where(linear_predictor > 0, 1, odds) / (1 + odds), odds / (1 + odds) ** 2


def _pseudo_inverse(information: Array) -> Array:
    return np.asarray(np.linalg.pinv(information, _SINGULAR, hermitian=True))


def _diagonals(entries: Array) -> Array:
    """A diagonal matrix for each row of entries."""
    return np.asarray(entries[:, :, None] * np.eye(entries.shape[1]))
