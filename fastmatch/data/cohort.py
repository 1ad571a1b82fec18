"""The units in use, checked and encoded.

An *input row* is a row of the user's table. A *unit* is an input row that is still in use: it has not been dropped for
a missing value, a sampling weight of zero, or lack of overlap. Arrays here have a value for each unit, unless they say
otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.cells import Cells, cells_of
from fastmatch.data.codes.matrix import CodeMatrix
from fastmatch.data.edits import table_for_later_columns
from fastmatch.data.encoder import Encoder
from fastmatch.data.gaps import CANNOT_BE_INDICATED
from fastmatch.data.incomplete import IncompleteRows
from fastmatch.data.moments import Moments
from fastmatch.data.outcome import Outcome, as_numbers, read_outcome
from fastmatch.data.rows import MemoryRows, Rows, typical_value
from fastmatch.data.tables.column_summary import check_length, check_values, summarise_columns
from fastmatch.data.tables.columns import Column
from fastmatch.data.tables.table import Table
from fastmatch.data.vectors import sum_rows
from fastmatch.errors import InputError
from fastmatch.input_types import ColumnLike
from fastmatch_kernels.threads import Workers

# Two means count as equal within these shares of a column's standard deviation and of its size. They must cover the
# rounding of two ways of summing. Wider ones would only cost a needless comparison of the values.
_SD_TOLERANCE = 1e-9
_SIZE_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Cohort:
    """The units' arms and covariates, with a record of how they were read and which rows were left out."""

    table: Table  # where the columns that come after the design, such as outcomes, are looked up
    treatment: str  # its name
    covariates: tuple[str, ...]  # as the user named them
    exact: tuple[str, ...]  # the names of the exact-matching columns
    arms: tuple[Label, ...]  # the arms' labels
    arm: Array  # each unit's position in `arms`, as int32. It may be a `PartitionedArray`: see `vectors.py`.
    rows: Rows  # the covariate matrix, in which text has become indicators
    names: list[str]  # of the columns of `rows`
    moments: Moments  # of `rows`
    cell: Array  # each unit's exact-matching cell, as int32; empty without exact columns
    input_rows: int  # how many there are
    kept: Array | None  # a mask of the input rows in use, unless that is all of them
    dropped: dict[str, int]  # the number of rows left out, by reason
    warnings: tuple[str, ...]
    missing: str  # the option: "raise", "drop" or "indicator"
    formula: str | None  # its text, if the covariates were given as one
    sampling: Array | None = None  # each unit's sampling weight; their mean is one
    sampling_name: str | None = None
    notes: tuple[str, ...] = ()  # how the input was read
    not_covariates: tuple[str, ...] = ()  # the columns with another role, which a formula's `.` leaves out
    incomplete: IncompleteRows | None = None  # if any rows were dropped for a missing value
    encoder: Encoder | None = None  # makes `rows` and `codes` for new units, if they were read from a table
    codes: CodeMatrix | None = None  # the sparse covariates, which stand beside `rows`
    earlier_sizes: tuple[tuple[str, Array], ...] = ()  # for each call of `subset`: its reason, and the arms' sizes then

    @property
    def coded_covariates(self) -> tuple[str, ...]:
        """The categories that have too many levels for `rows`, and are among the codes instead."""
        return () if self.encoder is None else tuple(name for name, _ in self.encoder.category_codes)

    @property
    def pass_cells(self) -> Cells:
        """Where a row pass takes its sums for each arm."""
        return cells_of(self.rows, self.moments.center, self.arm, len(self.arms))

    @property
    def pass_cells_without_covariates(self) -> Cells:
        """The arms, for a pass whose only regressor is the intercept."""
        return cells_of(MemoryRows(np.empty((self.rows.size, 0))), np.empty(0), self.arm, len(self.arms))

    def unit_weights(self) -> Array:
        """The sampling weights, which are all one if none were given."""
        return np.ones(self.rows.size) if self.sampling is None else self.sampling

    def weights_as_targets(self, reference: int | None) -> Array:
        """Each unit's sampling weight, or zero if there is a reference arm and the unit is in another."""
        return self.unit_weights() if reference is None else self.unit_weights() * (self.arm == reference)

    def with_rows(self, rows: Rows, names: list[str], workers: Workers) -> "Cohort":
        """The same units with another covariate matrix, and its moments."""
        moments = Moments(rows, self.arm, len(self.arms), typical_value(rows.sample()), workers, self.sampling)
        return replace(self, rows=rows, names=names, moments=moments)

    def subset(self, kept: Array, reason: str, workers: Workers) -> "Cohort":
        """The units where the mask `kept` is true. The rest are counted under `reason`. Every arm must keep a unit."""
        rows = self.rows.subset(kept)
        sampling = None
        if self.sampling is not None:
            sampling = self.sampling[kept]
            sampling = sampling / sampling.mean()
        remaining = replace(
            self,
            arm=self.arm[kept],
            cell=self.cell[kept] if len(self.cell) else self.cell,
            kept=self.to_input_rows(kept, False),
            dropped={**self.dropped, reason: self.dropped.get(reason, 0) + self.rows.size - rows.size},
            sampling=sampling,
            codes=None if self.codes is None else self.codes.subset(kept),
            earlier_sizes=(*self.earlier_sizes, (reason, self.moments.sizes)),
        )
        return remaining.with_rows(rows, self.names, workers)

    def to_input_rows(self, values: Array, fill: object) -> Array:
        """From a value for each unit to a value for each input row. The rows that were dropped get `fill`."""
        if self.kept is None:
            return values
        by_input_row = np.full((self.input_rows, *values.shape[1:]), fill, values.dtype)
        by_input_row[self.kept] = values
        return by_input_row

    def column(self, role: str, argument: ColumnLike) -> Column:
        """The units' values of a column that comes after the design, when a missing value can no longer drop a row.

        `argument` is a name, or a value for each input row, or a reserved column that `read_cohort` gave back.
        """
        if isinstance(argument, Column):  # It was checked along with the covariates.
            return argument.subset(self.kept)
        column = self.current_table([argument]).column(role, argument)
        if role == "outcome":
            column = as_numbers(column)
        check_length(column.name, len(column.values), self.treatment, self.input_rows)
        if self.kept is not None:
            column = _blank_dropped_rows(column, self.kept)
        remedy = 'Leave those rows out before the design, as missing="drop" does for reserved= columns, or impute.'
        check_values(
            summarise_columns([column], []), False, CANNOT_BE_INDICATED if self.missing == "indicator" else remedy
        )
        return column.subset(self.kept)

    def current_table(self, names: Sequence[object]) -> Table:
        """The table in which to read these columns, given that the user may have edited theirs since the design."""
        return table_for_later_columns(self.table, names, (self.treatment, *self.covariates, *self.exact))

    def outcome(self, argument: ColumnLike, workers: Workers) -> Outcome:
        """Read an outcome, given as for `column`, and refuse one that is also part of the design."""
        column = self.table.numbers_beside(self.arm, "outcome", argument, self.kept)
        if column is None:
            column = self.column("outcome", as_numbers(argument) if isinstance(argument, Column) else argument)
        if isinstance(argument, str) and column.name in (self.treatment, *self.covariates, *self.exact):
            role = "the treatment" if column.name == self.treatment else "a covariate or an exact column"
            raise InputError(f"The outcome {column.name!r} is also {role}. Give it one role.")
        outcome = read_outcome(column.name, column.values, column.notes)
        refuse_copy(self, outcome.values, f"outcome {column.name!r}", workers)
        return replace(outcome, source=argument)


