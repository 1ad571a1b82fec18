"""Lists a match unit by unit, for export. Estimates never need this, as they work on the links between sites."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.sites import ArmSites
from fastmatch.design.matching.spaces import Pair
from fastmatch.errors import InputError
from fastmatch.limits import MOST_PAIRS
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.search.links import unbundled
from fastmatch_kernels.variance.shares import linked_sums
from fastmatch_kernels.variance.tally import units_found

if TYPE_CHECKING:
    import pandas as pd


class _UnitPairs(NamedTuple):
    """One entry for each pair of a target and a donor. Units are rows of the cohort."""

    target: Array
    arm: Array  # the donor's
    donor: Array
    weight: Array  # the donor's share of the target; a target's shares in one arm sum to one
    distance: Array


def list_sets(matches: Matches) -> "pd.DataFrame":
    """Give a row for each unit that is in a set. Within a set the target comes first, and then its donors by arm."""
    import pandas as pd

    if matches.set_of is None:
        raise InputError("With replacement a donor serves many targets, so there are no sets. Use replace=False.")
    cohort = matches.scored.cohort
    units = np.flatnonzero(matches.set_of >= 0)
    arm = cohort.arm[units]
    place_in_set = np.where(arm == matches.scored.reference, -1, arm)
    units = units[np.lexsort((place_in_set, matches.set_of[units]))]
    return pd.DataFrame(
        {
            "set": matches.set_of[units].astype(np.int64),
            "unit": _input_positions(matches)[units],
            "arm": pd.Index(cohort.arms).take(cohort.arm[units]),
        }
    )


def list_pairs(matches: Matches) -> "pd.DataFrame":
    """Give a row for each pair of a target and a donor, by target and arm. A target is its own donor in its arm."""
    import pandas as pd

    _check_pair_count(matches)
    cohort = matches.scored.cohort
    targets = np.flatnonzero(matches.retained)
    count = len(targets)
    parts = [
        _UnitPairs(
            target=targets, arm=cohort.arm[targets], donor=targets, weight=np.ones(count), distance=np.zeros(count)
        )
    ]
    parts += [_expand_links(matches, pair) for pair in matches.links]
    pairs = _UnitPairs._make(np.concatenate(column) for column in zip(*parts, strict=True))

    order = np.lexsort((pairs.donor, pairs.arm, pairs.target))
    positions = _input_positions(matches)
    return pd.DataFrame(
        {
            "unit": positions[pairs.target[order]],
            "arm": pd.Index(cohort.arms).take(pairs.arm[order]),
            "donor": positions[pairs.donor[order]],
            "weight": pairs.weight[order],
            "distance": pairs.distance[order],
        }
    )


def _check_pair_count(matches: Matches) -> None:
    """Count the pairs before any is listed, since ties can make too many for memory."""
    total = float(matches.target_count)
    for (target_arm, donor_arm), links in matches.links.items():
        donors_per_target = units_found(links, matches.sites[donor_arm].units)
        total += float((donors_per_target * matches.targets[target_arm][links.query]).sum())
    if total > MOST_PAIRS:
        raise InputError(
            f"With their ties the matches make {total:,.0f} pairs; the limit is {MOST_PAIRS:,}. "
            "The weights and counts describe the same match in one row for each unit."
        )


def _expand_links(matches: Matches, pair: Pair) -> _UnitPairs:
    """Turn each link between two sites into all the pairs of their units."""
    target_arm, donor_arm = pair
    target_sites, donor_sites = matches.sites[target_arm], matches.sites[donor_arm]
    links, space = unbundled(matches.links[pair]), matches.spaces[pair]
    sampling = matches.scored.cohort.sampling

    # These have an entry for each link. The distance is summed axis by axis, which needs less memory.
    target_site = np.repeat(links.query, links.size)
    axes = zip(space.points(target_sites.first).T, space.points(donor_sites.first).T, strict=True)
    distance = np.sqrt(sum((targets[target_site] - donors[links.donor]) ** 2 for targets, donors in axes))
    share = 1 / linked_sums(links, donor_sites.mass(sampling), len(target_sites.units))[target_site]

    # Repeat each link for each unit of its donor site, and each of those for each unit of its target site.
    link_of_donor, donor_rows = _units_of_sites(donor_sites, links.donor)
    donor_of_pair, target_rows = _units_of_sites(target_sites, target_site[link_of_donor])
    link = link_of_donor[donor_of_pair]
    donor_rows = donor_rows[donor_of_pair]
    return _UnitPairs(
        target=target_rows,
        arm=np.full(len(target_rows), donor_arm),
        donor=donor_rows,
        weight=share[link] if sampling is None else share[link] * sampling[donor_rows],
        distance=distance[link],
    )


def _units_of_sites(arm: ArmSites, sites: Array) -> tuple[Array, Array]:
    """List every unit of every site in `sites`. Give the position in `sites` that each came from, and its row."""
    units_by_site, site_starts = group_rows(arm.site, len(arm.units))
    sizes = arm.units[sites]
    position = np.repeat(np.arange(len(sites)), sizes)
    rank_in_site = np.arange(len(position)) - (np.cumsum(sizes) - sizes)[position]
    return position, arm.rows[units_by_site[site_starts[sites][position] + rank_in_site]]


def _input_positions(matches: Matches) -> Array:
    """Give each unit's row in the user's input, which counts the rows that were dropped too."""
    cohort = matches.scored.cohort
    return np.arange(cohort.input_rows) if cohort.kept is None else np.flatnonzero(cohort.kept)
