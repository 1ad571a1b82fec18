"""The multinomial logit of the arm on the covariates, fitted to nearly the last digit.

Less would not do: among a million units, an error of 1e-10 in the scores changes some matches, and so lets the order
of the rows into the answer.

The first arm's linear predictor is zero, and each other arm has an intercept and a slope on each whitened covariate.
Whitened covariates are uncorrelated and have the variance one, so one tolerance suits every cohort.

Under separation, some units have no chance of some arm. The likelihood then rises for ever along some direction, which
is called an escape here, and has no maximum. The fit adds a slight ridge penalty instead, which gives it just one.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastmatch.algebra import cholesky, solve
from fastmatch.arrays import Array, or_ones
from fastmatch.data.cohort import Cohort
from fastmatch_kernels.rows.logit import logit_sums
from fastmatch_kernels.threads import Workers

# The penalty for each unit, under separation. A heavier one would converge sooner, and shrink the sound slopes too.
RIDGE = 1e-6
# The information for each unit below which a direction counts as an escape. A higher limit would spot separation in
# fewer steps, but would take some strong and finite slopes for it.
_FLAT = 1e-9

# These allow for rounding error.
_PRECISION = 1e-14  # the error that may be left in the coefficients, over their size
_STALLED_STEP = 1e-10  # a step, over that size, that is only noise if the steps have stopped shrinking
_ROUNDING = 1e-13  # a fall in the log-likelihood, over its size
_BALANCED = 1e-12  # an arm's mean of a whitened covariate

# The rest change how long the fit takes, but not the maximum that it finds.
_NEWTON_UP_TO = 1_200  # coefficients; beyond, the information matrix costs more than the steps that it saves
_FEW_COEFFICIENTS = 64  # up to here, that matrix is cheap to renew, and its layout is small enough to keep
_RENEW_CHEAP_AFTER = 1e-3  # how far the coefficients may move before a cheap information matrix is renewed
_RENEW_COSTLY_AFTER = 0.05  # and a costly one; an old matrix makes each step cheaper, but less exact
_SLOW_PROGRESS = 0.2  # a step's size over the last one's, above which the matrix is renewed in any case
_LONGEST_STEP = 3  # over the size of the coefficients; a longer step is likely to overshoot, and to need halving
_STEEPEST_START = 5  # a steeper slope from discriminant analysis is likely to be a worse start than no slopes
_SAMPLED_ROWS = 4_000  # for each coefficient; the information from so many is good to a few parts in a hundred
_SHORTEST_STRIDE = 4  # a sample of more than one row in so many saves too little to make up for its error
_LAST_EARLY_STEP = 0.02  # after a step this short, the exact information saves more steps than it costs
_MOST_EARLY_STEPS = 6  # more would mostly be spent in following an escape
_REMEMBERED_STEPS = 40  # by L-BFGS; more describe the curvature better, and take more work for each step
_MEASURABLE_STEP = 1e-6  # a shorter step changes the gradient too little to tell whether the likelihood is flat

# These bound the time that a fit which does not converge can take.
_MOST_NEWTON_STEPS = 200
_MOST_QUASI_NEWTON_STEPS = 1_000
_MOST_HALVINGS = 40


@dataclass(frozen=True)
class Logit:
    """A fitted multinomial logit."""

    coefficients: Array  # (arms − 1) × whitened terms, of which the first is the intercept
    ridge: float = 0.0  # the penalty that the fit used
    converged: bool = True
    escape: Array | None = None  # under separation, directions in the whitened terms, one to a row


class Evaluation(NamedTuple):
    """The penalised log-likelihood and its derivatives at some coefficients."""

    log_likelihood: float
    gradient: Array  # shaped like the coefficients
    information: Array  # with a row and a column for each coefficient, arm by arm; empty if it was not asked for


class _Attempt(NamedTuple):
    """Where a search for the maximum ended."""

    coefficients: Array
    converged: bool


def fit_logit(cohort: Cohort, workers: Workers) -> Logit:
    """The maximum likelihood fit, or the penalised one if the arms are separated."""
    arm_means = cohort.moments.by_arm[0]
    log_sizes = np.log(cohort.moments.totals)
    no_slopes = np.zeros((len(arm_means) - 1, arm_means.shape[1] + 1))
    no_slopes[:, 0] = log_sizes[1:] - log_sizes[0]
    if not _largest(arm_means) > _BALANCED:  # any slope would be rounding error, and would break exact ties
        return Logit(no_slopes)
    maximise = _newton if no_slopes.size <= _NEWTON_UP_TO else _quasi_newton

    escape = _evident_escape(cohort)
    if escape is not None:
        penalised = maximise(cohort, no_slopes, RIDGE, workers)
        return Logit(penalised.coefficients, ridge=RIDGE, converged=penalised.converged, escape=escape)

    start = _discriminant_start(cohort, log_sizes)
    start = _after_early_steps(cohort, no_slopes if start is None else start, workers)
    unpenalised = maximise(cohort, start, 0.0, workers)
    if unpenalised.converged:
        return Logit(unpenalised.coefficients)

    # The penalised maximum is unique, so a second try from there does not depend on where the first gave up.
    penalised = maximise(cohort, no_slopes, RIDGE, workers)
    unpenalised = maximise(cohort, penalised.coefficients, 0.0, workers)
    if unpenalised.converged:
        return Logit(unpenalised.coefficients)
    escape = unpenalised.coefficients - penalised.coefficients
    return Logit(penalised.coefficients, ridge=RIDGE, converged=penalised.converged, escape=escape)


def _evident_escape(cohort: Cohort) -> Array | None:
    """The directions of the columns in which some arm lies wholly at one end, as when it lacks a level.

    That is separation, and the arms' ranges show it without a step being taken.
    """
    moments = cohort.moments
    is_at_one_end = ((moments.high == moments.lowest) | (moments.low == moments.highest)) & moments.varies
    if not np.count_nonzero(is_at_one_end):
        return None
    columns = is_at_one_end.any(0)
    # A standardised column's covariances with the whitened covariates are its coordinates in them.
    return np.asarray(moments.covariance[columns] / moments.sd[columns, None] @ moments.basis[1:])


def _discriminant_start(cohort: Cohort, log_sizes: Array) -> Array | None:
    """The coefficients of linear discriminant analysis, or None if they would make a poor start.

    If the covariates are normal in each arm, with the means m and one covariance Σ, then Bayes' rule gives a logit with
    the slopes Σ⁻¹m and the intercepts log n − m′Σ⁻¹m / 2. That is often close, and costs no pass over the rows.
    """
    means, scatter = cohort.moments.by_arm
    pooled_factor = cholesky(scatter.sum(0))
    if pooled_factor is None:
        return None
    slopes = solve(pooled_factor, means.T).T * cohort.rows.size
    if not _largest(slopes) < _STEEPEST_START:
        return None
    intercepts = log_sizes - (slopes * means).sum(1) / 2
    coefficients = np.concatenate([intercepts[:, None], slopes], axis=1)
    return np.asarray(coefficients[1:] - coefficients[0])


def _after_early_steps(cohort: Cohort, coefficients: Array, workers: Workers) -> Array:
    """A nearer start for a large cohort, from Newton's steps that take their information from a sample of the rows.

    Far from the maximum a step is rough in any case, so the exact information would be wasted on it. The gradient is
    exact, and so is all that follows, so the sample cannot change the maximum that is found. If it misleads, as when it
    misses a rare level, the steps stop.
    """
    stride = cohort.rows.size // (_SAMPLED_ROWS * coefficients.size)
    if stride < _SHORTEST_STRIDE or coefficients.size > _NEWTON_UP_TO:
        return coefficients
    best, highest = coefficients, -np.inf
    for _ in range(_MOST_EARLY_STEPS):
        current = evaluate_logit(cohort, coefficients, 0.0, True, workers, stride)
        if not current.log_likelihood > highest:
            break
        best, highest = coefficients, current.log_likelihood
        factor = cholesky(current.information, _FLAT * cohort.rows.size)
        if factor is None:
            break
        step = solve(factor, current.gradient.ravel()).reshape(coefficients.shape)
        coefficients = coefficients + step
        if _largest(step) < _LAST_EARLY_STEP:
            return coefficients
    return best


def evaluate_logit(
    cohort: Cohort, coefficients: Array, ridge: float, with_information: bool, workers: Workers, stride: int = 1
) -> Evaluation:
    """The log-likelihood and its derivatives, from one pass over the rows.

    `ridge` is the penalty for each unit. With a `stride`, the information is estimated from one row in so many.
    """
    basis = cohort.moments.basis  # the pass works on the covariates as they are, and this whitens its sums
    log_likelihood, gradient, information = cohort.rows.run(
        workers,
        logit_sums,
        inputs=(cohort.arm, or_ones(cohort.sampling)),
        shared=(cohort.moments.center, coefficients.dot(basis.T), stride if with_information else 0),
    )
    if with_information:
        information = _assemble_information(basis.T @ information @ basis, free_arms=len(coefficients))
    evaluation = Evaluation(log_likelihood, gradient.dot(basis), information)
    return _penalised(evaluation, coefficients, ridge * cohort.rows.size) if ridge else evaluation


def _penalised(evaluation: Evaluation, coefficients: Array, penalty: float) -> Evaluation:
    """Take off penalty / 2 times the squares of each arm's slopes about their mean over all Z arms.

    About the mean, so that the first arm, whose slopes are zero, is not special. For the other arms' slopes b on one
    covariate, that sum of squares is b′(I − 1 / Z) b.
    """
    free_arms, term_count = coefficients.shape
    among_arms = penalty * (np.eye(free_arms) - 1 / (free_arms + 1))
    is_slope = np.arange(term_count) > 0
    penalty_gradient = among_arms @ coefficients * is_slope
    information = evaluation.information
    if information.size:
        information = information + np.kron(among_arms, np.diag(is_slope))
    return Evaluation(
        log_likelihood=evaluation.log_likelihood - (penalty_gradient * coefficients).sum() / 2,
        gradient=evaluation.gradient - penalty_gradient,
        information=information,
    )


def _assemble_information(blocks: Array, free_arms: int) -> Array:
    """The whole information matrix, from its blocks for the pairs of arms j ≤ k."""
    if free_arms == 1:
        return np.asarray(blocks[0])
    term_count = blocks.shape[1]
    positions = _kept_block_positions if free_arms * term_count <= _FEW_COEFFICIENTS else _block_positions
    return blocks.take(positions(free_arms, term_count))


def _block_positions(free_arms: int, term_count: int) -> Array:
    """Where each entry of the information matrix stands in the flattened blocks."""
    pair_count = free_arms * (free_arms + 1) // 2
    block_starts = np.zeros((free_arms, free_arms), np.intp)
    block_starts[np.triu_indices(free_arms)] = np.arange(pair_count) * term_count**2
    block_starts = np.maximum(block_starts, block_starts.T)
    within_block = np.arange(term_count**2).reshape(term_count, 1, term_count)
    return np.asarray(block_starts[:, None, :, None] + within_block).reshape(free_arms * term_count, -1)


_kept_block_positions = functools.lru_cache(16)(_block_positions)


def _newton(cohort: Cohort, coefficients: Array, ridge: float, workers: Workers) -> _Attempt:
    """Newton's method. The information is the costly part of a pass, so it is reused while the steps are short."""
    least_information = 0.0 if ridge else _FLAT * cohort.rows.size
    renew_after = _RENEW_CHEAP_AFTER if coefficients.size <= _FEW_COEFFICIENTS else _RENEW_COSTLY_AFTER

    current = evaluate_logit(cohort, coefficients, ridge, with_information=True, workers=workers)
    is_renewed = True
    previous_size = 0.0
    for _ in range(_MOST_NEWTON_STEPS):
        if is_renewed:
            factor = cholesky(current.information)
            if factor is None or cholesky(current.information, least_information) is None:
                return _Attempt(coefficients, converged=False)
            moved_since_renewal = 0.0
        assert factor is not None
        step = solve(factor, current.gradient.ravel()).reshape(coefficients.shape)
        size = _largest(step)
        scale = 1 + _largest(coefficients)
        if _has_converged(size, previous_size, scale):
            return _Attempt(coefficients + step, converged=True)

        moved_since_renewal += size
        is_slow = previous_size > 0 and size > _SLOW_PROGRESS * previous_size
        is_renewed = is_slow or moved_since_renewal > renew_after
        if size >= _LONGEST_STEP * scale:
            step = step * (_LONGEST_STEP * scale / size)
        evaluate_at = functools.partial(
            evaluate_logit, cohort, ridge=ridge, with_information=is_renewed, workers=workers
        )
        step, current = _halve_until_uphill(evaluate_at, coefficients, step, current.log_likelihood)
        coefficients = coefficients + step
        previous_size = size
    return _Attempt(coefficients, converged=False)


