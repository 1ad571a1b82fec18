"""A match whose search ran on the workers. Its links, and each unit's K and Q, stay there.

Only the search and the sums along links are done here. The spaces, the rules, the refusals and the warnings are those
of a match in memory, from `design/matching/`.
"""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import NO_WEIGHTS, Array
from fastmatch.data.vectors import arm_totals, map_rows, sum_rows
from fastmatch.design.interface import Design
from fastmatch.design.matching import diagnostics
from fastmatch.design.matching.automatic import choice_notes
from fastmatch.design.matching.donors import rule_for
from fastmatch.design.matching.find import find_matches
from fastmatch.design.matching.matches import MatchedDesign, Matches
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.matching.spaces import Pair, Projection, ScoreLine, spaces_for
from fastmatch.design.matching.strata import move_targets, nearest_groups, pool_donors, strata_centers
from fastmatch.design.matching.variable_ratio import count_by_donors, ratio_note
from fastmatch.design.scores.scored import ScoredCohort, fitted_logits
from fastmatch.distributed.array import stored_in
from fastmatch.distributed.columns import on_caller
from fastmatch.distributed.scheduling import current_client
from fastmatch.distributed.search.nearest import Search, UnitVectors, start_searches
from fastmatch.distributed.search.network import Network, Terms
from fastmatch.distributed.search.units import Linked
from fastmatch.running import RunOptions
from fastmatch_kernels.blas import one_blas_thread
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.tally import SQUARES, WEIGHT, tally, units_found


@dataclass
class _Fetched:
    """What has been brought to the caller so far. Each is made at most once."""

    scored: ScoredCohort | None = None
    with_vectors: Design | None = None
    with_links: Matches | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class DistributedMatch(MatchedDesign):
    """Its vectors, and those of its cohort and scores, are held by the workers."""

    searches: list[Search]
    network: Network  # the links
    cells: int  # the number of exact cells
    is_retained: Array
    usage: Array  # K and Q of each unit
    _fetched: _Fetched = field(default_factory=_Fetched)

    @property
    def retained(self) -> Array:
        return self.is_retained

    @property
    def squared_shares(self) -> Array:
        return arm_totals(self.cohort.arm, self.usage[:, SQUARES], len(self.cohort.arms))

    @property
    def is_reachable(self) -> bool:
        """Whether the client that holds it is still the one in use. If not, the caller must match again."""
        client = self.network.layout.client
        return client.status == "running" and current_client() is client

    def retained_in_memory(self, running: RunOptions) -> Array:
        return np.asarray(self.retained) if self.is_reachable else self.with_links(running).retained

    def in_memory(self, running: RunOptions) -> Design:
        """The weights are fetched, and the scores are worked out again from the logit. No search is needed."""
        if self._fetched.with_vectors is None:
            if not self.is_reachable:
                return self.with_links(running)
            scored = self._scores_in_memory(running)
            weights = np.asarray(self.weights)
            self._fetched.with_vectors = replace(
                self, scored=scored, cohort=scored.cohort, weights=weights, _fetched=_Fetched()
            )
        return self._fetched.with_vectors

    def with_links(self, running: RunOptions) -> Matches:
        """The caller searches for itself, which gives the same links and needs no cluster."""
        if self._fetched.with_links is None:
            scored = self._scores_in_memory(running)
            with running.workers("Matching") as workers, one_blas_thread(self.cohort.rows.width):
                matches = find_matches(scored, self.options, workers)
            self._fetched.with_links = replace(matches, warnings=self.warnings)
        return self._fetched.with_links

    def _scores_in_memory(self, running: RunOptions) -> ScoredCohort:
        if self._fetched.scored is None:
            scored = self.scored
            assert scored.logit is not None
            with running.workers("Fetching scores") as workers:
                cohort = on_caller(scored.cohort)
                untrimmed = cohort if scored.untrimmed is scored.cohort else on_caller(scored.untrimmed)
                logits = fitted_logits(cohort, scored.logit, workers)
            self._fetched.scored = replace(scored, cohort=cohort, untrimmed=untrimmed, logits=logits)
        return self._fetched.scored


