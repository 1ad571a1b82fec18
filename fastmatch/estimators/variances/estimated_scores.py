"""The covariance of scalar matching that counts the fit of the scores (Abadie and Imbens, 2016), for Z arms.

A change in the logit's coefficients moves the means by B; C is the means' covariance with the logit's gradient, and I
its information. The covariance is V + B I⁻¹ C′ + C I⁻¹ B′ + B I⁻¹ B′, where V takes the scores as known. For the ATE,
B = −C, so fitting the scores can only help.
"""

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.matches import Matches
from fastmatch.design.scores.logit import evaluate
from fastmatch.errors import InputError
from fastmatch_kernels.search.index import Job, build_index, search_all
from fastmatch_kernels.search.links import UNLIMITED, Rule, Sites
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.tally import (
    SQUARES,
    WEIGHT,
    local_variances,
    matched_means,
    summarise,
    units_found,
)

_TOO_NOISY = (
    "The allowance for estimated scores came out larger than the variance itself, so it was left out. The intervals "
    "take the scores as known, and are likely too wide."
)


def check_design(matches: Matches) -> None:
    scored, options = matches.scored, matches.options
    # With two arms, these methods all match on the one score.
    scalar = options.method == "scalar" or (len(scored.cohort.arms) == 2 and options.method != "covariates")
    needs = {
        "method='scalar'": scalar,
        "matching with replacement": options.replace,
        "the scores of the built-in logit": scored.logit is not None,
        "a match without caliper or exact": options.caliper is None and not len(scored.cohort.cell),
    }
    for need, met in needs.items():
        if not met:
            raise InputError(f"variance='estimated-scores' is derived for {need}. Use variance='joint'.")


def covariance_with_scores(matches: Matches, y: Array, neighbours: int, workers: Workers) -> tuple[Array, list[str]]:
    """The covariance of the uncorrected means, and its warnings."""
    scored, cohort, arms = matches.scored, matches.scored.cohort, len(matches.sites)
    assert scored.logit is not None
    spread = _deviations(matches, y)
    known, slopes = spread.T @ spread, np.zeros(len(y))
    for arm in scored.donor_arms:
        rows = matches.sites[arm].rows
        reuse, slopes[rows], served = _locally(matches, arm, y[rows], neighbours, workers)
        known[arm, arm] += reuse
        if scored.reference is None and arms > 2:  # what one score leaves of a donor's outcome, others' can explain
            shared = served @ spread[rows] * (np.arange(arms) != arm)
            known[arm] += shared
            known[:, arm] += shared
    if scored.reference is None:
        spread[:] = 0
    spread[np.arange(len(y)), cohort.arm] += slopes
    inputs = (cohort.arm, scored.probabilities, spread, slopes)
    crossed, totals = cohort.rows.run(workers, _gradient_sums, inputs, (), (cohort.moments.center,))
    moved = -crossed
    if scored.reference is not None:
        moved = (np.eye(arms)[scored.reference] - np.eye(arms))[:, 1:, None] * totals[:, None]
    crossed, moved = ((own @ cohort.moments.basis).reshape(arms, -1) for own in (crossed, moved))
    information = evaluate(cohort, scored.logit.coefficients, scored.logit.ridge, True, workers)[2]
    half = moved @ np.linalg.solve(information, (crossed + moved / 2).T)
    covariance = known + half + half.T
    sound = np.linalg.eigvalsh(covariance)[0] >= -1e-12 * known.trace()
    return (covariance if sound else known) / matches.target_count**2, [] if sound else [_TOO_NOISY]


def _deviations(matches: Matches, y: Array) -> Array:
    """Ŷ − Ȳ, units × arms; zero but for the targets."""
    imputed = np.zeros((len(y), len(matches.sites)))
    summaries = [summarise(own.site, own.units, y[own.rows]) for own in matches.sites]
    for (target, donor), links in matches.links.items():
        own, means = matches.sites[target], np.empty(len(matches.sites[target].units))
        matched_means(links, summaries[donor], means)
        imputed[own.rows, donor], imputed[own.rows, target] = means[own.site], y[own.rows]
    imputed[matches.retained] -= imputed.sum(0) / matches.target_count
    return imputed


def _locally(matches: Matches, arm: int, y: Array, neighbours: int, workers: Workers) -> tuple[float, Array, Array]:
    """Σ (K² − Q) σ², with σ² given the one score; and weights a, twice, for which Σ a·x = Σ K cov(Y, x | score).

    Variances and covariances are those of each unit with its neighbours. The second a leaves a unit's own 1 out of K.
    """
    own, usage = matches.sites[arm], matches.usage[arm]
    space = next(space for (_, donor), space in matches.spaces.items() if donor == arm)
    points, summary = space.points(own.first), summarise(own.site, own.units, y)
    index = build_index(Sites(points, own.units, own.cell, 1), neighbours + 1)
    job = Job(index, points, own.cell, index.order, Rule(neighbours + 1, UNLIMITED, space.slack))
    (links,), means = search_all([job], workers), np.empty(len(points))
    matched_means(links, summary, means)
    excess = own.units * (usage[:, WEIGHT] ** 2 - usage[:, SQUARES])
    share = own.units[links.query] / (units_found(links, own.units) - 1)

    def weights(use: Array) -> Array:
        ones, levels = (
            np.bincount(links.donor, np.repeat(share * values[links.query], links.size), len(points))[own.site]
            for values in (use, use * means)
        )
        return np.asarray(ones * y - levels)

    return (
        float(excess @ local_variances(links, summary, False)),
        weights(usage[:, WEIGHT]),
        weights(usage[:, WEIGHT] - 1),
    )


def _gradient_sums(
    x: Array, arm: Array, scores: Array, spread: Array, slopes: Array, center: Array
) -> tuple[Array, Array]:
    """Σ spread × the unit's gradient, as arms × free arms × regressors; and each arm's Σ slope × regressors."""
    regressors, own = np.column_stack([np.ones(len(x)), x - center]), arm[:, None] == np.arange(scores.shape[1])
    misses = (own - scores)[:, 1:]
    return np.array([(misses * column[:, None]).T @ regressors for column in spread.T]), (own.T * slopes) @ regressors
