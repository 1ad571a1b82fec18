"""The steps of a match in memory: lay the units out, link targets to donors, drop those that lack any, and tally K."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching import diagnostics
from fastmatch.design.matching.automatic import choice_notes
from fastmatch.design.matching.donor_weights import weights_with_sampling
from fastmatch.design.matching.donors import DonorLinks, keep_queries, search_lines, search_projection
from fastmatch.design.matching.layout import Layout, lay_out
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.matching.sites import ArmSites, is_large
from fastmatch.design.matching.spaces import Projection
from fastmatch.design.matching.variable_ratio import count_by_donors, ratio_note
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.tally import spread_weights, tally, units_found


class _Linked(NamedTuple):
    """The targets that are kept, and their links."""

    sites: list[ArmSites]
    search: DonorLinks
    targets: list[Array]  # for each arm and site: the number of targets kept
    dropped: dict[str, int]
    set_of: Array | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def find_matches(scored: ScoredCohort, options: MatchOptions, workers: Workers) -> Matches:
    """Match each target to its donors in every other arm."""
    cohort = scored.cohort
    diagnostics.check_can_match(scored, options)
    layout = lay_out(scored, options, workers)
    linked = _link_with_replacement(layout, workers) if options.replace else _link_in_sets(layout, workers)

    target_count = sum(len(linked.sites[arm].rows) for arm in scored.target_arms) - sum(linked.dropped.values())
    weights, usage, squared_weights = _tally_usage(scored, linked, target_count, workers)
    recall = linked.search.recall
    notes = (*diagnostics.stratum_notes(_count_moved(scored, linked)), *diagnostics.recall_notes(recall), *linked.notes)
    if options.has_variable_ratio:
        notes = (ratio_note(scored, options, _targets_by_donors(scored, linked, options.matches)), *notes)
    matches = Matches(
        scored=scored,
        cohort=cohort,
        reference=scored.reference,
        options=options,
        spaces=layout.spaces,
        sites=linked.sites,
        search=linked.search,
        targets=linked.targets,
        set_of=linked.set_of,
        usage=usage,
        weights=weights,
        effective_sizes=target_count**2 / squared_weights,
        target_count=target_count,
        dropped={**cohort.dropped, **linked.dropped},
        notes=(*scored.notes, *choice_notes(scored, options), *notes),
        warnings=(*scored.warnings, *diagnostics.recall_warnings(recall), *linked.warnings),
    )
    if cohort.sampling is None:
        return matches
    weights = weights_with_sampling(matches, workers)
    effective_sizes = np.bincount(cohort.arm, weights) ** 2 / np.bincount(cohort.arm, weights * weights)
    return replace(matches, weights=weights, effective_sizes=effective_sizes)


def _link_with_replacement(layout: Layout, workers: Workers) -> _Linked:
    scored, sites = layout.scored, layout.sites
    search = _search(layout, workers)
    targets = [
        arm_sites.units if arm in scored.target_arms else np.zeros(len(arm_sites.units), np.int32)
        for arm, arm_sites in enumerate(sites)
    ]
    linked = _Linked(sites, search, targets, dropped={})
    return _without_unmatched(layout, linked) if diagnostics.may_lack_donors(scored, layout.options) else linked


def _search(layout: Layout, workers: Workers) -> DonorLinks:
    space = next(iter(layout.spaces.values()))
    if not isinstance(space, Projection):
        return search_lines(layout, workers)
    if layout.options.search == "approximate":
        from fastmatch.design.matching.approximate import search_approximately

        return search_approximately(layout.scored, layout.options, space, layout.sites, workers)
    return search_projection(layout, space, workers)


def _without_unmatched(layout: Layout, linked: _Linked) -> _Linked:
    """A target that lacks donors in one arm is dropped from all, so that every contrast describes the same people."""
    is_kept = [targets > 0 for targets in linked.targets]
    failures = dict.fromkeys(layout.scored.donor_arms, 0)
    for (target_arm, donor_arm), links in linked.search.links.items():
        lacking = links.query[units_found(links, linked.sites[donor_arm].units) < layout.options.fewest_matches]
        is_kept[target_arm][lacking] = False
        failures[donor_arm] += int(linked.targets[target_arm][lacking].sum())
    kept_targets = [targets * mask for targets, mask in zip(linked.targets, is_kept, strict=True)]
    lost = sum(int(before.sum() - after.sum()) for before, after in zip(linked.targets, kept_targets, strict=True))
    if not lost:
        return linked
    kept_links = {pair: keep_queries(links, is_kept[pair[0]]) for pair, links in linked.search.links.items()}
    return linked._replace(
        search=replace(linked.search, links=kept_links),
        targets=kept_targets,
        dropped=diagnostics.dropped_targets(layout.scored, layout.options, lost, failures),
    )


def _link_in_sets(layout: Layout, workers: Workers) -> _Linked:
    """Without replacement tied units have different fates, so each becomes a site of its own."""
    from fastmatch.design.sets.assign import find_sets
    from fastmatch.design.sets.diagnostics import set_notes, shortage_warnings

    scored = layout.scored
    (reference,) = scored.target_arms
    sets = find_sets(layout, workers)
    sites = [arm_sites.split() for arm_sites in layout.sites]
    dropped = diagnostics.dropped_targets(scored, layout.options, len(sites[reference].rows) - len(sets.targets))

    targets = [np.zeros(len(arm_sites.rows), np.int32) for arm_sites in sites]
    targets[reference][sets.targets] = 1
    links = {pair: sets.links(pair) for pair in sets.donors}

    set_of = np.full(scored.cohort.rows.size, -1, np.int32)
    numbers = np.arange(len(sets.targets))
    set_of[sites[reference].rows[sets.targets]] = numbers
    for (_, donor_arm), arm_links in links.items():
        set_of[sites[donor_arm].rows[arm_links.donor]] = np.repeat(numbers, arm_links.size)

    return _Linked(
        sites=sites,
        search=DonorLinks(links, sets.moved),
        targets=targets,
        dropped=dropped,
        set_of=set_of,
        notes=tuple(set_notes(sets)),
        warnings=tuple(shortage_warnings(layout, sets)),
    )


def _tally_usage(
    scored: ScoredCohort, linked: _Linked, target_count: int, workers: Workers
) -> tuple[Array, list[Array], Array]:
    """K of each unit; for each arm, K and Q of each site; and each arm's Σ K²."""
    weights = np.ones(scored.cohort.rows.size)

    def tally_arm(arm: int) -> tuple[Array, float]:
        sites = linked.sites[arm]
        if arm == scored.reference:  # whose units serve only themselves
            if linked.dropped:
                weights[sites.rows] = (linked.targets[arm] > 0).take(sites.site)
            return np.empty((0, 2)), float(target_count)
        usage = np.zeros((len(sites.units), 2))
        if scored.reference is None:  # a target serves itself, with a weight of 1
            usage[...] = (linked.targets[arm] > 0)[:, None] if linked.dropped else 1.0
        for target_arm in scored.target_arms:
            if target_arm != arm:
                links = linked.search.links[target_arm, arm]
                tally(links, linked.targets[target_arm], sites.units, len(sites.rows), usage)
        return usage, spread_weights(usage, sites.site, sites.rows, weights)

    usage, squares = zip(*workers.map(tally_arm, range(len(linked.sites)), is_large(scored.cohort)), strict=True)
    return weights, list(usage), np.array(squares)


def _targets_by_donors(scored: ScoredCohort, linked: _Linked, matches: int) -> dict[int, Array]:
    """For each donor arm, how many of the other arms' targets have 0, 1, …, `matches` donors in it."""
    counts = {arm: np.zeros(matches + 1) for arm in scored.donor_arms}
    for (target_arm, donor_arm), links in linked.search.links.items():
        donors_found = units_found(links, linked.sites[donor_arm].units)
        counts[donor_arm] += count_by_donors(donors_found, linked.targets[target_arm][links.query], matches)
    return counts


def _count_moved(scored: ScoredCohort, linked: _Linked) -> int:
    """The targets of a vector match that left their stratum, for one donor arm or more."""
    moved = 0
    for arm in scored.target_arms:
        moved_sites = [sites for (target_arm, _), sites in linked.search.moved.items() if target_arm == arm]
        if moved_sites:
            moved += int(linked.targets[arm][np.unique(np.concatenate(moved_sites))].sum())
    return moved
