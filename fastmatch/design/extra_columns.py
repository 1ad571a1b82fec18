"""Columns that are described, though they were not adjusted for. They may have gaps."""

import copy
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.build import with_covariates
from fastmatch.data.cohort import Cohort
from fastmatch.data.formula import is_formula
from fastmatch.data.tables.table import as_names
from fastmatch.errors import InputError
from fastmatch_kernels.threads import Workers


def weights_of(cohort: Cohort, other: Cohort, weights: Array) -> Array:
    """The weights of `other`'s units, for those of `cohort`: zero for any that it lacks."""
    if cohort.kept is other.kept:
        return weights
    return other.to_input_rows(weights, 0)[slice(None) if cohort.kept is None else cohort.kept]


def extra_columns(cohort: Cohort, weights: Array, extra: Any, workers: Workers) -> tuple[list[Cohort], list[str]]:
    """A cohort for each named column, of the units that have a value in it; and a note that names them."""
    names = None if cohort.table.data is None or is_formula(extra) else as_names(extra)
    if names is None:
        other = with_covariates(cohort, extra, "extra", workers)
        return [other], [f"Shown as extra: {other.formula or ', '.join(other.covariates)}."]
    cohorts, shown = [], []
    for name in dict.fromkeys(names):
        if str(name) in cohort.covariates and cohort.formula is None:
            continue  # it is in the table already
        shown.append(str(name))
        missing, own = copy.copy(cohort.table).column("extra", name).missing, cohort
        if missing is not None and (gaps := missing if cohort.kept is None else missing[cohort.kept]).any():
            for arm in np.flatnonzero(np.bincount(cohort.arm, weights * ~gaps) == 0):
                raise InputError(
                    f"The extra column {name!r} has no value in the units of arm {cohort.arms[arm]!r} that have any "
                    "weight. Leave it out."
                )
            own = cohort.subset(~gaps, "missing values", workers)
            shown[-1] += f" (missing in {np.count_nonzero(gaps):,} units, and described in the rest)"
        cohorts.append(with_covariates(own, [name], "extra", workers))
    return cohorts, [f"Shown as extra: {', '.join(shown)}."] * bool(shown)
