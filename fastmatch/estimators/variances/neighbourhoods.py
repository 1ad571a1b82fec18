"""The neighbours within an arm from which the conditional variance σ² is estimated.

A unit and its J nearest others in its own arm have nearly the same expected outcome, so their sample variance
estimates σ². The search sees no outcome, and so serves one outcome after another.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastmatch.arrays import NO_CODES, Array
from fastmatch.design.matching.matches import MatchedDesign, Matches
from fastmatch.design.matching.sites import is_large
from fastmatch.design.matching.spaces import SCORE_NOISE
from fastmatch_kernels.search.coincident import build_bundled_index
from fastmatch_kernels.search.index import Job, build_index, search_all
from fastmatch_kernels.search.links import UNLIMITED, Links, Rule, Sites, join
from fastmatch_kernels.search.sites import take
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.tally import reused_sites

if TYPE_CHECKING:
    from fastmatch.estimators.options import EstimateOptions

# Past this many units, the arms are searched a few at a time. All at once keeps the threads busier, but holds every
# arm's tree in memory.
_HUGE_COHORT = 4_000_000
_NO_LINKS = Links(NO_CODES, NO_CODES, NO_CODES)


class NeighbourSearch(NamedTuple):
    """Which neighbours an estimate needs, wherever the search runs."""

    rule: Rule
    scores: int  # how many of the logit scores, from the first on, measure nearness
    on_matched_score: bool  # whether only the score that was matched on measures it instead
    for_every_used_site: bool  # otherwise only the sites that serve several targets need a σ²

    @classmethod
    def plan(cls, design: MatchedDesign, options: EstimateOptions) -> NeighbourSearch:
        arms, method, variance = len(design.cohort.arms), design.options.method, options.chosen_variance
        slack = 0.0 if method == "covariates" else SCORE_NOISE**2
        return cls(
            rule=Rule(options.neighbours + 1, UNLIMITED, slack),  # a unit is its own nearest neighbour
            # Two arms' scores are each other's negatives, so one of them gives the same neighbours.
            scores=arms - 1 if arms == 2 or variance.as_published else arms,
            # An uncorrected scalar match leaves in its noise all that the other scores explain.
            on_matched_score=method == "scalar" and options.correction is None and arms > 2,
            # Squared outcomes, unlike squared residuals, cannot stand in for σ².
            for_every_used_site=variance.fixed_targets and not options.noise_from_residuals,
        )


class Neighbourhoods:
    """The searches of one match, each made once."""

    def __init__(self, matches: Matches) -> None:
        self._matches = matches
        self._searched: dict[NeighbourSearch, dict[int, Links]] = {}

    def find(self, options: EstimateOptions, workers: Workers) -> dict[int, Links]:
        """For each arm: the links from each site that needs a σ² to itself and its nearest others."""
        search = NeighbourSearch.plan(self._matches, options)
        if search not in self._searched:
            self._searched[search] = self._search(search, workers)
        return self._searched[search]

    def _search(self, search: NeighbourSearch, workers: Workers) -> dict[int, Links]:
        cohort = self._matches.cohort
        every_arm = list(range(len(cohort.arms)))
        arms = every_arm if search.for_every_used_site else self._matches.donor_arms
        at_once = workers.threads if cohort.rows.size > _HUGE_COHORT else len(arms)
        links = dict.fromkeys(every_arm, _NO_LINKS)
        for start in range(0, len(arms), at_once):
            links |= self._search_arms(search, arms[start : start + at_once], workers)
        return links

    def _search_arms(self, search: NeighbourSearch, arms: list[int], workers: Workers) -> dict[int, Links]:
        if self._matches.set_of is not None and not search.for_every_used_site:  # in sets no donor is reused
            return {}
        jobs_by_arm = workers.map(lambda arm: self._jobs(search, arm), arms, is_large(self._matches.cohort))
        links = iter(search_all([job for jobs in jobs_by_arm for job in jobs], workers))
        return {arm: join([next(links) for _ in jobs]) for arm, jobs in zip(arms, jobs_by_arm, strict=True)}

    def _jobs(self, search: NeighbourSearch, arm: int) -> list[Job]:
        """One search within the exact cells, and one over the whole arm for any unit that is alone in its cell."""
        matches, sites, rule = self._matches, self._matches.sites[arm], search.rule
        # Calipers on columns, and sets, make several sites of units that stand on one point.
        sites_may_coincide = isinstance(matches.options.caliper, dict) or matches.set_of is not None
        if arm in matches.search.indexes:  # a match on the covariates has already built it
            points, index = matches.search.indexes[arm]
        else:
            points = self._points(search, arm)
            build = build_bundled_index if sites_may_coincide else build_index
            index = build(Sites(points, sites.units, sites.cell, sites.cells), rule.wanted)
        if search.for_every_used_site:
            queries = index.order[matches.weights[sites.first[index.order]] > 0]
        else:
            queries = reused_sites(index.order, matches.usage[arm])
        if sites.cells == 1:
            return [Job(index, points, sites.cell, queries, rule)]

        is_alone: Array = np.bincount(sites.cell, sites.units)[sites.cell[queries]] < 2
        jobs = [Job(index, points, sites.cell, queries[~is_alone], rule)]
        if is_alone.any():
            one_cell = np.zeros_like(sites.cell)
            arm_index = build_bundled_index(Sites(points, sites.units, one_cell, 1), rule.wanted)
            jobs.append(Job(arm_index, points, one_cell, queries[is_alone], rule))
        return jobs

    def _points(self, search: NeighbourSearch, arm: int) -> Array:
        """The coordinates of an arm's sites, in which nearness is Euclidean."""
        matches, rows = self._matches, self._matches.sites[arm].first
        if matches.options.method == "covariates":
            return next(iter(matches.spaces.values())).points(rows)
        if search.on_matched_score and arm != matches.reference:
            return next(space for (_, donor_arm), space in matches.spaces.items() if donor_arm == arm).points(rows)
        return take(matches.scored.logits, rows, range(search.scores))
