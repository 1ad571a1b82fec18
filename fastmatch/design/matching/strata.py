"""The k-means strata of vector matching."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.vectors import map_rows
from fastmatch.design.matching.sites import ArmSites
from fastmatch_kernels.search.kmeans import find_centers, label_rows
from fastmatch_kernels.search.sites import take
from fastmatch_kernels.threads import Workers


class Strata(NamedTuple):
    target_group: Array
    donor_group: Array
    groups: int
    moved: Array | None = None  # target sites that use another stratum than their own


def other_scores(arms: int, pair: tuple[int, int]) -> list[int]:
    return [arm for arm in range(arms) if arm not in pair]


def strata_centers(logits: Array, pair: tuple[int, int], strata: int, workers: Workers) -> Array:
    columns = other_scores(logits.shape[1], pair)
    points = logits[:, columns[0], None] if len(columns) == 1 else map_rows(np.take, logits, shared=(columns, 1))
    return find_centers(np.asarray(points), strata, workers)


def own_groups(logits: Array, rows: Array, cell: Array, pair: tuple[int, int], centers: Array) -> Array:
    """A group is a stratum of an exact cell."""
    groups = label_rows(logits, rows, other_scores(logits.shape[1], pair), centers)
    groups += cell * len(centers)
    return groups


def move_targets(
    logits: Array, rows: Array, groups: Array, pair: tuple[int, int], centers: Array, enough: Array
) -> Array:
    """Give each target whose group lacks donors the nearest of its cell that has enough, and list those targets."""
    moved = np.flatnonzero(~enough[groups])
    cell, points = groups[moved] // len(centers), take(logits, rows[moved], other_scores(logits.shape[1], pair))
    distances = np.column_stack([((points - center) ** 2).sum(1) for center in centers])
    distances[~enough.reshape(-1, len(centers))[cell]] = np.inf
    groups[moved] = cell * len(centers) + distances.argmin(1)
    return moved


def pool_donors(groups: Array, strata: int, enough: Array) -> None:
    """Where no stratum has the donors, the cell is searched whole, as its first stratum."""
    whole = enough.reshape(-1, strata).sum(1)[groups // strata] == 0
    groups[whole] -= groups[whole] % strata


def stratify(logits: Array, pair: tuple[int, int], centers: Array, sites: list[ArmSites], matches: int) -> Strata:
    targets, donors = sites[pair[0]], sites[pair[1]]
    target_group, donor_group = (own_groups(logits, own.first, own.cell, pair, centers) for own in (targets, donors))
    groups = donors.cells * len(centers)
    enough = np.bincount(donor_group, None if matches == 1 else donors.units, groups) >= matches
    if np.count_nonzero(enough) == groups:
        return Strata(target_group, donor_group, groups)
    pool_donors(donor_group, len(centers), enough)
    moved = move_targets(logits, targets.first, target_group, pair, centers, enough)
    return Strata(target_group, donor_group, groups, moved)