class _Plan(NamedTuple):
    searches: list[Search]
    leaves_stratum: Array | None  # for a vector match: which targets must use another stratum than their own


def match_on_workers(scored: ScoredCohort, options: MatchOptions, workers: Workers) -> DistributedMatch:
    """As `find_matches`, for a cohort whose vectors are on the workers."""
    cohort = scored.cohort
    diagnostics.check_can_match(scored, options)
    cells = int(sum_rows(np.max, cohort.cell, merge=max)) + 1 if len(cohort.cell) else 1
    plan = _plan_searches(scored, options, cells, workers)

    def search_for(is_target: Array) -> Network:
        vectors = UnitVectors(cohort.arm, cohort.cell, scored.logits, is_target)
        return start_searches(plan.searches, vectors, cohort.moments.sizes)

    is_retained = cohort.arm >= 0 if scored.reference is None else cohort.arm == scored.reference
    network = search_for(is_retained)
    dropped: dict[str, int] = {}
    if diagnostics.may_lack_donors(scored, options):
        lacks_donors = network.sums(functools.partial(_lacking_targets, options.fewest_matches), len(cohort.arms))
        lost, failures = sum_rows(_count_lacking, lacks_donors)
        failures_by_arm = {arm: int(failures[arm]) for arm in scored.donor_arms}
        dropped = diagnostics.dropped_targets(scored, options, int(lost), failures_by_arm)
        if dropped:  # a target that one arm fails is no target in any
            is_retained = is_retained & ~map_rows(np.any, lacks_donors, shared=(1,))
            network = search_for(is_retained)

    usage = stored_in(network.layout, map_rows(_with_own_use, network.sums(_usage_of_donors, 2), is_retained))
    weights = usage[:, WEIGHT]
    target_count = int(cohort.moments.sizes[scored.target_arms].sum()) - sum(dropped.values())
    effective_sizes = target_count**2 / arm_totals(cohort.arm, weights * weights, len(cohort.arms))
    moved = 0 if plan.leaves_stratum is None else int(sum_rows(np.count_nonzero, plan.leaves_stratum & is_retained))
    notes = diagnostics.stratum_notes(moved)
    if options.has_variable_ratio:
        donors_found = network.sums(_donors_of_targets, len(cohort.arms))
        counts = sum_rows(functools.partial(_count_by_arm_and_donors, options.matches), donors_found)
        notes.insert(0, ratio_note(scored, options, {arm: counts[arm] for arm in scored.donor_arms}))
    return DistributedMatch(
        scored=scored,
        cohort=cohort,
        reference=scored.reference,
        options=options,
        searches=plan.searches,
        network=network,
        cells=cells,
        is_retained=is_retained,
        usage=usage,
        weights=weights,
        effective_sizes=effective_sizes,
        target_count=target_count,
        dropped={**cohort.dropped, **dropped},
        notes=(*scored.notes, *choice_notes(scored, options), *notes),
        warnings=scored.warnings,
    )


def _plan_searches(scored: ScoredCohort, options: MatchOptions, cells: int, workers: Workers) -> _Plan:
    """A vector match has a search for each pair of arms. Otherwise one for each donor arm serves all the targets."""
    spaces, _ = spaces_for(scored, options, workers)
    searches: dict[Hashable, Search] = {}
    for (target_arm, donor_arm), space in spaces.items():
        key = (target_arm, donor_arm) if options.method == "vector" else donor_arm
        if key in searches:
            searches[key] = searches[key]._replace(asking=[*searches[key].asking, target_arm])
            continue
        assert isinstance(space, Projection | ScoreLine)
        # The space travels to the workers without the scores, which each partition supplies for itself.
        points = functools.partial(_points_in, space._replace(source=NO_WEIGHTS))
        searches[key] = Search([target_arm], donor_arm, rule_for(space, options), points, cells, by_cell)
    if options.method == "vector" and len(scored.cohort.arms) > 2:
        return _within_strata(list(searches.values()), scored, options, workers)
    return _Plan(list(searches.values()), None)


