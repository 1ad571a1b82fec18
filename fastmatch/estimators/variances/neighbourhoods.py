"""The neighbours within an arm from which the conditional variance σ² is estimated."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import NO_CODES, Array
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.sites import is_large
from fastmatch.design.matching.spaces import SCORE_NOISE
from fastmatch.estimators.options import EstimateOptions
from fastmatch_kernels.search.index import Index, Job, build_index, search_all
from fastmatch_kernels.search.links import UNLIMITED, Links, Rule, Sites, join
from fastmatch_kernels.search.sites import take
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.tally import reused_sites

NEIGHBOURS = 4  # J, unless it is given
_HUGE = 4_000_000
_NO_LINKS = Links(NO_CODES, NO_CODES, NO_CODES)


class _Search(NamedTuple):
    neighbours: int  # J
    all_scores: bool  # the paper leaves out the last
    on_matched_score: bool  # an uncorrected scalar match leaves in its noise all that the other scores explain
    every_used: bool  # otherwise only reused sites need a σ²


def from_residuals(estimator: EstimateOptions) -> bool:
    wanted = estimator.variance != "published" if estimator.residuals is None else estimator.residuals
    return wanted and estimator.correction is not None


class Neighbourhoods:
    def __init__(self, matches: Matches) -> None:
        self._matches = matches
        self._found: dict[_Search, dict[int, Links]] = {}

    def find(self, estimator: EstimateOptions, workers: Workers) -> dict[int, Links]:
        """For each arm: the own units and nearest others of each site that needs a σ²."""
        paper = estimator.variance == "published"
        search = _Search(
            estimator.variance_matches or (1 if paper else NEIGHBOURS),
            not paper,
            self._matches.options.method == "scalar" and estimator.correction is None,
            estimator.variance not in ("joint", "published") and not from_residuals(estimator),
        )
        if search not in self._found:
            self._found[search] = self._search(search, workers)
        return self._found[search]

    def _search(self, search: _Search, workers: Workers) -> dict[int, Links]:
        scored = self._matches.scored
        arms, heavy = list(range(len(scored.cohort.arms))), is_large(scored.cohort)

        def links_of(chosen: list[int]) -> list[Links]:
            jobs = workers.map(lambda arm: self._jobs(search, arm), chosen, heavy)
            everyone = [job for own in jobs for job in own]
            found = iter(search_all(everyone, workers) if everyone else ())
            return [join([next(found) for _ in own] or [_NO_LINKS]) for own in jobs]

        arms = arms if search.every_used else scored.donor_arms
        # On a huge cohort, no more trees at once than there are threads to build them.
        step = workers.threads if scored.cohort.rows.size > _HUGE else len(arms)
        links = [own for start in range(0, len(arms), step) for own in links_of(arms[start : start + step])]
        return {scored.reference or 0: _NO_LINKS, **dict(zip(arms, links, strict=True))}

    def _jobs(self, search: _Search, arm: int) -> list[Job]:
        matches, own = self._matches, self._matches.sites[arm]
        if matches.set_of is not None and not search.every_used:
            return []
        rule = Rule(search.neighbours + 1, UNLIMITED, 0.0 if matches.options.method == "covariates" else SCORE_NOISE**2)
        index: Index
        if arm in matches.found.indexes:
            points, index = matches.found.indexes[arm]
        else:
            points = self._points(search, arm)
            index = build_index(Sites(points, own.units, own.cell, own.cells), rule.wanted)
        if search.every_used:
            wanted = index.order[matches.weights[own.first[index.order]] > 0]
        else:
            wanted = reused_sites(index.order, matches.usage[arm])
        if own.cells == 1:
            return [Job(index, points, own.cell, wanted, rule)]
        alone: Array = np.bincount(own.cell, own.units)[own.cell[wanted]] < 2
        jobs = [Job(index, points, own.cell, wanted[~alone], rule)]
        if alone.any():
            everyone = Sites(points, own.units, np.zeros_like(own.cell), 1)
            jobs.append(Job(build_index(everyone, rule.wanted), points, everyone.group, wanted[alone], rule))
        return jobs

    def _points(self, search: _Search, arm: int) -> Array:
        matches, scored = self._matches, self._matches.scored
        first, arms = matches.sites[arm].first, len(matches.sites)
        if matches.options.method == "covariates":
            return next(iter(matches.spaces.values())).points(first)
        if search.on_matched_score and arm != scored.reference and arms > 2:
            return next(space for pair, space in matches.spaces.items() if pair[1] == arm).points(first)
        # Two arms' scores are each other's negatives, so one of them gives the same neighbours.
        return take(scored.logits, first, range(arms if search.all_scores and arms > 2 else arms - 1))
