"""A finished match, held by site."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.donors import Found, Pair, keep_queries, search_lines, search_projection
from fastmatch.design.matching.settings import DEFAULT_STRATA, Settings
from fastmatch.design.matching.sites import ArmSites, find_sites, is_large
from fastmatch.design.matching.spaces import Projection, Space, line_for, projection_for
from fastmatch.design.scores.scored import Scored, effective_size_warnings
from fastmatch.errors import InputError
from fastmatch_kernels.search.links import Links
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.tally import spread_weights, tally, units_found


@dataclass(frozen=True)
class Matches:
    scored: Scored
    settings: Settings
    projection: Projection | None  # None for the methods that match on a line
    sites: list[ArmSites]
    found: Found
    targets: list[Array]  # for each arm and site: the targets kept
    usage: list[Array]  # for each donor arm and site: K and Q of one unit
    weights: Array  # K of each unit
    target_count: int
    dropped: dict[str, int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    set_of: Array | None = None  # without replacement: each unit's set, or −1
    remembered: dict[Any, Any] = field(default_factory=dict)  # from one outcome to the next

    @property
    def links(self) -> dict[Pair, Links]:
        return self.found.links

    def space(self, pair: Pair) -> Space:
        return self.projection or line_for(self.scored, self.settings.method, *pair)

    @cached_property
    def retained(self) -> Array:
        retained = np.empty(len(self.weights), bool)
        for own, targets in zip(self.sites, self.targets, strict=True):
            retained[own.rows] = (targets > 0)[own.site]
        return retained

    def match_counts(self) -> Array:
        """ψ: for each unit and arm, the targets of that arm that it serves."""
        counts = np.zeros((len(self.weights), len(self.sites)), np.int64)
        for (target, donor), links in self.links.items():
            own = self.sites[donor]
            served = np.repeat(self.targets[target][links.query], links.size)
            counts[own.rows, target] = np.bincount(links.donor, served, len(own.units))[own.site]
        return counts


def find_matches(scored: Scored, settings: Settings, workers: Workers) -> Matches:
    cohort = scored.cohort
    _check_fit(scored, settings)
    projection = None if settings.on_a_line else projection_for(scored, settings)
    sites = find_sites(cohort, scored.logits if projection is None else projection.source, workers)
    if projection is None:
        found = search_lines(scored, settings, sites, workers)
    elif settings.search == "approximate":
        from fastmatch.design.matching.approximate import search_approximately

        found = search_approximately(scored, settings, projection, sites, workers)
    else:
        found = search_projection(scored, settings, projection, sites, workers)
    targets = [
        own.units if arm in scored.target_arms else np.zeros(len(own.units), np.int32) for arm, own in enumerate(sites)
    ]
    dropped: dict[str, int] = {}
    if settings.caliper is not None or len(cohort.cell):
        targets, dropped = _drop_unmatched(scored, settings, sites, found, targets)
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
    warnings += effective_size_warnings(scored, target_count**2 / np.array(squares), target_count)
    return Matches(
        scored, settings, projection, sites, found, targets, list(usage), weights, target_count,
        {**cohort.dropped, **dropped}, (*scored.notes, *notes), (*scored.warnings, *warnings),
    )  # fmt: skip


def _check_fit(scored: Scored, settings: Settings) -> None:
    """Options that this cohort rules out."""
    cohort = scored.cohort
    for arm in scored.donor_arms:
        if cohort.moments.sizes[arm] < settings.matches:
            raise InputError(
                f"Arm {cohort.arms[arm]!r} has {cohort.moments.sizes[arm]:,.0f} units, too few for "
                f"matches={settings.matches}. Lower matches, or merge or leave out the arm."
            )
    if len(cohort.arms) == 2 and settings.strata != DEFAULT_STRATA:
        raise InputError("strata does not apply to two arms, which leave no other score to stratify on. Leave it out.")
    if settings.search == "approximate" and len(cohort.cell):
        raise InputError(
            "search='approximate' cannot keep to the cells of exact=, which speed up the exact search anyway."
        )


def _drop_unmatched(
    scored: Scored, settings: Settings, sites: list[ArmSites], found: Found, targets: list[Array]
) -> tuple[list[Array], dict[str, int]]:
    kept, short = [own > 0 for own in targets], dict.fromkeys(scored.donor_arms, 0)
    for (target, donor), links in found.links.items():
        lacking = links.query[units_found(links, sites[donor].units) < settings.matches]
        kept[target][lacking] = False
        short[donor] += int(targets[target][lacking].sum())
    limits = ["in the exact cell"] * bool(len(scored.cohort.cell)) + ["within the caliper"] * (
        settings.caliper is not None
    )
    reason = f"too few donors {' and '.join(limits)}"
    if not any(own.any() for own in kept):
        worst = scored.cohort.arms[max(short, key=short.__getitem__)]
        raise InputError(
            f"No target is left: each has {reason} in some arm, most often {worst!r}. "
            "Widen the caliper, use fewer exact columns, or lower matches."
        )
    lost = sum(int(own[~mask].sum()) for own, mask in zip(targets, kept, strict=True))
    if not lost:
        return targets, {}
    found.links = {pair: keep_queries(links, kept[pair[0]]) for pair, links in found.links.items()}
    return [own * mask for own, mask in zip(targets, kept, strict=True)], {reason: lost}


def _remarks(found: Found, targets: list[Array], scored: Scored) -> tuple[list[str], list[str]]:
    notes, warnings = [], []
    moved = 0
    for target in scored.target_arms if found.moved else ():
        lists = [sites for pair, sites in found.moved.items() if pair[0] == target]
        moved += int(targets[target][np.unique(np.concatenate(lists))].sum()) if lists else 0
    if moved:
        notes.append(f"{moved:,} targets had too few donors in their own stratum and used the nearest that had enough.")
    if found.recall is not None:
        notes.append(f"Approximate search: recall {found.recall:.3f} on a sample of targets, against the exact search.")
        if found.recall < 0.9:
            warnings.append(
                f"The approximate search found only {found.recall:.0%} of the nearest donors. Use search='exact'."
            )
    return notes, warnings
