"""Sampling weights: how many people each unit stands for."""

from dataclasses import replace

import numpy as np

from fastmatch.arrays import for_kernels
from fastmatch.data.cohort import Cohort
from fastmatch.data.tables.columns import Column
from fastmatch.data.tables.spelling import describe_row
from fastmatch.errors import InputError
from fastmatch_kernels.threads import Workers

# The limit on the largest weight over the smallest. A float64 has about 16 digits, so beyond this the lightest units
# would be all but lost to rounding in a sum.
_LARGEST_RATIO = 1e12


def with_sampling_weights(cohort: Cohort, column: Column, workers: Workers) -> Cohort:
    """The cohort with these weights, scaled to a mean of one. Units whose weight is zero are dropped, and counted."""
    subject = f"The sampling weights {column.name!r}"
    if column.levels is not None:
        raise InputError(f"{subject} hold text or categories. They must be numbers, none of them negative.")
    weights = for_kernels(column.subset(cohort.kept).values)

    negative = weights < 0
    if negative.any():
        row = describe_row(int(cohort.to_input_rows(negative, False).argmax()))
        raise InputError(
            f"{subject} are negative in {np.count_nonzero(negative):,} rows, first in {row}. Correct them."
        )

    positive = weights > 0
    if not positive.all():
        units_by_arm = np.bincount(cohort.arm, positive, len(cohort.arms))
        if not units_by_arm.all():
            empty_arm = cohort.arms[units_by_arm.argmin()]
            raise InputError(f"{subject} are zero for all of arm {empty_arm!r}. Leave that arm out.")
        cohort = cohort.subset(positive, "sampling weight of zero", workers)
        weights = weights[positive]

    weights = weights / weights.max()  # This comes first, so that their sum cannot overflow.
    if weights.min() * _LARGEST_RATIO < 1:
        raise InputError(
            f"{subject} differ by a factor of over {_LARGEST_RATIO:.0e}. Correct them, or set the smallest to zero."
        )
    weighted = replace(cohort, sampling=weights / weights.mean(), sampling_name=column.name)
    return weighted.with_rows(cohort.rows, cohort.names, workers)  # for the weighted moments
