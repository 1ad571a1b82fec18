"""The neighbours within an arm from which the conditional variance σ² is estimated."""

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.sites import is_large
from fastmatch.design.matching.spaces import SCORE_NOISE
from fastmatch_kernels.search.index import Index, Job, build_index, search_all
from fastmatch_kernels.search.links import UNLIMITED, Links, Rule, Sites, join
from fastmatch_kernels.search.sites import take
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.tally import reused_sites

_HUGE = 4_000_000


def neighbourhoods(matches: Matches, neighbours: int, all_scores: bool, workers: Workers) -> dict[int, Links]:
    """For each donor arm: each reused site's own units and nearest others. No other site needs a σ²."""
    key = (neighbours, all_scores)
    if key not in matches.remembered:
        matches.remembered[key] = _search(matches, neighbours, all_scores, workers)
    found: dict[int, Links] = matches.remembered[key]
    return found


def _search(matches: Matches, neighbours: int, all_scores: bool, workers: Workers) -> dict[int, Links]:
    scored, arms = matches.scored, len(matches.sites)
    on_scores = matches.settings.method != "covariates"
    rule = Rule(neighbours + 1, UNLIMITED, SCORE_NOISE**2 if on_scores else 0.0)
    # Two arms' scores are each other's negatives, so one of them gives the same neighbours.
    columns = range(arms if all_scores and arms > 2 else arms - 1)

    def prepare(arm: int) -> list[Job]:
        own = matches.sites[arm]
        index: Index
        if on_scores:
            points = take(scored.logits, own.first, columns)
            index = build_index(Sites(points, own.units, own.cell, own.cells), rule.wanted)
        else:
            points, index = matches.found.indexes[arm]
        reused = reused_sites(index.order, matches.usage[arm])
        if own.cells == 1:
            return [Job(index, points, own.cell, reused, rule)]
        alone: Array = np.bincount(own.cell, own.units)[own.cell[reused]] < 2
        jobs = [Job(index, points, own.cell, reused[~alone], rule)]
        if alone.any():
            everyone = Sites(points, own.units, np.zeros_like(own.cell), 1)
            jobs.append(Job(build_index(everyone, rule.wanted), points, everyone.group, reused[alone], rule))
        return jobs

    def search(arms: list[int]) -> list[Links]:
        jobs = workers.map(prepare, arms, heavy)
        found = iter(search_all([job for own in jobs for job in own], workers))
        return [join([next(found) for _ in own]) for own in jobs]

    # On a huge cohort, no more trees at once than there are threads to build them.
    donors, heavy = scored.donor_arms, is_large(scored.cohort)
    step = workers.threads if scored.cohort.rows.size > _HUGE else len(donors)
    links = [own for start in range(0, len(donors), step) for own in search(donors[start : start + step])]
    return dict(zip(donors, links, strict=True))
