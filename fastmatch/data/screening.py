"""Checks of the covariate matrix for common accidents: extreme scales, row numbers, wild outliers and rows of totals.

Each check starts from the moments, which are already known. Only a column that looks suspect there costs a pass over
the rows.
"""

import math
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.moments import Moments
from fastmatch.data.rows import Rows
from fastmatch.data.tables.column_summary import ColumnSummary
from fastmatch.data.tables.spelling import describe_row
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch_kernels.rows.totals import mark_totals
from fastmatch_kernels.threads import Workers

# The limits on a column's range. Within them its squares, and their sums, stay well inside float64.
LARGEST_RANGE = 1e100
SMALLEST_RANGE = 1e-100

# Up to this many rows, a real measurement such as a year may well run through consecutive numbers.
_MOST_CONSECUTIVE_BY_CHANCE = 50
_ROW_NUMBER_TOLERANCE = 1e-9  # relative, for rounding in the variance

# A column is searched for wild outliers if its farthest value lies over this many standard deviations from the mean,
# and over √(n / 10) of them, where it alone holds a tenth of the sum of squares. Lower bars would cost more passes,
# and would take a whole group of far values for accidents.
_SUSPECT_SDS = 3.5
_SUSPECT_SQUARES_DIVISOR = 10

# The *bulk* of a suspect column is the values that are this many times nearer to its center than its reach, which is
# the distance from the mean to the farthest value.
_BULK_NEARNESS = 100

# An outlier is wild if it lies this many of the bulk's standard deviations away, and the column's standard deviation is
# this many times the bulk's. Lower bars would catch milder errors, but also honest long tails such as those of costs.
_WILD_BULK_SDS = 1_000
_WILD_SD_RATIO = 100

_MOST_ROWS_SHOWN = 5


def check_scale(moments: Moments, names: list[str]) -> None:
    """Refuse a column that is not finite, or whose range cannot be squared."""
    # On a few columns, plain floats are quicker than NumPy.
    columns = zip(names, moments.mean.tolist(), moments.lowest.tolist(), moments.highest.tolist(), strict=True)
    for name, mean, low, high in columns:
        if not math.isfinite(mean):
            raise InputError(f"{name!r} has values that are undefined or infinite. Correct them or their formula.")
        if high > low and not SMALLEST_RANGE < high - low < LARGEST_RANGE:
            raise InputError(f"{name!r} varies by {high - low:.1e}, which is too extreme to square. Rescale it.")


def covariate_warnings(rows: Rows, moments: Moments, names: list[str], workers: Workers) -> list[Diagnostic]:
    """Warn of the columns that number the rows, and then of those that have a wild outlier."""
    warnings = []
    reach_of_suspects: dict[int, float] = {}
    suspect_sds = max(math.sqrt(rows.size / _SUSPECT_SQUARES_DIVISOR), _SUSPECT_SDS)
    columns = zip(
        moments.mean.tolist(), moments.sd.tolist(), moments.lowest.tolist(), moments.highest.tolist(), strict=True
    )
    for column, (mean, sd, low, high) in enumerate(columns):
        if high - low == rows.size - 1 and _has_variance_of_row_numbers(sd, rows.size):
            message = f"{names[column]!r} numbers the rows, like an identifier. Leave it out unless it is a confounder."
            warnings.append(Diagnostic("covariate-numbers-rows", message))
        reach = max(high - mean, mean - low)
        if high > low and reach > suspect_sds * sd:
            reach_of_suspects[column] = reach

    for column in _columns_with_wild_outliers(rows, moments, reach_of_suspects, workers):
        outlier = moments.center[column] + max(moments.lowest[column], moments.highest[column], key=abs)
        message = (
            f"{names[column]!r} has a wild outlier ({outlier:.4g}) that swamps its other values in scores, distances "
            "and corrections. Correct it, or transform the column."
        )
        warnings.append(Diagnostic("wild-outlier", message))
    return warnings


def _has_variance_of_row_numbers(sd: float, units: int) -> bool:
    """The numbers 1, …, n have the sample variance n (n + 1) / 12."""
    variance_ratio = sd**2 * 12 / (units * (units + 1.0))
    return units > _MOST_CONSECUTIVE_BY_CHANCE and abs(variance_ratio - 1) < _ROW_NUMBER_TOLERANCE