def _has_converged(step_size: float, previous_size: float, scale: float) -> bool:
    """Whether the error left after this step is too small to matter, or the steps are down to rounding error.

    The error left is about the size of the next step, which is this one's times the rate at which they shrink.
    """
    rate = min(step_size / previous_size, 1.0) if previous_size else 1.0
    has_stalled = rate > 0.5 and step_size < _STALLED_STEP * scale
    return step_size * rate < _PRECISION * scale or has_stalled


class _PastStep(NamedTuple):
    """What one step of L-BFGS showed about the curvature."""

    step: Array
    gradient_fall: Array  # the gradient before the step, less that after it
    curvature: float  # the inner product of those two


def _quasi_newton(cohort: Cohort, coefficients: Array, ridge: float, workers: Workers) -> _Attempt:
    """L-BFGS, which needs no information matrix.

    It is steered by gradients to the end, where a library's line search would stop because the likelihood no longer
    changes in float64.
    """
    # With no slopes, the information about each whitened term is n (diag p − pp′), where p holds the shares of the arms
    # after the first. This is its inverse.
    shares = cohort.moments.totals / cohort.rows.size
    initial_inverse = (np.diag(1 / shares[1:]) + 1 / shares[0]) / cohort.rows.size
    evaluate_at = functools.partial(evaluate_logit, cohort, ridge=ridge, with_information=False, workers=workers)

    current = evaluate_at(coefficients)
    history: list[_PastStep] = []
    for _ in range(_MOST_QUASI_NEWTON_STEPS):
        step = _quasi_newton_step(current.gradient, initial_inverse, history)
        # This step only estimates Newton's, so it is held to a tolerance one digit looser.
        if np.abs(step).max() < 10 * _PRECISION * (1 + np.abs(coefficients).max()):
            return _Attempt(coefficients + step, converged=True)
        step, reached = _halve_until_uphill(evaluate_at, coefficients, step, current.log_likelihood)
        coefficients = coefficients + step
        gradient_fall = current.gradient - reached.gradient
        current = reached

        curvature = float((step * gradient_fall).sum())
        # A step is seldom exactly along the flattest direction, so the limit is higher than for Newton's method.
        is_flat = curvature < 10 * _FLAT * cohort.rows.size * (step**2).sum()
        if is_flat and not ridge and np.abs(step).max() > _MEASURABLE_STEP:
            break
        if curvature > 0:
            history = [*history[-_REMEMBERED_STEPS:], _PastStep(step, gradient_fall, curvature)]
    return _Attempt(coefficients, converged=False)


