"""An arm's units, collapsed into sites: those that no distance and no exact cell can tell apart."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch_kernels.rows.tiles import group_arms
from fastmatch_kernels.search.sites import collapse
from fastmatch_kernels.threads import Workers

_WORTH_THREADS = 20_000  # units


class ArmSites(NamedTuple):
    rows: Array  # the arm's units
    site: Array  # of each of them
    first: Array  # a unit of each site
    units: Array  # at each site
    cell: Array  # of each site; zeros without exact columns
    cells: int

    def split(self) -> "ArmSites":
        """Each unit as a site of its own."""
        if len(self.units) == len(self.rows):
            return self
        site = np.arange(len(self.rows), dtype=np.int32)
        return ArmSites(self.rows, site, self.rows, np.ones_like(site), self.cell.take(self.site), self.cells)


def is_large(cohort: Cohort) -> bool:
    return cohort.rows.size > _WORTH_THREADS


def find_sites(cohort: Cohort, points: Array, workers: Workers) -> list[ArmSites]:
    order, starts = group_arms(cohort.arm, len(cohort.arms))
    cells = int(cohort.cell.max()) + 1 if len(cohort.cell) else 1

    def of_arm(arm: int) -> ArmSites:
        rows = order[starts[arm] : starts[arm + 1]]
        site, first, count = collapse(points, cohort.cell, rows)
        cell = cohort.cell.take(first) if len(cohort.cell) else np.zeros(len(first), np.int32)
        return ArmSites(rows, site, first, count, cell, cells)

    return workers.map(of_arm, range(len(cohort.arms)), is_large(cohort))
