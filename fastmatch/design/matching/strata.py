"""The strata of vector matching (Lopez and Gutman, 2017).

Vector matching measures the distance between two arms' units on one score. To keep the match close on the other scores
too, it first clusters all units on those by k-means, and matches only within a cluster, or *stratum*.

A *group* is a stratum of an exact cell, and has the number cell × strata + stratum. A target sees only the donors of
its group. If that group has too few, the target moves to the nearest stratum of its cell that has enough. If none has,
the cell is searched whole. So strata never cause a target to be dropped.
"""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import NO_CODES, NO_WEIGHTS, Array
from fastmatch.data.vectors import map_rows
from fastmatch.design.matching.sites import ArmSites
from fastmatch_kernels.search.kmeans import find_centers, label_rows
from fastmatch_kernels.search.sites import take
from fastmatch_kernels.threads import Workers


class Strata(NamedTuple):
    """The groups within which one arm's targets are matched to another arm's donors."""

    target_group: Array  # that each target site searches
    donor_group: Array  # of each donor site
    groups: int
    moved: Array | None = None  # the target sites whose own stratum had too few donors


def _other_arms(logits: Array, pair: tuple[int, int]) -> list[int]:
    return [arm for arm in range(logits.shape[1]) if arm not in pair]


def strata_centers(
    logits: Array, pair: tuple[int, int], strata: int, workers: Workers, sampling: Array = NO_WEIGHTS
) -> Array:
    """Give the k-means centres of the logit scores of the arms outside the pair: strata × those arms.

    A unit counts as often as its sampling weight says, if there are any.
    """
    columns = _other_arms(logits, pair)
    # A single column is taken as a view, which saves a copy.
    points = logits[:, columns[0], None] if len(columns) == 1 else map_rows(np.take, logits, shared=(columns, 1))
    return find_centers(np.asarray(points), strata, workers, sampling)


def nearest_groups(logits: Array, rows: Array, cell: Array, pair: tuple[int, int], centers: Array) -> Array:
    """Give the group of each of these rows, by its nearest centre and its exact cell. An empty `cell` is one cell."""
    groups = label_rows(logits, rows, _other_arms(logits, pair), centers)
    if len(cell):
        groups += cell * len(centers)
    return groups


def move_targets(
    logits: Array, rows: Array, groups: Array, pair: tuple[int, int], centers: Array, enough: Array
) -> Array:
    """Move the targets whose groups lack donors, by changing `groups`, and give their positions.

    `enough` marks the groups that have enough donors. Where a cell has none, all its distances are infinite, and its
    targets go to its first stratum, to which `pool_donors` brings its donors.
    """
    strata = len(centers)
    moved = np.flatnonzero(~enough[groups])
    cell = groups[moved] // strata
    points = take(logits, rows[moved], _other_arms(logits, pair))
    distances = np.column_stack([((points - center) ** 2).sum(1) for center in centers])
    distances[~enough.reshape(-1, strata)[cell]] = np.inf
    groups[moved] = cell * strata + distances.argmin(1)
    return moved


def pool_donors(groups: Array, strata: int, enough: Array) -> None:
    """In each cell where no stratum has enough donors, put them all in the first stratum, by changing `groups`."""
    cell_has_enough = enough.reshape(-1, strata).sum(1) > 0
    is_pooled = ~cell_has_enough[groups // strata]
    groups[is_pooled] -= groups[is_pooled] % strata


def stratify(logits: Array, pair: tuple[int, int], centers: Array, sites: list[ArmSites], matches: int) -> Strata:
    """Put the pair's target sites and donor sites in groups, so that each target has `matches` donors if it can."""
    target_arm, donor_arm = pair
    targets, donors = sites[target_arm], sites[donor_arm]
    has_cells = donors.cells > 1
    target_group = nearest_groups(logits, targets.first, targets.cell if has_cells else NO_CODES, pair, centers)
    donor_group = nearest_groups(logits, donors.first, donors.cell if has_cells else NO_CODES, pair, centers)
    groups = donors.cells * len(centers)
    units = None if matches == 1 else donors.units  # For one match, counting sites is enough, and quicker.
    enough = np.bincount(donor_group, units, groups) >= matches
    moved = None
    if np.count_nonzero(enough) < groups:
        pool_donors(donor_group, len(centers), enough)
        moved = move_targets(logits, targets.first, target_group, pair, centers, enough)
    return Strata(target_group=target_group, donor_group=donor_group, groups=groups, moved=moved)
