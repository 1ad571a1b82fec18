"""The k-means strata of vector matching."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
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
    points = logits[:, columns[0], None] if len(columns) == 1 else logits.take(columns, axis=1)
    return find_centers(points, strata, workers)


def stratify(logits: Array, pair: tuple[int, int], centers: Array, sites: list[ArmSites], matches: int) -> Strata:
    """A group is a stratum of an exact cell."""
    targets, donors, strata = sites[pair[0]], sites[pair[1]], len(centers)
    columns = other_scores(logits.shape[1], pair)
    target_group = label_rows(logits, targets.first, columns, centers)
    donor_group = label_rows(logits, donors.first, columns, centers)
    if donors.cells > 1:
        target_group += targets.cell * strata
        donor_group += donors.cell * strata
    groups = donors.cells * strata
    enough = np.bincount(donor_group, None if matches == 1 else donors.units, groups) >= matches
    if np.count_nonzero(enough) == groups:
        return Strata(target_group, donor_group, groups)
    moved = np.flatnonzero(~enough[target_group])
    enough, points = enough.reshape(-1, strata), take(logits, targets.first[moved], columns)
    distances = np.column_stack([((points - center) ** 2).sum(1) for center in centers])
    distances[~enough[targets.cell[moved]]] = np.inf
    target_group[moved] = targets.cell[moved] * strata + distances.argmin(1)
    # Where no stratum has the donors, the cell is searched whole, as its first stratum.
    whole = enough.sum(1)[donors.cell] == 0
    donor_group[whole] = donors.cell[whole] * strata
    return Strata(target_group, donor_group, groups, moved)
