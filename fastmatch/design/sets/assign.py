"""Gives each unit of the reference arm its own donors."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.donors import rule_for
from fastmatch.design.matching.layout import Layout
from fastmatch.design.matching.sites import is_large
from fastmatch.design.matching.spaces import Pair
from fastmatch.design.matching.strata import Strata
from fastmatch.design.sets.lots import find_lots, largest_first
from fastmatch.design.sets.optimal import Problem, solve
from fastmatch.design.sets.pool import Pool
from fastmatch_kernels.sets.greedy import NONE
from fastmatch_kernels.threads import Workers


class Sets(NamedTuple):
    """Units are known by their places in their arms."""

    targets: Array  # those that were completed, in row order
    donors: dict[Pair, Array]  # targets × matches
    moved: dict[Pair, Array]  # targets that left their stratum
    identical: int  # units that only the shuffle tells from another


def find_sets(layout: Layout, workers: Workers) -> Sets:
    scored, settings, pairs = layout.scored, layout.settings, list(layout.spaces)
    reference, heavy = pairs[0][0], is_large(layout.scored.cohort)
    own, (lots, identical) = layout.sites[reference], find_lots(layout, workers)
    strata = dict(zip(pairs, workers.map(layout.strata, pairs, heavy and bool(layout.centers)), strict=True))

    def match_together(pairs: list[Pair]) -> Array:
        binary = settings.method == "common-referent"
        scores = layout.spaces[pairs[0]].points(own.rows)[:, 0] if binary else scored.logits[:, reference][own.rows]
        turns, chosen = largest_first(scores, lots[reference]), {pair: strata[pair] for pair in pairs}
        pool = Pool(layout, chosen, lots, turns)
        pool.serve_in_rounds()
        donors = pool.donors()
        if settings.order == "optimal":
            donors = _optimise(layout, chosen, lots, turns, donors, workers)
        by_row = np.empty_like(donors)
        by_row[turns] = donors
        return by_row

    # Common-referent matches know nothing of each other. Nor need others, if no target can fail in any arm.
    apart = settings.method == "common-referent" or (settings.order != "closest" and _all_complete(layout, strata))
    teams = [[pair] for pair in pairs] if apart else [pairs]
    donors = np.concatenate(workers.map(match_together, teams, heavy and settings.order != "optimal"), axis=1)
    kept = np.flatnonzero((donors[:, :, 0] != NONE).all(1)).astype(np.int32)
    left = {pair: each.moved for pair, each in strata.items() if each.moved is not None}
    moved = {pair: np.flatnonzero(np.isin(own.site, sites)) for pair, sites in left.items()}
    return Sets(kept, {pair: donors[kept, at] for at, pair in enumerate(pairs)}, moved, identical)


def _all_complete(layout: Layout, strata: dict[Pair, Strata]) -> bool:
    def enough(pair: Pair, own: Strata) -> bool:
        wanted = np.bincount(own.target_group, layout.sites[pair[0]].units, own.groups) * layout.settings.matches
        return bool((np.bincount(own.donor_group, layout.sites[pair[1]].units, own.groups) >= wanted).all())

    return len(strata) > 1 and layout.settings.caliper is None and all(map(enough, strata, strata.values()))


def _optimise(
    layout: Layout, strata: dict[Pair, Strata], lots: list[Array], turns: Array, greedy: Array, workers: Workers
) -> Array:
    """Each arm's optimum. If that leaves sets half made, which targets to keep is settled first."""

    def optimum(kept: Array, start: Array) -> Array:
        donors = np.full_like(start, NONE)
        for at, pair in enumerate(strata if kept.any() else ()):
            donors[kept, at] = _solve_arm(layout, pair, strata[pair], lots, turns[kept], start[kept, at], workers)
        return donors

    donors = optimum(np.ones(len(turns), bool), greedy)
    complete = (donors != NONE).all((1, 2))
    if (donors[~complete] == NONE).all():
        return donors
    pool = Pool(layout, strata, lots, turns, [donors[complete, at] for at in range(len(strata))])
    pool.serve_whole(~complete)
    donors[~complete] = pool.donors()[~complete]
    donors = max(donors, greedy, key=lambda each: np.count_nonzero(each != NONE))
    return optimum(donors[:, 0, 0] != NONE, donors)


def _solve_arm(
    layout: Layout, pair: Pair, strata: Strata, lots: list[Array], turns: Array, start: Array, workers: Workers
) -> Array:
    own, other, slots = layout.sites[pair[0]], layout.sites[pair[1]], np.repeat(turns, start.shape[1])
    order = largest_first(layout.scored.logits[other.rows, pair[0]], lots[pair[1]])
    problem = Problem(
        layout.points(pair, own.rows[slots]), strata.target_group[own.site[slots]],
        layout.points(pair, other.rows[order]), strata.donor_group[other.site[order]],
        strata.groups, rule_for(layout.spaces[pair], layout.settings).radius, layout.calipers.widths,
    )  # fmt: skip
    chosen = solve(problem, np.append(np.argsort(order), NONE)[start.ravel()], workers)
    return np.append(order, NONE)[chosen].reshape(start.shape)
