"""The sums over each arm's units that hold the conditional variance σ². Each is arms × subgroups × subgroups.

A much-used donor gets its σ² from its neighbours, since one squared residual would be too noisy for so large a weight.
For any other unit the squared residual serves, and saves a search.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fastmatch.arrays import NO_WEIGHTS, Array
from fastmatch.estimators.corrections.fit import Fit
from fastmatch.estimators.corrections.regression_weights import total_weight_products
from fastmatch_kernels.search.links import Links
from fastmatch_kernels.variance.imputed import reuse_variance
from fastmatch_kernels.variance.shares import squared_share_sums
from fastmatch_kernels.variance.tally import local_variances

if TYPE_CHECKING:
    from fastmatch.estimators.matched_outcome import MatchedOutcome


class _LocalVariances:
    """σ² from each site's neighbours, for one outcome."""

    def __init__(self, matched: MatchedOutcome) -> None:
        self._matched = matched
        self._neighbours: dict[int, Links] = matched.neighbours()
        # The fit whose residuals give σ². Without a model, they are the outcomes.
        self.fit: Fit = matched.fit if matched.options.noise_from_residuals else matched.models.fit(None)

    def by_site(self, arm: int) -> Array:
        """σ² of an arm's sites. It is unset for those whose neighbours were not sought."""
        as_published = self._matched.options.chosen_variance.as_published and self.fit.name is None
        return local_variances(self._neighbours[arm], self._matched.residuals(self.fit, arm).by_site, as_published)

    def by_unit(self) -> Array:
        """σ² of each unit: from its neighbours where it has them, and otherwise its squared residual."""
        matches = self._matched.matches
        variances = self.fit.residuals**2

        def fill(arm: int) -> None:
            sites = matches.sites[arm]
            has_neighbours = np.zeros(len(sites.units), bool)
            has_neighbours[self._neighbours[arm].query] = True
            units = np.flatnonzero(has_neighbours[sites.site])
            variances[sites.rows[units]] = self.by_site(arm)[sites.site[units]]

        needs_every_arm = self._matched.options.chosen_variance.fixed_targets
        self._matched.for_each_arm(fill, list(range(len(matches.sites))) if needs_every_arm else matches.donor_arms)
        return variances


def noise_sums(matched: MatchedOutcome) -> Array:
    """Σ LL′ σ², the variance that the outcomes' noise gives to the sums of Ŷ."""
    local = _LocalVariances(matched)
    return _weighted_by_total_weights(matched, local.fit, local.by_unit())


def reuse_sums(matched: MatchedOutcome) -> Array:
    """Σ (LL′ − diag Q) σ²: what the reuse of donors, and the regression's noise, add to the scatter of Ŷ."""
    local = _LocalVariances(matched)
    donor_arms = list(matched.subgroup_weights.shares)
    if not donor_arms:  # the shares are listed only if the targets differ
        return _reuse_by_equal_targets(matched, local)[:, None, None]
    variances = local.by_unit()
    noise = _weighted_by_total_weights(matched, local.fit, variances)
    counted = matched.for_each_arm(lambda arm: _counted_in_scatter(matched, arm, variances), donor_arms)
    reuse = np.zeros(noise.shape)
    for arm, in_scatter in zip(donor_arms, counted, strict=True):
        reuse[arm] = noise[arm] - np.diag(np.minimum(in_scatter, noise[arm].diagonal()))  # never below zero
    return reuse


def _weighted_by_total_weights(matched: MatchedOutcome, fit: Fit, variances: Array) -> Array:
    models = matched.models
    return total_weight_products(models.context, fit, matched.subgroup_weights, variances, models.workers)


def _counted_in_scatter(matched: MatchedOutcome, arm: int, variances: Array) -> Array:
    """Σ Q σ² over one arm's units, for each subgroup: the noise that the scatter of Ŷ already holds."""
    subgroups, sites = matched.subgroup_weights, matched.matches.sites[arm]
    sampling = matched.matches.cohort.sampling
    noise = variances.take(sites.rows)

    counted = np.zeros(subgroups.groups)
    if arm in matched.matches.target_arms:  # its units are also their own donors
        as_own_donors = matched.models.context.targets.take(sites.rows) ** 2 * noise
        if len(subgroups.group):
            counted += np.bincount(subgroups.group.take(sites.rows), as_own_donors, subgroups.groups)
        else:
            counted += as_own_donors.sum()

    if sampling is not None:
        noise *= sampling.take(sites.rows) ** 2
    noise_by_site = noise if len(sites.units) == len(noise) else np.bincount(sites.site, noise)
    for shares in subgroups.shares[arm]:
        counted += squared_share_sums(shares, noise_by_site, subgroups.groups)
    return counted


def _reuse_by_equal_targets(matched: MatchedOutcome, local: _LocalVariances) -> Array:
    """Each arm's Σ (L² − Q) σ² in one pass, for one subgroup without sampling weights."""
    matches, fit = matched.matches, local.fit
    # The paper takes L = K.
    counts_regression = not matched.options.chosen_variance.as_published and len(fit.regression_weights)
    totals = np.zeros(len(matches.sites))

    def add_up(arm: int) -> None:
        sites, residuals = matches.sites[arm], matched.residuals(fit, arm).by_unit
        regression_weights = fit.regression_weights.take(sites.rows) if counts_regression else NO_WEIGHTS
        totals[arm] = reuse_variance(sites.site, residuals, regression_weights, matches.usage[arm], local.by_site(arm))

    matched.for_each_arm(add_up, matches.donor_arms)
    return np.maximum(totals, 0)
