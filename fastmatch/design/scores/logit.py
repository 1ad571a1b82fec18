"""Fits the multinomial logit, in whitened coordinates, to nearly the last digit.

Less would not do: among a million units, an error of 1e-10 in the scores changes some matches, and so lets the order
of the rows into the answer.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastmatch.algebra import cholesky, solve
from fastmatch.arrays import Array, or_ones
from fastmatch.data.cohort import Cohort
from fastmatch_kernels.rows.logit import logit_sums
from fastmatch_kernels.threads import Workers

_PRECISION = 1e-14  # of the linear predictors
_FLAT = 1e-9  # information per unit below which the likelihood has no maximum worth the name
_LONGEST = 3  # step, over the size of the coefficients
RIDGE = 1e-6  # per unit; used only under separation
_NEWTON_UP_TO = 1_200  # coefficients; beyond, the information matrix costs more than the steps it saves
_MOST_STEPS, _MOST_CHEAP_STEPS, _MEMORY = 200, 1_000, 40


@dataclass(frozen=True)
class Logit:
    coefficients: Array  # (arms − 1) × whitened terms
    ridge: float = 0.0
    converged: bool = True
    escape: Array | None = None  # under separation, directions in which the coefficients grow without bound


def _positions(free: int, terms: int) -> Array:
    """Where each entry of the information matrix stands in its blocks for the pairs of arms j ≤ k."""
    blocks = np.zeros((free, free), np.intp)
    blocks[np.triu_indices(free)] = np.arange(free * (free + 1) // 2) * terms**2
    within = np.arange(terms**2).reshape(terms, 1, terms)
    return np.asarray(np.maximum(blocks, blocks.T)[:, None, :, None] + within).reshape(free * terms, -1)


_few_positions = functools.lru_cache(16)(_positions)


def evaluate(
    cohort: Cohort, coefficients: Array, ridge: float, with_information: bool, workers: Workers
) -> tuple[float, Array, Array]:
    """The log-likelihood, gradient and information."""
    basis, free = cohort.moments.basis, len(coefficients)
    shared = (cohort.moments.center, coefficients.dot(basis.T), with_information)
    inputs = (cohort.arm, or_ones(cohort.sampling))
    likelihood, gradient, information = cohort.rows.run(workers, logit_sums, inputs, (), shared)
    gradient, ridge = gradient.dot(basis), ridge * cohort.rows.size
    if with_information:
        positions, blocks = _few_positions if coefficients.size <= 64 else _positions, basis.T @ information @ basis
        information = blocks[0] if free == 1 else blocks.take(positions(*coefficients.shape))
    if ridge:  # on each arm's slopes less their mean over all arms, so that no arm is special
        among, slopes = ridge * (np.eye(free) - 1 / (free + 1)), np.arange(coefficients.shape[1]) > 0
        pull = among @ coefficients * slopes
        likelihood, gradient = likelihood - (pull * coefficients).sum() / 2, gradient - pull
        if with_information:
            information = information + np.kron(among, np.diag(slopes))
    return likelihood, gradient, information


def fit_logit(cohort: Cohort, workers: Workers) -> Logit:
    (means, scatter), log_sizes = cohort.moments.by_arm, np.log(cohort.moments.totals)
    null = np.zeros((len(means) - 1, means.shape[1] + 1))
    null[:, 0] = log_sizes[1:] - log_sizes[0]
    if not _largest(means) > 1e-12:  # perfect balance, where any slope would be rounding noise
        return Logit(null)
    climb, start = _newton if null.size <= _NEWTON_UP_TO else _quasi_newton, null
    if (escape := _plain_escape(cohort)) is not None:
        penalised, settled = climb(cohort, null, RIDGE, workers)
        return Logit(penalised, RIDGE, settled, escape)
    # Discriminant analysis costs no pass over the rows, and is nearly the answer when the covariates are normal.
    pooled = cholesky(scatter.sum(0))
    if pooled is not None:
        slopes = solve(pooled, means.T).T * cohort.rows.size
        if _largest(slopes) < 5:
            start = np.concatenate([(log_sizes - (slopes * means).sum(1) / 2)[:, None], slopes], axis=1)
            start = start[1:] - start[0]
    coefficients, converged = climb(cohort, start, 0.0, workers)
    if converged:
        return Logit(coefficients)
    # The penalised maximum is unique, so the answer does not depend on where the iterations gave up.
    penalised, settled = climb(cohort, null, RIDGE, workers)
    coefficients, converged = climb(cohort, penalised, 0.0, workers)
    return Logit(coefficients) if converged else Logit(penalised, RIDGE, settled, coefficients - penalised)


def _plain_escape(cohort: Cohort) -> Array | None:
    """If an arm lies wholly at one end of a column, as when it lacks a level, no climb need find that out."""
    moments = cohort.moments
    at_end = ((moments.high == moments.lowest) | (moments.low == moments.highest)) & moments.varies
    if not np.count_nonzero(at_end):
        return None
    columns = at_end.any(0)
    return np.asarray(moments.covariance[columns] / moments.spread[columns, None] @ moments.basis[1:])


def _largest(values: Array) -> float:
    return float(max(map(abs, values.ravel().tolist()), default=0))


def _settled(size: float, previous: float, scale: float) -> bool:
    """The error left after this step is too small to matter, or the steps are down to rounding noise."""
    rate = min(size / previous, 1.0) if previous else 1.0
    return size * rate < _PRECISION * scale or (rate > 0.5 and size < 1e-10 * scale)


def _uphill(
    at: Callable[[Array], tuple[float, Array, Array]], start: Array, step: Array, likelihood: float
) -> tuple[Array, tuple[float, Array, Array]]:
    """The step, halved until the likelihood does not fall, and what is found at its end."""
    for _ in range(40):
        found = at(start + step)
        if found[0] >= likelihood - 1e-13 * (1 + abs(likelihood)):
            break
        step = step / 2
    return step, found


def _newton(cohort: Cohort, coefficients: Array, ridge: float, workers: Workers) -> tuple[Array, bool]:
    floor = np.zeros((coefficients.size, coefficients.size))
    floor.flat[:: coefficients.size + 1] = 0.0 if ridge else _FLAT * cohort.rows.size
    stale_after = 1e-3 if coefficients.size <= 64 else 0.05
    likelihood, gradient, information = evaluate(cohort, coefficients, ridge, True, workers)
    fresh, moved, previous = True, 0.0, 0.0
    for _ in range(_MOST_STEPS):
        if fresh:
            factor, moved = cholesky(information), 0.0
            if factor is None or cholesky(information - floor) is None:
                return coefficients, False
        step = solve(factor, gradient.ravel()).reshape(gradient.shape)  # type: ignore[arg-type]
        size, reach = _largest(step), 1 + _largest(coefficients)
        if _settled(size, previous, reach):
            return coefficients + step, True
        moved += size
        fresh = moved > stale_after or size > 0.2 * previous > 0
        at = functools.partial(evaluate, cohort, ridge=ridge, with_information=fresh, workers=workers)
        step = step if size < _LONGEST * reach else step * (_LONGEST * reach / size)
        step, (likelihood, gradient, information) = _uphill(at, coefficients, step, likelihood)
        coefficients, previous = coefficients + step, size
    return coefficients, False


def _quasi_newton(cohort: Cohort, coefficients: Array, ridge: float, workers: Workers) -> tuple[Array, bool]:
    """L-BFGS from the information that holds when all slopes are zero. It is steered by gradients to the end,
    where a library's line search would stop because the likelihood no longer changes in float64."""
    shares = cohort.moments.totals / cohort.rows.size
    guess = (np.diag(1 / shares[1:]) + 1 / shares[0]) / cohort.rows.size
    at = functools.partial(evaluate, cohort, ridge=ridge, with_information=False, workers=workers)
    likelihood, gradient, _ = at(coefficients)
    history: list[tuple[Array, Array, float]] = []
    for _ in range(_MOST_CHEAP_STEPS):
        step, weights = gradient, []
        for move, change, curvature in reversed(history):
            weights.append((move * step).sum() / curvature)
            step = step - weights[-1] * change
        step = guess @ step
        for move, change, curvature in history:
            step = step + (weights.pop() - (change * step).sum() / curvature) * move
        if np.abs(step).max() < 10 * _PRECISION * (1 + np.abs(coefficients).max()):
            return coefficients + step, True
        step, (likelihood, reached, _) = _uphill(at, coefficients, step, likelihood)
        coefficients, change, gradient = coefficients + step, gradient - reached, reached
        curvature = float((step * change).sum())
        if not ridge and np.abs(step).max() > 1e-6 and curvature < 10 * _FLAT * cohort.rows.size * (step**2).sum():
            break
        if curvature > 0:
            history = [*history[-_MEMORY:], (step, change, curvature)]
    return coefficients, False
