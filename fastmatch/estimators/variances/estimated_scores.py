"""The covariance of scalar matching that counts the fit of the scores (Abadie and Imbens, 2016), for Z arms.

Let g be the gradient of the logit's log-likelihood at the true coefficients, and I its variance, the information. The
fitted coefficients err by about I⁻¹g, and that moves the means by B I⁻¹ g, where B is their slope in the coefficients.
Let V be the means' covariance when the scores are known, and C their covariance with g. The covariance of the sum is

    V + B I⁻¹ C′ + C I⁻¹ B′ + B I⁻¹ B′.

For the ATE, B = −C, so this is V − C I⁻¹ C′: fitting the scores can only help. Both B and C need the covariance of the
outcome and the covariates given the matched score, which is estimated from each unit's neighbours on that score.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.matches import MatchedDesign, Matches
from fastmatch.design.scores.logit import evaluate_logit
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError
from fastmatch.estimators.estimate import Estimate
from fastmatch_kernels.search.index import Job, build_index, search_all
from fastmatch_kernels.search.links import UNLIMITED, Rule, Sites
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.tally import SQUARES, WEIGHT, local_variances, matched_means, summarise, units_found

if TYPE_CHECKING:
    from fastmatch.estimators.matched_outcome import MatchedOutcome

_TOO_NOISY = Diagnostic(
    "score-allowance-dropped",
    "The allowance for estimated scores came out larger than the variance itself, so it was left out. The intervals "
    "take the scores as known, and are likely too wide.",
)


class _GivenTheScore(NamedTuple):
    """What one arm's neighbourhoods on its matched score show.

    Each vector has a value a for each of the arm's units, such that for any x, Σ a·x estimates Σ K cov(Y, x | score).
    """

    reuse: float  # Σ (K² − Q) σ²
    covariance_weights: Array
    covariance_weights_as_donor: Array  # with K less the 1 that a unit has as its own donor


def check_design(design: MatchedDesign) -> None:
    """Refuse a match for which the formula was not derived."""
    options, cohort = design.options, design.cohort
    # With two arms, every method but "covariates" matches on the one score.
    is_scalar = options.method == "scalar" or (len(cohort.arms) == 2 and options.method != "covariates")
    needs = {
        "method='scalar'": is_scalar,
        "matching with replacement": options.replace,
        "the scores of the built-in logit": design.scored.logit is not None,
        "a match without caliper or exact": options.caliper is None and not len(cohort.cell),
    }
    for need, is_met in needs.items():
        if not is_met:
            raise InputError(f"variance='estimated-scores' is derived for {need}. Use variance='joint'.")


def with_estimated_scores(matched: MatchedOutcome) -> Estimate:
    """The uncorrected means. If the allowance would leave a negative variance, V stands, with a warning."""
    matches, workers = matched.matches, matched.models.workers
    outcome, arms = matched.models.outcome.centered, len(matches.sites)

    deviations = _imputed_deviations(matches, outcome)
    known_scores = deviations.T @ deviations  # V, times N²
    covariance_weights = np.zeros(len(outcome))
    for arm in matches.donor_arms:
        rows = matches.sites[arm].rows
        local = _given_the_score(matches, arm, outcome[rows], matched.options.neighbours, workers)
        covariance_weights[rows] = local.covariance_weights
        known_scores[arm, arm] += local.reuse
        if matches.reference is None and arms > 2:
            # What one score leaves of a donor's outcome, the other scores can explain. So its noise as a donor
            # covaries with its own Ŷ in the other arms.
            with_other_arms = local.covariance_weights_as_donor @ deviations[rows] * (np.arange(arms) != arm)
            known_scores[arm] += with_other_arms
            known_scores[:, arm] += with_other_arms

    half = _half_allowance(matches, deviations, covariance_weights, workers)
    covariance = known_scores + half + half.T
    if np.linalg.eigvalsh(covariance)[0] >= -1e-12 * known_scores.trace():
        return Estimate(matched.imputed.means, covariance / matches.target_count**2)
    return Estimate(matched.imputed.means, known_scores / matches.target_count**2, warnings=(_TOO_NOISY,))


def _half_allowance(matches: Matches, deviations: Array, covariance_weights: Array, workers: Workers) -> Array:
    """B I⁻¹ (C + B/2)′, times N². With its transpose, it is what the fit adds to V. It overwrites `deviations`."""
    cohort, logit, reference = matches.cohort, matches.scored.logit, matches.reference
    assert logit is not None
    arms = len(cohort.arms)
    # Who is a target covaries with the gradient only if the targets are one arm's units.
    errors = deviations
    if reference is None:
        errors[:] = 0
    errors[np.arange(len(errors)), cohort.arm] += covariance_weights

    inputs = (cohort.arm, matches.scores, errors, covariance_weights)
    with_gradient, with_regressors = cohort.rows.run(workers, _gradient_sums, inputs, shared=(cohort.moments.center,))
    if reference is None:
        slopes = -with_gradient
    else:  # arm w is matched on η(reference) − η(w), and only those two arms' coefficients move that
        slopes = (np.eye(arms)[reference] - np.eye(arms))[:, 1:, None] * with_regressors[:, None]

    basis = cohort.moments.basis  # the logit is fitted in these whitened coordinates
    slopes = (slopes @ basis).reshape(arms, -1)  # B
    with_gradient = (with_gradient @ basis).reshape(arms, -1)  # C
    information = evaluate_logit(cohort, logit.coefficients, logit.ridge, True, workers).information
    return np.asarray(slopes @ np.linalg.solve(information, (with_gradient + slopes / 2).T))


def _imputed_deviations(matches: Matches, outcome: Array) -> Array:
    """Ŷ − Ȳ, as units × arms. It is zero for any unit that is not a target."""
    imputed = np.zeros((len(outcome), len(matches.sites)))
    summaries = [summarise(sites.site, sites.units, outcome[sites.rows]) for sites in matches.sites]
    for (target_arm, donor_arm), links in matches.links.items():
        targets = matches.sites[target_arm]
        donor_means = np.empty(len(targets.units))
        matched_means(links, summaries[donor_arm], donor_means)
        imputed[targets.rows, donor_arm] = donor_means[targets.site]
        imputed[targets.rows, target_arm] = outcome[targets.rows]
    imputed[matches.retained] -= imputed.sum(0) / matches.target_count
    return imputed


def _given_the_score(matches: Matches, arm: int, outcome: Array, neighbours: int, workers: Workers) -> _GivenTheScore:
    """Variances and covariances of each unit with its neighbours. `outcome` holds those of the arm's units.

    In a neighbourhood of n units, cov(Y, x) is Σ (Yⱼ − their mean) xⱼ / (n − 1). Summing K times that over the
    neighbourhoods, and collecting the terms in each xⱼ, gives unit j's weight a.
    """
    sites, usage = matches.sites[arm], matches.usage[arm]
    space = next(space for (_, donor_arm), space in matches.spaces.items() if donor_arm == arm)
    points = space.points(sites.first)
    rule = Rule(neighbours + 1, UNLIMITED, space.slack)
    index = build_index(Sites(points, sites.units, sites.cell, 1), rule.wanted)
    (links,) = search_all([Job(index, points, sites.cell, index.order, rule)], workers)

    summary = summarise(sites.site, sites.units, outcome)
    local_means = np.empty(len(points))
    matched_means(links, summary, local_means)
    share = sites.units[links.query] / (units_found(links, sites.units) - 1)

    def over_neighbourhoods_of_each_unit(by_site: Array) -> Array:
        by_link = np.repeat(share * by_site[links.query], links.size)
        return np.asarray(np.bincount(links.donor, by_link, len(points))[sites.site])

    def covariance_weights(use: Array) -> Array:
        uses, used_means = over_neighbourhoods_of_each_unit(use), over_neighbourhoods_of_each_unit(use * local_means)
        return np.asarray(uses * outcome - used_means)

    excess_use = sites.units * (usage[:, WEIGHT] ** 2 - usage[:, SQUARES])
    return _GivenTheScore(
        reuse=float(excess_use @ local_variances(links, summary, False)),
        covariance_weights=covariance_weights(usage[:, WEIGHT]),
        covariance_weights_as_donor=covariance_weights(usage[:, WEIGHT] - 1),
    )


def _gradient_sums(
    x: Array, arm: Array, scores: Array, errors: Array, covariance_weights: Array, center: Array
) -> tuple[Array, Array]:
    """Two sums over a block, where d is a unit's regressors.

    The first is Σ error × the unit's gradient, as arms × the logit's arms × regressors. The second is each arm's Σ a·d.
    """
    regressors = np.column_stack([np.ones(len(x)), x - center])
    is_in_arm = arm[:, None] == np.arange(scores.shape[1])
    logit_residuals = (is_in_arm - scores)[:, 1:]
    with_gradient = np.array([(logit_residuals * column[:, None]).T @ regressors for column in errors.T])
    return with_gradient, (is_in_arm.T * covariance_weights) @ regressors
