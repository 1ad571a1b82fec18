"""Ŷ, each target's outcome in every arm as its matches tell it, summed without ever being stored."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from fastmatch.arrays import NO_WEIGHTS, Array
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.sites import is_large
from fastmatch.design.subgroup_weights import SubgroupWeights, site_mass
from fastmatch.estimators.corrections.fit import Fit
from fastmatch.estimators.corrections.models import OutcomeModels
from fastmatch.estimators.options import EstimateOptions
from fastmatch.estimators.variances.neighbourhoods import Neighbourhoods
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.variance.imputed import imputed_gram
from fastmatch_kernels.variance.shares import linked_sums
from fastmatch_kernels.variance.tally import Summary, matched_means, summarise

_Result = TypeVar("_Result")


class Imputed(NamedTuple):
    """For each subgroup."""

    sizes: Array  # N, the targets' total weight
    means: Array  # Ȳ
    scatter: Array  # Σ s² (Ŷ − Ȳ)(Ŷ − Ȳ)′, where s is a target's sampling weight


@dataclass
class MatchedOutcome:
    """One estimator of one outcome on one match."""

    matches: Matches
    models: OutcomeModels
    estimator: EstimateOptions
    subgroup_weights: SubgroupWeights
    neighbourhoods: Neighbourhoods
    _residuals: dict[tuple[str | None, int], tuple[Array, Summary]] = field(default_factory=dict)

    @property
    def fit(self) -> Fit:
        return self.models.fit(self.estimator.model)

    @functools.cached_property
    def imputed(self) -> Imputed:
        return impute(self, self.fit)

    def each(self, task: Callable[[int], _Result], arms: list[int], spread: bool = True) -> list[_Result]:
        return self.models.workers.map(task, arms, spread and is_large(self.matches.scored.cohort))

    def residuals(self, fit: Fit, arm: int) -> tuple[Array, Summary]:
        """An arm's residuals, and their summary by site."""
        if (fit.name, arm) not in self._residuals:
            sites = self.matches.sites[arm]
            values = fit.residuals.take(sites.rows)
            self._residuals[fit.name, arm] = values, summarise(sites.site, sites.units, values)
        return self._residuals[fit.name, arm]


def impute(own: MatchedOutcome, fit: Fit) -> Imputed:
    matches, outcome, scored = own.matches, own.models.outcome.centered, own.matches.scored
    sampling, (group, weights, _, _) = scored.cohort.sampling, own.subgroup_weights
    own.each(lambda arm: own.residuals(fit, arm), scored.donor_arms)
    # Each arm's mean is measured from one of its own outcomes, so that a huge effect costs no precision.
    origin = outcome[[sites.rows[len(sites.rows) // 2] for sites in matches.sites]]
    scales = [NO_WEIGHTS] if sampling is None else [np.sqrt(sampling), sampling]

    def grams_of(target: int) -> Array:
        sites, matched = matches.sites[target], _matched_residuals(own, fit, target)
        parts = [(sites.rows, sites.site)]
        if len(group):
            order, starts = group_rows(group.take(sites.rows), weights.shape[1])
            parts = list(zip(*(np.split(whole.take(order), starts[1:-1]) for whole in parts[0]), strict=True))
        kept, shared = matches.targets[target], (outcome, fit.fitted, matched, origin)
        return np.array([[imputed_gram(target, *part, kept, scale, *shared) for part in parts] for scale in scales])

    return from_grams(functools.reduce(np.add, own.each(grams_of, scored.target_arms)), origin)


def from_grams(grams: Array, origin: Array) -> Imputed:
    """From `imputed_gram` of each subgroup: first with the targets' weights, and last with their squares."""
    sizes, squared = grams[0, :, 0, 0], grams[-1]
    offsets = grams[0, :, 0, 1:] / sizes[:, None]
    about_mean = squared[:, :, 1:] - squared[:, :, :1] * offsets[:, None]
    return Imputed(sizes, origin + offsets, about_mean[:, 1:] - offsets[:, :, None] * about_mean[:, :1])


def _matched_residuals(own: MatchedOutcome, fit: Fit, target: int) -> Array:
    """For each arm, and each site of the target arm: its donors' mean residual."""
    matches, sampling = own.matches, own.matches.scored.cohort.sampling
    matched = np.zeros((len(matches.sites), len(matches.sites[target].units)))

    def fill(donor: int) -> None:
        links, sites, (values, summary) = matches.links[target, donor], matches.sites[donor], own.residuals(fit, donor)
        if sampling is None:
            return matched_means(links, summary, matched[donor])
        summed, mass = (
            linked_sums(links, by_site, matched.shape[1])
            for by_site in (np.bincount(sites.site, sampling[sites.rows] * values), site_mass(sites, sampling))
        )
        np.divide(summed, mass, out=matched[donor], where=mass > 0)

    own.each(fill, [donor for donor in range(len(matched)) if donor != target], matches.scored.reference is not None)
    return matched
