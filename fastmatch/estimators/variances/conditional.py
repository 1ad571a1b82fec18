"""The sums over each arm's units that hold the conditional variance σ². Each is arms × subgroups × subgroups."""

from collections.abc import Callable

import numpy as np

from fastmatch.arrays import NO_WEIGHTS, Array
from fastmatch.estimators.corrections.fit import Fit
from fastmatch.estimators.corrections.regression_weights import total_weight_products
from fastmatch.estimators.imputed import MatchedOutcome
from fastmatch.estimators.variances.neighbourhoods import from_residuals
from fastmatch_kernels.variance.imputed import reuse_variance
from fastmatch_kernels.variance.tally import local_variances


def _source(own: MatchedOutcome) -> tuple[Fit, Callable[[int], tuple[Array, Array]]]:
    """The fit whose residuals give σ²; and for an arm, the sites that have neighbours for it, and each site's σ²."""
    links = own.neighbourhoods.find(own.estimator, own.models.workers)
    fit = own.fit if from_residuals(own.estimator) else own.models.fit(None)
    paper = own.estimator.variance == "published" and fit.name is None
    return fit, lambda arm: (links[arm].query, local_variances(links[arm], own.residuals(fit, arm)[1], paper))


def unit_variances(own: MatchedOutcome) -> tuple[Fit, Array]:
    """The fit, and σ² of each unit: from its neighbours where it has them, and otherwise its squared residual."""
    fit, local = _source(own)
    variances = fit.residuals**2

    def fill(arm: int) -> None:
        sites, (known, by_site) = own.matches.sites[arm], local(arm)
        marked = np.zeros(len(sites.units), bool)
        marked[known] = True
        units = np.flatnonzero(marked[sites.site])
        variances[sites.rows[units]] = by_site[sites.site[units]]

    own.each(
        fill,
        list(range(len(own.matches.sites))) if own.estimator.variance == "sample" else own.matches.scored.donor_arms,
    )
    return fit, variances


def _whole_products(own: MatchedOutcome, fit: Fit, variances: Array) -> Array:
    return total_weight_products(own.models.context, fit, own.subgroup_weights, variances, own.models.workers)


def noise_sums(own: MatchedOutcome) -> Array:
    """Σ LL′ σ²."""
    return _whole_products(own, *unit_variances(own))


def reuse_sums(own: MatchedOutcome) -> Array:
    """Σ (LL′ − diag Q) σ²: what the reuse of donors, and the regression's noise, add to the scatter of Ŷ."""
    matches, (group, weights, shares, _) = own.matches, own.subgroup_weights
    if not shares:
        return _plain_reuse(own)[:, None, None]
    fit, variances = unit_variances(own)
    sums, targets, groups = _whole_products(own, fit, variances), own.models.context.targets, weights.shape[1]
    sampling = matches.scored.cohort.sampling

    def squares(arm: int) -> Array:
        def by_subgroup(rows: Array, values: Array) -> Array:
            return np.bincount(group.take(rows), values, groups) if len(group) else values.sum(keepdims=True)

        sites = matches.sites[arm]
        noise = variances.take(sites.rows)
        by_site = np.bincount(sites.site, noise if sampling is None else noise * sampling.take(sites.rows) ** 2)
        served = (by_subgroup(part.target, part.share**2 * by_site.take(part.site)) for part in shares[arm])
        return sum(served, by_subgroup(sites.rows, targets.take(sites.rows) ** 2 * noise))

    found = np.zeros(sums.shape)
    for arm, own_squares in zip(shares, own.each(squares, list(shares)), strict=True):
        found[arm] = sums[arm] - np.diag(np.minimum(own_squares, sums[arm].diagonal()))
    return found


def _plain_reuse(own: MatchedOutcome) -> Array:
    """The same for one subgroup of equal targets, in one pass."""
    matches, (fit, local) = own.matches, _source(own)
    totals, corrected_weights = (
        np.zeros(len(matches.sites)),
        own.estimator.variance == "joint" and len(fit.regression_weights),
    )

    def add_up(arm: int) -> None:
        sites = matches.sites[arm]
        regression_weights = fit.regression_weights.take(sites.rows) if corrected_weights else NO_WEIGHTS
        totals[arm] = reuse_variance(
            sites.site, own.residuals(fit, arm)[0], regression_weights, matches.usage[arm], local(arm)[1]
        )

    own.each(add_up, matches.scored.donor_arms)
    return np.maximum(totals, 0)