def _blank_dropped_rows(column: Column, kept: Array) -> Column:
    """Put zeros in the rows that are not in use, so that checks pass over them and still quote input row numbers."""
    missing = None if column.missing is None else column.missing & kept
    if missing is not None and not missing.any():
        missing = None
    values = np.where(kept, column.values, 0).astype(column.values.dtype)
    return replace(column, values=values, missing=missing)


def refuse_copy(cohort: Cohort, values: Array, role: str, workers: Workers) -> None:
    """Refuse a covariate or a code that equals `values` in every unit, whatever its name. `role` says what they are."""
    refuse_code_copy(cohort, values, role)
    suspects = _columns_with_same_mean(cohort, values)
    if not suspects:
        return
    differences = cohort.rows.run(workers, _count_differences, inputs=(values,), shared=(np.array(suspects),))
    for column, difference_count in zip(suspects, differences, strict=True):
        if difference_count == 0:
            raise InputError(f"The covariate {cohort.names[column]!r} is the {role}. Leave it out of the covariates.")


def refuse_code_copy(cohort: Cohort, values: Array, role: str) -> None:
    """Refuse a code that equals `values` in every unit, as when the outcome's own diagnosis is among the codes."""
    if cohort.codes is not None and (code := cohort.codes.find_copy(values)) is not None:
        raise InputError(f"The code {code!r} is the {role}. Leave it out with Codes.without([{code!r}]).")


def _columns_with_same_mean(cohort: Cohort, values: Array) -> list[int]:
    """The covariate columns that vary and have the mean of `values`. Usually there are none, which saves a pass."""
    weighted_values = values if cohort.sampling is None else values * cohort.sampling
    mean_of_values = sum_rows(_total, weighted_values) / len(values)
    moments = cohort.moments
    columns = zip(moments.mean.tolist(), moments.center.tolist(), moments.sd.tolist(), strict=True)
    return [
        column
        for column, (centered_mean, center, sd) in enumerate(columns)
        if sd and abs(centered_mean + center - mean_of_values) <= _SD_TOLERANCE * sd + _SIZE_TOLERANCE * abs(center)
    ]


def _total(values: Array) -> float:
    return float(values.sum(dtype=np.float64))


def _count_differences(x: Array, values: Array, columns: Array) -> Array:
    return np.asarray((x[:, columns] != values[:, None]).sum(axis=0))
