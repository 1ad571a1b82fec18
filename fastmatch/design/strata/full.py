"""Generalized full matching (Sävje, Higgins and Sekhon, 2021): many small strata, each with every arm, from every unit.

A *site* is the units, of whatever arms, that have the same scores and exact cell. They are never parted.

1. Each site is linked to its nearest site of each arm that it lacks, and to any that tie with that.
2. *Seeds* are chosen, until no more can be, such that no two share a site among themselves and their links.
3. A seed and its links make a stratum. Every other site is linked to a site of some such stratum, and joins one.

Call the greatest distance within a stratum its *width*, and let λ be the width of the widest stratum in the best
possible division. There each unit has every arm within λ of it, so no link is longer than λ. Here each site is at most
two links from its seed, and so at most four from any other site of its stratum. No stratum is therefore wider than 4λ.
"""

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.matching.spaces import Projection, every_point, projection_for
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch.design.strata.options import StratifyOptions
from fastmatch.design.strata.stratified import NO_STRATUM, ScoreStrata, complete_groups, design_on_scores
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.search.index import Index, Job, build_index, query_order, search_all
from fastmatch_kernels.search.links import Rule, Sites
from fastmatch_kernels.search.sites import collapse
from fastmatch_kernels.search.sorting import ascending
from fastmatch_kernels.strata.seeds import Graph, grow_strata
from fastmatch_kernels.threads import Workers

# Logit scores are rounded to this step, so that those which differ only by the rounding of their fit share a site. A
# finer step would part more of them, and a coarser one would begin to change the distances.
_LOGIT_STEP = 2.0**-30
# Seeds are taken by their distance from a point that lies this share of the way from the cohort's mean to an arm's. At
# a mean itself, or at a simple fraction, evenly spaced scores on either side would be equally far.
_OFF_CENTRE = (5**0.5 - 1) / 2
# With no more sites than this, one arm's index is too quickly built to repay handing it to another thread.
_WORTH_THREADS = 20_000


def full_matching(scored: ScoredCohort, options: StratifyOptions, workers: Workers) -> ScoreStrata:
    """The design that `method="full"` asks for."""
    space = projection_for(scored, MatchOptions(metric=options.metric))
    return design_on_scores(scored, options, full_strata(scored, space, workers))


def full_strata(scored: ScoredCohort, space: Projection, workers: Workers) -> Array:
    """Each unit's stratum, by the logits that are the source of `space`. Only an exact cell can leave one in none."""
    cohort = scored.cohort
    rows = np.arange(cohort.rows.size, dtype=np.int32)
    cell = np.zeros_like(rows)
    if len(cohort.cell):
        cell = complete_groups(cohort.cell, cohort, "cell of exact=", "Use fewer exact columns, or merge their levels.")
        rows = rows[cell != NO_STRATUM]
    sites, site_of_row = _sites(space, cell, rows)
    holds_arm = np.zeros((len(cohort.arms), len(sites.points)), bool)
    holds_arm[cohort.arm.take(rows), site_of_row] = True

    graph = _link_to_lacking_arms(sites, holds_arm, space.slack, workers)
    order = _seed_order(sites.points, holds_arm, _origin(scored, space))
    stratum = np.full(cohort.rows.size, NO_STRATUM, np.int32)
    stratum[rows] = grow_strata(graph, order, sites.points, space.slack).take(site_of_row)
    return stratum


def leading_arm(scored: ScoredCohort) -> int:
    """An arm to decide where the arms must be treated unequally. It is chosen by its units, and not by its name.

    It is the reference arm, or else the smallest. Of equally small ones it is that whose score reaches highest.
    """
    if scored.reference is not None:
        return scored.reference
    moments = scored.moments
    shares = moments.totals / moments.totals.sum()
    return int(np.lexsort((-(moments.highest + moments.center).round(9), shares.round(12)))[0])


def _sites(space: Projection, cell: Array, rows: Array) -> tuple[Sites, Array]:
    """The sites of these rows, and each row's site. Near sites get near numbers, which keeps a search in the cache."""
    logits = np.rint(space.source / _LOGIT_STEP) * _LOGIT_STEP + 0.0  # Adding zero gives −0 the bits of 0.
    site_of_row, first_row, units = collapse(logits, cell, rows)
    sites = Sites(space._replace(source=logits).points(first_row), units, cell.take(first_row), int(cell.max()) + 1)
    order = query_order(sites)
    new_number = np.empty_like(order)
    new_number[order] = np.arange(len(order))
    return _among(sites, order), new_number.take(site_of_row)


def _among(sites: Sites, chosen: Array) -> Sites:
    return Sites(sites.points.take(chosen, axis=0), sites.units.take(chosen), sites.group.take(chosen), sites.groups)


def _link_to_lacking_arms(sites: Sites, holds_arm: Array, slack: float, workers: Workers) -> Graph:
    """For each arm, the sites that hold it are searched by those that do not. `holds_arm` is arms × sites."""
    holders = [np.flatnonzero(holds).astype(np.int32) for holds in holds_arm]

    def index_of(arm_sites: Array) -> Index:
        return build_index(_among(sites, arm_sites), wanted=1)

    indexes = workers.map(index_of, holders, len(sites.points) > _WORTH_THREADS)
    jobs = [
        Job(index, sites.points, sites.group, np.flatnonzero(~holds).astype(np.int32), Rule(1, slack=slack))
        for index, holds in zip(indexes, holds_arm, strict=True)
    ]
    links_by_arm = search_all(jobs, workers)
    linked_from = np.concatenate([np.repeat(links.query, links.size) for links in links_by_arm])
    linked_to = np.concatenate([held.take(links.donor) for held, links in zip(holders, links_by_arm, strict=True)])
    by_site, starts = group_rows(linked_from, len(sites.points))
    return Graph(starts, linked_to.take(by_site))


def _seed_order(points: Array, holds_arm: Array, origin: Array) -> Array:
    """The order in which sites may become seeds. The bound holds for any, but this one follows the scores alone.

    Sites that hold every arm come first, since each is a stratum of no width. The rest go from the outside in. Those
    with the fewest near them then keep their nearest, and each stratum is laid next to the last, which leaves few gaps.
    """
    offsets = points - origin
    order, _ = ascending(-np.einsum("sa,sa->s", offsets, offsets))
    is_complete = holds_arm.all(0).take(order)
    return np.concatenate([order[is_complete], order[~is_complete]])


def _origin(scored: ScoredCohort, space: Projection) -> Array:
    """A point near the middle of the cohort."""
    moments = scored.moments
    arm_means = moments.arm_means
    logits = moments.center + moments.mean + _OFF_CENTRE * (arm_means[leading_arm(scored)] - moments.mean)
    return every_point(space, logits[None])
