"""A finished match, held by site."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.donors import DonorLinks, keep_queries, search_lines, search_projection
from fastmatch.design.matching.layout import Layout, lay_out
from fastmatch.design.matching.options import DEFAULT_STRATA, MatchOptions
from fastmatch.design.matching.sites import ArmSites, is_large
from fastmatch.design.matching.spaces import Pair, Projection, Space
from fastmatch.design.scores.scored import ScoredCohort, effective_size_warnings
from fastmatch.errors import InputError
from fastmatch_kernels.search.links import Links
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.tally import spread_weights, tally, units_found

if TYPE_CHECKING:
    from fastmatch.design.sets.assign import Sets


@dataclass(frozen=True)
class Matches:
    scored: ScoredCohort
    options: MatchOptions
    spaces: dict[Pair, Space]
    sites: list[ArmSites]
    found: DonorLinks
    targets: list[Array]  # for each arm and site: the targets kept
    usage: list[Array]  # for each donor arm and site: K and Q of one unit
    weights: Array  # K of each unit
    target_count: int
    dropped: dict[str, int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    set_of: Array | None = None  # without replacement: each unit's set, or −1

    @property
    def links(self) -> dict[Pair, Links]:
        return self.found.links

    @property
    def described(self) -> str:
        return self.options.described

    @cached_property
    def retained(self) -> Array:
        retained = np.empty(len(self.weights), bool)
        for own, targets in zip(self.sites, self.targets, strict=True):
            retained[own.rows] = (targets > 0)[own.site]
        return retained

    def in_pairs(self, values: Array) -> Array | None:
        """Arms × sets, if each set has one unit of each arm."""
        if self.set_of is None or self.options.matches > 1:
            return None
        table, units = np.empty((len(self.sites), self.target_count)), np.flatnonzero(self.set_of >= 0)
        table[self.scored.cohort.arm[units], self.set_of[units]] = values[units]
        return table

    def match_counts(self) -> Array:
        """ψ: for each unit and arm, the targets of that arm that it serves."""
        counts = np.zeros((len(self.weights), len(self.sites)), np.int64)
        for (target, donor), links in self.links.items():
            own = self.sites[donor]
            served = np.repeat(self.targets[target][links.query], links.size)
            counts[own.rows, target] = np.bincount(links.donor, served, len(own.units))[own.site]
        return counts


def find_matches(scored: ScoredCohort, options: MatchOptions, workers: Workers) -> Matches:
    cohort = scored.cohort
    check_fit(scored, options)
    layout = lay_out(scored, options, workers)
    sets = None
    if not options.replace:
        from fastmatch.design.sets.assign import find_sets

        sets = find_sets(layout, workers)
    sites = layout.sites if sets is None else [own.split() for own in layout.sites]
    found = _search(layout, workers) if sets is None else _link_sets(sets, options.matches)
    targets = [
        own.units if arm in scored.target_arms else np.zeros(len(own.units), np.int32) for arm, own in enumerate(sites)
    ]
    dropped: dict[str, int] = {}
    if sets is not None:
        targets, dropped = _drop_incomplete(scored, options, sets, targets)
    elif options.caliper is not None or len(cohort.cell):
        targets, dropped = _drop_unmatched(scored, options, sites, found, targets)
    weights = np.ones(cohort.rows.size)
    target_count = sum(len(sites[arm].rows) for arm in scored.target_arms) - sum(dropped.values())

    def use(arm: int) -> tuple[Array, float]:
        own = sites[arm]
        if arm == scored.reference:
            if dropped:
                weights[own.rows] = (targets[arm] > 0).take(own.site)
            return np.empty((0, 2)), float(target_count)
        usage = np.zeros((len(own.units), 2))
        if scored.reference is None:
            usage[...] = (targets[arm] > 0)[:, None] if dropped else 1.0
        for target in scored.target_arms:
            if target != arm:
                tally(found.links[target, arm], targets[target], own.units, len(own.rows), usage)
        return usage, spread_weights(usage, own.site, own.rows, weights)

    usage, squares = zip(*workers.map(use, range(len(sites)), is_large(cohort)), strict=True)

    notes, warnings = _remarks(found, targets, scored)
    if sets is not None:
        from fastmatch.design.sets.diagnostics import set_notes, shortage_warnings

        notes, warnings = notes + set_notes(sets), warnings + shortage_warnings(layout, sets)
    warnings += effective_size_warnings(scored, target_count**2 / np.array(squares), target_count)
    return Matches(
        scored, options, layout.spaces, sites, found, targets, list(usage), weights, target_count,
        {**cohort.dropped, **dropped}, (*scored.notes, *notes), (*scored.warnings, *warnings),
        None if sets is None else _number_sets(layout, sets),
    )  # fmt: skip


def _search(layout: Layout, workers: Workers) -> DonorLinks:
    space = next(iter(layout.spaces.values()))
    if not isinstance(space, Projection):
        return search_lines(layout, workers)
    if layout.options.search == "approximate":
        from fastmatch.design.matching.approximate import search_approximately

        return search_approximately(layout.scored, layout.options, space, layout.sites, workers)
    return search_projection(layout, space, workers)


def _link_sets(sets: "Sets", matches: int) -> DonorLinks:
    size = np.full(len(sets.targets), matches, np.int32)
    return DonorLinks(
        {pair: Links(sets.targets, size, donors.ravel()) for pair, donors in sets.donors.items()}, sets.moved
    )


def _number_sets(layout: Layout, sets: "Sets") -> Array:
    set_of, numbers = np.full(layout.scored.cohort.rows.size, -1, np.int32), np.arange(len(sets.targets))
    for (target, donor), donors in sets.donors.items():
        set_of[layout.sites[target].rows[sets.targets]] = numbers
        set_of[layout.sites[donor].rows[donors]] = numbers[:, None]
    return set_of


def check_fit(scored: ScoredCohort, options: MatchOptions) -> None:
    """Options that this cohort rules out."""
    cohort = scored.cohort
    for arm in scored.donor_arms:
        if cohort.moments.sizes[arm] < options.matches:
            raise InputError(
                f"Arm {cohort.arms[arm]!r} has {cohort.moments.sizes[arm]:,.0f} units, too few for "
                f"matches={options.matches}. Lower matches, or merge or leave out the arm."
            )
    if scored.reference is None and (options.method == "common-referent" or not options.replace):
        what = "method='common-referent'" if options.method == "common-referent" else "replace=False"
        raise InputError(
            f"{what} builds a set around each unit of one arm, so its effects are among that arm's units. "
            f"Name the arm as reference=; the smallest is {cohort.arms[int(cohort.moments.sizes.argmin())]!r}."
        )
    if not options.replace and cohort.sampling is not None:
        raise InputError(
            "replace=False uses each donor once, but a unit with a sampling weight stands for many. "
            "Use replace=True, or weight()."
        )
    if options.method == "common-referent" and scored.logit is None:
        raise InputError("method='common-referent' fits its own binary logits. Leave scores= out, or use 'scalar'.")
    if len(cohort.arms) == 2 and options.strata != DEFAULT_STRATA:
        raise InputError("strata does not apply to two arms, which leave no other score to stratify on. Leave it out.")
    if options.search == "approximate" and len(cohort.cell):
        raise InputError(
            "search='approximate' cannot keep to the cells of exact=, which speed up the exact search anyway."
        )


def _reason_to_drop(scored: ScoredCohort, options: MatchOptions) -> str:
    limits = {"in the exact cell": len(scored.cohort.cell) > 0, "within the caliper": options.caliper is not None}
    where = " and ".join(limit for limit, applies in limits.items() if applies)
    return f"too few {'' if options.replace else 'unused '}donors {where}".strip()


def _drop_incomplete(
    scored: ScoredCohort, options: MatchOptions, sets: "Sets", targets: list[Array]
) -> tuple[list[Array], dict[str, int]]:
    reason = _reason_to_drop(scored, options)
    if not len(sets.targets):
        raise InputError(
            f"No target is left: each has {reason} in some arm. Widen the caliper, use fewer exact columns, or lower "
            "matches."
        )
    kept = [np.bincount(sets.targets, minlength=len(own)).astype(np.int32) if own.any() else own for own in targets]
    lost = sum(int(own.sum()) for own in targets) - len(sets.targets)
    return kept, {reason: lost} if lost else {}


def _drop_unmatched(
    scored: ScoredCohort, options: MatchOptions, sites: list[ArmSites], found: DonorLinks, targets: list[Array]
) -> tuple[list[Array], dict[str, int]]:
    kept, short = [own > 0 for own in targets], dict.fromkeys(scored.donor_arms, 0)
    for (target, donor), links in found.links.items():
        lacking = links.query[units_found(links, sites[donor].units) < options.matches]
        kept[target][lacking] = False
        short[donor] += int(targets[target][lacking].sum())
    lost = sum(int(own[~mask].sum()) for own, mask in zip(targets, kept, strict=True))
    if not lost:
        return targets, {}
    found.links = {pair: keep_queries(links, kept[pair[0]]) for pair, links in found.links.items()}
    return [own * mask for own, mask in zip(targets, kept, strict=True)], unmatched(scored, options, lost, short)


def unmatched(scored: ScoredCohort, options: MatchOptions, lost: int, short: dict[int, int]) -> dict[str, int]:
    """The targets that are dropped, by reason. `short` counts those that each donor arm failed."""
    reason = _reason_to_drop(scored, options)
    if lost == scored.cohort.moments.sizes[scored.target_arms].sum():
        worst = scored.cohort.arms[max(short, key=short.__getitem__)]
        raise InputError(
            f"No target is left: each has {reason} in some arm, most often {worst!r}. "
            "Widen the caliper, use fewer exact columns, or lower matches."
        )
    return {reason: lost}


def moved_note(moved: int) -> str:
    return f"{moved:,} targets had too few donors in their own stratum and used the nearest that had enough."


def _remarks(found: DonorLinks, targets: list[Array], scored: ScoredCohort) -> tuple[list[str], list[str]]:
    notes, warnings = [], []
    moved = 0
    for target in scored.target_arms if found.moved else ():
        lists = [sites for pair, sites in found.moved.items() if pair[0] == target]
        moved += int(targets[target][np.unique(np.concatenate(lists))].sum()) if lists else 0
    if moved:
        notes.append(moved_note(moved))
    if found.recall is not None:
        notes.append(f"Approximate search: recall {found.recall:.3f} on a sample of targets, against the exact search.")
        if found.recall < 0.9:
            warnings.append(
                f"The approximate search found only {found.recall:.0%} of the nearest donors. Use search='exact'."
            )
    return notes, warnings
