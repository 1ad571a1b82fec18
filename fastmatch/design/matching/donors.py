"""Finds each target site's donor sites in every other arm."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.layout import Layout
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.matching.sites import is_large
from fastmatch.design.matching.spaces import Pair, Projection, Space
from fastmatch.design.matching.spaces import pairs_of as pairs_of
from fastmatch.design.matching.strata import Strata
from fastmatch_kernels.search.index import Index, Job, build_index, query_order, search_all
from fastmatch_kernels.search.links import UNLIMITED, Links, Rule, Sites
from fastmatch_kernels.threads import Workers


@dataclass
class DonorLinks:
    links: dict[Pair, Links] = field(default_factory=dict)
    moved: dict[Pair, Array] = field(default_factory=dict)  # target sites that left their stratum
    indexes: dict[int, tuple[Array, Index]] = field(default_factory=dict)  # points and index, if σ² can reuse them
    recall: float | None = None


def rule_for(space: Space, options: MatchOptions) -> Rule:
    if options.distance_caliper is None:
        return Rule(options.matches, UNLIMITED, space.slack)
    radius = min(options.distance_caliper, 1e30) ** 2 * space.variance * (1 + 1e-12) + space.slack
    return Rule(options.matches, radius, space.slack)


def search_projection(layout: Layout, space: Projection, workers: Workers) -> DonorLinks:
    scored, options, sites, calipers = layout.scored, layout.options, layout.sites, layout.calipers

    def prepare(arm: int) -> tuple[Array, Index | None, Array]:
        own = sites[arm]
        located = Sites(space.points(own.first), own.units, own.cell, own.cells)
        index = None if arm == scored.reference else calipers.index_of(located, own.first, options.matches)
        if index is not None and options.method == "covariates":
            plain = build_index(located, options.matches) if len(calipers.widths) else index
            found.indexes[arm] = located.points, plain
        return calipers.beside(located.points, own.first), index, query_order(located) if index is None else index.order

    found, pairs, rule = DonorLinks(), pairs_of(scored), rule_for(space, options)
    points, indexes, orders = zip(*workers.map(prepare, range(len(sites)), is_large(scored.cohort)), strict=True)
    jobs = [Job(indexes[donor], points[target], sites[target].cell, orders[target], rule) for target, donor in pairs]
    found.links.update(zip(pairs, search_all(jobs, workers), strict=True))
    return found


def search_lines(layout: Layout, workers: Workers) -> DonorLinks:
    found, options, sites, heavy = DonorLinks(), layout.options, layout.sites, is_large(layout.scored.cohort)

    def line_up(pair: Pair) -> tuple[Array, Array]:
        own = sites[pair[0]]
        points = layout.points(pair, own.first)
        return points, query_order(Sites(points, own.units, own.cell, own.cells))

    def index_donors(pair: Pair) -> tuple[Index, Strata]:
        donors, strata = sites[pair[1]], layout.strata(pair)
        located = Sites(layout.spaces[pair].points(donors.first), donors.units, strata.donor_group, strata.groups)
        return layout.calipers.index_of(located, donors.first, options.matches), strata

    for target in layout.scored.target_arms:  # one arm at a time, so that few indexes are alive at once
        own_pairs = [pair for pair in layout.spaces if pair[0] == target]
        lined = own_pairs[:1] if options.method == "vector" else own_pairs  # one sort serves every donor arm
        tasks = [(index_donors, pair) for pair in own_pairs] + [(line_up, pair) for pair in lined]
        done: list[Any] = workers.map(lambda task: task[0](task[1]), tasks, heavy)
        jobs = []
        for at, pair in enumerate(own_pairs):
            (index, strata), (points, order) = done[at], done[len(own_pairs) + at % len(lined)]
            jobs.append(Job(index, points, strata.target_group, order, rule_for(layout.spaces[pair], options)))
            if strata.moved is not None:
                found.moved[pair] = strata.moved
        found.links.update(zip(own_pairs, search_all(jobs, workers), strict=True))
    return found


def keep_queries(links: Links, kept: Array) -> Links:
    """The links of the query sites that are marked."""
    chosen = kept[links.query]
    return Links(links.query[chosen], links.size[chosen], links.donor[np.repeat(chosen, links.size)])
