"""Each arm's regression of the outcome, and how much its noise adds to each unit's weight."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.cohort.outcome import Outcome
from fastmatch.design.scores.scored import Scored
from fastmatch.errors import InputError, listed
from fastmatch.models.terms import Terms, outcome_terms
from fastmatch_kernels.rows.moments import arm_sums, weighted_grams
from fastmatch_kernels.rows.predict import predict, predict_with_own
from fastmatch_kernels.threads import Workers

CORRECTIONS = (None, "linear", "quadratic", "logistic", "poisson")
_MOST_STEPS = 100


class Fit(NamedTuple):
    terms: Terms
    fitted: Array  # μ̂ less the outcome's level, units × arms
    tilt: Array  # L − K
    warnings: tuple[str, ...]


def check_outcome(outcome: Outcome, correction: str | None) -> None:
    if correction == "logistic" and outcome.kind != "binary":
        raise InputError(f"correction='logistic' needs an outcome of 0 and 1, but {outcome.name!r} has other values.")
    if correction == "poisson" and outcome.kind == "real":
        raise InputError(f"correction='poisson' needs counts, but {outcome.name!r} has negative values.")


def fit_outcome(
    scored: Scored, outcome: Outcome, correction: str, weights: Array, retained: Array | None, workers: Workers
) -> Fit:
    """`weights` are K or ω. `retained` marks the targets if some of their arms' units are not among them."""
    terms = outcome_terms(scored, correction, workers)
    if correction in ("logistic", "poisson"):
        return _fit_nonlinear(scored, terms, outcome, correction == "logistic", weights, retained, workers)
    return fit_linear(scored, terms, outcome, weights, retained, workers)


def fit_linear(
    scored: Scored, terms: Terms, outcome: Outcome, weights: Array, retained: Array | None, workers: Workers
) -> Fit:
    arm, arms, center = scored.cohort.arm, len(scored.cohort.arms), terms.moments.center
    marks = () if retained is None else (retained,)
    sums = terms.rows.run(workers, _stacked_sums, (arm, outcome.centered, weights, *marks), (), ((center, arms),))
    by_arm = terms.moments.grams[:, 0] if retained is None else sums[:, 2]
    sums[:, 1] = (by_arm.sum(0) if scored.reference is None else by_arm[scored.reference]) - sums[:, 1]
    coefficients = (sums[:, :2] @ terms.factors) @ terms.factors.transpose(0, 2, 1)
    fitted, tilt = np.empty((len(arm), arms)), np.empty(len(arm))
    stacked = coefficients.transpose(1, 0, 2).reshape(2 * arms, -1).copy()
    terms.rows.run(workers, predict_with_own, (arm,), (fitted, tilt), (center, stacked))
    return Fit(terms, fitted, tilt, terms.warnings)


def _stacked_sums(x: Array, arm: Array, *rest: Array | tuple[Array, int]) -> Array:
    *columns, (center, arms) = rest
    values = np.empty((len(x), len(columns)))
    for at, column in enumerate(columns):
        values[:, at] = column
    return arm_sums(x, arm, values, center, arms)


def _mean_and_variance(predictor: Array, binary: bool) -> tuple[Array, Array]:
    if not binary:
        mean = np.exp(predictor)
        return mean, mean
    odds = np.exp(-np.abs(predictor))
    return np.where(predictor > 0, 1, odds) / (1 + odds), odds / (1 + odds) ** 2


def _own_predictor(x: Array, arm: Array, center: Array, coefficients: Array) -> Array:
    predictor = np.empty(len(x))
    predict_with_own(x, arm, np.empty((len(x), 0)), predictor, center, coefficients)
    return predictor


def _newton_sums(x: Array, arm: Array, y: Array, center: Array, coefficients: Array, binary: bool) -> tuple[Array, ...]:
    arms = len(coefficients)
    with np.errstate(all="ignore"):
        predictor = _own_predictor(x, arm, center, coefficients)
        mean, variance = _mean_and_variance(predictor, binary)
        likelihood = np.bincount(arm, y * predictor - (np.logaddexp(0, predictor) if binary else mean), arms)
    gradient = arm_sums(x, arm, (y - mean)[:, None], center, arms)[:, 0]
    return likelihood, gradient, weighted_grams(x, arm, variance, center, arms)


