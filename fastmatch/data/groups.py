"""Columns that divide the units into subgroups (`by=`) or clusters (`clusters=`)."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.cells import RowsWithCells, SubgroupCells
from fastmatch.data.cohort import Cohort
from fastmatch.data.combinations import combine, parts_of
from fastmatch.data.rows import Rows, sample_step, typical_value
from fastmatch.data.tables.columns import Column, as_codes
from fastmatch.data.tables.long_numbers import warn_if_rounded
from fastmatch.data.tables.spelling import check_spelling
from fastmatch.errors import InputError
from fastmatch.input_types import ColumnLike
from fastmatch.labels import SEPARATOR
from fastmatch_kernels.rows.moments import arm_sums
from fastmatch_kernels.threads import Workers

MOST_SUBGROUPS = 100

# Clusters and weighting take each unit's weight in each subgroup. This many weights take 4 GB, so a very large cohort
# gets fewer subgroups.
_MOST_SUBGROUP_WEIGHTS = 500_000_000

# The search for labels that are spelt alike takes Python's time for each label, so it is skipped past this many.
_MOST_LABELS_SPELL_CHECKED = 10_000

# A pass within cells spares the indicators' products, but each cell of each block ends in a tile that is partly empty.
# That waste outweighs the saving if the cells are smaller than this, or if the arms' gram matrices have more entries
# than this, since the blocks of a wider matrix are shorter.
_FEWEST_UNITS_PER_CELL = 80
_MOST_GRAM_ENTRIES = 8_000
# With fewer units × subgroups than this, writing the indicators out takes less time than the cells' algebra.
_FEWEST_INDICATOR_VALUES = 40_000

# An indicator is implied by the covariates if they leave less than this share of it unexplained, which is rounding.
_UNEXPLAINED_SHARE = 1e-8


class Groups(NamedTuple):
    """A division of the units, each into one group."""

    name: str  # of the column, or of the columns that were combined
    levels: list[Label]  # the groups' labels
    code: Array  # each unit's position in `levels`, as int32


def read_clusters(cohort: Cohort, clusters: ColumnLike) -> Groups:
    return _read_groups(cohort, "clusters", clusters)


def read_subgroups(cohort: Cohort, by: ColumnLike) -> Groups:
    """The subgroups, in a categorical's own order, or else sorted."""
    name, levels, code = _read_groups(cohort, "by", by)
    limit = min(MOST_SUBGROUPS, _MOST_SUBGROUP_WEIGHTS // len(code))
    if len(levels) > limit:
        raise InputError(
            f"by={name!r} has {len(levels):,} levels; the limit for this cohort is {limit}. Merge levels, or "
            "cut a number into bands."
        )
    if len(levels) > 1 and _is_fixed_by_arm(code, cohort):
        raise InputError(f"by={name!r} never varies within an arm. For one arm's units, use reference=.")
    return Groups(name, levels, code)


def _read_groups(cohort: Cohort, role: str, argument: ColumnLike) -> Groups:
    """The groups that one column makes, or the combinations of several."""
    divisions = [_groups_of(cohort.column(role, part)) for part in parts_of(role, argument, cohort.table)]
    if len(divisions) == 1:
        return divisions[0]
    code, levels = combine([(groups.code, groups.levels) for groups in divisions])
    return Groups(SEPARATOR.join(groups.name for groups in divisions), levels, code)


def _groups_of(column: Column) -> Groups:
    warn_if_rounded(column.name, column.values)
    code, levels = as_codes(column)
    if column.levels is not None and not column.declared and len(levels) <= _MOST_LABELS_SPELL_CHECKED:
        check_spelling(column.name, levels)
    return Groups(column.name, levels, code)


def _is_fixed_by_arm(code: Array, cohort: Cohort) -> bool:
    """Whether each arm lies in one group, so that only as many pairs of a group and an arm occur as there are arms."""
    arms = len(cohort.arms)

    def count_pairs(units: slice) -> int:
        return int(np.count_nonzero(np.bincount(code[units] * arms + cohort.arm[units])))

    # A few units nearly always show more pairs already, which spares a pass over them all.
    return count_pairs(slice(None, None, sample_step(len(code)))) <= arms and count_pairs(slice(None)) == arms


def with_indicators(cohort: Cohort, by: Groups, workers: Workers) -> Cohort:
    """The cohort with an indicator of each subgroup among its covariates, unless those already imply the indicators."""
    if _covariates_imply_subgroups(cohort, by, workers):
        return cohort
    if _repays_cells(cohort, by):
        rows: Rows = RowsWithCells(_subgroup_cells(cohort, by), workers)
    else:
        rows = cohort.rows.with_indicators(by.code, len(by.levels), workers)
    return cohort.with_rows(rows, [*cohort.names, *(f"{by.name}={level}" for level in by.levels)], workers)


def _repays_cells(cohort: Cohort, by: Groups) -> bool:
    """Whether passes within each arm and subgroup are quicker than passes that read the indicators."""
    units, arms, groups = cohort.rows.size, len(cohort.arms), len(by.levels)
    return (
        units * groups >= _FEWEST_INDICATOR_VALUES
        and units >= _FEWEST_UNITS_PER_CELL * arms * groups
        and arms * (cohort.rows.width + 1) ** 2 <= _MOST_GRAM_ENTRIES
    )


def _subgroup_cells(cohort: Cohort, by: Groups) -> SubgroupCells:
    groups = len(by.levels)
    indicators = np.eye(groups)
    indicators -= typical_value(indicators[by.code[:: sample_step(len(by.code))]])
    cell = cohort.arm * np.int32(groups) + by.code
    return SubgroupCells(cohort.rows, cohort.moments.center, cell, len(cohort.arms) * groups, by.code, indicators)


def _covariates_imply_subgroups(cohort: Cohort, by: Groups, workers: Workers) -> bool:
    """Whether a linear regression on the covariates fits every subgroup's indicator g exactly.

    Take as regressors 1 and the whitened covariates u. They are orthogonal, with sums of squares n and n − 1. So the
    regression explains (Σ g)² / n + |Σ g u|² / (n − 1) of the indicator's sum of squares, which is Σ g² = Σ g. With
    sampling weights, every sum is weighted.
    """
    units = cohort.rows.size
    weights = cohort.unit_weights()
    sums = cohort.rows.run(
        workers, _subgroup_sums, inputs=(by.code, weights), shared=(cohort.moments.center, len(by.levels))
    )
    whitened_sums = sums @ cohort.moments.basis
    explained = whitened_sums[:, 0] ** 2 / units + (whitened_sums[:, 1:] ** 2).sum(axis=1) / (units - 1)
    subgroup_sizes = sums[:, 0]
    return bool((explained > subgroup_sizes * (1 - _UNEXPLAINED_SHARE)).all())


def _subgroup_sums(x: Array, code: Array, weights: Array, center: Array, subgroups: int) -> Array:
    """A row for each subgroup: its weighted sum of (1, x − center)."""
    return arm_sums(x, code, weights[:, None], center, subgroups)[:, 0]