def _within_strata(searches: list[Search], scored: ScoredCohort, options: MatchOptions, workers: Workers) -> _Plan:
    """The searches of a vector match, whose groups are the k-means strata of each exact cell."""
    cohort = scored.cohort
    centers_of = functools.cache(lambda arms: strata_centers(scored.logits, arms, options.strata, workers))
    stratified, leaves_stratum = [], None
    for search in searches:
        pair = target_arm, donor_arm = search.asking[0], search.donor
        centers = centers_of((min(pair), max(pair)))
        group = map_rows(_nearest_stratum, scored.logits, cohort.cell, shared=(pair, centers))
        has_donors = arm_totals(group, cohort.arm == donor_arm, search.groups * len(centers)) >= options.fewest_matches
        grouping = functools.partial(_by_stratum, pair, centers, has_donors)
        stratified.append(search._replace(groups=len(has_donors), group=grouping))
        must_leave = (cohort.arm == target_arm) & ~map_rows(has_donors.take, group)
        leaves_stratum = must_leave if leaves_stratum is None else leaves_stratum | must_leave
    return _Plan(stratified, leaves_stratum)


# The rest runs on the workers.


def _points_in(space: Projection | ScoreLine, logits: Array, rows: Array) -> Array:
    return space._replace(source=logits).points(rows)


def by_cell(logits: Array, rows: Array, cell: Array, are_targets: bool) -> Array:
    """The groups of a search that keeps only to the exact cells."""
    return cell


def _nearest_stratum(logits: Array, cell: Array, pair: Pair, centers: Array) -> Array:
    rows = np.arange(len(logits), dtype=np.int32)
    return nearest_groups(logits, rows, cell, pair, centers)


def _by_stratum(
    pair: Pair, centers: Array, has_donors: Array, logits: Array, rows: Array, cell: Array, are_targets: bool
) -> Array:
    """The groups of a vector match, once the targets of strata without donors have moved."""
    groups = nearest_groups(logits, rows, cell, pair, centers)
    if are_targets:
        move_targets(logits, rows, groups, pair, centers, has_donors)
    else:
        pool_donors(groups, len(centers), has_donors)
    return groups


def _usage_of_donors(linked: Linked, donor_arm: int) -> Terms:
    """What one box's links add to K and Q."""
    targets, donors, links = linked
    usage = np.zeros((len(donors.size), 2))
    tally(links, targets.size, donors.size, len(donors.site), usage)
    for column in (WEIGHT, SQUARES):
        yield donors.rows, column, usage[donors.site, column]


def _with_own_use(usage: Array, is_retained: Array) -> Array:
    """A target also serves itself."""
    total = np.empty_like(usage)
    for column in (WEIGHT, SQUARES):  # NumPy is slow to broadcast over so few columns.
        np.add(usage[:, column], is_retained, out=total[:, column])
    return total


def _lacking_targets(matches: int, linked: Linked, donor_arm: int) -> Terms:
    """A 1, in the donor arm's column, for each of one box's targets that has too few donors."""
    targets, donors, links = linked
    is_lacking = np.zeros(len(targets.size), bool)
    is_lacking[links.query] = units_found(links, donors.size) < matches
    rows = targets.rows[is_lacking[targets.site]]
    yield rows, donor_arm, np.ones(len(rows))


def _donors_of_targets(linked: Linked, donor_arm: int) -> Terms:
    """The number of donors, in the donor arm's column, of each of one box's targets."""
    targets, donors, links = linked
    donors_by_site = np.zeros(len(targets.size))
    donors_by_site[links.query] = units_found(links, donors.size)
    yield targets.rows, donor_arm, donors_by_site[targets.site]


def _count_by_arm_and_donors(matches: int, donors_found: Array) -> Array:
    """How many targets have each number of donors in each arm. A unit that has none there is no target of that arm."""
    return np.array([count_by_donors(in_arm, in_arm > 0, matches) for in_arm in donors_found.T])


def _count_lacking(lacks_donors: Array) -> tuple[int, Array]:
    """How many targets lack donors in any arm, and in each."""
    return int(np.count_nonzero(lacks_donors.any(1))), lacks_donors.sum(0)