def _fitted_and_gap(
    x: Array,
    arm: Array,
    weights: Array,
    retained: Array,
    fitted: Array,
    center: Array,
    coefficients: Array,
    binary: bool,
) -> Array:
    """Fills `fitted`, and returns each arm's Σ over targets of v·d less its own Σ K·v·d."""
    arms = len(coefficients)
    predict(x, fitted, center, coefficients)
    with np.errstate(all="ignore"):
        fitted[...], variance = _mean_and_variance(fitted, binary)
        values = variance * (retained[:, None] - weights[:, None] * (arm[:, None] == np.arange(arms)))
    return np.asarray(arm_sums(x, np.zeros(len(x), np.int32), values, center, 1)[0])


def _fit_nonlinear(
    scored: Scored,
    terms: Terms,
    outcome: Outcome,
    binary: bool,
    weights: Array,
    retained: Array | None,
    workers: Workers,
) -> Fit:
    """Newton's method for all arms at once, on the block kernels, so that it needs no arm's rows in one place."""
    cohort, y, center, sizes = scored.cohort, outcome.values, terms.moments.center, terms.moments.sizes
    arms, rates = len(sizes), np.bincount(cohort.arm, y) / sizes
    settled = (rates == 0) | (binary & (rates == 1)) | (np.arange(arms) == scored.reference)
    factors = terms.factors * ~settled[:, None, None]
    transposed = factors.transpose(0, 2, 1)
    rates_inside = np.where(settled, 0.5, rates)
    scale = rates_inside * (1 - rates_inside) if binary else rates_inside
    coefficients = np.zeros((arms, terms.rows.width + 1))
    coefficients[:, 0] = np.log(rates_inside / (1 - rates_inside) if binary else rates_inside)

    def sums_at(point: Array) -> tuple[Array, ...]:
        return terms.rows.run(workers, _newton_sums, (cohort.arm, y), (), (center, point, binary))  # type: ignore[no-any-return]

    likelihood, gradient, grams = sums_at(coefficients)
    for _ in range(_MOST_STEPS):
        information = transposed @ grams @ factors
        inverse = factors @ np.linalg.pinv(information, 1e-13, hermitian=True) @ transposed
        step = np.einsum("wij,wj->wi", inverse, gradient)
        finished = ((step * gradient).sum(1) < 1e-14 * sizes * scale).all()
        for _ in range(40):
            reached = sums_at(coefficients + step)
            fell = ~(reached[0] >= likelihood - 1e-12 * (np.abs(likelihood) + sizes * scale))
            if not fell.any():
                break
            step[fell] /= 2
        coefficients, (likelihood, gradient, grams) = coefficients + step, reached
        if finished:
            break
    information = transposed @ grams @ factors
    inverse = factors @ np.linalg.pinv(information, 1e-13, hermitian=True) @ transposed
    flat = ((np.linalg.eigvalsh(information) > 1e-8 * scale[:, None]).sum(1) < terms.ranks) & ~settled
    if retained is None:
        retained = np.isin(cohort.arm, scored.target_arms)
    fitted, tilt = np.empty((len(y), arms)), np.empty(len(y))
    gap = terms.rows.run(
        workers, _fitted_and_gap, (cohort.arm, weights, retained), (fitted,), (center, coefficients, binary)
    )
    shared = (center, np.ascontiguousarray(np.einsum("wij,wj->wi", inverse, gap)))
    terms.rows.run(workers, predict_with_own, (cohort.arm,), (np.empty((len(y), 0)), tilt), shared)
    fitted[:, settled] = rates[settled]
    fitted -= outcome.level
    warnings = list(terms.warnings)
    if flat.any():
        warnings.append(
            f"The model of {outcome.name!r} predicts some units perfectly in the arms "
            f"{listed(cohort.arms[arm] for arm in np.flatnonzero(flat))}, so the intervals may be too narrow. "
            "Merge rare levels, or use correction='linear'."
        )
    return Fit(terms, fitted, tilt, tuple(warnings))
