"""Expands links between sites into pairs of units."""

from typing import TYPE_CHECKING

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.sites import ArmSites
from fastmatch.design.subgroup_weights import site_mass
from fastmatch.errors import InputError
from fastmatch.limits import MOST_PAIRS
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.variance.shares import linked_sums
from fastmatch_kernels.variance.tally import units_found

if TYPE_CHECKING:
    import pandas as pd


def _members(own: ArmSites, sites: Array) -> tuple[Array, Array]:
    """For each unit of each listed site: the site's place in the list, and the unit."""
    order, starts = group_rows(own.site, len(own.units))
    sizes = own.units[sites]
    place = np.repeat(np.arange(len(sites)), sizes)
    within = np.arange(len(place)) - (np.cumsum(sizes) - sizes)[place]
    return place, own.rows[order[starts[sites][place] + within]]


def _input_positions(matches: Matches) -> Array:
    cohort = matches.scored.cohort
    return np.arange(cohort.input_rows) if cohort.kept is None else np.flatnonzero(cohort.kept)


def list_sets(matches: Matches) -> "pd.DataFrame":
    import pandas as pd

    if matches.set_of is None:
        raise InputError("With replacement a donor serves many targets, so there are no sets. Use replace=False.")
    cohort, units = matches.scored.cohort, np.flatnonzero(matches.set_of >= 0)
    arm = cohort.arm[units]
    units = units[np.lexsort((np.where(arm == matches.scored.reference, -1, arm), matches.set_of[units]))]
    return pd.DataFrame({
        "set": matches.set_of[units].astype(np.int64),
        "unit": _input_positions(matches)[units],
        "arm": pd.Index(cohort.arms).take(cohort.arm[units]),
    })  # fmt: skip


def list_pairs(matches: Matches) -> "pd.DataFrame":
    import pandas as pd

    cohort, sites = matches.scored.cohort, matches.sites
    total = float(matches.target_count)
    for (target, donor), links in matches.links.items():
        total += float((units_found(links, sites[donor].units) * matches.targets[target][links.query]).sum())
    if total > MOST_PAIRS:
        raise InputError(
            f"With their ties the matches make {total:,.0f} pairs; the limit is {MOST_PAIRS:,}. "
            "The weights and counts describe the same match in one row for each unit."
        )
    own = np.flatnonzero(matches.retained)
    parts = [(own, cohort.arm[own], own, np.ones(len(own)), np.zeros(len(own)))]
    for (target, donor), links in matches.links.items():
        space, query = matches.spaces[target, donor], np.repeat(links.query, links.size)
        here, there = space.points(sites[target].first).T, space.points(sites[donor].first).T
        distance = np.sqrt(sum((one[query] - other[links.donor]) ** 2 for one, other in zip(here, there, strict=True)))
        weight = 1 / linked_sums(links, site_mass(sites[donor], cohort.sampling), len(sites[target].units))[query]
        link, donors = _members(sites[donor], links.donor)
        place, units = _members(sites[target], query[link])
        shares = weight[link[place]] * (1 if cohort.sampling is None else cohort.sampling[donors[place]])
        parts.append((units, np.full(len(units), donor), donors[place], shares, distance[link[place]]))
    unit, arm, donor_row, weight, distance = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((donor_row, arm, unit))
    position = _input_positions(matches)
    return pd.DataFrame({
        "unit": position[unit[order]],
        "arm": pd.Index(cohort.arms).take(arm[order]),
        "donor": position[donor_row[order]],
        "weight": weight[order],
        "distance": distance[order],
    })  # fmt: skip