def _quasi_newton_step(gradient: Array, initial_inverse: Array, history: list[_PastStep]) -> Array:
    """The gradient times the inverse information that the past steps imply, by the two-loop recursion."""
    step = gradient
    multipliers = []
    for past in reversed(history):
        multipliers.append((past.step * step).sum() / past.curvature)
        step = step - multipliers[-1] * past.gradient_fall
    step = initial_inverse @ step
    for past, multiplier in zip(history, reversed(multipliers), strict=True):
        step = step + (multiplier - (past.gradient_fall * step).sum() / past.curvature) * past.step
    return step


def _halve_until_uphill(
    evaluate_at: Callable[[Array], Evaluation], start: Array, step: Array, log_likelihood: float
) -> tuple[Array, Evaluation]:
    """The step, halved until the log-likelihood does not fall from its value at `start`, and the values at its end."""
    least_accepted = log_likelihood - _ROUNDING * (1 + abs(log_likelihood))
    for _ in range(_MOST_HALVINGS):
        reached = evaluate_at(start + step)
        if reached.log_likelihood >= least_accepted:
            break
        step = step / 2
    return step, reached


def _largest(values: Array) -> float:
    """The largest absolute value, which is NaN if any is. On a few values this is quicker than NumPy's `max`."""
    sizes = abs(values)
    return sizes.item(sizes.argmax()) if sizes.size else 0.0
