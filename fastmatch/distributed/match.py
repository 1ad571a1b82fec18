"""A match whose search ran on the workers. The links, and each unit's K and Q, stay there."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastmatch.arrays import NO_WEIGHTS, Array
from fastmatch.data.build import on_caller
from fastmatch.data.vectors import arm_totals, map_rows, sum_rows
from fastmatch.design.matching.donors import rule_for
from fastmatch.design.matching.matches import check_fit, moved_note, unmatched
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.matching.spaces import Pair, every_point, spaces_for
from fastmatch.design.matching.strata import move_targets, own_groups, pool_donors, strata_centers
from fastmatch.design.scores.scored import ScoredCohort, effective_size_warnings, fitted_logits
from fastmatch.distributed.passes import current_client
from fastmatch.distributed.search.nearest import Search, Vectors, link
from fastmatch.distributed.search.network import Found, Network
from fastmatch.distributed.search.settling import Linked
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.tally import SQUARES, WEIGHT, tally, units_found


@dataclass(frozen=True)
class DistributedMatch:
    scored: ScoredCohort
    options: MatchOptions
    searches: list[Search]
    network: Network
    cells: int
    retained: Any
    usage: Any  # K and Q of each unit
    weights: Any
    target_count: int
    dropped: dict[str, int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def described(self) -> str:
        return self.options.described

    @property
    def is_at_hand(self) -> bool:
        """Whether the client that holds it is the one in use."""
        return current_client() is self.usage.client and self.usage.client.status == "running"

    def scored_on_caller(self, workers: Workers) -> ScoredCohort:
        scored, cohort = self.scored, on_caller(self.scored.cohort)
        assert scored.logit is not None
        whole = cohort if scored.whole is scored.cohort else on_caller(scored.whole)
        return replace(scored, cohort=cohort, whole=whole, logits=fitted_logits(cohort, scored.logit, workers))


def by_cell(logits: Array, cell: Array, asks: bool) -> Array:
    return cell


def _rows(logits: Array) -> Array:
    return np.arange(len(logits), dtype=np.int32)


def _by_stratum(pair: Pair, centers: Array, enough: Array, logits: Array, cell: Array, asks: bool) -> Array:
    groups = own_groups(logits, _rows(logits), cell, pair, centers)
    if asks:
        move_targets(logits, _rows(logits), groups, pair, centers, enough)
    else:
        pool_donors(groups, len(centers), enough)
    return groups


def _own_groups(logits: Array, cell: Array, pair: Pair, centers: Array) -> Array:
    return own_groups(logits, _rows(logits), cell if len(cell) else np.zeros(len(logits), np.int32), pair, centers)


def _searches(scored: ScoredCohort, options: MatchOptions, cells: int, workers: Workers) -> tuple[list[Search], Any]:
    """And which targets leave their stratum, for a vector match."""
    cohort, spaces = scored.cohort, spaces_for(scored, options, workers)[0]
    searches, centers, moved = dict[Any, Search](), dict[frozenset[int], Array](), None
    for pair, space in spaces.items():
        (target, donor), own = pair, pair if options.method == "vector" else pair[1]
        if own in searches:  # one search serves the targets of every arm
            searches[own] = searches[own]._replace(asking=[*searches[own].asking, target])
            continue
        points = functools.partial(every_point, space._replace(source=NO_WEIGHTS))  # type: ignore[arg-type,call-arg]
        searches[own] = Search([target], donor, rule_for(space, options), points, cells, by_cell)
        if options.method == "vector" and len(cohort.arms) > 2:
            if (both := frozenset(pair)) not in centers:
                centers[both] = strata_centers(scored.logits, (min(pair), max(pair)), options.strata, workers)
            group = map_rows(_own_groups, scored.logits, cohort.cell, shared=(pair, centers[both]))
            enough = arm_totals(group, cohort.arm == donor, cells * len(centers[both])) >= options.matches
            grouping = functools.partial(_by_stratum, pair, centers[both], enough)
            searches[own] = searches[own]._replace(groups=len(enough), group=grouping)
            leaves = (cohort.arm == target) & ~map_rows(enough.take, group)
            moved = leaves if moved is None else moved | leaves
    return list(searches.values()), moved


def _usage(linked: Linked, arm: int) -> Found:
    queries, donors, links = linked
    usage = np.zeros((len(donors.size), 2))
    tally(links, queries.size, donors.size, len(donors.site), usage)
    for column in (WEIGHT, SQUARES):
        yield donors.rows, column, usage[donors.site, column]


def _too_few(wanted: int, linked: Linked, arm: int) -> Found:
    queries, donors, links = linked
    lacks = np.zeros(len(queries.size), bool)
    lacks[links.query] = units_found(links, donors.size) < wanted
    rows = queries.rows[lacks[queries.site]]
    yield rows, arm, np.ones(len(rows))


def _shortfalls(lacks: Array) -> tuple[int, Array]:
    return int(np.count_nonzero(lacks.any(1))), lacks.sum(0)


def match_on_workers(scored: ScoredCohort, options: MatchOptions, workers: Workers) -> DistributedMatch:
    cohort, arms = scored.cohort, len(scored.cohort.arms)
    check_fit(scored, options)
    cells = int(sum_rows(np.max, cohort.cell, merge=max)) + 1 if len(cohort.cell) else 1
    searches, moved = _searches(scored, options, cells, workers)
    retained, dropped = cohort.arm >= 0 if scored.reference is None else cohort.arm == scored.reference, {}
    network, lost = link(searches, Vectors(cohort.arm, cohort.cell, scored.logits, retained)), 0
    if options.caliper is not None or len(cohort.cell):
        lacks = network.sums(functools.partial(_too_few, options.matches), arms)
        lost, short = sum_rows(_shortfalls, lacks)
        if lost:  # a target that one arm fails is no target in any
            dropped = unmatched(scored, options, int(lost), {arm: int(short[arm]) for arm in scored.donor_arms})
            retained = retained & ~map_rows(np.any, lacks, shared=(1,))
            network = link(searches, Vectors(cohort.arm, cohort.cell, scored.logits, retained))
    usage = network.sums(_usage, 2) + retained[:, None]
    weights, count = usage[:, WEIGHT], int(cohort.moments.sizes[scored.target_arms].sum() - lost)
    warnings = effective_size_warnings(scored, count**2 / arm_totals(cohort.arm, weights * weights, arms), count)
    left = 0 if moved is None else int(sum_rows(np.count_nonzero, moved & retained))
    return DistributedMatch(
        scored, options, searches, network, cells, retained, usage, weights, count, {**cohort.dropped, **dropped},
        (*scored.notes, *[moved_note(left)] * (left > 0)), (*scored.warnings, *warnings),
    )  # fmt: skip
