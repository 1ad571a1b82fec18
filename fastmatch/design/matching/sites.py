"""Collapses an arm's units into sites.

A *site* is the units of one arm that have the same coordinates and the same exact cell, so that no search can tell them
apart. Searches run on sites. With discrete covariates there are few of them, and the ties between their units, which
can number in the billions, are never listed.
"""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch_kernels.rows.tiles import group_arms
from fastmatch_kernels.search.sites import collapse
from fastmatch_kernels.threads import Workers

# With no more units than this, one arm's work is too short to repay handing it to another thread.
_WORTH_THREADS = 20_000


class ArmSites(NamedTuple):
    """One arm's units and their sites."""

    rows: Array  # the cohort's row of each unit
    site: Array  # of each unit
    first: Array  # the cohort's row of each site's first unit, which stands for the site
    units: Array  # how many units each site has
    cell: Array  # each site's exact cell; all are 0 without exact columns
    cells: int  # in the whole cohort

    def mass(self, sampling: Array | None) -> Array:
        """How many people each site stands for: its units, or the sum of their sampling weights."""
        return self.units.astype(float) if sampling is None else np.bincount(self.site, sampling[self.rows])

    def split(self) -> "ArmSites":
        """Make each unit a site of its own, for a match that treats equal units differently."""
        if len(self.units) == len(self.rows):
            return self
        site = np.arange(len(self.rows), dtype=np.int32)
        return self._replace(site=site, first=self.rows, units=np.ones_like(site), cell=self.cell.take(self.site))


def is_large(cohort: Cohort) -> bool:
    """Say whether work that is done arm by arm should be shared among threads."""
    return cohort.rows.size > _WORTH_THREADS


def find_sites(cohort: Cohort, points: Array, workers: Workers) -> list[ArmSites]:
    """Give each arm's sites. `points` has a row for each unit, with every number that bears on its matches."""
    rows_by_arm, arm_starts = group_arms(cohort.arm, len(cohort.arms))
    has_cells = len(cohort.cell) > 0
    cells = int(cohort.cell.max()) + 1 if has_cells else 1

    def of_arm(arm: int) -> ArmSites:
        rows = rows_by_arm[arm_starts[arm] : arm_starts[arm + 1]]
        site, first, units = collapse(points, cohort.cell, rows)
        cell = cohort.cell.take(first) if has_cells else np.zeros(len(first), np.int32)
        return ArmSites(rows=rows, site=site, first=first, units=units, cell=cell, cells=cells)

    return workers.map(of_arm, range(len(cohort.arms)), is_large(cohort))