class _BulkSums(NamedTuple):
    """Sums over the bulk of each suspect column, of its values less its center."""

    units: Array
    off_center_units: Array  # those whose value is not the center itself
    values: Array
    squares: Array


def _sum_bulk(x: Array, columns: Array, center: Array, radius: Array) -> _BulkSums:
    offsets = x[:, columns] - center
    in_bulk = np.abs(offsets) < radius
    return _BulkSums(
        units=in_bulk.sum(axis=0),
        off_center_units=(in_bulk & (offsets != 0)).sum(axis=0),
        values=(offsets * in_bulk).sum(axis=0),
        squares=(offsets**2 * in_bulk).sum(axis=0),
    )


def _columns_with_wild_outliers(
    rows: Rows, moments: Moments, reach_of_suspects: dict[int, float], workers: Workers
) -> list[int]:
    """The suspect columns in which a few values hold nearly all the variance, and so squeeze the rest into a point."""
    if not reach_of_suspects:
        return []
    columns = np.array(list(reach_of_suspects))
    reach = np.array(list(reach_of_suspects.values()))
    bulk = _BulkSums(*rows.run(workers, _sum_bulk, shared=(columns, moments.center[columns], reach / _BULK_NEARNESS)))
    bulk_sd = np.sqrt(np.maximum(bulk.squares / bulk.units - (bulk.values / bulk.units) ** 2, 0))
    # The far values are few if there are at most two, or a quarter as many as vary within the bulk. Beside a heap of
    # zeros, as in earnings, the far values are not accidents but the rest of the data.
    far_values_are_few = rows.size - bulk.units <= np.maximum(bulk.off_center_units / 4, 2)
    is_far = reach > _WILD_BULK_SDS * bulk_sd
    swamps_the_bulk = moments.sd[columns] > _WILD_SD_RATIO * bulk_sd
    return list(columns[far_values_are_few & (bulk_sd > 0) & is_far & swamps_the_bulk])


def constant_notes(moments: Moments, names: list[str], summary: ColumnSummary) -> list[Diagnostic]:
    """A note that lists any constant columns. Text with one level is listed by its covariate's name."""
    covariate_by_indicator = {
        f"{name}={levels.labels[0]}": name
        for name, levels in summary.levels.items()
        if len(levels.counts) == 1 and not levels.has_gaps
    }
    constant_columns = [name for name, varies in zip(names, moments.varies.tolist(), strict=True) if not varies]
    constants = [covariate_by_indicator.get(name, name) for name in constant_columns]
    constants += covariate_by_indicator.values()  # A formula gives such a covariate no column at all.
    if not constants:
        return []
    return [Diagnostic("constant-covariate", f"Constant, and so not adjusted for: {listed(dict.fromkeys(constants))}.")]


def totals_row_warnings(
    rows: Rows, moments: Moments, arm: Array, names: list[str], kept: Array | None, workers: Workers
) -> list[Diagnostic]:
    """Warn of a row of totals, such as a spreadsheet ends with. If several values are totals, refuse it outright."""
    is_total = np.empty(moments.high.shape, np.int32)
    if not mark_totals(moments.grams, moments.high, moments.center, is_total):
        return []
    centered_totals = np.where(is_total, moments.high, np.nan)
    totals_in_row = np.zeros(rows.size, np.int64)
    rows.run(workers, _count_totals, inputs=(arm,), outputs=(totals_in_row,), shared=(moments.center, centered_totals))
    input_rows = np.flatnonzero(totals_in_row) if kept is None else np.flatnonzero(kept)[totals_in_row > 0]
    if not len(input_rows):
        return []
    shown_rows = ", ".join(map(describe_row, input_rows[:_MOST_ROWS_SHOWN].tolist()))
    shown_columns = listed(names[column] for column in np.flatnonzero(is_total.any(axis=0)))
    message = (
        f"Totals, not a unit, seem to fill {shown_rows}: the value is the sum of the "
        f"other rows in {shown_columns}. Delete any rows of totals."
    )
    if np.count_nonzero(is_total) > 1:
        raise InputError(message)
    return [Diagnostic("totals-row", message)]


def _count_totals(x: Array, arm: Array, totals_in_row: Array, center: Array, centered_totals: Array) -> None:
    totals_in_row[:] = (x - center == centered_totals[arm]).sum(axis=1)
