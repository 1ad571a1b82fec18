"""Gives each unit of the reference arm its own donors."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.donors import rule_for
from fastmatch.design.matching.layout import Layout
from fastmatch.design.matching.sites import is_large
from fastmatch.design.matching.spaces import Pair
from fastmatch.design.matching.strata import Strata
from fastmatch.design.sets.optimal import Problem, solve
from fastmatch.design.sets.pool import Pool
from fastmatch.design.sets.tie_breaking import find_lots, largest_first
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.sets.greedy import NONE
from fastmatch_kernels.threads import Workers


class Sets(NamedTuple):
    """Units are known by their places in their arms."""

    targets: Array  # those that were completed, in row order
    donors: dict[Pair, Array]  # targets × matches
    moved: dict[Pair, Array]  # targets that left their stratum
    identical: int  # units that only the shuffle tells from another


def find_sets(layout: Layout, workers: Workers) -> Sets:
    scored, options, pairs = layout.scored, layout.options, list(layout.spaces)
    reference, heavy = pairs[0][0], is_large(layout.scored.cohort)
    own, (lots, identical) = layout.sites[reference], find_lots(layout, workers)
    strata = dict(zip(pairs, workers.map(layout.strata, pairs, heavy and bool(layout.centers)), strict=True))

    def match_together(pairs: list[Pair], turns: Array) -> Array:
        chosen = {pair: strata[pair] for pair in pairs}
        pool = Pool(layout, chosen, lots, turns)
        pool.serve_in_rounds()
        donors = pool.donors()
        if options.order == "optimal":
            donors = _optimise(layout, chosen, lots, turns, donors, workers)
        by_row = np.full((len(own.rows), *donors.shape[1:]), NONE, np.int32)
        by_row[turns] = donors
        return by_row

    def match_alone(pair: Pair) -> Array:
        if turns is not None:
            return match_together([pair], turns)
        return match_together([pair], largest_first(layout.spaces[pair].points(own.rows)[:, 0], lots[reference]))

    turns, apart = None, options.method == "common-referent"  # whose matches know nothing of each other
    if not apart:
        turns = largest_first(scored.logits[:, reference][own.rows], lots[reference])
        if (certain := _certain_turns(layout, turns)) is not None:
            turns, apart = certain, True
    if apart or turns is None:
        donors = np.concatenate(workers.map(match_alone, pairs, heavy and options.order != "optimal"), axis=1)
    else:
        donors = match_together(pairs, turns)
    kept = np.flatnonzero((donors[:, :, 0] != NONE).all(1)).astype(np.int32)
    left = {pair: each.moved for pair, each in strata.items() if each.moved is not None}
    moved = {pair: np.flatnonzero(np.isin(own.site, sites)) for pair, sites in left.items()}
    return Sets(kept, {pair: donors[kept, at] for at, pair in enumerate(pairs)}, moved, identical)


def _certain_turns(layout: Layout, turns: Array) -> Array | None:
    """The targets that will be completed, if counting can tell. Then each arm can be matched on its own thread."""
    options, pairs = layout.options, list(layout.spaces)
    if len(pairs) == 1 or options.caliper is not None or layout.centers or options.order == "closest":
        return None
    own, arms = layout.sites[pairs[0][0]], [layout.sites[donor] for _, donor in pairs]
    room = np.min([np.bincount(arm.cell, arm.units, arm.cells) for arm in arms], axis=0) // options.matches
    cell = own.cell.take(own.site.take(turns))
    order, starts = group_rows(cell, own.cells)
    if (np.diff(starts) <= room).all():
        return turns
    if options.order == "optimal" or options.matches > 1:
        return None
    kept = np.empty(len(turns), bool)
    kept[order] = np.arange(len(turns)) < (starts[:-1] + room)[cell[order]]
    return np.asarray(turns[kept])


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
        strata.groups, rule_for(layout.spaces[pair], layout.options).radius, layout.calipers.widths,
    )  # fmt: skip
    chosen = solve(problem, np.append(np.argsort(order), NONE)[start.ravel()], workers)
    return np.append(order, NONE)[chosen].reshape(start.shape)
