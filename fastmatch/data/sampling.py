"""Sampling weights: how many people each unit stands for."""

from dataclasses import replace

import numpy as np

from fastmatch.arrays import for_kernels
from fastmatch.data.cohort import Cohort
from fastmatch.data.tables.columns import Column
from fastmatch.data.tables.spelling import where
from fastmatch.errors import InputError
from fastmatch_kernels.threads import Workers

_WIDEST = 1e12  # largest over smallest


def with_sampling_weights(cohort: Cohort, column: Column, workers: Workers) -> Cohort:
    """Units of no weight are dropped, and counted."""
    name = f"The sampling weights {column.name!r}"
    if column.levels is not None:
        raise InputError(f"{name} hold text or categories. They must be numbers, none of them negative.")
    weights = for_kernels(column.subset(cohort.kept).values)
    if (negative := weights < 0).any():
        row = where(int(cohort.to_input_rows(negative, False).argmax()))
        raise InputError(f"{name} are negative in {np.count_nonzero(negative):,} rows, first in {row}. Correct them.")
    counted = weights > 0
    if not counted.all():
        for arm in np.flatnonzero(np.bincount(cohort.arm, counted, len(cohort.arms)) == 0):
            raise InputError(f"{name} are zero for all of arm {cohort.arms[arm]!r}. Leave that arm out.")
        cohort, weights = cohort.subset(counted, "sampling weight of zero", workers), weights[counted]
    weights = weights / weights.max()
    if weights.min() * _WIDEST < 1:
        raise InputError(f"{name} differ by a factor of over {_WIDEST:.0e}. Correct them, or set the smallest to zero.")
    weighted = replace(cohort, sampling=weights / weights.mean(), sampling_name=column.name)
    return weighted.with_rows(cohort.rows, cohort.names, workers)
