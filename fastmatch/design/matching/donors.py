"""Finds each target site's donor sites in every other arm."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.settings import Settings
from fastmatch.design.matching.sites import ArmSites, is_large
from fastmatch.design.matching.spaces import Projection, Space, line_for
from fastmatch.design.matching.strata import Strata, strata_centers, stratify
from fastmatch.design.scores.scored import Scored
from fastmatch_kernels.search.index import Index, Job, build_index, query_order, search_all
from fastmatch_kernels.search.links import UNLIMITED, Links, Rule, Sites
from fastmatch_kernels.threads import SERIAL, Workers

Pair = tuple[int, int]  # the targets' arm and the donors'


@dataclass
class Found:
    links: dict[Pair, Links] = field(default_factory=dict)
    moved: dict[Pair, Array] = field(default_factory=dict)  # target sites that left their stratum
    indexes: dict[int, tuple[Array, Index]] = field(default_factory=dict)  # points and index, if σ² can reuse them
    recall: float | None = None


def rule_for(space: Space, settings: Settings) -> Rule:
    if settings.distance_caliper is None:
        return Rule(settings.matches, UNLIMITED, space.slack)
    radius = min(settings.distance_caliper, 1e30) ** 2 * space.variance * (1 + 1e-12) + space.slack
    return Rule(settings.matches, radius, space.slack)


def pairs_of(scored: Scored) -> list[Pair]:
    return [(target, donor) for target in scored.target_arms for donor in scored.donor_arms if target != donor]


def search_projection(
    scored: Scored, settings: Settings, space: Projection, sites: list[ArmSites], workers: Workers
) -> Found:
    def prepare(arm: int) -> tuple[Array, Index | None, Array]:
        own = sites[arm]
        located = Sites(space.points(own.first), own.units, own.cell, own.cells)
        index = None if arm == scored.reference else build_index(located, settings.matches)
        return located.points, index, query_order(located) if index is None else index.order

    points, indexes, orders = zip(*workers.map(prepare, range(len(sites)), is_large(scored.cohort)), strict=True)
    pairs, rule = pairs_of(scored), rule_for(space, settings)
    jobs = [Job(indexes[donor], points[target], sites[target].cell, orders[target], rule) for target, donor in pairs]
    found = Found(dict(zip(pairs, search_all(jobs, workers), strict=True)))
    if settings.method == "covariates":
        found.indexes = {arm: (points[arm], indexes[arm]) for arm in scored.donor_arms}
    return found


def search_lines(scored: Scored, settings: Settings, sites: list[ArmSites], workers: Workers) -> Found:
    found, logits, heavy = Found(), scored.logits, is_large(scored.cohort)
    pairs = pairs_of(scored)
    centers: dict[frozenset[int], Array] = {}
    if settings.method == "vector" and len(sites) > 2:
        unordered = list(dict.fromkeys(map(frozenset, pairs)))
        spread_inside = len(sites) > 3  # k-means in several dimensions has threads of its own

        def centers_of(pair: frozenset[int]) -> Array:
            return strata_centers(logits, (min(pair), max(pair)), settings.strata, workers if spread_inside else SERIAL)

        centers = dict(zip(unordered, workers.map(centers_of, unordered, heavy and not spread_inside), strict=True))

    def line_up(pair: Pair) -> tuple[Array, Array]:
        own = sites[pair[0]]
        points = line_for(scored, settings.method, *pair).points(own.first)
        return points, query_order(Sites(points, own.units, own.cell, own.cells))

    def index_donors(pair: Pair) -> tuple[Index, Strata]:
        targets, donors = sites[pair[0]], sites[pair[1]]
        strata = Strata(targets.cell, donors.cell, donors.cells)
        if centers:
            strata = stratify(logits, pair, centers[frozenset(pair)], sites, settings.matches)
        points = line_for(scored, settings.method, *pair).points(donors.first)
        return build_index(Sites(points, donors.units, strata.donor_group, strata.groups), settings.matches), strata

    for target in scored.target_arms:  # one arm at a time, so that few indexes are alive at once
        own_pairs = [pair for pair in pairs if pair[0] == target]
        lined = own_pairs[:1] if settings.method == "vector" else own_pairs  # one sort serves every donor arm
        tasks = [(index_donors, pair) for pair in own_pairs] + [(line_up, pair) for pair in lined]
        done: list[Any] = workers.map(lambda task: task[0](task[1]), tasks, heavy)
        jobs = []
        for at, pair in enumerate(own_pairs):
            (index, strata), (points, order) = done[at], done[len(own_pairs) + at % len(lined)]
            rule = rule_for(line_for(scored, settings.method, *pair), settings)
            jobs.append(Job(index, points, strata.target_group, order, rule))
            if strata.moved is not None:
                found.moved[pair] = strata.moved
        found.links.update(zip(own_pairs, search_all(jobs, workers), strict=True))
    return found


def keep_queries(links: Links, kept: Array) -> Links:
    """The links of the query sites that are marked."""
    chosen = kept[links.query]
    return Links(links.query[chosen], links.size[chosen], links.donor[np.repeat(chosen, links.size)])
